"""Warm-up and sampling as one traced program, for use under `jit`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stratjax.kernels.base import Kernel
from stratjax.kernels.batching import in_blocks
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.tally import Tally, counts_by_kernel
from stratjax.model.state import State
from stratjax.running.block import Chunk, Job, Result, advance_block
from stratjax.tuning import adapt
from stratjax.tuning.symmetry import Symmetry
from stratjax.tuning.watch import chain_stride


class Tuning(NamedTuple):
    """How the kernel is tuned before each chunk, from the chunk before."""

    adapts: ArrayLike  # false once draws have been taken
    adaptation_rate: ArrayLike
    relearns_metric: ArrayLike
    symmetry: Symmetry


class Outcome(NamedTuple):
    kernel: Kernel  # without its model
    states: State
    counts: Array  # each chain's proposals after warm-up, by kernel
    means: PyTree  # each chain's records, averaged over chunks; flags are joined by "or"
    trace: PyTree  # what `watch` returned, with a leading axis over chunks


class _Carry(NamedTuple):
    outcome: Outcome
    tally: PyTree[Tally]  # of the last chunk
    recent: State  # the ends of the last few chunks


def run_in_graph(
    job: Job,
    states: State,
    chunks: Chunk,
    shares: ArrayLike,
    tuning: Tuning | None,
    block: int,
    watch: Callable[[State, PyTree], Array],
    is_watched: Array,
) -> Outcome:
    """All chunks run through one loop, so that the step is compiled once.

    Args:
        job: Its records are each chain's means over a chunk.
        shares: Each chunk's share of the draws, which is 0 in warm-up.
        watch: From the states and records at the end of a chunk to what is kept of them.
        is_watched: For each chunk. The others leave zeros.
    """
    num_chains = len(states.position)
    chains = jnp.arange(num_chains, dtype=jnp.int32)

    def advance(settings: Kernel, states: State, chunk: Chunk) -> Result:
        current = dataclasses.replace(job, kernel=settings.replace(model=job.kernel.model))
        return in_blocks(lambda own: advance_block(current, chunk, *own), (chains, states), block)

    def tune(
        settings: BuiltinKernel, tally: PyTree[Tally], recent: State, rate: Array, relearns: Array
    ) -> Kernel:
        assert tuning is not None
        kernel = settings.replace(model=job.kernel.model)
        kernel = adapt.retune(kernel, tally, recent, tuning.symmetry, rate)
        if kernel.metric is not None:
            metric = lax.cond(
                relearns,
                lambda: adapt.relearn(kernel, recent, tuning.symmetry)[0].metric,
                lambda: kernel.metric,
            )
            kernel = kernel.replace(metric=metric)
        return kernel.replace(model=None)

    def run_chunk(carry: _Carry, item: tuple[Chunk, Array, Array, PyTree]) -> tuple[_Carry, PyTree]:
        (settings, states, counts, means, _), tally, recent = carry
        chunk, share, watches, schedule = item
        if schedule is not None:
            recent = jax.tree.map(
                lambda a, b: jnp.concatenate([a[1:], b[None, ::stride]]), recent, states
            )
            adapts, *how = schedule
            settings = lax.cond(adapts, tune, lambda s, *_: s, settings, tally, recent, *how)
        states, tally, records = advance(settings, states, chunk)

        def add(mean: Array, new: Array) -> Array:
            return jnp.where(
                share > 0, mean | new if new.dtype == bool else mean + share * new, mean
            )

        counts += jnp.where(share > 0, counts_by_kernel(tally), 0)
        outcome = Outcome(settings, states, counts, jax.tree.map(add, means, records), None)
        row = jax.eval_shape(watch, states, records)
        row = lax.cond(watches, watch, lambda *_: jnp.zeros(row.shape, row.dtype), states, records)
        return _Carry(outcome, tally, recent), row

    stride, rounds = chain_stride(num_chains), adapt.windows_per_round(num_chains)
    recent = jax.tree.map(lambda a: jnp.stack([a[::stride]] * rounds), states)
    settings = job.kernel.replace(model=None)
    shapes = jax.eval_shape(advance, settings, states, jax.tree.map(lambda a: a[0], chunks))
    tally, means = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes[1:])
    start = _Carry(Outcome(settings, states, counts_by_kernel(tally), means, None), tally, recent)
    items = chunks, jnp.asarray(shares), is_watched, tuning and tuning[:3]
    end, trace = lax.scan(run_chunk, start, items)
    return end.outcome._replace(trace=trace)
