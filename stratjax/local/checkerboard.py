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
from stratjax.local.cells import list_cells, make_grid
from stratjax.local.lanes import map_live
from stratjax.local.patch import NUM_FREE, Joints, Patch, Setting, walk_patch
from stratjax.model.contacts import Contacts
from stratjax.model.labels import FREE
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
    is_live = (cells >= 0) & ~overflows

    entries, places = listed.entries(first, capacity), jnp.arange(capacity, dtype=jnp.int32)
    near, is_near = order[listed.points][entries], places[None] < sizes[:, None]
    in_core = (listed.is_in_core[entries] & is_near).sum(axis=1, dtype=jnp.int32)
    # Fewer spheres have a better chance in a crowd, and are less often locked by a neighbour.
    wanted = jax.random.randint(for_sizes, (num_patches,), 1, 2 * NUM_FREE - 1, jnp.int32)
    num_free = jnp.where(is_live, jnp.minimum(jnp.minimum(wanted, NUM_FREE), in_core), 0)

    def cut(
        near: Array, is_near: Array, num_free: Array, cell: Array, key: Array
    ) -> tuple[Patch, Array]:
        free, is_free = near[:NUM_FREE], places[:NUM_FREE] < num_free
        pairs, contact, is_tied = contacts.between(free[:, None], near[None])
        is_pair = is_free[:, None] & is_near[None] & (places[:NUM_FREE, None] < places[None])
        walls = jnp.where(
            is_free[None], jnp.asarray(contacts.walls.functions)[:, free], labels.size
        )
        functions = jnp.concatenate([jnp.where(is_pair, pairs, labels.size).ravel(), walls.ravel()])
        patch = Patch(
            x[near],
            num_free,
            contact.astype(x.dtype),
            contacts.walls.standoffs[:, free].astype(x.dtype),
            labels.at[functions].get(mode="fill", fill_value=FREE),
            contacts.kappa.at[functions].get(mode="fill", fill_value=0).astype(x.dtype),
            jnp.concatenate([(is_pair & ~is_tied).ravel(), jnp.zeros(walls.size, bool)]),
            _joints(contacts.stiffness, x, free, is_free),
            grid,
            cell,
            key,
        )
        return patch, functions

    keys = jax.random.bits(for_steps, (num_patches, 2), jnp.uint32)
    patches, functions = jax.vmap(cut)(near, is_near, num_free, cells, keys)
    diameter = contacts.diameter.astype(x.dtype)
    setting = Setting(walk, contacts.periods, contacts.walls.heights, contacts.well, diameter)
    moved, tallies = map_live(
        functools.partial(walk_patch, backend), setting, patches, is_live, backend
    )

    free = jnp.where(places[None, :NUM_FREE] < num_free[:, None], near[:, :NUM_FREE], count)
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
    return state, tally._replace(counts=counts)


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
