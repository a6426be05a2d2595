"""How far one run has come, and its draws so far."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from stratjax.kernels.base import Kernel
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.tally import Tally, counts_by_kernel
from stratjax.model.state import State
from stratjax.running.moments import Moments, add_draws, no_moments
from stratjax.running.plan import Plan
from stratjax.running.warmup import Warmup, first_warmup


class Cursor(NamedTuple):
    """How far a run has come: all that is needed to go on, bit for bit."""

    kernel: Kernel
    state: State
    warmup: Warmup
    num_draws: int
    # Proposals since warm-up, in 64 bits on the host.
    counts: Int[np.ndarray, "kernels rows moves causes"]  # a `Table` has rows, and `Rules` one
    accepted: Int[np.ndarray, "chains moves"]
    moments: Moments | None

    @property
    def steps(self) -> int:
        return self.warmup.steps + self.num_draws * self.warmup.thin


def first_cursor(plan: Plan, *, keep_draws: bool = True) -> Cursor:
    return Cursor(
        plan.kernel,
        jax.device_get(plan.start),
        first_warmup(plan),
        0,
        no_counts(plan.kernel),
        np.zeros((plan.num_chains, len(Move)), np.int64),
        None if keep_draws else no_moments(plan.draw_shapes[0], plan.num_chains),
    )


def no_counts(kernel: Kernel) -> np.ndarray:
    shape = len(kernel.simple_kernels()), kernel.model.strata.num_rows, len(Move), len(Cause)
    return np.zeros(shape, np.int64)


def after_chunk(
    cursor: Cursor, count: int, state: State, tally: PyTree[Tally], draws: PyTree
) -> tuple[Cursor, PyTree]:
    """The cursor after `count` more draws, and the draws to keep, or None if none are kept."""
    moments, counts = cursor.moments, np.asarray(counts_by_kernel(tally), np.int64)
    if moments is not None:
        moments, draws = add_draws(moments, cursor.num_draws, draws[0]), None
    cursor = cursor._replace(
        state=state,
        num_draws=cursor.num_draws + count,
        counts=cursor.counts + counts.sum(axis=0),
        accepted=cursor.accepted + counts[..., Cause.ACCEPTED].sum(axis=(1, 2)),
        moments=moments,
    )
    return cursor, draws


class DrawsInMemory:
    """Keeps draws in arrays whose leading axes are (chain, draw)."""

    def __init__(self, plan: Plan):
        lead = (plan.num_chains, plan.num_draws)
        self._arrays = jax.tree.map(
            lambda leaf: np.empty((*lead, *leaf.shape), leaf.dtype), plan.draw_shapes
        )

    def commit(self, cursor: Cursor, draws: PyTree) -> None:
        for store, new in zip(jax.tree.leaves(self._arrays), jax.tree.leaves(draws), strict=False):
            store[:, cursor.num_draws - new.shape[1] : cursor.num_draws] = new

    def draws(self, count: int) -> tuple[PyTree, np.ndarray]:
        return jax.tree.map(lambda store: store[:, :count], self._arrays)
