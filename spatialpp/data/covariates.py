"""The predictors of a regression, named in text so that they can be saved and typed in a shell."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from spatialpp.data import layout
from spatialpp.data.cases import Cases
from spatialpp.data.members import STATISTICS, statistic
from spatialpp.data.units import covariate_scale, plain_units
from spatialpp.errors import DataError, OptionError, counted, listing, suggestion, warn

_CALL = re.compile(r"(probability|quantile|harmonics|sin|cos|log|power)\((.+)\)", re.DOTALL)
_OF_ENSEMBLE = ("mean", "sd", "no_spread", "mean_amount")
_OF_MEMBERS = ("min", "max")
_YEAR = 365.2425 * 86_400


@dataclass(frozen=True, eq=False)
class Covariates:
    """Named predictors, with the training values that stand in where they are missing.

    Attributes
    ----------
    names
        One for each column.
    usual
        Each one's training mean, which stands in for a missing value.
    floor
        A logarithm's least finite training value, below which it never goes. Otherwise -inf.
    power
        To which the members are raised before their statistics are taken.
    units
        Those of the variable behind each one in training, or "". Empty if none were stated.
    """

    names: tuple[str, ...]
    usual: np.ndarray
    floor: np.ndarray
    power: float = 1.0
    units: tuple[str, ...] = ()

    @classmethod
    def learn(
        cls, names: Iterable[str], cases: Cases, power: float = 1.0
    ) -> tuple["Covariates", np.ndarray]:
        """Spell out "all" and "harmonics". Also return the training values (case, covariate)."""
        expanded = tuple(
            dict.fromkeys(term for name in names for term in _expand(name, cases.data))
        )
        values = _Calculator(cases, power).matrix(expanded)
        if empty := [
            n for n, column in zip(expanded, values.T, strict=True) if np.isnan(column).all()
        ]:
            raise DataError(
                f"The covariate {listing(empty)} has no value in the training cases. "
                "Add its values, or leave it out."
            )
        least = np.where(np.isfinite(values), values, np.inf).min(axis=0, initial=np.inf)
        logarithm = np.array([_parsed(name)[0] == "log" for name in expanded], bool)
        floor = np.where(logarithm, np.where(np.isfinite(least), least, 0), -np.inf)
        usual = np.nanmean(np.maximum(values, floor), axis=0)
        units = tuple(_units_of(_innermost(name), cases.data) for name in expanded)
        covariates = cls(expanded, usual, floor, power, units if any(units) else ())
        return covariates, covariates._completed(values)

    def of(self, cases: Cases) -> np.ndarray:
        """Return the values (case, covariate), all finite, and in the units of the training."""
        trained = dict(zip(map(_innermost, self.names), self.units, strict=False))
        scales = {name: _scale(name, units, cases.data) for name, units in trained.items() if units}
        return self._completed(_Calculator(cases, self.power, scales).matrix(self.names))

    def variables(self, dimension: str = "covariate") -> dict[str, xr.Variable]:
        """Return what a fit must keep, along a dimension that its coefficients can share."""
        saved = {
            "usual": (self.usual, "training mean, which stands in for a missing value"),
            "floor": (self.floor, "least value of a logarithm"),
        }
        if self.units:
            saved["units"] = np.array(self.units), "units of the variable behind it"
        return {dimension: xr.Variable(dimension, np.array(self.names, dtype=str))} | {
            f"{dimension}_{name}": xr.Variable(dimension, values, {"long_name": meaning})
            for name, (values, meaning) in saved.items()
        }

    @classmethod
    def kept_in(
        cls, parameters: xr.Dataset, dimension: str = "covariate", power: float = 1.0
    ) -> "Covariates":
        """Rebuild them from their `variables`."""
        names, usual, floor = (
            parameters.variables[dimension + ending].values for ending in ("", "_usual", "_floor")
        )
        stated = parameters.variables.get(f"{dimension}_units")
        units = () if stated is None else tuple(stated.values.tolist())
        return cls(tuple(names.tolist()), usual, floor, power, units)

    def _completed(self, values: np.ndarray) -> np.ndarray:
        values = np.maximum(values, self.floor)
        if np.isinf(values).any():
            name = self.names[int(np.isinf(values).any(axis=0).argmax())]
            raise DataError(
                f"The covariate {name!r} is infinite. Correct it, or mark it as missing."
            )
        if (missing := np.isnan(values)).any():
            names = np.array(self.names)[missing.any(axis=0)]
            cases = counted(int(missing.any(axis=1).sum()), "case")
            warn(
                f"The covariate {listing(names)} is missing in {cases}, and its training mean "
                "stands in."
            )
        return np.where(missing, self.usual, values)


def check_covariates(option: str, given: Any) -> tuple[str, ...]:
    """Return the names as a tuple, after checking all that needs no data."""
    names = [*given] if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise OptionError(f"{option} takes names, such as ['mean', 'log(sd)'], not {given!r}.")
    for name in names:
        if _innermost(name) == "observation":
            raise OptionError(f"{option} names the observation, which a forecast cannot know.")
    return tuple(names)


def check_statistics(option: str, given: Any) -> dict[str, tuple[str, float]]:
    """Return each named statistic of the members as its kind, and its threshold or level."""
    statistics = {}
    for name in check_covariates(option, given):
        function, _, number = _parsed(name)
        kind = function or name
        if kind not in STATISTICS or (function is None and kind in ("probability", "quantile")):
            raise OptionError(
                f"{option} takes 'mean', 'sd', 'min', 'max', and the like of 'probability(5)' and "
                f"'quantile(0.9)', not {name!r}. A method's covariates can transform them."
            )
        statistics[name.strip()] = kind, number
    if not statistics:
        raise OptionError(f"{option} is empty. Name some, such as 'mean', or leave it out.")
    return statistics


def need_members(names: Iterable[str]) -> bool:
    """Whether any of these covariates is computed from the members themselves."""
    kinds = (*_OF_MEMBERS, "probability", "quantile")
    return any(_innermost(name) in kinds for name in names)


def need_forecasts(names: Iterable[str]) -> bool:
    """Whether any of these covariates is computed from the ensemble."""
    return any(_innermost(name) in _OF_ENSEMBLE or need_members([name]) for name in names)


def signed_power(values: np.ndarray, power: float) -> np.ndarray:
    """Raise the size of each value to a power, and keep its sign."""
    return values if power == 1 else np.copysign(np.abs(values) ** power, values)


def check_independent(values: np.ndarray, names: tuple[str, ...]) -> None:
    """Refuse a covariate that is constant, or a linear combination of those before it."""
    centred = values - values.mean(axis=0)
    sizes = np.linalg.norm(centred, axis=0)
    if (constant := sizes <= 1e-10 * np.linalg.norm(values, axis=0)).any():
        raise DataError(
            f"The covariate {listing(np.array(names)[constant])} is constant in the training "
            "cases, so its effect cannot be estimated. Leave it out, or train on more days."
        )
    if len(values) <= len(names):
        raise DataError(
            f"{counted(len(values), 'training case')} cannot determine the effects of "
            f"{counted(len(names), 'covariate')}. Train on more days, or use fewer."
        )
    triangle = np.asarray(np.linalg.qr(centred / sizes, mode="r"))
    for k in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-6)[:1]:
        others = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k])) > 1e-4
        raise DataError(
            f"The covariate {names[k]!r} is collinear with {listing(np.array(names[:k])[others])} "
            "in the training cases, so their effects cannot be told apart. Leave one of them out."
        )


def year_fraction(times: np.ndarray) -> np.ndarray:
    """Return how far each time lies into the mean Gregorian year, from 0 to 1."""
    return (times - np.datetime64("2000-01-01")) / np.timedelta64(1, "s") / _YEAR % 1


def _parsed(name: str) -> tuple[str | None, str, float]:
    """Return the function, its argument and its number. A plain name has no function."""
    if (call := _CALL.fullmatch(name.strip())) is None:
        return None, name, np.nan
    function, argument = call[1], call[2].strip()
    if function == "log":
        return function, argument, np.nan
    argument, _, text = argument.rpartition(",") if function == "power" else ("", "", argument)
    try:
        number = float(Fraction(text.strip()))
    except (ValueError, ZeroDivisionError, OverflowError):
        number = np.nan
    whole = (number >= 1 and number % 1 == 0 and number <= 183, "a whole number from 1 to 183")
    valid, wanted = {
        "probability": (np.isfinite(number), "a threshold"),
        "quantile": (0 < number < 1, "a level between 0 and 1"),
        "power": (number > 0 and argument != "", "a covariate and a positive power"),
    }.get(function, whole)
    if not valid:
        raise OptionError(f"In the covariate {name!r}, {function}() takes {wanted}.")
    return function, argument.strip(), number


def _innermost(name: str) -> str:
    """Return the variable or statistic inside any log() and power()."""
    function, argument, _ = _parsed(name)
    return _innermost(argument) if function in ("log", "power") else function or argument


def _case_variables(data: xr.Dataset) -> list[str]:
    """The numbers in the data that each case has one of."""
    return [
        str(name)
        for name, variable in data.variables.items()
        if name != "observation"
        and variable.dtype.kind in "biuf"
        and set(variable.dims) <= {"time", "station"}
    ]


def _units_of(name: str, data: xr.Dataset) -> str:
    """The stated units of a variable that serves as a covariate. Positions in degrees have none."""
    if name in (*_OF_ENSEMBLE, *_OF_MEMBERS, "latitude", "longitude") or name not in data.variables:
        return ""
    return plain_units(data.variables[name].attrs.get("units")) or ""


def _scale(name: str, trained: str, data: xr.Dataset) -> float:
    stated = _units_of(name, data)
    return covariate_scale(name, stated, trained) if stated else 1.0


def _expand(name: str, data: xr.Dataset) -> list[str]:
    """Expand 'all' and 'harmonics(n)' into the names that they stand for."""
    if name == "all":
        names = [
            n for n in _case_variables(data) if n in data.data_vars and n not in layout.DIMENSIONS
        ]
        names = [n for n in names if "time" in data.variables[n].dims]
        return (["mean", "sd"] if layout.has_forecasts(data) else []) + sorted(names)
    function, _, count = _parsed(name)
    if function == "harmonics":
        return [f"{wave}({k + 1})" for k in range(int(count)) for wave in ("sin", "cos")]
    return [name]


@dataclass(frozen=True, eq=False)
class _Calculator:
    """Computes covariates for some cases."""

    cases: Cases
    power: float
    scales: Mapping[str, float] = field(default_factory=dict)

    def matrix(self, names: tuple[str, ...]) -> np.ndarray:
        columns = np.empty((len(names), len(self.cases)))
        for row, name in zip(columns, names, strict=True):
            row[:] = self._column(name)
        return columns.T

    @cached_property
    def _powered(self) -> Cases:
        if self.power == 1 or self.cases.members is None:
            return self.cases
        return replace(self.cases, members=signed_power(self.cases.members, self.power))

    def _of_members(self, kind: str, number: float = np.nan) -> np.ndarray:
        return statistic(kind, number, self._powered.ensemble)

    def _mean(self) -> np.ndarray:
        cases = self.cases
        if cases.members is None or self.power == 1:
            return self._mean_amount()
        if cases.filled is cases.members:
            return self._powered.mean
        # A missing member with peers in its group takes their mean after the power. Any other is
        # filled before it, since the offset that fills it is in the original units.
        peers = (~np.isnan(cases.members) @ cases.membership)[:, cases.groups]
        members = np.where(peers > 0, cases.members, cases.filled)
        return replace(cases, members=signed_power(members, self.power)).mean

    def _mean_amount(self) -> np.ndarray:
        return signed_power(self.cases.mean, self.power)

    def _sd(self) -> np.ndarray:
        sd = np.sqrt(self._powered.variance)
        if self.power == 1 or self.cases.members is not None:
            return sd
        low, high = (np.maximum(self.cases.mean + side * sd, 0) ** self.power for side in (-1, 1))
        return (high - low) / 2

    def _column(self, name: str) -> np.ndarray:
        cases, (function, argument, number) = self.cases, _parsed(name)
        plain: dict[str, Callable[[], np.ndarray]] = {
            "mean": self._mean,
            "mean_amount": self._mean_amount,
            "sd": self._sd,
            "no_spread": lambda: 1.0 * (self._sd() == 0),
            "min": lambda: self._of_members("min"),
            "max": lambda: self._of_members("max"),
        }
        if name in plain:
            return plain[name]()
        if function == "log":
            with np.errstate(divide="ignore"):
                return np.log(np.maximum(self._column(argument), 0))
        if function == "power":
            return signed_power(self._column(argument), number)
        if function == "quantile":
            return self._of_members(function, number)
        if function == "probability":
            return statistic(function, number, cases.ensemble)
        if function in ("sin", "cos"):
            angles = 2 * np.pi * number * year_fraction(cases.data.variables["time"].values)
            return getattr(np, function)(angles)[cases.time_index]
        if name not in (known := _case_variables(cases.data)):
            raise DataError(
                f"The data have no covariate {name!r}.{suggestion(name, [*known, *plain])} "
                "Add it as numbers on (time, station), or on one of the two."
            )
        sizes = {dim: cases.data.sizes[dim] for dim in ("time", "station")}
        values = cases.data.variables[name].to_base_variable().set_dims(sizes).values
        return values[cases.time_index, cases.station_index].astype(float) * self.scales.get(
            name, 1
        )
