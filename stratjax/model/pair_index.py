"""Numbers the unordered pairs of a set, with no table of all of them."""

import functools
from dataclasses import dataclass
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from stratjax.model.arguments import array_module

Pair = tuple[int, int]
Indices = TypeVar("Indices", Array, np.ndarray)

# With more members, the numbers of the pairs would overflow int32.
MOST_MEMBERS = 2**16 - 1


@dataclass(frozen=True)
class PairIndex:
    """The pairs i < j of `count` members in lexical order, without those that are `excluded`."""

    count: int
    excluded: tuple[Pair, ...] = ()

    def __len__(self) -> int:
        return self.count * (self.count - 1) // 2 - len(self.excluded)

    @functools.cached_property
    def _row_starts(self) -> np.ndarray:
        lengths = np.arange(self.count)[::-1]
        return (np.cumsum(lengths) - lengths).astype(np.int32)

    @functools.cached_property
    def _skipped(self) -> np.ndarray:
        """The places of the excluded pairs in the whole triangle, in order."""
        low, high = np.array(self.excluded, np.int32).reshape(-1, 2).T
        return np.sort(self._row_starts[low] + high - low - 1)

    def number(self, one: Indices, other: Indices) -> Indices:
        """The number of a pair, given in either order. It means nothing for an excluded pair."""
        xp = array_module(one, other)
        low, high = xp.minimum(one, other), xp.maximum(one, other)
        place = xp.asarray(self._row_starts)[low] + (high - low - 1)
        return place - _count_up_to(self._skipped, place - 1)

    def members(self, numbers: Indices) -> Int[Array, "*batch 2"]:
        """The inverse of `number`."""
        xp, skipped = array_module(numbers), self._skipped
        place = numbers + _count_up_to(skipped - np.arange(len(skipped), dtype=np.int32), numbers)
        # Counted from the end, the rows have 1, 2, 3, ... pairs, so a square root gives the row. It
        # can be off by one, which the lines after it correct.
        from_end = (self.count * (self.count - 1) // 2 - 1 - place).astype(np.float32)
        guess = self.count - 2 - xp.sqrt(xp.maximum(2 * from_end, 0)).astype(np.int32)
        starts, low = xp.asarray(self._row_starts), xp.clip(guess, 0, self.count - 2)
        low = xp.minimum(low + (starts[low + 1] <= place).astype(np.int32), self.count - 2)
        low = xp.maximum(low - (starts[low] > place).astype(np.int32), 0)
        return xp.stack([low, place - xp.asarray(self._row_starts)[low] + low + 1], axis=-1)


def _count_up_to(table: np.ndarray, values: Indices) -> Indices:
    if not len(table):
        return 0 * values
    if isinstance(values, Array):
        return jnp.searchsorted(table, values, "right", method="scan_unrolled").astype(jnp.int32)
    return np.searchsorted(table, values, "right").astype(np.int32)
