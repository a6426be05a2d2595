"""Converts between a state's list of equalities and the patches that its bonds hold."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from stratjax.particles.near_pairs import NearPairs, list_near_pairs, with_ties_and_walls
from stratjax.particles.patches.surroundings import Near, PairWeights, Surroundings

Taken = Int[Array, "spheres patches"]  # how many pairs hold each patch


def _pairs_in_range(world: Surroundings, length: int) -> tuple[Array, Array]:
    """A list of the functions of all pairs that may be bonded, and whether it holds them all."""
    is_sticky = world.terms.well is None
    length = length if is_sticky else len(world.point) * world.capacity // 2

    def may_bond(near: NearPairs) -> Array:
        reach = world.terms.interaction.bond_reach(near.pair.contact, 2 * world.margin)
        return near.squares < reach**2

    return list_near_pairs(world.terms, world.point[:, :-4], may_bond, length)


def weigh_pairs(
    world: Surroundings, functions: Array, *, is_new: bool = False
) -> tuple[Int[Array, "entries 2"], Near, PairWeights]:
    """The pairs of a list of equalities, with their geometry and weights from the first sphere."""
    pairs, is_pair = world.terms.bonded_pairs(functions)
    pose = world.pose(pairs[:, 0])
    near = world.near(pairs[:, 0], pose.centre, jnp.where(is_pair, pairs[:, 1], -1), is_new=is_new)
    return pairs, near, world.pair_weights(pairs[:, 0], pose.turn, near, is_new=is_new)


def count_taken(world: Surroundings, functions: Array) -> tuple[Taken, Array]:
    """How many pairs hold each patch, and whether all pairs were seen.

    In wells the count comes from the positions, since the labels are random.
    """
    fits = jnp.asarray(True)
    if world.terms.well is not None:
        functions, fits = _pairs_in_range(world, len(functions))
    pairs, near, pair_weights = weigh_pairs(world, functions)
    patches = jnp.stack([pair_weights.own_patches, near.their_patches], axis=1)
    none = jnp.zeros((len(world.point), world.patches.width), jnp.int32)
    return none.at[pairs, patches].add(pair_weights.is_held.astype(jnp.int32)[:, None]), fits


def has_rough_bond(world: Surroundings, functions: Array) -> Array:
    """Marks the spheres of the sticky bonds that another kernel has left too inexact to be read."""
    pairs, near, _ = weigh_pairs(world, functions)
    gaps = near.distances - world.contact(*pairs.T)
    is_rough = (near.others >= 0) & ~(jnp.abs(gaps) < 0.75 * world.margin)
    return jnp.zeros(len(world.point), bool).at[pairs].max(is_rough[:, None])


def list_bonds(
    key: Array, world: Surroundings, old: Array, is_free: Array | None
) -> tuple[Array, Array]:
    """The list of equalities, and whether it is no longer than the `old` one.

    A pair keeps its old label unless one of its spheres `is_free`.
    """
    terms, (functions, fits) = world.terms, _pairs_in_range(world, len(old))
    pairs, _, pair_weights = weigh_pairs(world, functions)
    is_bond = pair_weights.is_held
    if terms.well is not None:
        is_bond = pair_weights.draw_bonds(jax.random.uniform(key, functions.shape, world.dtype))
    if is_free is not None:
        old_pairs, is_pair = terms.bonded_pairs(old)
        is_kept = is_pair & ~is_free[old_pairs].any(axis=1)
        is_bond = jnp.append(is_bond & is_free[pairs].any(axis=1), is_kept)
        functions = jnp.append(functions, old)
    new, are_held = with_ties_and_walls(terms, functions, is_bond, terms.on_walls(old), len(old))
    return new, fits & are_held
