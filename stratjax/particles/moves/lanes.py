"""Runs many small jobs, of which only some have anything to do."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.geometry.traits import Backend
from stratjax.tracing.lanes import map_lanes

_LANES = 64


def map_live(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    items: PyTree,
    is_live: Array,
    backend: Backend,
) -> PyTree:
    """`function(shared, item)` for each item. The results of those not live are undefined.

    On a CPU the live items of all chains are gathered into full blocks of lanes, since one
    small system has too few of its own.
    """
    if not backend.has_lanes:
        return jax.vmap(lambda item: function(shared, item))(items)
    arrays, rest = eqx.partition(shared, lambda leaf: isinstance(leaf, jax.Array))

    @jax.custom_batching.custom_vmap
    def run(arrays: PyTree, items: PyTree, is_live: Array) -> PyTree:
        def one(item: PyTree) -> PyTree:
            return function(eqx.combine(arrays, rest), item)

        count = len(is_live)
        order = jnp.nonzero(is_live, size=-(-count // _LANES) * _LANES, fill_value=count)[0]

        def run_block(number: Array, results: PyTree) -> PyTree:
            chosen = lax.dynamic_slice_in_dim(order, number * _LANES, _LANES)
            found = map_lanes(one)(jax.tree.map(lambda a: a.at[chosen].get(mode="clip"), items))
            return jax.tree.map(lambda a, b: a.at[chosen].set(b, mode="drop"), results, found)

        shapes = jax.eval_shape(one, jax.tree.map(lambda a: a[0], items))
        blank = jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), shapes)
        return lax.fori_loop(0, -(-is_live.sum() // _LANES), run_block, blank)

    @run.def_vmap
    def run_chains(size: int, is_batched: list[PyTree], *args: PyTree) -> tuple[PyTree, PyTree]:
        def spread(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        batch = jax.tree.map(spread, list(args), list(is_batched))
        if any(jax.tree.leaves(is_batched[0])):
            results = lax.map(lambda each: run(*each), batch)
        else:
            flat = jax.tree.map(lambda a: a.reshape(size * a.shape[1], *a.shape[2:]), batch[1:])
            results = jax.tree.map(
                lambda a: a.reshape(size, len(a) // size, *a.shape[1:]), run(args[0], *flat)
            )
        return results, jax.tree.map(lambda _: True, results)

    return run(arrays, items, is_live)
