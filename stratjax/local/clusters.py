"""The bonds of a state as a list, and the clusters that they make."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from stratjax.model.contacts import Contacts
from stratjax.model.labels import EQUALITY

_ROW = 64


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
        jnp.maximum(bonds, 0), (np.arange(most) < count) & (bonds[:, 1] >= 0), count <= most
    )


def marked(marks: Array, most: int) -> tuple[Array, Array]:
    """The places of the first marks, and the number of all.

    `jnp.nonzero` would sum along all the marks, which for all pairs costs as much as a sweep.
    """
    rows = jnp.pad(marks, (0, -marks.size % _ROW)).reshape(-1, _ROW)
    sizes, ranks = rows.sum(axis=1, dtype=jnp.int32), jnp.arange(most, dtype=jnp.int32)
    ends = jnp.cumsum(sizes)
    row = jnp.minimum(jnp.searchsorted(ends, ranks, "right", method="scan_unrolled"), len(rows) - 1)
    before = (
        jnp.cumsum(rows[row], axis=1, dtype=jnp.int32) <= (ranks - (ends - sizes)[row])[:, None]
    )
    return jnp.minimum(row * _ROW + before.sum(axis=1), marks.size - 1).astype(jnp.int32), ends[-1]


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
