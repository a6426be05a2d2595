"""Spreads the chains of a run over blocks, cores, devices and hosts."""

import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from stratjax.geometry.layout import Layout
from stratjax.model.parameters import jit
from stratjax.model.state import State
from stratjax.running.block import Chunk, Job, Result, is_for_cpu, with_static_bounds
from stratjax.running.memory import chains_that_fit
from stratjax.tracing.options import if_known

T = TypeVar("T")
Devices = Sequence[jax.Device]  # type: ignore[name-defined]

# These figures are for an NVIDIA GPU, where "core" means a streaming multiprocessor.
_THREADS_IN_A_CORE, _USUAL_CORES = 2048, 100


def block_size(num_chains: int, devices: Devices, layout: Layout | None) -> int:
    """The chains that one device advances in one call."""
    assert layout is not None
    if devices[0].platform == "cpu":
        return layout.block_size(num_chains)
    share, most = -(-num_chains // len(devices)), chains_that_fit(devices, layout)
    return -(-share // -(-share // most))  # blocks of equal size


def count_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def advance_all(
    job: Job, chunk: Chunk, states: State, devices: Devices, sized_for: int | None = None
) -> Result:
    """`advance_block` for any number of chains. The results are on the host.

    Only states that were given on a GPU, and that make one block there, stay on it.
    With `sized_for`, the blocks are those of a run of so many chains, and reuse its program.
    """
    num_chains = len(states.position)
    width = block_size(sized_for or num_chains, devices, job.kernel.layout) * len(devices)
    if not is_for_cpu(job):
        job, chunk = with_static_bounds(job, chunk)
    advance = functools.partial(_on_one if len(devices) == 1 else _on_many, devices)
    if isinstance(states.position, jax.Array) and width == num_chains and can_stay(job, devices):
        states, tally, draws = advance(job, chunk, np.arange(width, dtype=np.int32), states)
        draws = jax.tree.map(lambda leaf: np.asarray(leaf)[:, : int(chunk.num_draws)], draws)
        return states, jax.device_get(tally), draws

    def run(first: int) -> Result:
        # Spare places repeat the last chain, and their results are dropped.
        chains = np.minimum(np.arange(first, first + width, dtype=np.int32), num_chains - 1)
        block = jax.tree.map(lambda leaf: leaf[chains], states)
        *results, draws = jax.device_get(advance(job, chunk, chains, block))
        draws = jax.tree.map(lambda leaf: leaf[:, : int(chunk.num_draws)], draws)
        return jax.tree.map(lambda leaf: leaf[: num_chains - first], (*results, draws))

    # XLA runs a merged step on one core, so threads put blocks on the others.
    has_lanes = job.kernel.layout is not None and job.kernel.layout.backend.has_lanes
    workers = count_cores() if len(devices) == 1 and has_lanes else 1
    blocks = map_in_threads(run, range(0, num_chains, width), workers)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def can_stay(job: Job, devices: Devices) -> bool:
    """Whether keeping states on the device saves copies."""
    return len(devices) == 1 and not is_for_cpu(job)


def idleness(devices: Devices, layout: Layout, num_chains: int) -> Iterator[str]:
    """The warning that so few chains leave most of a GPU idle, counting a thread to a variable."""
    if devices[0].platform != "gpu":
        return
    threads = _THREADS_IN_A_CORE * getattr(devices[0], "core_count", _USUAL_CORES)
    each = 2 ** math.ceil(math.log2(max(threads / layout.traits.num_variables, 1)))
    enough = len(devices) * min(each, chains_that_fit(devices, layout))
    if 4 * num_chains < enough:
        yield (
            f"{num_chains:,} chains of this model leave the GPU mostly idle, and about {enough:,} "
            "would fill it. Raise num_chains and lower num_draws, or pass "
            "devices=jax.devices('cpu')."
        )


def default_device() -> jax.Device:  # type: ignore[name-defined]
    return jax.local_devices()[0]


def advance_on(
    devices: Devices, job: Job, chunk: Chunk, chains: jax.Array, states: State
) -> Result:
    """`advance_block` inside a traced program, with an equal share of the chains on each device."""
    if list(devices) == [default_device()]:
        return job.advance(chunk, chains, states)
    shared, static = eqx.partition((job, chunk), eqx.is_array)
    return _advance_sharded(Mesh(np.array(devices), ("chains",)), static, shared, (chains, states))


def map_in_threads(function: Callable[[int], T], items: Sequence[int], workers: int) -> list[T]:
    if workers == 1 or len(items) == 1:
        return [function(item) for item in items]
    # `with jax.enable_x64()` affects only the caller's thread, so pass it on to the workers.
    has_x64 = jax.enable_x64.value

    def call(item: int) -> T:
        with jax.enable_x64(has_x64):
            return function(item)

    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(call, items))
    finally:
        pool.shutdown(cancel_futures=True)


def _advance_block(job: Job, chunk: Chunk, chains: jax.Array, states: State) -> Result:
    return job.advance(chunk, chains, states)


# XLA leaves AVX-512 unused unless asked.
_on_cpu = jit(_advance_block, keep=16, options=lambda: if_known(xla_cpu_prefer_vector_width=512))
_on_accelerator = jit(_advance_block, keep=16)


def _on_one(devices: Devices, *args: PyTree) -> PyTree:
    with jax.default_device(devices[0]):
        return (_on_cpu if devices[0].platform == "cpu" else _on_accelerator)(*args)


def _on_many(devices: Devices, job: Job, chunk: Chunk, *per_chain: PyTree) -> PyTree:
    mesh = Mesh(np.array(devices), ("chains",))

    def place(tree: PyTree, *axes: str) -> PyTree:
        sharding = NamedSharding(mesh, PartitionSpec(*axes))

        def distribute(leaf: PyTree) -> PyTree:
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
def _advance_sharded(mesh: Mesh, static: PyTree, shared: PyTree, per_chain: PyTree) -> PyTree:
    def advance(shared: PyTree, per_chain: PyTree) -> PyTree:
        return _advance_block(*eqx.combine(shared, static), *per_chain)

    everywhere, split = PartitionSpec(), PartitionSpec("chains")
    results = jax.shard_map(
        advance, mesh=mesh, in_specs=(everywhere, split), out_specs=split, check_vma=False
    )(shared, per_chain)
    # Every host gets every chain, so that all of them tune alike and return one run.
    return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, everywhere))
