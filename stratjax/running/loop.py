"""The host's loop over compiled chunks: warm-up first, then draws."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from stratjax.kernels.kernel import Kernel
from stratjax.kernels.state import Cause, Move
from stratjax.kernels.tally import Tally
from stratjax.model.state import State
from stratjax.running.block import make_chunk
from stratjax.running.devices import advance_all
from stratjax.running.moments import Moments, add_draws, no_moments
from stratjax.running.plan import Plan
from stratjax.running.warmup import Warmup, after_window, first_warmup, next_window

# A chunk updates about this many coordinates, which takes on the order of a second.
_CHUNK_WORK = 2_000_000
_FEWEST_CHUNK_STEPS = 64
_CHUNK_BYTES = 2**28
_PIECE = 32


class Cursor(NamedTuple):
    """How far a run has come: all that is needed to go on, bit for bit."""

    kernel: Kernel
    state: State
    warmup: Warmup
    num_draws: int
    # Proposals since warm-up, in 64 bits on the host.
    counts: np.ndarray  # (rows of a Table or 1, moves, causes)
    accepted: np.ndarray  # (chains, moves)
    moments: Moments | None

    @property
    def steps(self) -> int:
        return self.warmup.steps + self.num_draws * self.warmup.thin


def first_cursor(plan: Plan, *, keep_draws: bool = True) -> Cursor:
    rows = plan.kernel.model.strata.num_rows
    return Cursor(
        plan.kernel,
        jax.device_get(plan.start),
        first_warmup(plan),
        0,
        np.zeros((rows, len(Move), len(Cause)), np.int64),
        np.zeros((plan.num_chains, len(Move)), np.int64),
        None if keep_draws else no_moments(plan.draw_shapes()[0], plan.num_chains),
    )


def run_chunks(plan: Plan, cursor: Cursor) -> Iterator[tuple[Cursor, Any]]:
    """After each chunk, the cursor and the draws to keep, or None."""
    job = plan.job()

    def advance(state: State, first_step: int, num_draws: int, thin: int) -> Any:
        current = dataclasses.replace(job, kernel=cursor.kernel)
        chunk = make_chunk(first_step, num_draws, thin, cursor.warmup.steps)
        return advance_all(current, chunk, state, plan.devices)

    while not cursor.warmup.is_over:
        length, _ = next_window(plan, cursor.warmup, cursor.kernel)
        state, step, tallies = cursor.state, cursor.warmup.steps, []
        for piece in pieces(plan, length):
            state, tally, _ = advance(state, step, 1, piece)
            step += piece
            tallies.append(tally)
        warmup, kernel = after_window(plan, cursor.warmup, cursor.kernel, state, total(tallies))
        cursor = cursor._replace(kernel=kernel, state=state, warmup=warmup)
        yield cursor, None

    thin = cursor.warmup.thin
    most = min(job.capacity, draws_per_chunk(plan, thin))
    while cursor.num_draws < plan.num_draws:
        count = min(most, plan.num_draws - cursor.num_draws)
        cursor, draws = after_chunk(
            cursor, count, *advance(cursor.state, cursor.steps, count, thin)
        )
        yield cursor, draws


def draws_per_chunk(plan: Plan, thin: int, num_runs: int = 1) -> int:
    steps = max(_CHUNK_WORK // (num_runs * plan.start.position.size), _FEWEST_CHUNK_STEPS)
    room = _CHUNK_BYTES // max(num_runs * plan.num_chains * plan.draw_bytes(), 1)
    return max(min(steps // thin, room), 1)


def after_chunk(
    cursor: Cursor, count: int, state: State, tally: Tally, draws: PyTree
) -> tuple[Cursor, PyTree]:
    """The cursor once `count` more draws are made, and those to keep, or None."""
    moments = cursor.moments
    if moments is not None:
        moments, draws = add_draws(moments, cursor.num_draws, draws[0]), None
    cursor = cursor._replace(
        state=state,
        num_draws=cursor.num_draws + count,
        counts=cursor.counts + tally.counts.sum(axis=0, dtype=np.int64),
        accepted=cursor.accepted + tally.counts[..., Cause.ACCEPTED].sum(axis=1),
        moments=moments,
    )
    return cursor, draws


def total(tallies: Sequence[Tally]) -> Tally:
    return jax.tree.map(lambda *parts: sum(parts), *tallies)


def pieces(plan: Plan, length: int, piece: int = _PIECE) -> list[int]:
    """With static bounds each length is a program, so windows are made of two lengths."""
    return [length] if plan.backend.is_cpu else [piece] * (length // piece) + [1] * (length % piece)


class DrawsInMemory:
    """Keeps draws in arrays whose leading axes are (chain, draw)."""

    def __init__(self, plan: Plan):
        lead = (plan.num_chains, plan.num_draws)
        self._arrays = jax.tree.map(
            lambda leaf: np.empty((*lead, *leaf.shape), leaf.dtype), plan.draw_shapes()
        )

    def commit(self, cursor: Cursor, draws: Any) -> None:
        for store, new in zip(jax.tree.leaves(self._arrays), jax.tree.leaves(draws), strict=False):
            store[:, cursor.num_draws - new.shape[1] : cursor.num_draws] = new

    def draws(self, count: int) -> tuple[Any, np.ndarray]:
        return jax.tree.map(lambda store: store[:, :count], self._arrays)
