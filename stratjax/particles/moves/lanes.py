"""Runs many small jobs side by side, in the lanes of a CPU or the threads of a GPU."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.geometry.traits import Backend
from stratjax.tracing.lanes import map_lanes

_LANES = 64


def map_items(
    function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, items: PyTree, backend: Backend
) -> PyTree:
    """The results of `function(shared, item)` for each item."""
    mapped = map_lanes if backend.has_lanes else jax.vmap

    def run(shared: PyTree, items: PyTree) -> PyTree:
        return mapped(functools.partial(function, shared))(items)

    return _over_all_chains(run, shared, items) if backend.has_lanes else run(shared, items)


def map_live(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    items: PyTree,
    is_live: Array,
    backend: Backend,
) -> PyTree:
    """The results of `map_items` for the items that are live. The others' are undefined."""
    if not backend.has_lanes:
        return map_items(function, shared, items, backend)

    def run(shared: PyTree, marked: tuple[PyTree, Array]) -> PyTree:
        (items, is_live), one = marked, functools.partial(function, shared)
        count = len(is_live)
        order = jnp.nonzero(is_live, size=-(-count // _LANES) * _LANES, fill_value=count)[0]

        def run_block(number: Array, results: PyTree) -> PyTree:
            chosen = lax.dynamic_slice_in_dim(order, number * _LANES, _LANES)
            found = map_lanes(one)(jax.tree.map(lambda a: a.at[chosen].get(mode="clip"), items))
            return jax.tree.map(lambda a, b: a.at[chosen].set(b, mode="drop"), results, found)

        shapes = jax.eval_shape(one, jax.tree.map(lambda a: a[0], items))
        blank = jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), shapes)
        return lax.fori_loop(0, -(-is_live.sum() // _LANES), run_block, blank)

    return _over_all_chains(run, shared, (items, is_live))


def _over_all_chains(
    mapped: Callable[[PyTree, PyTree], PyTree], shared: PyTree, items: PyTree
) -> PyTree:
    """Call `mapped`. Under `vmap`, all chains' items share the lanes, as one chain has too few."""
    arrays, rest = eqx.partition(shared, lambda leaf: isinstance(leaf, jax.Array))

    # `vmap` batches the body of each enclosing loop several times. `jit` reuses the first trace.
    @jax.custom_batching.custom_vmap
    @functools.partial(jax.jit, inline=True)
    def run(arrays: PyTree, items: PyTree) -> PyTree:
        return mapped(eqx.combine(arrays, rest), items)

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

    return run(arrays, items)
