"""What becomes of many groups of spheres that all ask to move at once.

A group may move only if neither its old place nor its new one comes within range of the
old or the new place of another that moves. That rule reads the same in reverse, whichever
of the others are accepted, so each group gets a Metropolis test of its own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from stratjax.local.cells import list_cells, make_grid
from stratjax.model.contacts import Contacts, gap, nearest_image


def weigh_neighbours(
    contacts: Contacts,
    capacity: int,
    key: Array,
    ends: Float[Array, "2 spheres axes"],
    groups: Int[Array, " spheres"],
    is_moving: Bool[Array, " spheres"],
    hinges: Int[Array, " spheres"],
    margin: Array,
) -> tuple[Array, Array]:
    """For each sphere: the log ratio of its loose pairs, and whether its cells overflow.

    `ends` holds the old and the new positions, and `hinges` the sphere that each one's
    group turns on, or -1. The ratio is -inf for a sphere that may not move.
    """
    pairs, (_, count, dimension) = contacts.pairs, ends.shape
    if pairs is None:
        return jnp.zeros(count, ends.dtype), jnp.zeros(count, bool)
    points, reach = ends.reshape(-1, dimension), (1.001 * contacts.reach).astype(ends.dtype)
    uniforms = jax.random.uniform(key, (dimension,), ends.dtype)
    grid = make_grid(contacts.periods, None, 2 * reach, uniforms, len(points))
    listed = list_cells(grid, points, jnp.concatenate([jnp.ones(count, bool), is_moving]), reach)
    first, sizes = listed.span(grid.locate(points)[0])

    # In the list's order each cell's entries lie together, which makes them cheap to read.
    owners = listed.points % count
    radii, entries = pairs.radii.astype(ends.dtype), listed.entries(first, capacity)
    squares = jnp.zeros(entries.shape, ends.dtype)
    for axis in range(dimension):
        period = None if contacts.periods is None else contacts.periods[axis : axis + 1]
        apart = points[listed.points, axis][entries] - points[:, axis, None]
        squares += nearest_image(period, apart[..., None])[..., 0] ** 2
    contact = radii[owners][entries] + jnp.tile(radii, 2)[:, None]
    gaps = gap(squares, contact, is_true=pairs.well is not None)
    if pairs.well is None:
        is_felt, log_weights = gaps <= margin, jnp.full_like(gaps, -jnp.inf)
    else:
        is_felt, log_weights = gaps < pairs.well.reach, pairs.well.log_weights(gaps, margin)[1]
    is_felt &= np.arange(capacity)[None] < sizes[:, None]
    is_felt &= groups[owners][entries] != jnp.tile(groups, 2)[:, None]
    is_felt &= owners[entries] != jnp.tile(hinges, 2)[:, None]
    log_weights = jnp.where(is_moving[owners][entries], -jnp.inf, log_weights)
    old, new = jnp.where(is_felt, log_weights, 0).sum(axis=1).reshape(2, count)
    overflows = (sizes > capacity).reshape(2, count).any(axis=0)
    return jnp.where(old > -jnp.inf, new - old, -jnp.inf).astype(ends.dtype), overflows
