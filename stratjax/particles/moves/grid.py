"""A cell list: a randomly placed grid, and the points in or near each of its cells."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

_NOWHERE = np.iinfo(np.int32).max


class Grid(NamedTuple):
    """A grid whose cell k has its *core*, or inner box, from k · pitch to k · pitch + core.

    Lengths count from `origin`. Every axis wraps after `counts` cells. On an open axis, distant
    cells then share a number, so that no memory is spent on empty space.
    """

    origin: Float[Array, " axes"]
    pitch: Float[Array, " axes"]
    core: Float[Array, " axes"]
    counts: Int[Array, " axes"]

    def locate(self, points: Array) -> tuple[Int[Array, " points"], Bool[Array, " points"]]:
        """The cell of each point, and whether the point lies in that cell's core."""
        steps, rest = self.divide(points)
        return self.number(steps), (rest <= self.core[None]).all(axis=1)

    def divide(self, points: Array) -> tuple[Array, Array]:
        shifted = points - self.origin[None]
        steps = jnp.floor(shifted / self.pitch[None])
        return steps, shifted - steps * self.pitch[None]

    def number(self, steps: Array) -> Array:
        counts = self.counts.astype(steps.dtype)[None]
        wrapped = (steps - counts * jnp.floor((steps + 0.5) / counts)).astype(jnp.int32)
        number = wrapped[:, 0]
        for axis in range(1, steps.shape[1]):
            number = number * self.counts[axis] + wrapped[:, axis]
        return number


def make_grid(
    periods: Array | None, core: Array | None, pitch: Array, uniforms: Array, num_points: int
) -> Grid:
    """A random grid of at least this pitch, if periods allow. With no `core`, cores fill it."""
    dtype, dimension = uniforms.dtype, len(uniforms)
    # A cell's number and a point's share one sort key.
    most = min(int((_NOWHERE / (2 * num_points + 1)) ** (1 / dimension)), 2**16)
    periods = jnp.zeros(dimension, dtype) if periods is None else periods.astype(dtype)
    counts = jnp.where(periods > 0, jnp.clip(jnp.floor(periods / pitch), 1, most), most)
    pitches = jnp.where(periods > 0, periods / counts, pitch).astype(dtype)
    cores = pitches if core is None else jnp.minimum(core, pitches).astype(dtype)
    return Grid(uniforms * pitches, pitches, cores, counts.astype(jnp.int32))


class CellList(NamedTuple):
    """Points sorted by cell. A cell lists the points in its core first, by their numbers."""

    keys: Int[Array, " entries"]
    num_points: int

    @property
    def cells(self) -> Array:
        return self.keys // (2 * self.num_points)

    @property
    def points(self) -> Array:
        return self.keys % self.num_points

    @property
    def is_in_core(self) -> Array:
        return (self.keys // self.num_points % 2 == 0) & (self.keys != _NOWHERE)

    def span(self, cells: Array) -> tuple[Array, Array]:
        """Where the entries of these cells begin, and how many there are."""
        ends = jnp.stack([cells, cells + 1]) * (2 * self.num_points)
        first, stop = jnp.searchsorted(self.keys, ends, method="scan_unrolled").astype(jnp.int32)
        return first, stop - first

    def entries(self, first: Array, capacity: int) -> Array:
        """The places of `capacity` entries from each of `first` on."""
        return jnp.minimum(
            first[:, None] + np.arange(capacity, dtype=np.int32)[None], len(self.keys) - 1
        )


def list_cells(grid: Grid, points: Array, is_listed: Array, margin: Array) -> CellList:
    """The list, for each cell, of the points within `margin` of its core.

    A core with its two margins may not be longer than two pitches.
    """
    count, dimension = points.shape
    steps, rest = grid.divide(points + margin)
    own_cell, is_in_core = grid.locate(points)
    # Along each axis a point is near the cell that it falls in, and maybe the one before.
    offsets = jnp.stack([rest, rest + grid.pitch[None]]) - margin
    gaps = jnp.maximum(jnp.maximum(-offsets, offsets - grid.core[None, None]), 0)
    is_alone = (grid.counts == 1)[None]
    gaps = jnp.stack(
        [jnp.where(is_alone, gaps.min(axis=0), gaps[0]), jnp.where(is_alone, jnp.inf, gaps[1])]
    )
    keys = []
    for corner in itertools.product((0, 1), repeat=dimension):
        cell = grid.number(steps - np.array(corner, points.dtype)[None])
        squares = sum(gaps[side, :, axis] ** 2 for axis, side in enumerate(corner))
        is_margin = (~(is_in_core & (cell == own_cell))).astype(cell.dtype)
        key = (2 * cell + is_margin) * count + np.arange(count, dtype=np.int32)
        keys.append(jnp.where(is_listed & (squares <= margin**2), key, _NOWHERE))
    return CellList(jnp.sort(jnp.concatenate(keys), stable=False), count)
