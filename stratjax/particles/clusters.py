"""Finds the clusters that bonds make, by a union-find that JAX can trace."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from stratjax.model.label_lists import NONE, LabelList
from stratjax.model.labels import EQUALITY
from stratjax.model.names import Names, PairNames

_BASE = 1021  # a loop would have to wind this many times to be missed


def find_clusters(
    bonds: Array, is_bond: Array, count: int, rounds: int | None = None
) -> Int[Array, " spheres"]:
    """For each sphere, the lowest sphere that bonds join it to.

    After a fixed number of `rounds`, a large cluster may still be in several parts.
    """

    def merge(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        roots = carry[0]
        ends = roots[bonds]
        merged = roots.at[jnp.where(is_bond, ends.max(axis=1), count)].min(
            ends.min(axis=1), mode="drop"
        )
        # Replacing every root by its own root halves the depth of a tree.
        merged = merged[merged]
        merged = merged[merged]
        return merged, (merged != roots).any()

    start = jnp.arange(count, dtype=jnp.int32), jnp.asarray(True)
    if rounds is not None:
        return lax.fori_loop(0, rounds, lambda _, carry: merge(carry), start, unroll=True)[0]
    return lax.while_loop(lambda carry: carry[1], merge, start)[0]


def joins_its_image(bonds: Array, is_bond: Array, x: Array, periods: Array) -> Array:
    """Whether some loop of bonds ends on another periodic image than it began.

    Clusters merge as in `find_clusters`, and each sphere keeps the image at which a path of bonds
    from its root reaches it. Unless some loop winds, all bonds then agree with those images.
    """
    count, periods = len(x), periods.astype(x.dtype)[None]
    crossed = jnp.round(
        (x[bonds[:, 0]] - x[bonds[:, 1]]) / jnp.where(periods > 0, periods, jnp.inf)
    )
    # A periodic image is coded as one integer, with a digit in base `_BASE` for each axis.
    digits = (_BASE ** np.arange(x.shape[1], dtype=np.uint32)).astype(np.int32)
    steps = (crossed.astype(jnp.int32) * digits[None]).sum(axis=1, dtype=jnp.int32)

    def mismatch(images: Array) -> Array:
        return images[bonds[:, 0]] + steps - images[bonds[:, 1]]

    def merge(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        roots, images, _ = carry
        ends = roots[bonds]
        low, high = ends.min(axis=1), ends.max(axis=1)
        merged = roots.at[jnp.where(is_bond, high, count)].min(low, mode="drop")
        # Of the bonds that gave a sphere its new root, any one gives its new image.
        is_used = is_bond & (merged[high] == low) & (roots[high] != low)
        new = jnp.where(ends[:, 1] == high, mismatch(images), -mismatch(images))
        images = images.at[jnp.where(is_used, high, count)].set(new, mode="drop")
        for _ in range(2):
            merged, images = merged[merged], images + images[merged]
        return merged, images, (merged != roots).any()

    start = jnp.arange(count, dtype=jnp.int32), jnp.zeros(count, jnp.int32), jnp.asarray(True)
    images = lax.while_loop(lambda carry: carry[2], merge, start)[1]
    return (is_bond & (mismatch(images) != 0)).any()


def bonds_of(names: Names, labels: Array | LabelList) -> tuple[Int[Array, "entries 2"], Array]:
    """Pairs of spheres, and which of them are bonded by an equality named like "bond 2-5"."""
    if np.shape(labels) != (len(names),):
        raise ValueError(
            f"labels has shape {np.shape(labels)}. Pass those of one draw, of shape "
            f"{(len(names),)}, and use run.evaluate or jax.vmap for many."
        )
    if isinstance(labels, LabelList):
        functions = jnp.asarray(labels.equalities)
    else:
        numbers = jnp.arange(len(names), dtype=jnp.int32)
        functions = jnp.where(jnp.asarray(labels) == EQUALITY, numbers, NONE)
    pairs, first = jnp.full((len(functions), 2), -1, jnp.int32), 0
    for block in names.blocks:
        is_here = (first <= functions) & (functions < first + len(block))
        own, found = jnp.where(is_here, functions - first, 0), None
        if isinstance(block, PairNames):
            found = block.pairs.members(own) if block.word == "bond" and len(block) else None
        elif block:
            found = jnp.asarray(names.pairs("bond", first + np.arange(len(block))))[own]
        pairs = pairs if found is None else jnp.where(is_here[:, None], found, pairs)
        first += len(block)
    return jnp.maximum(pairs, 0), pairs[:, 0] >= 0
