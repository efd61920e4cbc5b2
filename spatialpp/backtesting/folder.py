"""The folder of a backtest: what it was asked to do, each finished day, and the final tables."""

import base64
import gzip
import hashlib
import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp.backtesting.result import BacktestResult, settings
from spatialpp.backtesting.study import Study
from spatialpp.backtesting.tables import COLUMNS, Record, Scoring
from spatialpp.backtesting.verification import USUAL_BINS
from spatialpp.contract import Method, storage
from spatialpp.data import layout, lazy
from spatialpp.errors import FileError, listing, warn
from spatialpp.io.files import PathLike, replacing, usable_path
from spatialpp.io.writing import write_csv
from spatialpp.version import __version__

# What a backtest's folder records of its study, and whether another study is the same one.
# `FORMAT_VERSION` covers the whole folder: this record, the fingerprint and the files of the days.

FORMAT_VERSION = 1
_HEADER = ("format_version", "spatialpp_version")


def of(study: Study, scoring: Scoring, times: np.ndarray) -> dict[str, Any]:
    """Describe a study in the plain values of JSON."""
    chosen, split = settings(study, scoring), study.split_time
    described = {
        "format_version": FORMAT_VERSION,
        "spatialpp_version": __version__,
        "data": _fingerprint(study.by_time),
        "period": np.datetime_as_string(times[[0, -1]], "s").tolist(),
        **chosen,
        "methods": [[label, _described(method)] for label, method in study.methods.items()],
        "split_time": None if split is None else np.datetime_as_string(split, "s"),
        "groups": list(chosen["groups"].items()),
    }
    return json.loads(json.dumps(described))


def read(path: Path) -> dict[str, Any]:
    """Return a saved description, unless the file is something else or is too new."""
    try:
        found = dict(json.loads(path.read_text("utf-8")))
    except (OSError, ValueError, TypeError) as error:
        raise FileError(f"{path} cannot be read ({error}). Choose another folder.") from error
    version = found.get("format_version")
    if not (isinstance(version, int) and "spatialpp_version" in found):
        raise FileError(
            f"{path} does not describe a backtest, and would be overwritten. Choose another folder."
        )
    if version > FORMAT_VERSION:
        raise FileError(
            f"The backtest in {path.parent} has format version {version}, and this spatialpp reads "
            f"up to {FORMAT_VERSION}. Upgrade spatialpp to {found['spatialpp_version']} or newer, "
            "or choose another folder."
        )
    return found


def differences(found: dict[str, Any], described: dict[str, Any], study: Study) -> list[str]:
    """Name the entries in which a saved description differs from that of this study."""
    found = found | {"methods": _with_todays_options(found.get("methods"), study)}
    names = [name for name in described | found if name not in _HEADER]
    return [name for name in names if found.get(name) != described.get(name)]


def _described(method: Method) -> Any:
    return json.loads(storage.describe(method))


def _with_todays_options(saved: Any, study: Study) -> Any:
    """Rebuild saved methods as `load` does, so that options added since take their defaults."""
    fits = {fit.checksum: fit for own in study.methods.values() for fit in storage.method_fits(own)}
    try:
        return [
            [label, _described(storage.decode(own, Method.classes, lambda _, key: fits[key]))]
            for label, own in saved
        ]
    except (FileError, ValueError, TypeError, KeyError, AttributeError):  # so not these methods
        return saved


def _fingerprint(data: xr.Dataset) -> str:
    """Digest names, units and values, whatever the machine and the order of the dimensions."""
    digest = hashlib.sha256(json.dumps(layout.units_of(data)).encode())
    for name in sorted(data.variables, key=str):
        variable = data.variables[name]
        dims = sorted(map(str, variable.dims), key=lambda dim: (dim != "time", dim))
        sizes = {dim: int(variable.sizes[dim]) for dim in dims}
        digest.update(json.dumps([str(name), sizes, str(variable.attrs.get("units"))]).encode())
        for part in lazy.in_runs(variable) if "time" in dims else [variable]:
            digest.update(_as_bytes(part.transpose(*dims).values))
    return digest.hexdigest()


def _as_bytes(values: np.ndarray) -> bytes:
    kind = values.dtype.kind
    if kind in "mM":  # the unit that pandas and xarray choose for times depends on their version
        return values.astype(f"{kind}8[ns]").astype("<i8").tobytes()
    if kind in "biu":
        return values.astype("<i8").tobytes()
    if kind == "f":  # NaN has many bit patterns
        tidy = np.where(np.isnan(values), np.nan, values)
        return tidy.astype(values.dtype.newbyteorder("<")).tobytes()
    return "".join(f"{value}\0" for value in values.ravel().tolist()).encode()


_MANIFEST = "study.json"
_TABLES = ("scores", *COLUMNS)
_OURS = (*(f"{name}.csv" for name in (*_TABLES, "ranking", "decomposition")), "report.html", "days")


class Folder:
    """A folder that is new, or that holds days of this very study."""

    def __init__(self, path: PathLike) -> None:
        self.path = usable_path(path)
        self._found: dict[str, Any] | None = None
        if (self.path / _MANIFEST).exists():
            self._found = read(self.path / _MANIFEST)
            if not any((self.path / "days").glob("*.json.gz")):  # nothing there to protect
                self._found = None
        elif taken := [name for name in _OURS if (self.path / name).exists()]:
            raise FileError(
                f"{self.path} is not a backtest's folder, but has {listing(taken)}, which would be "
                "overwritten. Choose another folder."
            )

    @property
    def seed(self) -> int | None:
        """The seed of the run that is there, so that one without a seed can be resumed."""
        return None if self._found is None else self._found.get("seed")

    def claim(self, study: Study, scoring: Scoring, times: np.ndarray) -> None:
        """Record the study in a new folder, or check that an old one is for the same study."""
        described = of(study, scoring, times)
        if self._found is not None:
            self._check(self._found, described, study)
            return
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with replacing(self.path / _MANIFEST) as temporary:
                temporary.write_text(json.dumps(described, indent=1, ensure_ascii=False), "utf-8")
            (self.path / "days").mkdir(exist_ok=True)
        except FileError:
            raise
        except OSError as error:
            raise FileError(
                f"Cannot make the folder {self.path}: {error.strerror}. Choose another."
            ) from error

    def _check(self, found: dict[str, Any], described: dict[str, Any], study: Study) -> None:
        if changed := differences(found, described, study):
            raise FileError(
                f"{self.path} holds a backtest that differs in {listing(changed, 12)}, so it "
                "cannot be resumed. Repeat the earlier settings, or choose another folder."
            )
        if (version := found.get("spatialpp_version")) != __version__:
            warn(
                f"The backtest in {self.path} was begun by spatialpp {version}, and its finished "
                f"days are kept. To score them all with {__version__}, choose another folder."
            )

    def _day_file(self, time: np.datetime64) -> Path:
        return self.path / "days" / f"{np.datetime_as_string(time, 's').replace(':', '')}.json.gz"

    def read_day(self, time: np.datetime64) -> Record | None:
        """Return a finished day. One that is absent or damaged is to be done again."""
        try:
            found = json.loads(gzip.decompress(self._day_file(time).read_bytes()))
            values = np.frombuffer(base64.b64decode(found["values"]), "<f8")
            return Record(**found | {"values": [values] if len(values) else []})
        except (OSError, EOFError, KeyError, ValueError, TypeError, zlib.error):
            return None

    def write_day(self, time: np.datetime64, record: Record) -> None:
        """Keep a finished day."""
        values = b"".join(run.astype("<f8").tobytes() for run in record.values)
        text = json.dumps(vars(record) | {"values": base64.b64encode(values).decode()})
        with replacing(self._day_file(time)) as temporary:
            temporary.write_bytes(gzip.compress(text.encode(), 1, mtime=0))

    def write_tables(self, result: BacktestResult) -> None:
        """Write each table as CSV."""
        for name in _TABLES:
            write_csv(getattr(result, name), self.path / f"{name}.csv")
        write_csv(result.ranking(), self.path / "ranking.csv")
        if result._kept is not None:
            ways = {"isotonic": None, f"{USUAL_BINS} bins": USUAL_BINS}
            parts = [result.decomposition(b).assign(recalibration=way) for way, b in ways.items()]
            write_csv(pd.concat(parts, ignore_index=True), self.path / "decomposition.csv")
