"""The compiled unit of work: a block of chains, advanced by a chunk of draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.kernels.kernel import Kernel, describe_move
from stratjax.kernels.state import Cause, Info, Move
from stratjax.model.state import State
from stratjax.tracing.lanes import map_lanes

Observe = Callable[[Array, Array], Any]

# Log ratios are clipped to this, so that a few extreme ones do not drive the tuning.
_LARGEST_LOG_RATIO = 3.0


class Tally(NamedTuple):
    """What a chain's proposals came to."""

    counts: Array  # (rows of a Table or 1, moves, causes)
    # For each function: the jumps that reached the Metropolis step, and the sum of
    # their log ratios, each taken in the direction of a Gain.
    jumps: Array
    balance: Array


class Chunk(NamedTuple):
    """Which steps to take. Every field is an array, so no value recompiles."""

    first_step: Any  # two uint32 words, high then low
    num_draws: Any
    thin: Any


def make_chunk(first_step: int, num_draws: int, thin: int) -> Chunk:
    words = np.array(divmod(first_step, 2**32), np.uint32)
    return Chunk(words, np.asarray(num_draws, np.int32), np.asarray(thin, np.int32))


class Job(eqx.Module):
    """What every chain of a run does."""

    kernel: Kernel
    observe: Observe | None
    key: Array
    capacity: int = eqx.field(static=True)  # the most draws in a chunk
    on_cpu: bool = eqx.field(static=True)

    def record(self, state: State) -> Any:
        kept = self.observe(*state) if self.observe else state.position
        return jax.tree.map(jnp.asarray, kept), state.labels.astype(jnp.int8)

    def empty_store(self, record: Any) -> Any:
        return jax.tree.map(
            lambda leaf: jnp.zeros((self.capacity, *leaf.shape), leaf.dtype), record
        )

    def store(self, store: Any, index: Array, record: Any) -> Any:
        return jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0), store, record
        )


def advance_block(job: Job, chunk: Chunk, chains: Array, states: State) -> tuple[State, Tally, Any]:
    """New states, tallies and draws for the chains with the indices `chains`."""

    def advance(chain: Array, state: State) -> tuple[State, Tally, Any]:
        return _advance_chain(job, chunk, jax.random.fold_in(job.key, chain), state)

    return (map_lanes if job.on_cpu else jax.vmap)(advance)(chains, states)


def _advance_chain(job: Job, chunk: Chunk, key: Array, state: State) -> tuple[State, Tally, Any]:
    def take_step(_: Array, carry: Any) -> Any:
        (high, low), state, tally = carry
        # The stream depends on the key, the chain and the step, and on nothing else.
        step_key = jax.random.fold_in(jax.random.fold_in(key, high), low)
        new_state, info = job.kernel.step(step_key, state)
        clock = (high + (low + 1 == 0).astype(high.dtype), low + 1)
        return clock, new_state, _count(job.kernel, tally, info)

    def take_draw(index: Array, carry: Any) -> Any:
        progress = lax.fori_loop(jnp.int32(0), chunk.thin, take_step, carry[0])
        return progress, job.store(carry[1], index, job.record(progress[1]))

    rows = job.kernel.model.strata.num_rows
    zeros = jnp.zeros(state.labels.shape, state.position.dtype)
    tally = Tally(jnp.zeros((rows, len(Move), len(Cause)), jnp.int32), zeros, zeros)
    draws = job.empty_store(jax.eval_shape(lambda one: job.record(one), state))
    start = ((tuple(jnp.asarray(chunk.first_step)), state, tally), draws)
    (_, state, tally), draws = lax.fori_loop(jnp.int32(0), chunk.num_draws, take_draw, start)
    return state, tally, draws


def _count(kernel: Kernel, tally: Tally, info: Info) -> Tally:
    if info.move.ndim:  # a kernel that makes several moves in one step
        return lax.scan(lambda t, one: (_count(kernel, t, one), None), tally, info)[0]
    row = kernel.model.strata.row(info.origin)
    cell = (row * len(Move) + info.move) * len(Cause) + info.cause
    cells = np.arange(tally.counts.size, dtype=np.int32).reshape(tally.counts.shape)
    _, switched, _ = describe_move(info.origin, info.proposal.labels)
    was_weighed = info.is_accepted | (info.cause >= Cause.METROPOLIS.value)
    is_counted = switched & was_weighed & ~jnp.isnan(info.log_ratio)
    log_ratio = jnp.clip(info.log_ratio, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
    as_gain = jnp.where(info.move == Move.GAIN.value, log_ratio, -log_ratio)
    return Tally(
        tally.counts + (cells == cell).astype(jnp.int32),
        tally.jumps + is_counted.astype(tally.jumps.dtype),
        tally.balance + jnp.where(is_counted, as_gain, 0),
    )
