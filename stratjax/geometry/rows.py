"""The fixed subset and order of functions that matrices are built on."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Redundancy(NamedTuple):
    """Which permanent equalities follow from the others."""

    implied: tuple[int, ...] = ()  # these follow from the others everywhere, and so have no row
    # At each point of the manifold `num_spare` of these are redundant, but not always the same
    # ones.
    pool: tuple[int, ...] = ()
    lengths: tuple[float, ...] = ()  # the typical length of each gradient in the pool
    num_spare: int = 0

    @property
    def size(self) -> int:
        return len(self.implied) + self.num_spare


@dataclass(frozen=True)
class Rows:
    """The functions that can be equalities, in the order of a matrix's rows."""

    functions: tuple[int, ...]
    num_functions: int
    redundancy: Redundancy = Redundancy()

    def __len__(self) -> int:
        return len(self.functions)

    @property
    def _is_everything(self) -> bool:
        return self.functions == tuple(range(self.num_functions))

    def without_implied(self, values: Array) -> Array:
        """`values` with exact zeros for the implied equalities, which no projection must solve."""
        if not self.redundancy.implied:
            return values
        return jnp.where(np.isin(np.arange(self.num_functions), self.redundancy.implied), 0, values)

    def take(self, per_function: Array) -> Array:
        """The entries of `per_function` that have rows, in their order, along the first axis."""
        if self._is_everything:
            return per_function
        return per_function[np.array(self.functions, np.int32)]

    def spread(self, per_row: Array, fill: float = 0) -> Array:
        """The inverse of `take`, with `fill` for the functions that have no row."""
        if self._is_everything:
            return per_row
        source = np.full(self.num_functions, len(self), np.int32)
        source[list(self.functions)] = np.arange(len(self))
        return jnp.concatenate([per_row, jnp.full(1, fill, per_row.dtype)])[source]
