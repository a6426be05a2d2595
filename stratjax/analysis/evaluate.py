"""Applies a user's function to every draw of a run."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.model.arguments import trace_user_function
from stratjax.model.parameters import jit, pin

Quantity = Callable[[PyTree, Array], PyTree]  # a function of (x, labels)

_SLAB_BYTES = 2**22


@jit
def _apply(function: Quantity, kept: PyTree, labels: Array) -> PyTree:
    def one(x: PyTree, labels: Array) -> PyTree:
        with jax.default_matmul_precision("highest"):
            return jax.tree.map(jnp.asarray, function(x, labels.astype(jnp.int32)))

    return jax.vmap(jax.vmap(one))(kept, labels)


def evaluate(function: Quantity, kept: PyTree, labels: np.ndarray) -> PyTree:
    """`function(x, labels)` with leading axes (chain, draw), a slab at a time."""
    if not callable(function):
        raise ValueError(f"fn is {function!r}. Pass a function of (x, labels).")
    first = jax.tree.map(lambda leaf: jnp.asarray(leaf[0, 0]), kept)
    first_labels = jnp.asarray(labels[0, 0], jnp.int32)
    trace_user_function("fn", function, first, first_labels)
    function = pin(function, first, first_labels)
    length = labels.shape[1]
    each = sum(leaf[:, 0].nbytes for leaf in jax.tree.leaves((kept, labels)))
    width = min(max(_SLAB_BYTES // max(each, 1), 1), length)
    results = None
    for start in range(0, length, width):
        # The last slab overlaps the one before, so that all have one shape.
        window = slice(min(start, length - width), min(start + width, length))
        slab = jax.tree.map(lambda leaf, w=window: np.asarray(leaf[:, w]), (kept, labels))
        values = _apply(function, *slab)
        if results is None:
            results = jax.tree.map(
                lambda v: np.empty((len(v), length, *v.shape[2:]), v.dtype), values
            )
        for store, new in zip(*map(jax.tree.leaves, (results, values)), strict=True):
            store[:, window] = new
    return results
