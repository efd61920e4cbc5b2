"""Quantile functions of amounts, as piecewise cubics in the normal score, fitted to each case."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from spatialpp.kernels import gamma_mixtures

Node: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Given case numbers and log amounts, returns normal scores and their slopes by the log amount."""

_TOLERANCE = 1e-3  # in the score, of a piece before it is halved once more
_HALVINGS = 60
_CASES_AT_ONCE = 4096
_LAST_SCORE = 41.0


@dataclass(frozen=True, eq=False)
class ScoreTable:
    """Each case's pieces, as `kernels.gamma_mixtures.look_up_pieces` takes them."""

    pieces: np.ndarray
    starts: np.ndarray
    guide: np.ndarray

    @classmethod
    def of(cls, node: Node, low: np.ndarray, high: np.ndarray, dry_score: np.ndarray) -> Self:
        """Tabulate between the log amounts `low` and `high`. Up to `dry_score` the amount is 0."""
        parts, counts = [], []
        for start in range(0, len(low), _CASES_AT_ONCE):
            cases = np.arange(start, min(start + _CASES_AT_ONCE, len(low)))
            case, ends = _halved(node, cases, low[cases], high[cases])
            dry, last = np.zeros((2, len(cases), 5))
            dry[:, 0], last[:, 0], last[:, 1] = dry_score[cases], _LAST_SCORE, np.exp(high[cases])
            case = np.concatenate([cases, case, cases])
            order = np.lexsort(
                (np.concatenate([low[cases] - 1, ends[1, 0], high[cases] + 1]), case)
            )
            parts.append(np.vstack([dry, _cubics(*ends).T, last])[order])
            counts.append(np.bincount(case - start))
        pieces, sizes = np.vstack(parts), np.concatenate(counts)
        starts, guide = np.cumsum(sizes) - sizes, np.empty((len(low), gamma_mixtures.CELLS), "u2")
        gamma_mixtures.fill_guide(pieces, starts, guide)
        return cls(pieces, starts, guide)

    def apply(self, block: np.ndarray) -> None:
        """Turn normal scores (row, case) into amounts, in place."""
        gamma_mixtures.look_up_pieces(block, self.pieces, self.starts, self.guide)


def _cubics(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Join nodes (log amount, score, slope) by Hermite's cubics, in rows like those of a piece."""
    low, high = np.exp(left[0]), np.exp(right[0])
    width = np.maximum(right[1] - left[1], 1e-12)
    secant = (high - low) / width
    # Slopes of at most three times the secant keep the cubic from ever falling.
    with np.errstate(divide="ignore", over="ignore"):
        first, last = (np.fmin(y / s[2], 3 * secant) for y, s in ((low, left), (high, right)))
    square, cube = (first + 2 * last - 3 * secant) / width, (first + last - 2 * secant) / width**2
    return np.array([right[1], high, last, square, cube])


def _halved(
    node: Node, case: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Halve until each cubic predicts its middle. Return the cases, and the ends (2, 3, piece)."""
    ends = np.array([[at, *node(case, at)] for at in (low, high)])
    done = []
    for _ in range(_HALVINGS):
        left, right = ends
        at = (left[0] + right[0]) / 2
        middle, amount = np.array([at, *node(case, at)]), np.exp(at)
        score, width = middle[1], right[1] - left[1]
        (_, end, line, square, cube), t = _cubics(left, right), score - right[1]
        predicted = end + t * (line + t * (square + t * cube))
        rise, steepness = np.maximum(end - np.exp(left[0]), 1e-300), middle[2] / amount
        miss = np.abs(predicted - amount) * np.maximum(steepness, width / rise)
        # A cubic may cross the middle by chance, but hardly at the right slope too.
        miss += np.abs((line + t * (2 * square + 3 * t * cube)) * steepness - 1) * width / 4

        ends = np.concatenate([[left, middle], [middle, right]], axis=-1)
        case, miss, width = (np.tile(values, 2) for values in (case, miss, width))
        half_width, nearest = ends[1, 1] - ends[0, 1], np.abs(np.clip(0, ends[0, 1], ends[1, 1]))
        # If one half spans nearly all of the scores, the middle says little about it.
        unverified = (miss > _TOLERANCE) | (half_width > np.minimum(0.8 * width, 1))
        again = unverified & (half_width > _TOLERANCE / 10) & (nearest < 7.5)
        done.append((case[~again], ends[..., ~again]))
        case, ends = case[again], ends[..., again]
        if not len(case):
            break
    cases, piece_ends = zip(*done, (case, ends), strict=True)
    return np.concatenate(cases), np.concatenate(piece_ends, axis=-1)
