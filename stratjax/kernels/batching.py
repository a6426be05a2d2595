"""Lets a caller's own `vmap` of `kernel.step` take the fast paths of `sample` on a CPU."""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.kernels.info import Info
from stratjax.model.parameters import jit
from stratjax.model.state import State

if TYPE_CHECKING:
    from stratjax.kernels.builtin import BuiltinKernel


def move_on_cpu(kernel: "BuiltinKernel", key: Array, state: State) -> tuple[State, Info]:
    """`kernel.move`, which under a caller's `vmap` runs as the blocks of `sample` do.

    The model must have been through `prepare`, and all traced values must be leaves of the
    arguments.
    """
    arrays, rest = eqx.partition((kernel, key, state), eqx.is_array)

    # This wrapper is made anew at each call: a cached one would trace an earlier caller's
    # functions.
    @jax.custom_batching.custom_vmap
    def move(arrays: PyTree) -> tuple[State, Info]:
        return _move_one(*eqx.combine(arrays, rest))

    @move.def_vmap
    def move_all(size: int, flags: list[PyTree], arrays: PyTree) -> tuple[PyTree, PyTree]:
        is_mapped = tuple(jax.tree.leaves(flags))
        # An outer `vmap` would undo the vectorisation of `map_lanes`, so it becomes a loop.
        results = jax.custom_batching.sequential_vmap(
            lambda arrays: _move_many(size, is_mapped, eqx.combine(arrays, rest))
        )(arrays)
        return results, jax.tree.map(lambda _: True, results)

    return move(arrays)


@jit
def _move_one(kernel: "BuiltinKernel", key: Array, state: State) -> tuple[State, Info]:
    return kernel.geometry.run_alone(
        lambda layout, own: kernel.replace(layout=layout).move(*own), (key, state)
    )


@jit
def _move_many(size: int, is_mapped: tuple[bool, ...], arguments: PyTree) -> tuple[State, Info]:
    """Move `size` chains. `is_mapped` marks the arrays of `arguments` that have a chain axis."""
    leaves, structure = jax.tree.flatten(arguments)
    marks = iter(is_mapped)
    flags = [eqx.is_array(leaf) and next(marks) for leaf in leaves]
    mapped = list(itertools.compress(leaves, flags))

    def assemble(own: list[Array]) -> PyTree:
        supply = iter(own)
        pairs = zip(leaves, flags, strict=True)
        return jax.tree.unflatten(structure, [next(supply) if flag else a for a, flag in pairs])

    def move(shared: "BuiltinKernel", own: list[Array]) -> tuple[State, Info]:
        kernel, key, state = assemble(own)
        return kernel.replace(layout=shared.layout).move(key, state)

    like_one = assemble([jnp.zeros_like(array, shape=array.shape[1:]) for array in mapped])[0]
    is_alone = like_one.geometry.runs_alone(size, like_one.metric)
    width = size if is_alone else like_one.geometry.lane_width(size)
    return in_blocks(lambda block: like_one.map_chains(move, block), mapped, width)


def in_turn(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`. Under `vmap` the members run in turn, so that each fits a CPU's cache."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    return jax.custom_batching.sequential_vmap(lambda a: function(*eqx.combine(a, rest)))(arrays)


def in_blocks(function: Callable[[PyTree], PyTree], chains: PyTree, width: int) -> PyTree:
    """`function` on blocks of `width` chains, one after another. The last is padded."""
    size = len(jax.tree.leaves(chains)[0])
    if width == size:
        return function(chains)
    members = np.minimum(np.arange(-(-size // width) * width), size - 1).reshape(-1, width)
    results = lax.map(function, jax.tree.map(lambda a: jnp.asarray(a)[members], chains))
    return jax.tree.map(lambda a: a.reshape(members.size, *a.shape[2:])[:size], results)
