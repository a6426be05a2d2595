"""Between a state's list of equalities and the patches that its bonds hold."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from stratjax.model.label_lists import compact
from stratjax.particles.near_pairs import list_near_pairs
from stratjax.particles.patches.surroundings import Felt, Near, Surroundings

Taken = Int[Array, "spheres patches"]  # how many pairs hold each patch


def _pairs_in_range(world: Surroundings, length: int) -> tuple[Array, Array]:
    """A list of the functions of all pairs that may be bonded, and whether it holds them all."""
    is_sticky = world.contacts.well is None
    length = length if is_sticky else len(world.point) * world.capacity // 2
    return list_near_pairs(
        world.contacts, world.point[:, :-4], lambda near: near.gaps < world.reach, length
    )


def feel(
    world: Surroundings, functions: Array, *, is_new: bool = False
) -> tuple[Int[Array, "entries 2"], Near, Felt]:
    """The pairs of a list, as the first sphere of each feels them."""
    pairs, is_pair = world.contacts.bonded_pairs(functions)
    pose = world.pose(pairs[:, 0])
    near = world.near(pairs[:, 0], pose.centre, jnp.where(is_pair, pairs[:, 1], -1), is_new=is_new)
    return pairs, near, world.felt(pairs[:, 0], pose.turn, near, is_new=is_new)


def count_taken(world: Surroundings, functions: Array) -> tuple[Taken, Array]:
    """Also whether all pairs were seen. The labels of wells are random, and would not do."""
    fits = jnp.asarray(True)
    if world.contacts.well is not None:
        functions, fits = _pairs_in_range(world, len(functions))
    pairs, near, felt = feel(world, functions)
    patches = jnp.stack([felt.own_patches, near.their_patches], axis=1)
    none = jnp.zeros((len(world.point), world.patches.width), jnp.int32)
    return none.at[pairs, patches].add(felt.is_held.astype(jnp.int32)[:, None]), fits


def list_bonds(key: Array, world: Surroundings, length: int) -> tuple[Array, Array]:
    """The list of equalities, and whether `length` entries hold it."""
    functions, fits = _pairs_in_range(world, length)
    felt = feel(world, functions)[2]
    if world.contacts.well is None:
        return compact(functions, felt.is_held, length)[0], fits
    is_bond = felt.draw_bonds(jax.random.uniform(key, functions.shape, world.box.dtype))
    functions, are_held = compact(functions, is_bond, length)
    return functions, fits & are_held
