"""How the distributions that users make check their parameters, and take their arguments."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy import special

from spatialpp.distributions.base import Distribution
from spatialpp.errors import OptionError

_SUM_TOLERANCE = 1e-5  # weights in single precision miss 1 by less


@dataclass(frozen=True, eq=False)
class Checked(Distribution):
    """A distribution whose constructor checks its fields, and stores them as float arrays.

    Each error names the class, the field, and the first value that is wrong.
    """

    def take(self, index: np.ndarray) -> Self:
        """Select cases. They have been checked, so the constructor is passed by."""
        selection, by_case = object.__new__(type(self)), self.by_case
        for field in fields(self):
            value = getattr(self, field.name)
            selection._store(field.name, value[index] if field.name in by_case else value)
        return selection

    def _in_rows(
        self, function: Callable[[np.ndarray], np.ndarray], values: np.ndarray
    ) -> np.ndarray:
        """Apply a function of floats (row, case) to whatever broadcasts against the cases.

        Compiled loops check no shapes, and would otherwise answer for the wrong cases.
        """
        values, cases = np.asarray(values, float), len(getattr(self, self.by_case[0]))
        if values.shape[1:] == (cases,):
            return function(values)
        shape = np.broadcast_shapes(values.shape, (cases,))
        rows = np.broadcast_to(values, shape).reshape(math.prod(shape[:-1]), cases)
        return function(rows.copy()).reshape(shape)

    def _quantile_from_normal(self, level: np.ndarray) -> np.ndarray:
        """Return quantiles (row, case), for a class whose `from_normal` is exact."""
        block = np.ascontiguousarray(special.ndtri(level))
        self.from_normal(block)
        return block

    def _store(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _error(self, name: str, fault: str) -> OptionError:
        return OptionError(f"In {type(self).__name__}, {name} {fault}")

    def _floats(self, name: str) -> np.ndarray:
        """Store a field as an array of floats, with NaN for what is masked, and return it."""
        value = getattr(self, name)
        try:
            masked = isinstance(value, np.ma.MaskedArray)
            array = value.astype(float).filled(np.nan) if masked else np.asarray(value, float)
        except (TypeError, ValueError) as error:
            raise self._error(name, f"must be numbers, in rows of one length: {error}") from error
        self._store(name, array)
        return array

    def _check_table(self, name: str, column: str) -> np.ndarray:
        """Store and return a field that has a row for each case."""
        table = self._floats(name)
        if table.ndim != 2 or not table.shape[1]:
            raise self._error(
                name,
                f"must be (case, {column}), with at least one {column}, but has the shape "
                f"{table.shape}. For one case, give one row, as in [[1, 2, 3]].",
            )
        return table

    def _check_by_case(self) -> None:
        """Store the fields of `by_case` as finite arrays (case,). A number holds for every case."""
        arrays = {name: self._floats(name) for name in self.by_case}
        shapes = {array.shape for array in arrays.values()} - {()} or {(1,)}
        if len(shapes) > 1 or len(shape := shapes.pop()) > 1:
            raise self._error(
                " and ".join(arrays),
                "must each be one number, or one for each case, but have the shapes "
                f"{' and '.join(str(array.shape) for array in arrays.values())}.",
            )
        for name, array in arrays.items():
            self._require(name, np.isfinite(array), "finite")
            self._store(name, array if array.ndim else np.full(shape, array))

    def _check_by_column(self, name: str, shape: tuple[int, ...], column: str) -> np.ndarray:
        """Store and return a field as (column,) or (case, column), repeating what is given once."""
        array = self._floats(name)
        if array.shape not in ((), shape[1:], (shape[0], 1), shape):
            raise self._error(
                name,
                f"must be one number, or one for each {column} {shape[1:]}, for each case "
                f"{(shape[0], 1)} or for both {shape}, but has the shape {array.shape}.",
            )
        if array.shape[-1:] != shape[1:]:
            array = array * np.ones(shape[1])
            self._store(name, array)
        return array

    def _check_weights(self, name: str, shape: tuple[int, ...], column: str) -> None:
        """Store a field as shares (column,) or (case, column). None stands for equal ones."""
        if getattr(self, name) is None:
            self._store(name, 1 / shape[1])
        weights = self._check_by_column(name, shape, column)
        self._require(name, weights >= 0, "at least 0")
        sums = weights.sum(axis=-1, keepdims=True)
        misses = np.abs(sums - 1)
        if (worst := misses.max(initial=0)) > _SUM_TOLERANCE:
            raise self._error(
                name,
                f"must sum to 1 over the {column}s, but sum to {sums.flat[misses.argmax()]:g}. "
                "Divide them by their sum.",
            )
        if worst > 1e-12:  # otherwise dividing would only change their last digits
            self._store(name, weights / sums)

    def _check_positive(self, name: str) -> None:
        values = getattr(self, name)
        self._require(name, (values > 0) & (values < np.inf), "finite and above 0")

    def _require(self, name: str, valid: np.ndarray, wanted: str) -> None:
        """Refuse a field unless `valid`, which has its shape, is true throughout."""
        if not valid.all():
            index = np.argwhere(~valid)[0].tolist()
            entry = f"{name}{index}" if index else "it"
            value = getattr(self, name)[tuple(index)]
            raise self._error(name, f"must be {wanted}, but {entry} is {value:g}.")
