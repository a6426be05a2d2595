"""Decides which moves may run at the same time, if a move can go anywhere.

A move is rejected if its old or its new place is in range of either place of another mover. The
reverse moves have the same places, whichever of the others are accepted, so each mover gets a
Metropolis test of its own. Short moves keep apart more cheaply, because the space that each may
use is known beforehand: a ball in `anchors.py`, and a cell in `grid.py`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from stratjax.particles.interaction import Coupling
from stratjax.particles.neighbours import Candidates, fold_pairs, pairs_at_once
from stratjax.particles.terms import Terms


def weigh_places(
    terms: Terms,
    spheres: Int[Array, " spheres"],
    ends: Float[Array, "2 spheres axes"],
    is_moving: Bool[Array, " spheres"],
    margin: Array,
    are_apart: Callable[[Coupling], Array],
    log_weight: Callable[[Coupling, Array], Array | float] = lambda pair, squares: 0.0,
    *,
    at_once: bool = True,
) -> Float[Array, "2 spheres"]:
    """The log weight of each sphere's old and new place, which is -inf in range of another mover.

    Args:
        terms: The local terms, which give the range of each pair.
        spheres: The numbers of the spheres.
        ends: Their old and their new centres.
        is_moving: Marks those that propose a move.
        margin: The rounding of a contact.
        are_apart: Marks the pairs whose spheres do not move as one.
        log_weight: That of a pair with a sphere that stands still, given its squared distance.
        at_once: Search with no loop. A place among too many others then counts as blocked.
    """
    assert terms.pairs is not None
    pairs, places, twice = terms.pairs, ends.reshape(-1, ends.shape[2]), jnp.tile(spheres, 2)
    is_mover = jnp.tile(is_moving, 2)

    def add(total: Array, found: Candidates) -> Array:
        pair = pairs.couple(twice[:, None], twice[found.others], ends.dtype)
        is_in_range = found.squares <= pairs.interaction.reach(pair.contact, margin) ** 2
        each = jnp.where(is_mover[found.others], -jnp.inf, log_weight(pair, found.squares))
        is_counted = found.is_near & is_in_range & are_apart(pair)
        return total + jnp.where(is_counted, each, 0).sum(axis=1, dtype=total.dtype)

    search = terms.periods, places, (1.001 * terms.pair_reach + margin).astype(ends.dtype)
    is_listed = jnp.append(jnp.ones_like(is_moving), is_moving)
    is_listed = is_listed if terms.is_present is None else is_listed & terms.is_present[twice]
    zeros = jnp.zeros(len(places), ends.dtype)
    if not at_once:
        return fold_pairs(*search, add, zeros, is_listed).reshape(2, -1)
    # The reverse move lists the same places, and is blocked alike.
    found, is_whole = pairs_at_once(*search, is_listed)
    return jnp.where(is_whole, add(zeros, found), -jnp.inf).reshape(2, -1)
