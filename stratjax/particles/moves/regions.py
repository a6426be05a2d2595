"""Moves of up to four spheres together, in a region of each cell of a randomly placed grid.

No other local move makes or breaks clusters in which every sphere has more bonds than variables.
Only spheres in a cell's inner box, its *core*, may move. Two cores are too far apart to interact,
and no sphere enters or leaves one, so a round and its reverse find the same regions.
"""

import functools
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, PyTree

from stratjax.geometry.traits import Backend
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.level_set import JumpStatistics, LevelSetWalk
from stratjax.kernels.proposal import choose, loses_draw
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Counts, Tally
from stratjax.kernels.trajectory import loop_bound
from stratjax.model.arguments import Scalar, is_traced
from stratjax.model.label_lists import NONE, compact, is_among, marked
from stratjax.model.labels import EQUALITY, FREE, INEQUALITY
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.model.translations import Translations
from stratjax.particles.moves.grid import Grid, make_grid
from stratjax.particles.moves.lanes import map_live
from stratjax.particles.moves.local_kernel import WHOLE_STEP, ListingKernel, Swept
from stratjax.particles.moves.region import NUM_FREE, STEPS, Joints, Region, Setting, walk_region
from stratjax.particles.moves.sizes import Sizes, cell_sizes
from stratjax.particles.neighbours import Candidates, fold_pairs
from stratjax.particles.periodic import ball_volume, squared, towards
from stratjax.particles.terms import Terms
from stratjax.tuning.rules import adapt, adapt_level_set
from stratjax.tuning.window import Window


@register("RegionMoves")
class RegionMoves(ListingKernel, LevelSetWalk):
    """A `LevelSetWalk` of a few spheres among frozen neighbours, in many places at once.

    Args:
        rounds: The grids in a step, whose cores together cover space about once.
        capacity: The most spheres in and around a cell. A fuller one stays as it is.
    """

    rounds: Scalar
    capacity: int = eqx.field(static=True)

    grain: ClassVar[int] = 16
    fewest_free: ClassVar[int] = 1  # a cell whose core holds fewer spheres is passed over
    locks: ClassVar[slice] = slice(Move.SAME + 1)

    def __init__(self, model: Model, *, rounds: Scalar = 4, capacity: int = 64, **rest: PyTree):
        # Small projections converge fast: a third iteration would save 1% of the moves.
        LevelSetWalk.__init__(self, model, **{"newton_iterations": 2} | rest)
        self.rounds, self.capacity = rounds, capacity

    def empty_tally(self, state: State) -> Tally:
        """A blank tally, with one entry of statistics for all functions, like `gain_odds`."""
        return Tally.empty(
            self.model.strata, JumpStatistics(*jnp.zeros((2, 1), state.position.dtype))
        )

    def one_pass(self) -> tuple[Self, int]:
        """The kernel of one round, and a quarter of the usual rounds, since regions are costly."""
        return self.replace(rounds=1), 1 if is_traced(self.rounds) else -(-int(self.rounds) // 4)

    def sweep(
        self, key: Array, terms: Terms, x: Array, functions: Array, is_due: Array | None
    ) -> Swept:
        sizes, backend = self.replace(model=None, layout=None), self.geometry.backend

        def play_round(number: Array, carry: tuple[State, Tally]) -> tuple[State, Tally]:
            its_key = jax.random.fold_in(key, number)
            state, tally = move_regions(sizes, terms, backend, its_key, carry[0], is_due)
            return state, carry[1].merge(tally)

        start = State(x, functions), self.empty_tally(State(x, functions))
        state, tally = lax.fori_loop(0, loop_bound(True, self.rounds, 0), play_round, start)
        return Swept(state.position, state.labels, tally)

    def grid_weights(self, terms: Terms, state: State) -> Array | None:
        """How likely each sphere is to have the grid placed around it. None places it anywhere."""
        return None

    def settled(self, point: Array) -> Array:
        """The point, wrapped if it is periodic. Regions do not make a free system drift."""
        return point if isinstance(self.model.recentre, Translations) else super().settled(point)

    def skipped_share(self, counts: Counts) -> float:
        skipped = counts[Move.SAME, Cause.CAPACITY] * STEPS
        return float(skipped / (skipped + counts.sum() + 1))

    def with_static_counts(self) -> Self:
        return self.replace(rounds=int(self.rounds))


@register("CrowdMoves")
class CrowdMoves(RegionMoves):
    """Region moves only where slides fall short: among several spheres with many bonds."""

    fewest_free: ClassVar[int] = 3

    def grid_weights(self, terms: Terms, state: State) -> Array:
        pairs, is_pair = terms.bonded_pairs(state.labels)
        ones = jnp.ones(len(state.position), state.position.dtype)
        weights = ones.at[pairs].add(is_pair[:, None].astype(ones.dtype)) ** 2
        return weights if terms.is_present is None else jnp.where(terms.is_present, weights, 0)


@adapt.register
def _adapt(kernel: RegionMoves, window: Window) -> LevelSetWalk:
    proposed = window.tally._replace(counts=kernel.proposals(window.tally.counts))
    return adapt_level_set(kernel.with_room(window), window._replace(tally=proposed))


def region_moves(model: Model, sizes: Sizes, kind: type[RegionMoves] = RegionMoves) -> RegionMoves:
    """The kernel before tuning, with a capacity that suits the spheres."""
    dimension, length = len(sizes.periods), 0.3 * sizes.diameter
    # The volume within reach of a core, by Steiner's formula.
    faces = np.poly(-np.full(dimension, sizes.core))[::-1]
    volume = sum(each * ball_volume(k) * sizes.reach**k for k, each in enumerate(faces))
    capacity = min(RegionMoves.rounded(sizes.room_in(volume)), len(sizes.diameters))
    kernel = kind(model, rounds=sizes.rounds, capacity=max(capacity, NUM_FREE))
    return kernel.replace(
        sigma=length, sigma_bdy=length, sigma_jump=0.4 * length, gain_odds=np.full(1, 0.3)
    )


def move_regions(
    walk: RegionMoves,
    terms: Terms,
    backend: Backend,
    key: Array,
    state: State,
    is_due: Array | None,
) -> tuple[State, Tally]:
    """The state after one round, and its tally. The state's labels are a list."""
    (x, equalities), (count, dimension) = state, state.position.shape
    capacity, fewest = walk.capacity, walk.fewest_free
    for_grid, for_order, for_sizes, for_steps = jax.random.split(key, 4)
    uniforms = jax.random.uniform(for_grid, (dimension + 1,), x.dtype)
    core, pitch = cell_sizes(terms, dimension, uniforms[0] < 0.5)
    grid = make_grid(terms.periods, core, pitch, uniforms[1:])
    # Folding in a number below 4 would repeat one of the keys of the split.
    for_host, for_verdict = jax.random.uniform(jax.random.fold_in(key, 4), (2,), x.dtype)
    if (weights := walk.grid_weights(terms, state)) is not None:
        host = choose(weights, for_host * weights.sum()).argmax()
        grid = grid._replace(origin=(x[host] - uniforms[1:] * grid.core) % grid.pitch)

    # Spheres are listed in a random order, and the first few in a core are freed.
    order = jnp.argsort(jax.random.bits(for_order, (count,), jnp.uint32)).astype(jnp.int32)
    is_present = jnp.ones(count, bool) if terms.is_present is None else terms.is_present[order]
    cells, rows, sizes = _fill_cells(terms, grid, x[order], is_present, fewest, capacity)
    overflows = (cells >= 0) & (sizes > capacity)
    is_open = (cells >= 0) & ~overflows
    near, is_near, is_in_core = order[rows % count], rows != NONE, rows < count
    is_open = is_open if is_due is None else is_open & is_due[near[:, 0]]
    if terms.bodies:
        is_open &= ~(is_in_core & ~jnp.asarray(terms.bodies.is_free)[near]).any(axis=1)
    in_core = is_in_core.sum(axis=1, dtype=jnp.int32)
    # Some regions free fewer spheres, whose moves are accepted more often in a crowd.
    wanted = jax.random.randint(for_sizes, cells.shape, fewest, 2 * NUM_FREE - 1, jnp.int32)
    num_picked = jnp.where(is_open, jnp.minimum(jnp.minimum(wanted, NUM_FREE), in_core), 0)

    keys = jax.random.bits(for_steps, (len(cells), 2), jnp.uint32)
    cut = functools.partial(_cut_out, terms, grid, State(x, jnp.sort(equalities)))
    regions, functions = jax.vmap(cut)(near, is_near, num_picked, cells, keys)
    is_live = regions.is_free.any(axis=1)
    diameter = terms.diameter.astype(x.dtype)
    shared = terms.periods, terms.walls.heights, terms.fields, terms.interaction
    setting = Setting(walk, *shared, diameter, is_due is not None)
    moved, tallies = map_live(
        functools.partial(walk_region, backend), setting, regions, is_live, backend
    )

    free = jnp.where(regions.is_free, near[:, :NUM_FREE], count)
    is_changed = is_live[:, None] & (moved.labels != regions.labels)
    made, broken = (
        compact(functions, is_changed & (moved.labels == label), len(equalities))[0]
        for label in (EQUALITY, INEQUALITY)
    )
    both = jnp.concatenate([equalities, made])
    equalities, fits = compact(
        both, (both != NONE) & ~is_among(jnp.sort(broken), both), len(equalities)
    )
    new = State(x.at[free].set(moved.position, mode="drop"), equalities)
    # Only wells can hold more bonds than the list does. Then the whole round is rejected.
    is_kept = fits
    if weights is not None:
        # The grid was drawn by the weight in its cores, which bonds change, so correct for that.
        is_in_core, after = grid.locate(x)[1], walk.grid_weights(terms, new)
        old_chance, new_chance = (jnp.sum(w, where=is_in_core) / w.sum() for w in (weights, after))  # type: ignore[union-attr,arg-type]
        is_kept &= ~loses_draw(for_verdict, jnp.log(new_chance / old_chance))
    state = jax.tree.map(lambda new, old: jnp.where(is_kept, new, old), new, state)
    tally = jax.tree.map(
        lambda a: jnp.where(jnp.expand_dims(is_live, range(1, a.ndim)), a, 0).sum(
            axis=0, dtype=a.dtype
        ),
        tallies,
    )
    counts = tally.counts.at[0, Move.SAME, Cause.CAPACITY].add(overflows.sum(dtype=jnp.int32))
    counts = counts.at[0, WHOLE_STEP, Cause.CAPACITY].add((~fits).astype(jnp.int32))
    locked = STEPS * (is_open & ~is_live).sum(dtype=jnp.int32)
    return state, tally._replace(counts=counts.at[0, Move.SAME, Cause.SINGULAR].add(locked))


def _fill_cells(
    terms: Terms, grid: Grid, x: Array, is_present: Array, fewest: int, capacity: int
) -> tuple[Int[Array, " cells"], Int[Array, "cells capacity"], Int[Array, " cells"]]:
    """The cells with `fewest` spheres or more in their cores, padded with -1, and their spheres.

    A cell's row lists the spheres in its core. Then come those within range of that core, each
    with `len(x)` added to its index, and then `NONE`. The third result is how many entries each
    row should have, which may exceed `capacity`.
    """
    (count, dimension), (numbers, is_in_core) = x.shape, grid.locate(x)
    numbers = jnp.where(is_in_core & is_present, numbers, NONE)
    ordered, spheres = lax.sort((numbers, jnp.arange(count, dtype=jnp.int32)), num_keys=2)
    is_first = (ordered != NONE) & (jnp.diff(ordered, prepend=-1) != 0)
    is_first &= jnp.roll(ordered, 1 - fewest) == ordered
    # More cells than this are seldom occupied. Any extra ones are skipped this round.
    most = count // (dimension + 2 * fewest - 1) + 1
    firsts, num_cells = marked(jnp.zeros(count, bool).at[spheres].set(is_first), most)
    cells = jnp.where(np.arange(most, dtype=np.int32) < num_cells, numbers[firsts], -1)
    middles, half, margin = grid.middles(x[firsts]), grid.core / 2, terms.reach.astype(x.dtype)

    def extend(total: tuple[Array, Array], found: Candidates) -> tuple[Array, Array]:
        (rows, sizes), others = total, found.others
        apart = towards(terms.periods, middles, lambda axis: x[:, axis][others])
        beyond = [jnp.maximum(jnp.abs(each) - half[k], 0) for k, each in enumerate(apart)]
        is_near = found.is_near & (squared(beyond) <= margin**2)
        ends = sizes[:, None] + jnp.cumsum(is_near, axis=1, dtype=jnp.int32)
        slots = np.arange(most, dtype=np.int32)[:, None], jnp.where(is_near, ends - 1, capacity)
        entries = jnp.where(numbers[others] == cells[:, None], others, others + count)
        return rows.at[slots].set(entries, mode="drop"), ends[:, -1]

    blank = jnp.full((most, capacity), NONE, jnp.int32), jnp.zeros(most, jnp.int32)
    search = terms.periods, x, 1.001 * (jnp.sqrt(jnp.sum(half**2)) + margin)
    rows, sizes = fold_pairs(*search, extend, blank, is_present, at_once=True, places=middles)
    return cells, jnp.sort(rows, axis=1), sizes


def _cut_out(
    terms: Terms,
    grid: Grid,
    state: State,
    near: Array,
    is_near: Array,
    num_picked: Array,
    cell: Array,
    key: Array,
) -> tuple[Region, Array]:
    """One region, and each of its functions' number in the model. The state's list is sorted."""
    assert terms.pairs is not None
    (x, ordered), picked, places = state, near[:NUM_FREE], np.arange(len(near))
    pairs, contact, is_tied = terms.between(picked[:, None], near[None])
    is_pair = is_near[None] & (places[:NUM_FREE, None] != places[None])
    walls = jnp.asarray(terms.walls.functions)[:, picked]
    pair_labels, wall_labels = (
        jnp.where(is_among(ordered, each), EQUALITY, INEQUALITY).astype(jnp.int32)
        for each in (pairs, walls)
    )
    kappa = jnp.where(is_tied, 0, terms.pairs.interaction.stickiness(picked[:, None], near[None]))

    # A sphere with more frozen bonds than it has variables would lock the others. It is frozen too,
    # by a rule whose outcome no move of the others can change.
    is_firm = is_pair & (pair_labels == EQUALITY) & (is_tied | (terms.well is None))
    num_bonds = is_firm.sum(axis=1) + (wall_labels == EQUALITY).sum(axis=0)
    is_free = num_picked > places[:NUM_FREE]
    for _ in range(NUM_FREE):
        is_free &= num_bonds - (is_firm[:, :NUM_FREE] & is_free[None]).sum(axis=1) <= x.shape[1]

    # Two free spheres share one function.
    is_twice = jnp.pad(is_free, (0, len(near) - NUM_FREE))[None] & (
        places[:NUM_FREE, None] > places[None]
    )
    is_pair &= is_free[:, None] & ~is_twice

    def join(of_pairs: Array, of_walls: Array, other: int) -> Array:
        kept = jnp.where(is_pair, of_pairs, other), jnp.where(is_free[None], of_walls, other)
        return jnp.concatenate([each.ravel() for each in kept])

    functions = join(pairs, walls, NONE)
    region = Region(
        x[near],
        near,
        is_free,
        contact.astype(x.dtype),
        terms.walls.standoffs[:, picked].astype(x.dtype),
        join(pair_labels, wall_labels, FREE),
        join(kappa, terms.walls.kappa[:, picked], 0).astype(x.dtype),
        join(~is_tied, jnp.zeros(walls.shape, bool), False),
        _joints(terms.stiffness, x, picked, is_free),
        grid,
        cell,
        key,
    )
    return region, functions


def _joints(stiffness: Array | None, x: Array, free: Array, is_free: Array) -> Joints | None:
    if stiffness is None:
        return None
    chains = free[:, None] + np.arange(-2, 3, dtype=np.int32)[None]
    marks = (chains[..., None] == free[None, None]) & is_free[None, None]
    is_moved = marks.any(axis=2)
    sharers = sum(is_moved[:, k : k + 3].astype(x.dtype) for k in range(3))
    joints = chains[:, :3]  # joint j lies at sphere j + 1
    is_joint = is_free[:, None] & (joints >= 0) & (joints < len(stiffness))
    return Joints(
        jnp.where(is_moved[..., None], 0, x.at[chains].get(mode="clip")),
        marks.astype(x.dtype),
        jnp.where(is_joint, stiffness.at[joints].get(mode="clip") / sharers, 0).astype(x.dtype),
    )
