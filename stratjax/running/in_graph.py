"""Warm-up and sampling as one traced program, for use under `jit`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from stratjax.kernels.kernel import Kernel
from stratjax.model.state import State
from stratjax.running.block import Chunk, Job, advance_block
from stratjax.tuning import adapt
from stratjax.tuning.symmetry import Symmetry
from stratjax.tuning.watch import chain_stride


class Tuning(NamedTuple):
    """What to do before each chunk."""

    boldness: ArrayLike
    relearns: ArrayLike
    symmetry: Symmetry


def run_in_graph(
    job: Job, states: State, chunks: Chunk, tuning: Tuning | None, block: int
) -> tuple[Kernel, State, Array, Any]:
    """The last kernel and states, and the last chunk's counts and records.

    All chunks run through one loop, so that the step is compiled once. With
    `tuning`, the kernel is tuned before each chunk from the one before.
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

    def tune(
        settings: Kernel, tally: Any, recent: State, boldness: Array, relearns: Array
    ) -> Kernel:
        assert tuning is not None
        kernel = settings.replace(model=job.kernel.model)
        kernel = adapt.retune(kernel, tally, recent, tuning.symmetry, boldness)
        if kernel.metric is not None:
            metric = lax.cond(
                relearns,
                lambda: adapt.relearn(kernel, recent, tuning.symmetry)[0].metric,
                lambda: kernel.metric,
            )
            kernel = kernel.replace(metric=metric)
        return kernel.replace(model=None)

    def run_chunk(carry: Any, item: tuple[Chunk, Any]) -> tuple[Any, None]:
        settings, recent, (states, tally, _) = carry
        chunk, orders = item
        if orders is not None:
            recent = jax.tree.map(
                lambda a, b: jnp.concatenate([a[1:], b[None, ::stride]]), recent, states
            )
            settings = tune(settings, tally, recent, *orders)
        return (settings, recent, advance(settings, states, chunk)), None

    stride, rounds = chain_stride(num_chains), adapt.windows_per_round(num_chains)
    recent = jax.tree.map(lambda a: jnp.stack([a[::stride]] * rounds), states)
    settings = job.kernel.replace(model=None)
    shapes = jax.eval_shape(advance, settings, states, jax.tree.map(lambda a: a[0], chunks))
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes[1:])
    start: Any = (settings, recent, (states, *blank))
    (settings, _, (states, tally, records)), _ = lax.scan(
        run_chunk, start, (chunks, tuning and tuning[:2])
    )
    return settings, states, tally.counts, records
