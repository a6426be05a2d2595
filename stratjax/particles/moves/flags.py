"""The bonds during a step, as a flag for each slot of each sphere. `anchors.py` defines slots."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from stratjax.model.label_lists import NONE
from stratjax.particles.interaction import is_drawn_bonded
from stratjax.particles.moves.anchors import Site
from stratjax.particles.moves.noise import uniforms
from stratjax.particles.near_pairs import with_ties_and_walls
from stratjax.particles.periodic import towards
from stratjax.particles.terms import Terms


def read_flags(
    terms: Terms, sites: Site, capacity: int, functions: Array, *, has_pairs: bool
) -> Array:
    """Which slots of each sphere hold a bond, from a list of equalities."""
    flags = jnp.zeros((len(sites.sphere), capacity), bool)
    if terms.pairs is not None and has_pairs:
        pairs, is_pair = terms.bonded_pairs(functions)
        spheres, partners = pairs.ravel(), pairs[:, ::-1].ravel()
        slots = _slot_of(sites.others[spheres, :capacity], partners)
        flags = flags.at[spheres, jnp.where(jnp.repeat(is_pair, 2), slots, NONE)].set(
            True, mode="drop"
        )
    return jnp.hstack([flags, sites.others[:, capacity:] >= 0, terms.on_walls(functions).T])


def _slot_of(rows: Array, spheres: Array) -> Array:
    """Where each sphere is in its row, or `NONE`."""
    slots = np.arange(rows.shape[-1], dtype=np.int32).reshape(*[1] * spheres.ndim, -1)
    # Without the barrier, XLA folds this into its reader and no longer vectorises it.
    return lax.optimization_barrier(
        jnp.where(rows == spheres[..., None], slots, NONE).min(axis=-1, initial=NONE)
    )


def switch_bonds(flags: Array, others: Array, batch: Site, slots: Int[Array, "batch 2"]) -> Array:
    """Break the bond in each sphere's first slot and make that in its second, at both ends."""
    spheres, made = (
        jnp.broadcast_to(batch.sphere[:, None], slots.shape),
        jnp.zeros(slots.shape, bool).at[:, 1].set(True),
    )
    rows, columns = [spheres], [jnp.where(slots >= 0, slots, NONE)]
    if others.shape[1]:
        rows.append(jnp.take_along_axis(batch.others, slots, axis=1, mode="clip"))
        is_pair = (slots >= 0) & (slots < others.shape[1])
        columns.append(jnp.where(is_pair, _slot_of(others[rows[1]], spheres), NONE))
    return flags.at[jnp.stack(rows), jnp.stack(columns)].set(
        jnp.stack([made] * len(rows)), mode="drop"
    )


def _is_own(sites: Site, capacity: int) -> Array:
    """Marks each pair once, at a sphere whose list of neighbours is complete."""
    near, is_listed = sites.others[:, :capacity], sites.is_live
    return is_listed[:, None] & (near >= 0) & ((sites.sphere[:, None] < near) | ~is_listed[near])


def list_equalities(
    terms: Terms, sites: Site, capacity: int, flags: Array, old: Array
) -> tuple[Array, Array]:
    """The list of equalities that the flags stand for, and whether it fits the length of `old`."""
    functions, is_bond = jnp.zeros(0, jnp.int32), jnp.zeros(0, bool)
    if terms.pairs is not None:
        # A bond between two spheres whose lists were full is in neither, and has not changed.
        pairs, is_pair = terms.bonded_pairs(old)
        numbers = terms.pairs.numbering.number(sites.sphere[:, None], sites.others[:, :capacity])
        functions = jnp.append(terms.pairs.first + numbers, old)
        is_bond = jnp.append(
            flags[:, :capacity] & _is_own(sites, capacity),
            is_pair & ~sites.is_live[pairs].any(axis=1),
        )
    on_walls = flags[:, sites.others.shape[1] :].T
    return with_ties_and_walls(terms, functions, is_bond, on_walls, len(old))


def redraw_flags(
    key: Array,
    terms: Terms,
    sites: Site,
    capacity: int,
    x: Array,
    flags: Array,
    is_due: Array | None,
) -> tuple[Array, Array]:
    """The flags, with those of wells drawn given the positions; and the number of their bonds.

    A pair keeps its flag unless one of its spheres `is_due`.
    """
    pair = sites.neighbours(capacity)
    apart = towards(terms.periods, x, lambda axis: x[:, axis][pair.other])
    noise = uniforms(key, pair.other.shape, x.dtype)
    drawn = is_drawn_bonded(noise, *terms.following(x).interaction.log_weights(pair, apart))
    if is_due is not None:
        drawn = jnp.where(is_due[pair.one] | is_due[pair.other], drawn, flags[:, :capacity])
    return flags.at[:, :capacity].set(drawn), (drawn & _is_own(sites, capacity)).sum(
        dtype=jnp.int32
    )
