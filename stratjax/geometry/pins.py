"""Functions that each pin one variable at a value, as x = 0 does.

The strata of such functions are coordinate subspaces, so no move needs a Jacobian or a projection.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import Model, values

Vector = Float[Array, " variables"]
Mask = Bool[Array, " variables"]


class Pins(NamedTuple):
    """For each variable, the function that can pin it."""

    functions: np.ndarray  # -1 for none
    at: Vector  # where that function is zero
    sides: Vector  # 1 if the variable stays above that, -1 if below, and 0 if it is not bounded
    slopes: Vector
    released: np.ndarray  # each function's label when it is no equality

    @property
    def can_pin(self) -> np.ndarray:
        return self.functions >= 0

    def is_pinned(self, labels: Array) -> Mask:
        return self.can_pin & (labels[np.maximum(self.functions, 0)] == EQUALITY)

    def pin(self, labels: Array, variable: Array) -> Array:
        """The labels with that variable pinned. A variable of -1 changes none."""
        return jnp.where(self._marks(variable), EQUALITY, labels)

    def release(self, labels: Array, variable: Array) -> Array:
        return jnp.where(self._marks(variable), self.released, labels)

    def _marks(self, variable: Array) -> Array:
        function = jnp.where(variable >= 0, jnp.asarray(self.functions)[variable], -1)
        return np.arange(len(self.released), dtype=np.int32) == function


def read_pins(model: Model, functions: np.ndarray, point: Array) -> Pins:
    """The `Pins` of `functions`, computed in the traced program, since parameters can move them."""
    zero = jnp.zeros_like(point)
    offsets, slopes = jax.jvp(lambda x: values(model, x), (zero,), (zero + 1,))
    released, own = model.strata.choices(offsets.size)[1], np.maximum(functions, 0)
    offsets = jnp.where(functions >= 0, offsets[own], 0)
    slopes = jnp.where(functions >= 0, slopes[own], 1)
    is_bounded = (functions >= 0) & (released[own] == INEQUALITY)
    at = jnp.where(offsets == 0, 0, -offsets / slopes)  # never -0.0
    return Pins(functions, at, jnp.where(is_bounded, jnp.sign(slopes), 0), slopes, released)
