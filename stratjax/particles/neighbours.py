"""Finds the points that are near each other, in time and memory that are linear in their number."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from stratjax.model.bits import WORD, as_words, set_bits

T = TypeVar("T")

_CELLS_PER_POINT = 8
# Up to this many points, it is faster to try all pairs than to sort them into cells.
_FEW_POINTS = 640


class Candidates(NamedTuple):
    """For each point, some others that may be near."""

    others: Int[Array, "points slots"]
    is_near: Bool[Array, "points slots"]
    squares: Float[Array, "points slots"]  # of the distance to the nearest image


class _Cells(NamedTuple):
    order: Int[Array, " points"]  # by cell
    sorted_points: Float[Array, "points axes"]
    # For each point and each cell around it: where in that order it begins, and its size.
    firsts: Int[Array, "points around"]
    sizes: Int[Array, "points around"]


def fold_pairs(
    periods: Array | None,
    points: Array,
    reach: Array,
    update: Callable[[T, Candidates], T],
    total: T,
    is_listed: Array | None = None,
) -> T:
    """Hand `update` each point's neighbours within `reach`, a few at a time. None is missed.

    Points that are not `is_listed` have neighbours, but are nobody's neighbour.
    """
    cells = _sort_into_cells(periods, points, reach, is_listed)

    def visit(rank: Array, total: T) -> T:
        return update(total, _candidates(periods, points, reach, cells, rank))

    return lax.fori_loop(jnp.int32(0), cells.sizes.max(), visit, total)


def neighbour_list(
    periods: Array | None, points: Array, reach: Array, capacity: int
) -> tuple[Int[Array, "points capacity"], Bool[Array, " points"]]:
    """Each point's neighbours within `reach` and then -1, and whether those are all."""
    count = len(points)
    if count <= _FEW_POINTS:
        padded = jnp.pad(points, ((0, -count % WORD), (0, 0)), constant_values=jnp.nan)
        squares = squared_distances(periods, points, lambda axis: padded[None, :, axis])
        is_near = (squares < reach**2) & (np.eye(count, len(padded)) == 0)
        word, bit, sizes = set_bits(as_words(is_near.reshape(count, -1, WORD)), capacity)
        others, is_whole = word * WORD + bit, sizes <= capacity
    else:
        cells, most = _sort_into_cells(periods, points, reach, None), capacity // 2 + 8

        def mark(rank: Array, words: Array) -> Array:
            is_near = _candidates(periods, points, reach, cells, rank).is_near
            return words.at[rank].set(as_words(is_near))

        blank = jnp.zeros((most, count), jnp.uint32)
        words = lax.fori_loop(jnp.int32(0), jnp.minimum(cells.sizes.max(), most), mark, blank)
        rank, cell, sizes = set_bits(words.T, capacity)
        places = jnp.take_along_axis(cells.firsts, cell, axis=1, mode="clip") + rank
        others = cells.order.at[places].get(mode="clip")
        is_whole = (sizes <= capacity) & (cells.sizes.max(axis=1) <= most)
    is_used = np.arange(capacity, dtype=np.int32)[None] < sizes[:, None]
    return jnp.where(is_used, others, -1), is_whole


def squared_distances(periods: Array | None, points: Array, along: Callable[[int], Array]) -> Array:
    """From each point to others, whose coordinates `along` each axis have a row for each point.

    One axis at a time, since a CPU cannot vectorise along an axis of length 3.
    """
    squares = jnp.zeros((), points.dtype)
    for axis in range(points.shape[1]):
        apart = along(axis) - points[:, axis, None]
        if periods is not None:
            period = periods[axis].astype(points.dtype)
            apart -= period * jnp.round(apart * jnp.where(period > 0, 1 / period, 0))
        squares += apart**2
    return squares


def _sort_into_cells(
    periods: Array | None, points: Array, reach: Array, is_listed: Array | None
) -> _Cells:
    """An open axis wraps too, which only files distant cells together and saves memory."""
    (count, dimension), dtype = points.shape, points.dtype
    most = _CELLS_PER_POINT * count
    periods = jnp.zeros(dimension, dtype) if periods is None else periods.astype(dtype)
    wanted = jnp.maximum(jnp.where(periods > 0, periods / reach, most ** (1 / dimension)), 1)
    for _ in range(dimension):  # an axis that is down to one cell leaves the rest to shrink
        wanted = jnp.maximum(wanted * jnp.minimum(most / wanted.prod(), 1) ** (1 / dimension), 1)
    # Those passes fall short in a long thin box, and no two cells may share a place in the table.
    wanted = jnp.floor(wanted)
    for axis in range(dimension):
        room = jnp.floor(most / jnp.round(wanted.prod() / wanted[axis]))
        wanted = wanted.at[axis].set(jnp.clip(room, 1, wanted[axis]))
    shape = wanted.astype(jnp.int32)
    sides = jnp.where(periods > 0, periods / shape.astype(dtype), reach).astype(dtype)
    own = jnp.floor(points / sides[None]).astype(jnp.int32) % shape[None]

    offsets = np.array(list(itertools.product((0, 1, -1), repeat=dimension)), np.int32)
    around = jnp.zeros((count, len(offsets)), jnp.int32)
    for axis in range(dimension):
        steps = own[:, axis, None] + offsets[None, :, axis]
        steps += jnp.where(steps < 0, shape[axis], jnp.where(steps < shape[axis], 0, -shape[axis]))
        around = around * shape[axis] + steps
    # With one or two cells along an axis, some offsets would name the same cell again.
    is_new = (shape[None] > offsets % 3).all(axis=1)

    cells = around[:, 0] if is_listed is None else jnp.where(is_listed, around[:, 0], most)
    sizes = jnp.zeros(most, jnp.int32).at[cells].add(1, mode="drop")
    cells, order = lax.sort((cells, jnp.arange(count, dtype=jnp.int32)), num_keys=1)
    places = jnp.arange(count, dtype=jnp.int32)
    firsts = jnp.full(most, count, jnp.int32).at[cells].min(places, mode="drop")
    return _Cells(order, points[order], firsts[around], jnp.where(is_new[None], sizes[around], 0))


def _candidates(
    periods: Array | None, points: Array, reach: Array, cells: _Cells, rank: Array
) -> Candidates:
    """The member of this rank in each cell around each point."""
    places = jnp.minimum(cells.firsts + rank, len(points) - 1)
    others = cells.order[places]
    squares = squared_distances(periods, points, lambda axis: cells.sorted_points[:, axis][places])
    is_other = (rank < cells.sizes) & (others != np.arange(len(points), dtype=np.int32)[:, None])
    return Candidates(others, is_other & (squares < reach**2), squares)
