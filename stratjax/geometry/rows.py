"""The fixed subset and order of functions that matrices are built on."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclass(frozen=True)
class Rows:
    """The functions that can be equalities, in the order of a matrix's rows."""

    functions: tuple[int, ...]
    num_functions: int

    def __len__(self) -> int:
        return len(self.functions)

    @property
    def _is_everything(self) -> bool:
        return self.functions == tuple(range(self.num_functions))

    def take(self, per_function: Array) -> Array:
        """From functions to rows, along the first axis."""
        if self._is_everything:
            return per_function
        return per_function[np.array(self.functions, np.int32)]

    def spread(self, per_row: Array, fill: float = 0) -> Array:
        """From rows back to functions."""
        if self._is_everything:
            return per_row
        source = np.full(self.num_functions, len(self), np.int32)
        source[list(self.functions)] = np.arange(len(self))
        return jnp.concatenate([per_row, jnp.full(1, fill, per_row.dtype)])[source]
