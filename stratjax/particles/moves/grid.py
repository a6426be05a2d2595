"""A randomly placed grid, whose cells hold moves that are too far apart to interact."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from stratjax.model.label_lists import NONE


class Grid(NamedTuple):
    """A grid whose cell k has its *core*, or inner box, from k · pitch to k · pitch + core.

    Lengths count from `origin`. Every axis wraps after `counts` cells, so on an open axis cells
    that are very far apart share a number.
    """

    origin: Float[Array, " axes"]
    pitch: Float[Array, " axes"]
    core: Float[Array, " axes"]
    counts: Int[Array, " axes"]

    def locate(self, points: Array) -> tuple[Int[Array, " points"], Bool[Array, " points"]]:
        """The cell of each point, and whether the point lies in that cell's core."""
        (steps, rest), counts = self._divide(points), self.counts.astype(points.dtype)[None]
        wrapped = (steps - counts * jnp.floor((steps + 0.5) / counts)).astype(jnp.int32)
        number = wrapped[:, 0]
        for axis in range(1, steps.shape[1]):
            number = number * self.counts[axis] + wrapped[:, axis]
        return number, (rest <= self.core[None]).all(axis=1)

    def middles(self, points: Array) -> Array:
        """The middle of the core of each point's cell."""
        return (self.origin + self.core / 2)[None] + self._divide(points)[0] * self.pitch[None]

    def _divide(self, points: Array) -> tuple[Array, Array]:
        shifted = points - self.origin[None]
        steps = jnp.floor(shifted / self.pitch[None])
        return steps, shifted - steps * self.pitch[None]


def make_grid(periods: Array | None, core: Array, pitch: Array, uniforms: Array) -> Grid:
    """A random grid of at least this pitch, if the periods allow."""
    dtype, dimension = uniforms.dtype, len(uniforms)
    most = min(int(NONE ** (1 / dimension)), 2**16)
    periods = jnp.zeros(dimension, dtype) if periods is None else periods.astype(dtype)
    counts = jnp.where(periods > 0, jnp.clip(jnp.floor(periods / pitch), 1, most), most)
    pitches = jnp.where(periods > 0, periods / counts, pitch).astype(dtype)
    cores = jnp.minimum(core, pitches).astype(dtype)
    return Grid(uniforms * pitches, pitches, cores, counts.astype(jnp.int32))
