"""Applies a user's function to every draw of a run."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import PyTree

from stratjax.model.arguments import as_array, is_traced, trace_user_function
from stratjax.model.label_lists import call_on, dense
from stratjax.model.model import Quantity
from stratjax.model.parameters import fingerprint, jit
from stratjax.model.strata import Strata

_SLAB_BYTES = 2**22


@jit
def _apply(function: Quantity, is_large: bool, kept: PyTree, labels: Array) -> PyTree:
    def one(x: PyTree, labels: Array) -> PyTree:
        with jax.default_matmul_precision("highest"):
            return jax.tree.map(jnp.asarray, function(x, labels.astype(jnp.int32)))

    if not is_large:
        return jax.vmap(jax.vmap(one))(kept, labels)
    # One draw at a time, since its dense labels or its neighbours may fill the memory.
    return lax.map(lambda chain: lax.map(lambda draw: one(*draw), chain), (kept, labels))


def evaluate(function: Quantity, kept: PyTree, labels: np.ndarray, kinds: Strata | None) -> PyTree:
    """A user's `function(x, labels)` at each draw, with leading axes (chain, draw).

    `kinds` holds the strata if the labels are lists, and is None otherwise.
    """
    check_function(function, kept, labels, kinds)
    return evaluate_kept(Partial(call_on, function, kinds), kept, labels, kinds is not None)


def check_function(
    function: Quantity, kept: PyTree, labels: np.ndarray, strata: Strata | None
) -> None:
    """Raise unless `function` can be traced for these draws."""
    if not callable(function):
        raise ValueError(f"fn is {function!r}. Pass a function of (x, labels).")
    first_labels = jax.eval_shape(lambda labels: dense(strata, labels), labels[0, 0])
    trace_user_function("fn", function, _first(kept), first_labels)


def _first(kept: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: as_array(leaf[0, 0]), kept)


def evaluate_kept(function: Quantity, kept: PyTree, labels: np.ndarray, are_lists: bool) -> PyTree:
    """`evaluate` for a function of the labels as stored. It reads a slab of draws at a time."""
    first_labels = jax.ShapeDtypeStruct(labels.shape[2:], jnp.int32)
    function = fingerprint(function, _first(kept), first_labels)
    length = labels.shape[1]
    each = sum(leaf[:, 0].nbytes for leaf in jax.tree.leaves((kept, labels)))
    width = min(max(_SLAB_BYTES // max(each, 1), 1), length)
    results = None
    for start in range(0, length, width):
        # The last slab overlaps the one before, so that all have one shape.
        window = slice(min(start, length - width), min(start + width, length))
        slab = jax.tree.map(lambda leaf, w=window: np.asarray(leaf[:, w]), (kept, labels))
        values = _apply(function, are_lists, *slab)
        check_concrete(is_traced(values))
        if results is None:
            results = jax.tree.map(
                lambda v: np.empty((len(v), length, *v.shape[2:]), v.dtype), values
            )
        for store, new in zip(*map(jax.tree.leaves, (results, values)), strict=True):
            store[:, window] = new
    return results


def check_concrete(is_hidden: bool) -> None:
    """Refuse to make an `Estimate` of values that a JAX transformation hides."""
    if is_hidden:
        raise ValueError(
            "An estimate and its error are worked out in Python, so this call cannot run under "
            "grad, jit or vmap. Make it outside them. Inside, use stratjax.expectation, or a "
            "Reweighter's mean or log_weights."
        )
