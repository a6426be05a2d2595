"""Warm-up and sampling as one traced program, for use under `jit`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stratjax.geometry.projection import largest
from stratjax.kernels.kernel import Kernel
from stratjax.model.state import State
from stratjax.running import tuning
from stratjax.running.block import Chunk, Job, advance_block


def run_in_graph(
    job: Job, states: State, chunks: Chunk, boldnesses: Array | None, block: int
) -> tuple[Kernel, State, Array, Any]:
    """The last kernel and states, and the last chunk's counts and records.

    All chunks run through one loop, so that the step is compiled once. With
    `boldnesses`, the kernel is tuned before each chunk from the one before.
    """
    num_chains = len(states.position)
    chains = jnp.minimum(jnp.arange(-(-num_chains // block) * block), num_chains - 1)

    def advance(settings: Kernel, states: State, chunk: Chunk) -> Any:
        current = dataclasses.replace(job, kernel=settings.replace(model=job.kernel.model))

        def one_block(members: Array) -> Any:
            return advance_block(
                current, chunk, members, jax.tree.map(lambda a: a[members], states)
            )

        results = lax.map(one_block, chains.reshape(-1, block).astype(jnp.int32))
        return jax.tree.map(lambda a: a.reshape(chains.size, *a.shape[2:])[:num_chains], results)

    def run_chunk(carry: Any, item: tuple[Chunk, Array | None]) -> tuple[Any, None]:
        settings, (states, tally, _) = carry
        chunk, boldness = item
        if boldness is not None:
            pooled = jax.tree.map(lambda a: a.sum(axis=0, dtype=states.position.dtype), tally)
            settings = tuning.retune(settings, pooled, largest(states.position), boldness)
        return (settings, advance(settings, states, chunk)), None

    settings = job.kernel.replace(model=None)
    shapes = jax.eval_shape(advance, settings, states, jax.tree.map(lambda a: a[0], chunks))
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes[1:])
    start: Any = (settings, (states, *blank))
    (settings, (states, tally, records)), _ = lax.scan(run_chunk, start, (chunks, boldnesses))
    return settings, states, tally.counts, records
