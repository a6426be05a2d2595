"""The compiled unit of work: a block of chains, advanced by a chunk of draws."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.kernels.base import Kernel
from stratjax.kernels.info import StepCount
from stratjax.kernels.tally import Tally
from stratjax.model.label_lists import compactly
from stratjax.model.model import Quantity
from stratjax.model.state import State
from stratjax.tracing.ordering import in_fixed_order

# A block's new states, its tallies, and what it has recorded.
Result = tuple[State, PyTree[Tally], PyTree]
Count = np.ndarray | Array | int


class Chunk(NamedTuple):
    """Which steps to take. Every field is an array, so no value recompiles on a CPU."""

    first_step: np.ndarray | Array  # two uint32 words, high then low
    num_draws: Count
    thin: Count
    origin: Count  # the low word of the step from which a kernel's period is counted


def make_chunk(first_step: int, num_draws: int, thin: int, origin: int | None = None) -> Chunk:
    words = np.array(divmod(first_step, 2**32), np.uint32)
    low = np.asarray((first_step if origin is None else origin) % 2**32, np.uint32)
    return Chunk(words, np.asarray(num_draws, np.int32), np.asarray(thin, np.int32), low)


class Job(eqx.Module):
    """What every chain of a run does."""

    kernel: Kernel
    observe: Quantity | None
    key: Array
    capacity: int = eqx.field(static=True)  # the most draws in a chunk

    def advance(self, chunk: Chunk, chains: Array, states: State) -> Result:
        return advance_block(self, chunk, chains, states)

    def record(self, state: State) -> PyTree:
        model, (point, labels) = self.kernel.model, state
        with jax.default_matmul_precision("highest"):
            kept = self.observe(point, labels) if self.observe else model.coordinates.to_user(point)
        return jax.tree.map(jnp.asarray, kept), compactly(model.strata, labels)

    def empty_store(self, record: PyTree) -> PyTree:
        return jax.tree.map(
            lambda leaf: jnp.zeros((self.capacity, *leaf.shape), leaf.dtype), record
        )

    def store(self, store: PyTree, index: Array, record: PyTree) -> PyTree:
        return jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0), store, record
        )


def with_static_bounds(job: Job, chunk: Chunk) -> tuple[Job, Chunk]:
    """The job and chunk with static loop bounds. A GPU would test a traced one on the host."""
    job = dataclasses.replace(job, kernel=job.kernel.with_static_counts())
    return job, chunk._replace(num_draws=int(chunk.num_draws), thin=int(chunk.thin))


def advance_block(job: Job, chunk: Chunk, chains: Array, states: State) -> Result:
    """New states, tallies and draws for the chains with the indices `chains`."""

    def advance(kernel: Kernel, own: tuple[Array, State]) -> Result:
        key = jax.random.fold_in(job.key, own[0])
        return _advance_chain(dataclasses.replace(job, kernel=kernel), chunk, key, own[1])

    if is_for_cpu(job):
        return job.kernel.map_chains(advance, (chains, states))
    return in_fixed_order(lambda: job.kernel.map_chains(advance, (chains, states)))


def is_for_cpu(job: Job) -> bool:
    return job.kernel.layout is None or job.kernel.layout.backend.is_cpu


def _advance_chain(job: Job, chunk: Chunk, key: Array, state: State) -> Result:
    phase = jax.random.key_data(key)[0] >> 1

    def take_step(_: Array, carry: PyTree) -> PyTree:
        (high, low), state, tally = carry
        # The stream depends on the key, the chain and the step, and on nothing else.
        step_key = jax.random.fold_in(jax.random.fold_in(key, high), low)
        count = StepCount(low - chunk.origin, low + phase)
        state, tally = job.kernel.advance(step_key, state, count, tally)
        return (high + (low + 1 == 0).astype(high.dtype), low + 1), state, tally

    def take_draw(index: Array, carry: PyTree) -> PyTree:
        progress = lax.fori_loop(np.int32(0), _bound(chunk.thin), take_step, carry[0])
        return progress, job.store(carry[1], index, job.record(progress[1]))

    tally = job.kernel.empty_tally(state)
    draws = job.empty_store(jax.eval_shape(lambda one: job.record(one), state))
    start = ((tuple(jnp.asarray(chunk.first_step)), state, tally), draws)
    (_, state, tally), draws = lax.fori_loop(np.int32(0), _bound(chunk.num_draws), take_draw, start)
    return state, tally, draws


def _bound(count: Count) -> np.int32 | Count:
    return np.int32(count) if isinstance(count, int) else count
