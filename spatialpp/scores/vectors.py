"""Scores of several quantities at one station, as Baran and Möller tabulate them."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp import threads
from spatialpp.errors import DataError, check_count
from spatialpp.fields.streams import Seed, integer_seed
from spatialpp.kernels.vectors import add_multivariate_ranks, move_to_median
from spatialpp.scores.calibration import reliability_index
from spatialpp.scores.joint_case import MOST_FIELDS_FOR_ALL_PAIRS, JointCase
from spatialpp.scores.labelled import Values, aligned, apply, member_dimension
from spatialpp.scores.summaries import correlation

_MOST_RANKED_ENSEMBLES = 100


def vector_scores(
    observation: Values,
    fields: Values,
    *,
    members: int | None = None,
    seed: Seed = None,
    dim: str = "quantity",
    member_dim: str | None = None,
) -> pd.Series:
    """Score the vector of quantities in each case, and summarise all cases.

    A case counts if all its quantities are observed, with the fields that have them all. The
    quantities enter in their own units. Above 500 fields, the energy score pairs consecutive ones.

    Parameters
    ----------
    observation, fields
        DataArrays, or plain arrays (..., quantity) and (..., field, quantity).
    members
        The size of the ensembles that the observation is ranked in. Up to 100 of them are cut from
        the fields of a case. By default it is the number of fields, or 20 if they are over 500.
        Reliability indices are comparable only for one size, so give that of the raw ensemble.
    seed
        For shuffling the fields, where they are paired or cut.
    dim, member_dim
        The dimensions of the vector and of the fields.

    Returns
    -------
    pandas.Series
        The means of `energy`, `determinant_sharpness`, and the `euclidean_error` of the spatial
        median and `euclidean_error_mean` of the mean. `reliability_multivariate`, the index of the
        multivariate rank histogram. The correlations over the cases between two quantities of the
        median, the mean, their errors and the observations: `correlation_median`,
        `correlation_mean`, `error_correlation_median`, `error_correlation_mean` and
        `correlation_observed`. With more than two quantities, each is followed by its pair.
        The number of `cases`.
    """
    if members is not None:
        check_count("members", members)
    generator, tallies = np.random.default_rng(integer_seed(seed)), []

    def formula(y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if np.isinf(y).any() or np.isinf(rows).any():
            raise DataError("vector_scores got an infinite value. Mark it as missing with NaN.")
        *cases, count, size = shape = np.broadcast_shapes(y[..., None, :].shape, rows.shape)
        if size < 2:
            raise DataError("vector_scores needs two or more quantities. For one, use the CRPS.")
        y, rows = np.broadcast_to(y, (*cases, size)), np.broadcast_to(rows, shape)
        many = count > MOST_FIELDS_FOR_ALL_PAIRS
        tally = VectorTally((members or (20 if many else count)) + 1)
        order = generator.permutation(count) if count >= tally.bins else np.arange(count)
        with threads.single_threaded_blas():
            for index in np.ndindex(*cases):
                vectors = rows[index].T.take(order, axis=1)
                if (gaps := np.isnan(vectors).any(axis=0)).any():
                    vectors = vectors[:, ~gaps]
                if vectors.size and not np.isnan(y[index]).any():
                    tally.add(y[index], vectors, sampled=many)
        tallies.append((tally, size))
        return np.zeros(cases)

    observation, fields = aligned(observation, fields)
    core = [[dim], [member_dimension(fields, member_dim), dim]]
    apply("vector_scores", formula, observation, fields, core=core)
    tally, size = tallies[0]
    if not tally.cases:
        raise DataError("No case has an observation and a forecast of every quantity.")
    names = fields[dim].values if isinstance(fields, xr.DataArray) else range(size)
    table = {**tally.means(), "reliability_multivariate": reliability_index(tally.histogram)}
    for score, (i, j), first, second in tally.pairs():
        label = score if size == 2 else f"{score} ({pair_name(names[i], names[j])})"
        table[label] = correlation(first, second)
    return pd.Series({**table, "cases": tally.cases}, dtype=float)


def pair_name(first: object, second: object) -> str:
    """Name the two quantities of a correlation."""
    return f"{first} & {second}"


class VectorTally:
    """Collects what the scores need from one case after another."""

    def __init__(self, bins: int) -> None:
        self.bins, self.histogram = bins, np.zeros(bins)
        self._scores: list[tuple[float, float]] = []
        self._points: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    @property
    def cases(self) -> int:
        """How many cases were added."""
        return len(self._scores)

    def add(
        self, y: np.ndarray, fields: np.ndarray, *, sampled: bool, mean: np.ndarray | None = None
    ) -> None:
        """Take in complete fields (quantity, field). If `sampled`, they are in random order.

        The `mean` of their distribution, if it is known, is used in place of their own.
        """
        y, fields, count = np.array(y), np.ascontiguousarray(fields), fields.shape[1]
        case = JointCase(y, fields, np.full(count, 1 / count), np.ones(len(y), bool), sampled)
        self._scores.append((case.affordable_energy(), case.sharpness()))
        median = case.mean.copy()
        move_to_median(fields, median, 1e-4 if sampled else 1e-9, np.empty(count))
        self._points.append((y, median, case.mean if mean is None else mean))
        size = min(self.bins - 1, count)
        ensembles = min(count // size, _MOST_RANKED_ENSEMBLES)
        add_multivariate_ranks(y, fields, size, ensembles, self.histogram)

    def means(self) -> dict[str, float]:
        """Return the scores that are means over the cases."""
        energy, sharpness = np.mean(self._scores, axis=0)
        y, median, mean = np.stack(self._points, axis=1)
        return {
            "energy": energy,
            "determinant_sharpness": sharpness,
            "euclidean_error": np.linalg.norm(median - y, axis=1).mean(),
            "euclidean_error_mean": np.linalg.norm(mean - y, axis=1).mean(),
        }

    def pairs(self) -> Iterator[tuple[str, tuple[int, int], np.ndarray, np.ndarray]]:
        """Yield each correlation's name, the numbers of its quantities, and its two series."""
        y, median, mean = np.stack(self._points, axis=1)
        series = {
            "correlation_median": median,
            "correlation_mean": mean,
            "error_correlation_median": median - y,
            "error_correlation_mean": mean - y,
            "correlation_observed": y,
        }
        for i, j in combinations(range(y.shape[1]), 2):
            for score, values in series.items():
                yield score, (i, j), values[:, i], values[:, j]
