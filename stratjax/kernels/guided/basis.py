"""The direction and the unit in which each variable of a wide model moves."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from stratjax.geometry.pins import Vector


class Basis(NamedTuple):
    """The scale of each variable, and how the nuisance variables move when it does.

    Nuisance variables are a few that no function pins. An intercept, say, follows a coefficient
    whose covariate is not centred. That is a shear, and keeps volumes.
    """

    scales: Vector
    nuisance: Int[np.ndarray, " nuisance"]
    shear: Float[Array, "nuisance variables"]

    def displace(self, point: Vector, step: Vector) -> Vector:
        return self.follow(point + step, step)

    def follow(self, point: Vector, step: Vector) -> Vector:
        """`point`, with only the nuisance variables' share of `step` added."""
        return point.at[self.nuisance].add(jnp.dot(self.shear, step, precision="highest"))

    def slopes(self, gradient: Vector) -> Vector:
        """The derivative along each variable's direction, or 0 where that is not finite."""
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
        return gradient + jnp.dot(gradient[self.nuisance], self.shear, precision="highest")
