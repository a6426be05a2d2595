"""How a CPU runs a batch of chains: side by side in its vector lanes, or one after another."""

import functools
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


@jit
def move_on_cpu(kernel: Mover, key: Array, state: State) -> Any:
    """`kernel.move`, which under a caller's `vmap` runs as the blocks of `sample` do.

    All traced values must be leaves of the arguments.
    """
    leaves, structure = jax.tree.flatten((kernel, key, state))
    is_array = list(map(eqx.is_array, leaves))

    def assemble(arrays: list[Any]) -> Any:
        return jax.tree.unflatten(structure, _merge(is_array, arrays, leaves))

    @jax.custom_batching.custom_vmap
    def move(arrays: list[Array]) -> Any:
        kernel, *own = assemble(arrays)
        return _by_itself(lambda kernel, own: kernel.move(*own), kernel, own)

    @move.def_vmap
    def move_all(size: int, flags: list[list[bool]], arrays: list[Array]) -> tuple[Any, Any]:
        # A further `vmap` would spoil the lanes, so it becomes a loop.
        results = jax.custom_batching.sequential_vmap(
            functools.partial(_move_blocks, assemble, size, flags[0])
        )(arrays)
        return results, jax.tree.map(lambda _: True, results)

    return move([leaf for leaf in leaves if eqx.is_array(leaf)])


def _move_blocks(
    assemble: Callable[[list[Any]], Any], size: int, is_mapped: list[bool], arrays: list[Array]
) -> Any:
    def move_one(shared: Mover, own: list[Array]) -> Any:
        kernel, key, state = assemble(_merge(is_mapped, own, arrays))
        return kernel.replace(layout=shared.layout).move(key, state)

    mapped = [array for array, flag in zip(arrays, is_mapped, strict=True) if flag]
    first = assemble(
        _merge(is_mapped, [jnp.zeros_like(a, shape=a.shape[1:]) for a in mapped], arrays)
    )[0]
    width = lane_width(first.layout, size)
    if width == size or runs_alone(first.layout, size, first.metric):
        return map_block(move_one, first, mapped)
    # Spare lanes repeat the last chain.
    chains = np.minimum(np.arange(-(-size // width) * width), size - 1).reshape(-1, width)
    results = lax.map(functools.partial(map_block, move_one, first), [a[chains] for a in mapped])
    return jax.tree.map(lambda a: a.reshape(chains.size, *a.shape[2:])[:size], results)


def _merge(flags: list[bool], flagged: list[Any], others: list[Any]) -> list[Any]:
    supply = iter(flagged)
    return [next(supply) if flag else other for flag, other in zip(flags, others, strict=True)]
