"""How a CPU runs a batch of chains: side by side in its vector lanes, or one after another."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry.banded import BandedLayout
from stratjax.geometry.layout import Layout, serial
from stratjax.geometry.metric import Metric
from stratjax.geometry.space import MOST_ROWS_IN_LANES, is_sparse
from stratjax.model.parameters import jit
from stratjax.model.state import State
from stratjax.tracing.lanes import alone, map_lanes

# Enough chains to fill a CPU's vector loops, and few enough to stay in its cache.
CPU_BLOCK = 64
# A long band needs narrower blocks to stay there. Dense loops get slower with them.
_NARROWEST_BLOCK = 16
_MOST_VARIABLES_IN_A_BLOCK = 40_000
# In an emptier block, the spare lanes would cost more than whole vectors save.
_LEAST_FILL = 0.43
# Up to this many chains, skipping work gains more than lanes do.
_FEW_CHAINS = 2


class Mover(Protocol):
    """What is needed here of a kernel."""

    @property
    def layout(self) -> Layout | None: ...
    @property
    def metric(self) -> Metric | None: ...
    def replace(self, **fields: Any) -> Self: ...
    def move(self, key: Array, state: State) -> Any: ...


K = TypeVar("K", bound=Mover)


def runs_alone(layout: Layout | None, num_chains: int, metric: Metric | None = None) -> bool:
    """Whether chains run one at a time, so that each pays only for its own bonds and moves."""
    if layout is None or not layout.traits.backend.has_lanes:
        return False
    if is_sparse(layout, metric):
        return len(layout.rows) > MOST_ROWS_IN_LANES or num_chains < _LEAST_FILL * CPU_BLOCK
    return num_chains <= _FEW_CHAINS


def lane_width(layout: Layout | None, num_chains: int) -> int:
    variables = layout.colours.size if isinstance(layout, BandedLayout) else 0
    block = CPU_BLOCK
    while block > _NARROWEST_BLOCK and block * variables > _MOST_VARIABLES_IN_A_BLOCK:
        block //= 2
    return block if num_chains >= _LEAST_FILL * block else num_chains


def map_block(function: Callable[[K, Any], Any], kernel: K, chains: Any) -> Any:
    """`function(kernel, one)` for each entry along the leading axis of the pytree `chains`."""
    if not runs_alone(kernel.layout, len(jax.tree.leaves(chains)[0]), kernel.metric):
        return map_lanes(functools.partial(function, kernel))(chains)
    return lax.map(functools.partial(_by_itself, function, kernel), chains)


def _by_itself(function: Callable[[K, Any], Any], kernel: K, one: Any) -> Any:
    assert kernel.layout is not None
    return alone(functools.partial(function, kernel.replace(layout=serial(kernel.layout))))(one)


def move_on_cpu(kernel: Mover, key: Array, state: State) -> Any:
    """`kernel.move`, which under a caller's `vmap` runs as the blocks of `sample` do.

    The model is prepared, and all traced values are leaves of the arguments.
    """
    arrays, rest = eqx.partition((kernel, key, state), eqx.is_array)

    # No program is reused at this level: its rule would trace an earlier caller's functions.
    @jax.custom_batching.custom_vmap
    def move(arrays: Any) -> Any:
        return _move_one(*eqx.combine(arrays, rest))

    @move.def_vmap
    def move_all(size: int, flags: list[Any], arrays: Any) -> tuple[Any, Any]:
        is_mapped = tuple(jax.tree.leaves(flags))
        # A further `vmap` would spoil the lanes, so it becomes a loop.
        results = jax.custom_batching.sequential_vmap(
            lambda arrays: _move_many(size, is_mapped, eqx.combine(arrays, rest))
        )(arrays)
        return results, jax.tree.map(lambda _: True, results)

    return move(arrays)


@jit
def _move_one(kernel: Mover, key: Array, state: State) -> Any:
    return _by_itself(lambda kernel, own: kernel.move(*own), kernel, (key, state))


@jit
def _move_many(size: int, is_mapped: tuple[bool, ...], arguments: Any) -> Any:
    """`is_mapped` marks the arrays, among those of the kernel, key and state, that have chains."""
    leaves, structure = jax.tree.flatten(arguments)
    marks = iter(is_mapped)
    flags = [eqx.is_array(leaf) and next(marks) for leaf in leaves]
    mapped = list(itertools.compress(leaves, flags))

    def assemble(own: list[Array]) -> Any:
        supply = iter(own)
        pairs = zip(leaves, flags, strict=True)
        return jax.tree.unflatten(structure, [next(supply) if flag else a for a, flag in pairs])

    def move(shared: Mover, own: list[Array]) -> Any:
        kernel, key, state = assemble(own)
        return kernel.replace(layout=shared.layout).move(key, state)

    like_one = assemble([jnp.zeros_like(array, shape=array.shape[1:]) for array in mapped])[0]
    width = lane_width(like_one.layout, size)
    if width == size or runs_alone(like_one.layout, size, like_one.metric):
        return map_block(move, like_one, mapped)
    # Spare lanes repeat the last chain.
    chains = np.minimum(np.arange(-(-size // width) * width), size - 1).reshape(-1, width)
    results = lax.map(functools.partial(map_block, move, like_one), [a[chains] for a in mapped])
    return jax.tree.map(lambda a: a.reshape(chains.size, *a.shape[2:])[:size], results)
