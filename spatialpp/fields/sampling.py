"""Draw a large sample: the options of a call, the choice of sampler, and blocks on threads."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import DTypeLike

from spatialpp import threads as parallel
from spatialpp.distances import Positions
from spatialpp.errors import OptionError, check_choice, check_count
from spatialpp.fields.cholesky import Factor
from spatialpp.fields.streams import Stream
from spatialpp.kernels.blocks import gather_columns
from spatialpp.limits import check_memory
from spatialpp.variogram.models import CovarianceModel

Fill: TypeAlias = Callable[[np.ndarray, Stream], None]
"""Fills a contiguous block (field, point) with draws, using only the stream that it is given."""


def block_size(points: int, multiple_of: int = 1) -> int:
    """Return the number of fields in a block: enough to pay for a BLAS call, and few for cache."""
    fields = min(max(2**18 // max(points, 1), 128), 4096)
    if points > 2**14:  # the sparse sampler, which does 16 fields at once, gains nothing by more
        fields = 16 * max(2**17 // points, 1)
    return -(-fields // multiple_of) * multiple_of


def allocate(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an empty array for fields, or refuse a type or a size that cannot work."""
    check_memory(
        np.prod(shape, dtype=float) * np.dtype(dtype).itemsize,
        "These fields",
        "Ask for fewer fields, times or stations, or take them in blocks from Forecast.stream.",
    )
    return np.empty(shape, dtype)


@dataclass(frozen=True, eq=False)
class Drawing:
    """The fields that a seed gives at some points. Any run of whole blocks can be drawn alone.

    Attributes
    ----------
    columns
        Which of the `points` each column of the result shows, or -1 for NaN. None shows all.
    cycle
        Each block starts at a multiple of so many fields.
    """

    fill: Fill
    points: int
    seed: int
    time: int = 0
    columns: np.ndarray | None = None
    cycle: int = 1

    @property
    def size(self) -> int:
        """The number of fields in a block."""
        return block_size(self.points, self.cycle)

    def into(self, out: np.ndarray, start: int = 0, threads: int | None = None) -> None:
        """Fill `out` (field, column) with the fields from `start`, a multiple of `size`, on."""
        size, columns = self.size, self.columns
        if not self.points:
            out.fill(np.nan)
            return

        def draw_block(index: int) -> None:
            target = out[index * size : (index + 1) * size]
            block = target if columns is None else np.empty((len(target), self.points), out.dtype)
            self.fill(block, Stream(self.seed, self.time, start // size + index))
            if columns is not None:
                gather_columns(block, columns, target)

        parallel.run(draw_block, -(-len(out) // size), threads)


SamplerName = Literal["auto", "cholesky", "vecchia"]
MOST_POINTS_FOR_CHOLESKY = 4000
NEIGHBOURS = 60


class Latest:
    """Keeps the last thing that was made, because the next valid time often needs it again."""

    def __init__(self) -> None:
        self._lock, self._key, self._value = threading.Lock(), (None, np.empty(0)), None

    def __reduce__(self) -> tuple[Any, ...]:
        return Latest, ()

    def get(self, label: Any, points: np.ndarray, make: Callable[[], Any]) -> Any:
        """Return what was made for this label and these points, or else make it."""
        with self._lock:
            if not (label == self._key[0] and np.array_equal(points, self._key[1])):
                self._key, self._value = (None, np.empty(0)), None
                self._value, self._key = make(), (label, points)
            return self._value


@dataclass(frozen=True, eq=False)
class Sampling:
    """The options of one call that draws fields."""

    dtype: np.dtype = field(default_factory=lambda: np.dtype(float))
    sampler: SamplerName = "auto"
    neighbours: int = NEIGHBOURS
    threads: int | None = None
    _graphs: Latest = field(default_factory=Latest)
    _factors: Latest = field(default_factory=Latest)

    @classmethod
    def checked(
        cls, dtype: DTypeLike, sampler: SamplerName, neighbours: int, threads: int | None
    ) -> "Sampling":
        """Take the options as the user gave them."""
        if dtype not in ("float64", "float32", float, np.float64, np.float32):
            raise OptionError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
        check_choice("sampler", sampler, get_args(SamplerName))
        check_count("neighbours", neighbours)
        if neighbours > 500:
            raise OptionError(f"neighbours may be at most 500, not {neighbours}. Try 'cholesky'.")
        if threads is not None:
            check_count("threads", threads)
        return cls(np.dtype(dtype), sampler, int(neighbours), threads)

    def for_size(self, points: int) -> "Sampling":
        """Settle "auto" for so many points."""
        if self.sampler != "auto":
            return self
        return replace(
            self, sampler="cholesky" if points <= MOST_POINTS_FOR_CHOLESKY else "vecchia"
        )

    @property
    def record(self) -> dict[str, Any]:
        """The attributes that say how Gaussian fields were drawn."""
        return {"sampler": self.sampler} | (
            {"neighbours": self.neighbours} if self.sampler == "vecchia" else {}
        )

    def gaussian(self, model: CovarianceModel, positions: Positions) -> Fill:
        """Prepare to draw fields of variance 1 with the model's correlation."""
        exact = self.for_size(len(positions)).sampler == "cholesky"

        def make() -> Any:
            if exact:
                return Factor.of(model, positions, self.dtype)
            from spatialpp.fields.vecchia import SparseFactor, graph_of

            points, place = model._isotropic(positions).distinct()
            graph = self._graphs.get(
                1, points, lambda: graph_of(points, self.neighbours, self.threads)
            )
            return SparseFactor(model, graph, place, self.threads)

        return self._factors.get(model, positions.points, make).fill
