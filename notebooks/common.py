"""What the notebooks share: the thesis's methods, the archives, and one way to tabulate."""

import os
import warnings

import matplotlib.pyplot as plt
import pandas as pd

import spatialpp as spp

SHORT = bool(os.environ.get("SPATIALPP_SHORT"))  # the tests score only a week
NINE = {
    "raw": "raw",
    "noise": "noise",
    "spatial-bma": "spatial-bma",
    "ecc-bma": "ecc-bma",
    "bma": "bma",
    "spatial-emos+": "spatial-emos+",
    "ecc-emos+": "ecc-emos+",
    "emos+": "emos+",
    "gop": "gop",
}
WITHOUT_MEMBERS = ["raw", "emos+", "gop", "spatial-emos+", "spatial-adaptive-emos"]
plt.rcParams["figure.dpi"] = 80


def real(name):
    """Return a real archive, or say why there is none."""
    try:
        data = spp.datasets.load(name)
    except spp.FileError as error:
        print(f"The real data are not available, so only simulated data are used.\n{error}")
        return None
    return data.isel(time=slice(34)) if SHORT else data


def simulated(**sizes):
    """Return the simulated archive."""
    return spp.datasets.simulate(
        seed=1, **{"days": 356, **sizes, **({"days": 32} if SHORT else {})}
    )


def table(result, group, statistic, scores, thesis=None):
    """Put scores side by side for each method, with the thesis's printed figures if given."""
    rows = result.scores.query("group == @group and statistic == @statistic")
    ours = rows[rows["score"].isin(scores)].pivot(index="method", columns="score", values="value")
    ours = ours.loc[list(result.methods), scores]
    if thesis is not None:
        ours = pd.concat({"here": ours, "thesis": thesis.reindex(ours.index)}, axis=1)
    return ours.round(3)


def printed(**columns):
    """Label columns of the thesis's tables, which list the nine methods in the order of `NINE`."""
    return pd.DataFrame(columns, index=list(NINE))


def histograms(counts, title):
    """Draw one rank histogram for each method."""
    down = -(-len(counts) // 5)
    figure = plt.figure(figsize=(12, 0.4 + 2.2 * down), layout="constrained")
    figure.suptitle(title)
    for number, (method, row) in enumerate(counts.iterrows()):
        ax = spp.plot.rank_histogram(
            row, merge=3 if len(row) > 12 else 1, ax=figure.add_subplot(down, 5, number + 1)
        )
        ax.set(title=method, ylabel="" if number % 5 else "Relative frequency")
    plt.show()


def _show_warning(message, *_, **__):
    print(f"Warning: {message}")


warnings.showwarning = _show_warning  # without the path of the file that it came from
