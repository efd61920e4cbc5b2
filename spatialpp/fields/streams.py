"""Random numbers that depend on the seed, the valid time and the block, and on nothing else."""

import secrets
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from spatialpp.errors import check_count
from spatialpp.kernels import normals

Seed: TypeAlias = int | np.random.Generator | None


def integer_seed(seed: Seed) -> int:
    """Reduce a seed to the integer that reproduces the result. None gives a fresh one."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    check_count("seed", seed, least=0)
    return int(seed)


def recorded(seed: int) -> int | str:
    """Return the seed in a form that a NetCDF attribute can hold."""
    return seed if seed < 2**63 else str(seed)


def seed_sequence(seed: int, time: int, *key: int) -> np.random.SeedSequence:
    """Derive an independent seed for a time, in nanoseconds, and for whatever `key` stands for."""
    return np.random.SeedSequence(seed, spawn_key=(*divmod(time % 2**64, 2**32), *key))


@dataclass(frozen=True)
class Stream:
    """The random numbers of one block of fields. `time` counts nanoseconds since 1970."""

    seed: int
    time: int
    block: int
    group: int = 0

    def for_group(self, group: int) -> "Stream":
        """Return independent numbers for one of the groups of layers in the same block."""
        return replace(self, group=group)

    def _sequence(self, purpose: int) -> np.random.SeedSequence:
        return seed_sequence(self.seed, self.time, self.block, purpose + 4 * self.group)

    def shared(self) -> np.random.Generator:
        """Return a new generator whose numbers are the same in every group."""
        return np.random.Generator(np.random.SFC64(self.for_group(0)._sequence(2)))

    @cached_property
    def _state(self) -> np.ndarray:
        return np.random.SFC64(self._sequence(0)).random_raw((4, normals.LANES))

    @cached_property
    def generator(self) -> np.random.Generator:
        """A generator for everything but normals, independent of them."""
        return np.random.Generator(np.random.SFC64(self._sequence(1)))

    def fill_normal(self, block: np.ndarray) -> None:
        """Fill a contiguous array with independent standard normals."""
        bits, spare = (
            np.empty(2 * normals.PAIRS, np.uint64),
            np.empty(2 * normals.PAIRS, block.dtype),
        )
        normals.fill_normal(self._state, bits, spare, block.reshape(-1))
