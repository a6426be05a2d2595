"""Moves that need no projection: clusters shift and turn, and branches pivot on a hinge.

Random spheres are made hinges, and the bonds between the others make groups. A group on no
hinge is a whole cluster, and one on a single hinge is a branch. No bond changes, so the
reverse move finds the same groups. A rigid motion keeps the delta measure.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.geometry.projection import tolerance
from stratjax.kernels.proposal import first_cause
from stratjax.kernels.state import Cause
from stratjax.local.clusters import Bonds, find_clusters
from stratjax.local.crowding import weigh_neighbours
from stratjax.model.contacts import Contacts, log_bending, nearest_image, wall_heights
from stratjax.model.labels import EQUALITY
from stratjax.model.state import State

_LONGEST_SHIFT = 4.0  # in diameters, where no period sets it
_MOST_HINGES = 0.3  # as a share of the spheres


def move_rigidly(
    contacts: Contacts,
    listed: Bonds,
    capacity: int,
    stride: Array,
    has_hinges: Array,
    key: Array,
    state: State,
) -> tuple[Array, Array]:
    """The new position, and the moves counted by `Cause`.

    Each group draws the size of its move between `stride` and the largest that makes sense.
    """
    (x, labels), (count, dimension) = state, state.position.shape
    spheres, walls = jnp.arange(count, dtype=jnp.int32), contacts.walls
    for_grid, for_share, for_spheres = jax.random.split(key, 3)
    uniforms = jax.random.uniform(for_spheres, (7 + 2 * dimension, count), x.dtype)
    # Few hinges turn a long chain's halves, and many turn the ends of small clusters.
    share = _log_uniform(1 / count, _MOST_HINGES, jax.random.uniform(for_share, (), x.dtype))
    is_hinge = has_hinges & (uniforms[0] < share)

    bonds, is_bond, is_whole = listed
    groups = find_clusters(bonds, is_bond & ~is_hinge[bonds].any(axis=1), count)

    def over_group(reduce: str, values: Array, empty: float) -> Array:
        blank = jnp.full(values.shape, empty, values.dtype)
        return getattr(blank.at[groups], reduce)(values)[groups]

    hinge, is_pinned = _hinges(bonds, is_bond, is_hinge, groups)
    own = uniforms[:, groups]  # each group uses the numbers of its first sphere
    is_on_wall = labels[walls.functions] == EQUALITY
    is_held = (is_on_wall[..., None] & walls.axes[:, None]).any(axis=0)
    is_held = over_group("max", is_held, False)
    centres = jnp.where(hinge < 0, groups, hinge)
    arms = nearest_image(contacts.periods, x - x[centres])
    radius = over_group("max", jnp.sqrt(jnp.sum(arms**2, axis=1)), 0)

    can_turn = (radius > 0) & ((~is_held).sum(axis=1) >= 2)
    longest = _LONGEST_SHIFT * contacts.diameter
    if contacts.periods is not None:
        # A group that reaches round the box would tear, or meet its own image.
        shortest = jnp.where(contacts.periods > 0, contacts.periods, jnp.inf).min()
        can_turn &= 2 * radius + contacts.reach < shortest
        longest = contacts.periods.max() / 2
    turns = can_turn & ((hinge >= 0) | (own[1] < 0.5))
    shifts = (hinge < 0) & ~turns & ~is_held.all(axis=1)
    # If all moved, each would be in the way twice.
    is_moving = (turns | shifts) & ~is_hinge & ~is_pinned & is_whole
    is_moving &= (own[2] < 0.5) | (contacts.pairs is None)
    is_moving &= ~over_group("max", _gives_way(contacts, is_moving, groups, uniforms[3]), False)

    least_angle = jnp.minimum(stride / radius, np.pi) if contacts.pairs is not None else 0.5
    angles = _log_uniform(least_angle, np.pi, own[4]) * (2 * own[5] - 1)
    turned = _turn(arms, jnp.where(is_held, -1, own[7 : 7 + dimension].T), angles)
    # A third of the shifts are of the longest kind, which even out a dilute fluid.
    shifted = _log_uniform(stride, longest, jnp.minimum(1.5 * own[4], 1))[:, None] * (
        2 * own[7 + dimension :].T - 1
    )
    steps = jnp.where(turns[:, None], turned, jnp.where(is_held, 0, shifted))
    y = x + jnp.where(is_moving[:, None], steps, 0).astype(x.dtype)

    margin = tolerance(y, stride)
    log_ratios, overflows = weigh_neighbours(
        contacts,
        capacity,
        for_grid,
        jnp.stack([x, y]),
        groups,
        is_moving,
        hinge,
        margin,
    )
    heights = wall_heights(walls.heights, y) - walls.standoffs
    is_blocked = (~is_on_wall & ~(heights > margin)).any(axis=0) | (log_ratios == -jnp.inf)
    log_ratio = over_group(
        "add", log_ratios + _bending_change(contacts, x, y, is_moving, is_hinge), 0
    )
    causes = first_cause(
        [
            (Cause.CAPACITY, over_group("max", overflows, False)),
            (Cause.INEQUALITY, over_group("max", is_blocked, False)),
            (Cause.METROPOLIS, ~(jnp.log(own[6]) < log_ratio)),
        ]
    )
    is_counted = is_moving & (groups == spheres)
    counts = (is_counted[:, None] & (causes[:, None] == np.arange(len(Cause)))).sum(0, jnp.int32)
    return jnp.where((causes == Cause.ACCEPTED.value)[:, None], y, x), counts


def _log_uniform(low: Array | float, high: Array | float, uniform: Array) -> Array:
    return low * (high / low) ** uniform


def _hinges(bonds: Array, is_bond: Array, is_hinge: Array, groups: Array) -> tuple[Array, Array]:
    """For each sphere: a hinge that its group hangs on, or -1, and whether there are more."""
    count = len(groups)
    ends, hinges = bonds.ravel(), bonds[:, ::-1].ravel()
    hanging = jnp.where(jnp.repeat(is_bond, 2) & is_hinge[hinges], groups[ends], count)
    last = jnp.full(count, -1, jnp.int32).at[hanging].max(hinges, mode="drop")[groups]
    first = jnp.full(count, count, jnp.int32).at[hanging].min(hinges, mode="drop")[groups]
    return last, first < last


def _turn(arms: Array, scores: Array, angles: Array) -> Array:
    """The step that turns each arm in the plane of its two highest scores."""
    axes = np.arange(arms.shape[1])[None]
    first = axes == jnp.argmax(scores, axis=1)[:, None]
    second = axes == jnp.argmax(jnp.where(first, -2, scores), axis=1)[:, None]
    a, b = (jnp.where(axis, arms, 0).sum(axis=1, keepdims=True) for axis in (first, second))
    cos, sin = jnp.cos(angles)[:, None], jnp.sin(angles)[:, None]
    return jnp.where(first, cos * a - sin * b - a, jnp.where(second, sin * a + cos * b - b, 0))


def _gives_way(contacts: Contacts, is_moving: Array, groups: Array, uniforms: Array) -> Array:
    """Two branches that share a stiff joint cannot both turn. Chance picks the one that waits."""
    if contacts.stiffness is None:
        return jnp.zeros_like(is_moving)
    clash = is_moving[:-2] & is_moving[2:] & (groups[:-2] != groups[2:])
    is_low = uniforms[1:-1] < 0.5
    return jnp.pad(clash & is_low, (0, 2)) | jnp.pad(clash & ~is_low, (2, 0))


def _bending_change(
    contacts: Contacts, x: Array, y: Array, is_moving: Array, is_hinge: Array
) -> Array:
    """That of each hinge's joint, charged to a neighbour that moves."""
    if contacts.stiffness is None:
        return jnp.zeros(len(x), x.dtype)
    old, new = (
        log_bending(contacts.stiffness, nearest_image(contacts.periods, z[1:] - z[:-1]))
        for z in (x, y)
    )
    change, is_low = jnp.where(is_hinge[1:-1], new - old, 0), is_moving[:-2]
    return jnp.pad(change * is_low, (0, 2)) + jnp.pad(change * ~is_low, (2, 0))
