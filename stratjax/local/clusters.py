"""The bonds of a state as a list, and the clusters that they make."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from stratjax.geometry.pairwise import marked
from stratjax.model.contacts import Contacts
from stratjax.model.labels import EQUALITY


class Bonds(NamedTuple):
    """A list of fixed length."""

    spheres: Int[Array, "bonds 2"]
    is_bond: Bool[Array, " bonds"]
    is_whole: Bool[Array, ""]  # whether it holds them all


def bonds_of(contacts: Contacts, labels: Array, dimension: int) -> Bonds:
    if contacts.pairs is None:
        ties = jnp.asarray(contacts.ties.spheres)
        return Bonds(ties, jnp.ones(len(ties), bool), jnp.asarray(True))
    # Constraints are no more than the variables. Wells can crowd as in a crystal.
    most = min(contacts.num_spheres * dimension * (1 if contacts.well is None else 3), labels.size)
    functions, count = marked(labels == EQUALITY, most)
    bonds = jnp.asarray(contacts.spheres())[functions]
    return Bonds(
        jnp.maximum(bonds, 0), (count > np.arange(most)) & (bonds[:, 1] >= 0), count <= most
    )


def find_clusters(bonds: Array, is_bond: Array, count: int) -> Int[Array, " spheres"]:
    """For each sphere, the lowest sphere that bonds join it to."""

    def merge(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        roots = carry[0]
        ends = roots[bonds]
        merged = roots.at[jnp.where(is_bond, ends.max(axis=1), count)].min(
            ends.min(axis=1), mode="drop"
        )
        # Each look at a root's root halves the depth of a tree.
        merged = merged[merged]
        merged = merged[merged]
        return merged, (merged != roots).any()

    start = jnp.arange(count, dtype=jnp.int32), jnp.asarray(True)
    return lax.while_loop(lambda carry: carry[1], merge, start)[0]
