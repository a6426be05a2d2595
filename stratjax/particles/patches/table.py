"""The patches of each type of sphere, and which of them a direction passes through."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from stratjax.particles.patches.vectors import Rotation, Vector
from stratjax.particles.periodic import Components

# The cosine of a patch that only fills a row of the table. No direction lies within it.
NO_PATCH = 2.0
# The slack at a patch's edge, in units of rounding. A bond that a move has made must still lie on
# its patches when other arithmetic tests it.
_ROUNDING = 32


class PatchTable(eqx.Module):
    """The patches of each type. Methods take numbers of spheres and patches; -1 is no patch."""

    directions: Float[Array, "types patches 3"]  # unit vectors, in the sphere's own axes
    cosines: Float[Array, "types patches"]  # of the half-angles
    kinds: Int[Array, "types patches"]
    kappa: Float[Array, "kinds kinds"]
    types: Int[Array, " spheres"]
    leverage: Array | None = None  # how much more the rotation of a body rounds than a quaternion

    @property
    def width(self) -> int:
        """The most patches that a sphere has."""
        return self.cosines.shape[1]

    def _entry(self, table: Array, spheres: Array, patches: Array | int) -> Array:
        return table[0 if len(table) == 1 else self.types[spheres], patches]

    def direction(self, spheres: Array, patches: Array | int) -> Vector:
        return Vector.of(self._entry(self.directions, spheres, patches))

    def cosine(self, spheres: Array, patches: Array | int) -> Array:
        return self._entry(self.cosines, spheres, patches)

    def count(self, spheres: Array) -> Array:
        return (self.cosines < NO_PATCH).sum(axis=1, dtype=jnp.int32)[self.types[spheres]]

    def facing(self, spheres: Array, towards: Vector, *, is_lenient: bool) -> Array:
        """The patch that a unit vector in the sphere's own axes passes through."""
        slack = is_lenient * _ROUNDING * float(jnp.finfo(towards.x.dtype).eps)
        if self.leverage is not None:
            slack *= self.leverage.astype(towards.x.dtype)  # type: ignore[assignment]
        deepest, found = jnp.full_like(towards.x, -slack), jnp.full(towards.x.shape, -1, jnp.int32)
        for patch in range(self.width):
            depth = towards.dot(self.direction(spheres, patch)) - self.cosine(spheres, patch)
            found, deepest = jnp.where(depth >= deepest, patch, found), jnp.maximum(depth, deepest)
        return found

    def factor(self, one: Array, its_patch: Array, other: Array, their_patch: Array) -> Array:
        """What the patches multiply a bond's weight by."""
        kappa = self.kappa[0, 0]
        if len(self.kappa) > 1:
            ends = (one, its_patch), (other, their_patch)
            kappa = self.kappa[tuple(self._entry(self.kinds, *end) for end in ends)]
        return jnp.where((its_patch >= 0) & (their_patch >= 0), kappa, 0)

    def astype(self, dtype: np.dtype) -> "PatchTable":
        return jax.tree.map(
            lambda a: jnp.asarray(a, dtype if eqx.is_inexact_array(a) else None), self
        )


class Facing(NamedTuple):
    """The patches of spheres whose orientations are held still."""

    patches: PatchTable
    orientations: Float[Array, "spheres 4"]

    @classmethod
    def of(cls, patches: PatchTable, orientations: Array) -> "Facing":
        return cls(patches.astype(orientations.dtype), orientations)

    def factor(self, one: Array, other: Array, apart: Components, *, is_lenient: bool) -> Array:
        """What the patches multiply the weights of these bonds by.

        The density `is_lenient` at a patch's edge and a move is not, so rounding undoes no bond.
        """
        towards = Vector(*apart, *[0 * apart[0]] * (3 - len(apart))).unit()

        def patch(spheres: Array, direction: Vector) -> Array:
            spheres = jnp.broadcast_to(spheres, direction.x.shape)
            own = Rotation.of(self.orientations[spheres]).unit().undo(direction)
            return self.patches.facing(spheres, own, is_lenient=is_lenient)

        return self.patches.factor(one, patch(one, towards), other, patch(other, towards * -1))

    def log_factor(self, one: Array, other: Array, apart: Components) -> Array:
        return jnp.log(self.factor(one, other, apart, is_lenient=False))
