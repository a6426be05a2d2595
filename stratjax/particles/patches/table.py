"""The patches of each type of sphere, and which of them a direction passes through."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from stratjax.particles.patches.vectors import Pose, Vector

# The cosine of a patch that only fills a row of the table. No direction lies within it.
NO_PATCH = 2.0
# In floats. A bond that a move has made must still face when other arithmetic tests it.
_ROUNDING = 32


class PatchTable(eqx.Module):
    """Every method takes spheres' numbers, and patches' numbers in which -1 stands for none."""

    directions: Float[Array, "types patches 3"]  # unit vectors, in the sphere's own axes
    cosines: Float[Array, "types patches"]  # of the half-angles
    kinds: Int[Array, "types patches"]
    kappa: Float[Array, "kinds kinds"]
    types: Int[Array, " spheres"]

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

    def of_bonds(self, periods: Array | None, point: Array, pairs: Int[Array, "bonds 2"]) -> Array:
        """The factor of each of these pairs."""
        one, other = pairs[:, 0], pairs[:, 1]
        ours, theirs = Pose.of(point[one]), Pose.of(point[other])
        towards = (theirs.centre - ours.centre).nearest_image(periods).unit()
        own = self.facing(one, ours.turn.unit().undo(towards), is_lenient=True)
        their = self.facing(other, theirs.turn.unit().undo(towards * -1), is_lenient=True)
        return self.factor(one, own, other, their)
