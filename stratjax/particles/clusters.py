"""The clusters that bonds make, in a traced program."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int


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
