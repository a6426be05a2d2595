"""Helpers for the moves that test one sphere or body at a time against all other spheres.

With no list of neighbours there is nothing to gather, so a CPU takes about a nanosecond for each
pair. Among some hundreds of spheres that beats a list, and it sets no limit on a move's length.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from stratjax.kernels.info import Cause, Move
from stratjax.model.label_lists import NONE, marked
from stratjax.particles.interaction import Coupling, is_drawn_bonded
from stratjax.particles.moves.local_kernel import Swept
from stratjax.particles.moves.noise import uniforms
from stratjax.particles.near_pairs import NearPairs, list_near_pairs, with_ties_and_walls
from stratjax.particles.neighbours import FEW_POINTS
from stratjax.particles.periodic import Components, squared, towards
from stratjax.particles.terms import Terms
from stratjax.particles.well_labels import uniforms_of

Columns = Float[Array, "axes spheres"]  # the centres, laid out so that each axis is one vector


def with_everyone(terms: Terms, spheres: Array, dtype: np.dtype) -> Coupling:
    """The pairs of each of these spheres, in a row, with every sphere."""
    assert terms.pairs is not None
    everyone = jnp.arange(terms.num_spheres, dtype=jnp.int32)
    return terms.pairs.couple(spheres[:, None], everyone[None], dtype)


def arms_to_everyone(terms: Terms, columns: Columns, places: Array) -> Components:
    return towards(terms.periods, places, lambda axis: columns[None, axis])


def log_pairs(terms: Terms, pair: Coupling, arms: Components, margin: Array) -> Array:
    """The log factor of each pair: a well's with its label summed out, or else a loose pair's."""
    if terms.well is None:
        return terms.interaction.log_loose(pair, squared(arms), margin)
    return terms.interaction.log_factor(pair, arms)


def total(terms_of_sum: Array, is_counted: Array) -> Array:
    # Without the barrier, XLA joins the terms and their sum in one loop of scalars.
    return lax.optimization_barrier(jnp.where(is_counted, terms_of_sum, 0)).sum()


def relabelled(key: Array, terms: Terms, swept: Swept, is_due: Array | None) -> Swept:
    """`swept` with the labels of wells drawn given its centres.

    A pair keeps its label unless one of its spheres `is_due`.
    """
    new, fits, switches = redraw_bonds(key, terms, swept.centres, swept.functions, is_due)
    counts = swept.tally.counts.at[0, Move.GAIN : Move.LOSE + 1, Cause.ACCEPTED].add(switches)
    return Swept(swept.centres, new, swept.tally._replace(counts=counts), fits)


def redraw_bonds(
    key: Array, terms: Terms, x: Array, old: Array, is_due: Array | None
) -> tuple[Array, Array, Array]:
    """The list with new labels for the pairs of the spheres that are due, and whether it fits.

    The third result counts, for the summary, the bonds that were dropped and those that were drawn.
    """
    functions, fits = draw_bonds(key, terms, x, len(old), is_due)
    pairs, is_pair = terms.bonded_pairs(old)
    is_broken = is_pair if is_due is None else is_pair & is_due[pairs].any(axis=1)
    is_bond = jnp.append(functions != NONE, is_pair & ~is_broken)
    new, are_held = with_ties_and_walls(
        terms, jnp.append(functions, old), is_bond, terms.on_walls(old), len(old)
    )
    switches = jnp.stack([is_broken, functions != NONE]).sum(axis=1, dtype=jnp.int32)
    return new, fits & are_held, switches


def draw_bonds(
    key: Array, terms: Terms, x: Array, length: int, is_due: Array | None = None
) -> tuple[Array, Array]:
    """A list of the pairs in wells that are drawn as bonded, and whether `length` holds it."""
    assert terms.pairs is not None
    count, interaction = len(x), terms.interaction

    def is_drawn(pair: Coupling, noise: Array) -> Array:
        arms = towards(terms.periods, x, lambda axis: x[:, axis][pair.other])
        drawn = is_drawn_bonded(noise.astype(x.dtype), *interaction.log_weights(pair, arms))
        return drawn if is_due is None else drawn & (is_due[pair.one] | is_due[pair.other])

    if count > FEW_POINTS:

        def is_wanted(near: NearPairs) -> Array:
            return is_drawn(near.pair, uniforms_of(key, near.functions))

        return list_near_pairs(terms, x, is_wanted, length)
    pair = with_everyone(terms, jnp.arange(count, dtype=jnp.int32), x.dtype)
    is_bond = is_drawn(pair, uniforms(key, (count, count), x.dtype)) & (pair.one < pair.other)
    if len(terms.pairs.numbering) < count * (count - 1) // 2:
        is_bond &= ~terms.between(*pair[:2])[2] & ~terms.bodies.are_inside(*pair[:2])
    if terms.is_present is not None:
        is_bond &= terms.is_present[:, None] & terms.is_present[None]
    places, found = marked(lax.optimization_barrier(is_bond).ravel(), length)
    functions = terms.pairs.first + terms.pairs.numbering.number(*jnp.divmod(places, count))
    return jnp.where(np.arange(length, dtype=np.int32) < found, functions, NONE), found <= length
