"""Spreads the chains of a run over blocks, cores, devices and hosts."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from stratjax.geometry.pairwise import PairLayout
from stratjax.geometry.space import Layout
from stratjax.kernels.batching import CPU_BLOCK, lane_width, runs_alone
from stratjax.kernels.tally import Tally
from stratjax.model.parameters import jit
from stratjax.model.state import State
from stratjax.running.block import Chunk, Job, with_static_bounds
from stratjax.running.memory import chains_that_fit
from stratjax.tracing.options import if_known

_SPHERES_IN_A_BLOCK = 4096


def block_size(num_chains: int, devices: Sequence[Any], layout: Layout | None) -> int:
    """The chains that one device advances in one call."""
    if devices[0].platform != "cpu":
        share = -(-num_chains // len(devices))
        most = share if layout is None else chains_that_fit(devices, layout)
        return -(-share // -(-share // most))  # blocks of equal size
    if isinstance(layout, PairLayout):
        # Enough spheres for their patches to fill the lanes.
        most = _SPHERES_IN_A_BLOCK * layout.dimension // layout.traits.num_variables
        return _equal_blocks(num_chains, min(max(most, 1), 2 * CPU_BLOCK))
    if runs_alone(layout, num_chains):
        return _equal_blocks(num_chains, CPU_BLOCK)
    return lane_width(layout, num_chains)


def _equal_blocks(num_chains: int, most: int) -> int:
    """At least two, for two cores."""
    return -(-num_chains // max(-(-num_chains // most), 2))


def count_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def advance_all(
    job: Job, chunk: Chunk, states: State, devices: Sequence[Any]
) -> tuple[State, Tally, Any]:
    """`advance_block` for any number of chains, from and to arrays on the host."""
    num_chains = len(states.position)
    width = block_size(num_chains, devices, job.kernel.layout) * len(devices)
    if devices[0].platform != "cpu":
        job, chunk = with_static_bounds(job, chunk)
    if len(devices) == 1:
        advance = functools.partial(_on_one, devices[0], _compiled_for(devices[0].platform))
    else:
        advance = functools.partial(_on_many, devices)

    def run(first: int) -> tuple[State, Tally, Any]:
        # Spare places repeat the last chain, and their results are dropped.
        chains = np.minimum(np.arange(first, first + width, dtype=np.int32), num_chains - 1)
        block = jax.tree.map(lambda leaf: leaf[chains], states)
        *results, draws = advance(job, chunk, chains, block)
        draws = jax.tree.map(lambda leaf: leaf[:, : int(chunk.num_draws)], draws)
        return jax.tree.map(lambda leaf: leaf[: num_chains - first], (*results, draws))

    # XLA runs a merged step on one core, so threads put blocks on the others.
    workers = count_cores() if len(devices) == 1 and job.on_cpu else 1
    blocks = map_in_threads(run, range(0, num_chains, width), workers)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def map_in_threads(function: Callable[[int], Any], items: Sequence[int], workers: int) -> list[Any]:
    if workers == 1 or len(items) == 1:
        return [function(item) for item in items]
    # This setting belongs to one thread when a `with` statement has set it.
    has_x64 = jax.enable_x64.value

    def call(item: int) -> Any:
        with jax.enable_x64(has_x64):
            return function(item)

    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(call, items))
    finally:
        pool.shutdown(cancel_futures=True)


def _advance_block(job: Job, chunk: Chunk, chains: jax.Array, states: State) -> Any:
    return job.advance(chunk, chains, states)


def _on_one(device: Any, compiled: Callable[..., Any], *args: Any) -> Any:
    with jax.default_device(device):
        return jax.device_get(compiled(*args))


@functools.cache
def _compiled_for(platform: str) -> Callable[..., Any]:
    # XLA leaves AVX-512 unused unless asked.
    options = if_known(xla_cpu_prefer_vector_width=512) if platform == "cpu" else {}
    return jit(_advance_block, keep=16, compiler_options=options)


def _on_many(devices: Sequence[Any], job: Job, chunk: Chunk, *per_chain: Any) -> Any:
    mesh = Mesh(np.array(devices), ("chains",))

    def place(tree: Any, *axes: str) -> Any:
        sharding = NamedSharding(mesh, PartitionSpec(*axes))

        def distribute(leaf: Any) -> Any:
            if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                words = distribute(jax.random.key_data(leaf))
                return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
            whole = np.asarray(leaf)
            return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

        return jax.tree.map(distribute, tree)

    shared, static = eqx.partition((job, chunk), eqx.is_array)
    results = _advance_sharded(mesh, static, place(shared), place(per_chain, "chains"))
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), results)


@eqx.filter_jit
def _advance_sharded(mesh: Mesh, static: Any, shared: Any, per_chain: Any) -> Any:
    def advance(shared: Any, per_chain: Any) -> Any:
        return _advance_block(*eqx.combine(shared, static), *per_chain)

    everywhere, split = PartitionSpec(), PartitionSpec("chains")
    results = jax.shard_map(
        advance, mesh=mesh, in_specs=(everywhere, split), out_specs=split, check_vma=False
    )(shared, per_chain)
    # Every host gets every chain, so that all of them tune alike and return one run.
    return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, everywhere))
