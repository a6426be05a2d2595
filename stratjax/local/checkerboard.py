"""One round of local moves: a patch in each cell of a randomly placed grid, all at once.

The cores of two cells are too far apart to interact, and no sphere enters or leaves one.
So all that decides the patches is the same before a round and after it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.geometry.traits import Backend
from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.state import Cause, Move
from stratjax.kernels.tally import Tally
from stratjax.local.cells import Grid, list_cells, make_grid
from stratjax.local.lanes import map_live
from stratjax.local.patch import NUM_FREE, STEPS, Joints, Patch, Setting, walk_patch
from stratjax.model.contacts import Contacts
from stratjax.model.labels import EQUALITY, FREE
from stratjax.model.state import State

# In diameters: enough to hold any four spheres that must move together.
_CORE_VOLUME = 5.4


def cell_sizes(contacts: Contacts, dimension: int, is_wide: Array | bool) -> tuple[Array, Array]:
    """The side of a core, and the least distance from one cell to the next.

    A wide core suits the largest spheres and the longest bonds, and another the usual ones.
    """
    assert contacts.pairs is not None
    radii, ties = contacts.pairs.radii, contacts.ties.lengths
    longest = jnp.maximum(contacts.diameter + 2 * (radii.max() - radii.mean()), ties.max(initial=0))
    core = _CORE_VOLUME ** (1 / dimension) * jnp.where(is_wide, longest, contacts.diameter)
    # A joint ties spheres that are two links apart.
    span = 0 if contacts.stiffness is None else 2 * contacts.ties.lengths.max()
    return core, core + 1.001 * jnp.maximum(contacts.reach, span)


def move_patches(
    walk: LevelSetWalk,
    contacts: Contacts,
    capacity: int,
    backend: Backend,
    key: Array,
    state: State,
) -> tuple[State, Tally]:
    """A cell with more than `capacity` spheres in and around it stays as it is."""
    (x, labels), (count, dimension) = state, state.position.shape
    # More cells than this seldom hold a sphere. Those beyond wait for another round.
    num_patches = count // (dimension + 1) + 1
    for_grid, for_order, for_sizes, for_steps = jax.random.split(key, 4)
    uniforms = jax.random.uniform(for_grid, (dimension + 1,), x.dtype)
    core, pitch = cell_sizes(contacts, dimension, uniforms[0] < 0.5)
    grid = make_grid(contacts.periods, core, pitch, uniforms[1:], count)

    # Spheres are listed in a random order, and the first few in a core are freed.
    order = jnp.argsort(jax.random.bits(for_order, (count,), jnp.uint32)).astype(jnp.int32)
    margin = contacts.reach.astype(x.dtype)
    listed = list_cells(grid, x[order], jnp.ones(count, bool), margin)
    is_first = listed.is_in_core & (jnp.diff(listed.cells, prepend=-1) != 0)
    leaders = jnp.where(is_first, listed.points, count)
    cell_led_by = jnp.full(count + 1, -1, jnp.int32).at[leaders].set(listed.cells, mode="drop")
    cells = cell_led_by.at[count].set(-1)[
        jnp.nonzero(cell_led_by[:count] >= 0, size=num_patches, fill_value=count)[0]
    ]
    first, sizes = listed.span(cells)
    overflows = (cells >= 0) & (sizes > capacity)
    is_open = (cells >= 0) & ~overflows

    entries, places = listed.entries(first, capacity), jnp.arange(capacity, dtype=jnp.int32)
    near, is_near = order[listed.points][entries], places[None] < sizes[:, None]
    in_core = (listed.is_in_core[entries] & is_near).sum(axis=1, dtype=jnp.int32)
    # Fewer spheres have a better chance in a crowd.
    wanted = jax.random.randint(for_sizes, (num_patches,), 1, 2 * NUM_FREE - 1, jnp.int32)
    num_picked = jnp.where(is_open, jnp.minimum(jnp.minimum(wanted, NUM_FREE), in_core), 0)

    keys = jax.random.bits(for_steps, (num_patches, 2), jnp.uint32)
    cut = functools.partial(_cut_out, contacts, grid, state)
    patches, functions = jax.vmap(cut)(near, is_near, num_picked, cells, keys)
    is_live = patches.is_free.any(axis=1)
    diameter = contacts.diameter.astype(x.dtype)
    setting = Setting(walk, contacts.periods, contacts.walls.heights, contacts.well, diameter)
    moved, tallies = map_live(
        functools.partial(walk_patch, backend), setting, patches, is_live, backend
    )

    free = jnp.where(patches.is_free, near[:, :NUM_FREE], count)
    state = State(
        x.at[free].set(moved.position, mode="drop"),
        labels.at[functions].set(moved.labels, mode="drop"),
    )
    tally = jax.tree.map(
        lambda a: jnp.where(jnp.expand_dims(is_live, range(1, a.ndim)), a, 0).sum(
            axis=0, dtype=a.dtype
        ),
        tallies,
    )
    counts = tally.counts.at[0, Move.SAME, Cause.CAPACITY].add(overflows.sum(dtype=jnp.int32))
    locked = STEPS * (is_open & ~is_live).sum(dtype=jnp.int32)
    return state, tally._replace(counts=counts.at[0, Move.SAME, Cause.SINGULAR].add(locked))


def _cut_out(
    contacts: Contacts,
    grid: Grid,
    state: State,
    near: Array,
    is_near: Array,
    num_picked: Array,
    cell: Array,
    key: Array,
) -> tuple[Patch, Array]:
    """One patch, and the number in the whole model of each of its functions."""
    (x, labels), picked, places = state, near[:NUM_FREE], np.arange(len(near))
    pairs, contact, is_tied = contacts.between(picked[:, None], near[None])
    is_pair = is_near[None] & (places[:NUM_FREE, None] != places[None])
    walls = jnp.asarray(contacts.walls.functions)[:, picked]
    pair_labels, wall_labels = labels.at[pairs].get(mode="clip"), labels[walls]

    # A sphere with more frozen bonds than it has variables would lock the others. It is
    # frozen too, and no move of theirs can change that verdict.
    is_firm = is_pair & (pair_labels == EQUALITY) & (is_tied | (contacts.well is None))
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

    functions = join(pairs, walls, labels.size)
    patch = Patch(
        x[near],
        is_free,
        contact.astype(x.dtype),
        contacts.walls.standoffs[:, picked].astype(x.dtype),
        join(pair_labels, wall_labels, FREE),
        contacts.kappa.at[functions].get(mode="fill", fill_value=0).astype(x.dtype),
        join(~is_tied, jnp.zeros(walls.shape, bool), False),
        _joints(contacts.stiffness, x, picked, is_free),
        grid,
        cell,
        key,
    )
    return patch, functions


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
