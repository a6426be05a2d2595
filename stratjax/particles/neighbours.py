"""Finds the points that are near each other, in time and memory that are linear in their number."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from stratjax.model.bits import WORD, as_words, set_bits
from stratjax.particles.periodic import squared, towards

T = TypeVar("T")

_CELLS_PER_POINT = 8
# Up to this many points, it is faster to try all pairs than to sort them into cells.
FEW_POINTS = 640
_MOST_IN_A_CELL = 16  # the points per cell that `pairs_at_once` tries


class Candidates(NamedTuple):
    """For each point, a row of other points that may be near it."""

    others: Int[Array, "points slots"]
    is_near: Bool[Array, "points slots"]
    squares: Float[Array, "points slots"]  # of the distance to the nearest image


class _Cells(NamedTuple):
    """A grid, and the points sorted by its cells."""

    shape: Int[Array, " axes"]
    sides: Float[Array, " axes"]
    order: Int[Array, " points"]
    sorted_points: Float[Array, "points axes"]
    firsts: Int[Array, " cells"]  # where in that order each cell begins
    sizes: Int[Array, " cells"]

    def around(self, places: Array) -> tuple[Int[Array, "places around"], ...]:
        """The `firsts` and the `sizes` of the cells around each place."""
        offsets = np.array(list(itertools.product((0, 1, -1), repeat=places.shape[1])), np.int32)
        cells = _cell_numbers(self.shape, self.sides, places, offsets)
        # With one or two cells along an axis, some offsets would name the same cell again.
        is_new = (self.shape[None] > offsets % 3).all(axis=1)
        return self.firsts[cells], jnp.where(is_new[None], self.sizes[cells], 0)


class Search:
    """Some points, arranged so that those within `reach` of any place are quickly found.

    Points that are not `is_listed` are never found. With `at_once` the search has no loop of
    unknown length, which suits a GPU.
    """

    def __init__(
        self,
        periods: Array | None,
        points: Array,
        reach: Array,
        is_listed: Array | None = None,
        at_once: bool = False,
    ):
        self._at_once = at_once
        self._periods, self._reach, self._cells = periods, reach, None
        if len(points) > FEW_POINTS:
            self._cells = _sort_into_cells(periods, points, reach, is_listed)
            return
        points = points if is_listed is None else jnp.where(is_listed[:, None], points, jnp.nan)
        self._padded = jnp.pad(points, ((0, -len(points) % WORD), (0, 0)), constant_values=jnp.nan)

    def around(
        self, places: Array, radius: Array, capacity: int, own: Array | np.ndarray
    ) -> tuple[Int[Array, "places capacity"], Bool[Array, " places"]]:
        """The points within `radius` of each place and then -1, and whether those are all.

        The point that is a place's `own` is left out.
        """
        if (cells := self._cells) is None:
            squares = squared(towards(self._periods, places, lambda k: self._padded[None, :, k]))
            is_other = own[:, None] != np.arange(len(self._padded), dtype=np.int32)[None]
            is_near = (squares < radius**2) & is_other
            word, bit, sizes = set_bits(as_words(is_near.reshape(len(places), -1, WORD)), capacity)
            others, is_whole = word * WORD + bit, sizes <= capacity
        else:
            nearby, most = cells.around(places), capacity // 2 + 8

            def word_of(rank: Array) -> Array:
                found = _candidates(self._periods, places, own, radius, cells, nearby, rank)
                return as_words(found.is_near)

            if self._at_once:
                words = jax.vmap(word_of)(jnp.arange(most, dtype=jnp.int32))
            else:
                words = lax.fori_loop(
                    jnp.int32(0),
                    jnp.minimum(cells.sizes.max(), most),
                    lambda rank, words: words.at[rank].set(word_of(rank)),
                    jnp.zeros((most, len(places)), jnp.uint32),
                )
            rank, cell, sizes = set_bits(words.T, capacity)
            entries = jnp.take_along_axis(nearby[0], cell, axis=1, mode="clip") + rank
            others = cells.order.at[entries].get(mode="clip")
            is_whole = (sizes <= capacity) & (nearby[1].max(axis=1) <= most)
            is_whole &= ~(radius > self._reach)
        is_used = np.arange(capacity, dtype=np.int32)[None] < sizes[:, None]
        return jnp.where(is_used, others, -1), is_whole


def fold_pairs(
    periods: Array | None,
    points: Array,
    reach: Array,
    update: Callable[[T, Candidates], T],
    total: T,
    is_listed: Array | None = None,
    *,
    at_once: bool = False,
    places: Array | None = None,
) -> T:
    """Hand `update` each point's neighbours within `reach`, a few at a time. None is missed.

    Points that are not `is_listed` have neighbours, but are nobody's neighbour. With `at_once`,
    a few points need no loop. With `places`, the neighbours are those of each place instead.
    """
    own = (
        np.arange(len(points), dtype=np.int32)
        if places is None
        else np.full(len(places), -1, np.int32)
    )
    places = points if places is None else places
    if at_once and len(points) <= FEW_POINTS:
        return update(total, _all_pairs(periods, points, reach, is_listed, places, own))
    cells = _sort_into_cells(periods, points, reach, is_listed)
    nearby = cells.around(places)

    def visit(rank: Array, total: T) -> T:
        return update(total, _candidates(periods, places, own, reach, cells, nearby, rank))

    return lax.fori_loop(jnp.int32(0), cells.sizes.max(), visit, total)


def pairs_at_once(
    periods: Array | None, points: Array, reach: Array, is_listed: Array
) -> tuple[Candidates, Bool[Array, " points"]]:
    """The pairs of `fold_pairs`, found with no loop, and a mask of the points that miss none.

    That mask depends on the set of listed points, and not on their order.
    """
    count, own = len(points), np.arange(len(points), dtype=np.int32)
    if count <= _MOST_IN_A_CELL * 3 ** points.shape[1]:
        return _all_pairs(periods, points, reach, is_listed, points, own), jnp.ones(count, bool)
    cells = _sort_into_cells(periods, points, reach, is_listed)
    nearby = cells.around(points)
    of_rank = functools.partial(_candidates, periods, points, own, reach, cells, nearby)
    found = jax.vmap(of_rank, out_axes=2)(jnp.arange(_MOST_IN_A_CELL, dtype=jnp.int32))
    is_whole = nearby[1].max(axis=1) <= _MOST_IN_A_CELL
    return Candidates(*(each.reshape(count, -1) for each in found)), is_whole


def neighbour_list(
    periods: Array | None,
    points: Array,
    reach: Array,
    capacity: int,
    is_listed: Array | None = None,
    *,
    at_once: bool = False,
) -> tuple[Int[Array, "points capacity"], Bool[Array, " points"]]:
    """The points within `reach` of each point, padded with -1, and whether those are all.

    Points that are not `is_listed` have no neighbours, and are nobody's.
    """
    own = np.arange(len(points), dtype=np.int32)
    others, is_whole = Search(periods, points, reach, is_listed, at_once).around(
        points, reach, capacity, own
    )
    if is_listed is None:
        return others, is_whole
    return jnp.where(is_listed[:, None], others, -1), is_whole | ~is_listed


def _all_pairs(
    periods: Array | None,
    points: Array,
    reach: Array,
    is_listed: Array | None,
    places: Array,
    own: np.ndarray,
) -> Candidates:
    others = np.arange(len(points), dtype=np.int32)
    squares = squared(towards(periods, places, lambda k: points[None, :, k]))
    is_near = (own[:, None] != others[None]) & (squares < reach**2)
    is_near = is_near if is_listed is None else is_near & is_listed[None]
    return Candidates(jnp.broadcast_to(others, squares.shape), is_near, squares)


def _sort_into_cells(
    periods: Array | None, points: Array, reach: Array, is_listed: Array | None
) -> _Cells:
    """The points in a grid. Open axes wrap too, which saves memory and only adds candidates."""
    (count, dimension), dtype = points.shape, points.dtype
    most = _CELLS_PER_POINT * count
    periods = jnp.zeros(dimension, dtype) if periods is None else periods.astype(dtype)
    wanted = jnp.maximum(jnp.where(periods > 0, periods / reach, most ** (1 / dimension)), 1)
    for _ in range(dimension):  # repeated, as an axis cannot shrink below one cell
        wanted = jnp.maximum(wanted * jnp.minimum(most / wanted.prod(), 1) ** (1 / dimension), 1)
    # A long thin box can still have more cells than the table, so cut each axis to fit.
    wanted = jnp.floor(wanted)
    for axis in range(dimension):
        room = jnp.floor(most / jnp.round(wanted.prod() / wanted[axis]))
        wanted = wanted.at[axis].set(jnp.clip(room, 1, wanted[axis]))
    shape = wanted.astype(jnp.int32)
    sides = jnp.where(periods > 0, periods / shape.astype(dtype), reach).astype(dtype)
    cells = _cell_numbers(shape, sides, points, np.zeros((1, dimension), np.int32))[:, 0]
    cells = cells if is_listed is None else jnp.where(is_listed, cells, most)
    sizes = jnp.zeros(most, jnp.int32).at[cells].add(1, mode="drop")
    places = jnp.arange(count, dtype=jnp.int32)
    cells, order = lax.sort((cells, places), num_keys=1)
    firsts = jnp.full(most, count, jnp.int32).at[cells].min(places, mode="drop")
    return _Cells(shape, sides, order, points[order], firsts, sizes)


def _cell_numbers(shape: Array, sides: Array, places: Array, offsets: np.ndarray) -> Array:
    """The cells that lie at these offsets from the cell of each place."""
    own = jnp.floor(places / sides[None]).astype(jnp.int32) % shape[None]
    numbers = jnp.zeros((len(places), len(offsets)), jnp.int32)
    for axis in range(places.shape[1]):
        steps = own[:, axis, None] + offsets[None, :, axis]
        steps += jnp.where(steps < 0, shape[axis], jnp.where(steps < shape[axis], 0, -shape[axis]))
        numbers = numbers * shape[axis] + steps
    return numbers


def _candidates(
    periods: Array | None,
    places: Array,
    own: Array | np.ndarray,
    radius: Array,
    cells: _Cells,
    nearby: tuple[Array, ...],
    rank: Array,
) -> Candidates:
    """The point that comes `rank`-th in each of the cells around each place."""
    entries = jnp.minimum(nearby[0] + rank, len(cells.order) - 1)
    others = cells.order[entries]
    squares = squared(towards(periods, places, lambda k: cells.sorted_points[:, k][entries]))
    is_other = (rank < nearby[1]) & (others != own[:, None])
    return Candidates(others, is_other & (squares < radius**2), squares)
