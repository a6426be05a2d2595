"""First passages, with no stored trajectory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stratjax.analysis.convergence import announce
from stratjax.analysis.diagnostics.health import truncations
from stratjax.analysis.draws import Draws
from stratjax.analysis.estimate import Estimate
from stratjax.dynamics.clocked import check_has_clock, check_one_boolean, over_paths, ratio_by_path
from stratjax.kernels.brownian import StickyBrownian
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.info import StepCount
from stratjax.kernels.tally import Tally
from stratjax.model.arguments import check_number, check_positive
from stratjax.model.model import Quantity
from stratjax.model.state import State
from stratjax.running.block import make_chunk
from stratjax.running.cursor import Cursor, first_cursor
from stratjax.running.devices import advance_all, block_size
from stratjax.running.plan import Options, Plan, enter

# Arrived paths are set aside after this many steps, or this share of the steps so far if more.
_SHORTEST_CHUNK, _CHUNK_SHARE = 16, 1 / 16


@dataclass(frozen=True, repr=False, eq=False)
class Passages:
    """One passage for each chain.

    Attributes:
        times: When each path arrived, or when it was stopped if it never did.
        arrived: False for the paths that were stopped, whose times are censored.
        state: Where each path ended.
        mean: The `Estimate` of the mean time. Censored paths count in it, and it then warns.
    """

    times: np.ndarray
    arrived: np.ndarray
    state: State
    mean: Estimate

    def __repr__(self) -> str:
        return f"<{self.arrived.sum()} of {len(self.times)} paths arrived; mean time {self.mean}>"


def first_passage(
    key: Array,
    kernel: StickyBrownian,
    position: PyTree,
    target: Quantity,
    *,
    max_time: float,
    labels: ArrayLike | None = None,
    num_chains: int | None = None,
    batched: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
    plain_vmap: bool = False,
) -> Passages:
    """Follow each chain from `position` until `target(x, labels)` is first true.

    The target is tested after every step. There is no warm-up. The arguments that are not listed
    are as for `sample`.

    Args:
        kernel: A `StickyBrownian`.
        target: `(x, labels) -> bool`.
        max_time: When a path that has not arrived is stopped, and counted as censored.

    Returns:
        The paths' `.times`, `.arrived` and last `.state`, and the `Estimate` `.mean` of the time.

    Example:
        `first_passage(key, kernel, [0.0], lambda x, labels: x[0] > 1, max_time=10.0).mean`
    """
    check_has_clock(kernel)
    if not callable(target):
        raise ValueError(f"target is {target!r}. Pass a function of (x, labels).")
    check_positive(max_time=max_time)
    time_step = kernel.step_duration()
    check_number("max_time", max_time, lambda t: t >= time_step, "at least one time_step")
    options = Options(
        labels, num_chains, num_warmup=0, devices=devices, batched=batched, plain_vmap=plain_vmap
    )
    plan = enter(key, [(kernel, position)], options, "first_passage")[0].plan(target)
    check_one_boolean("target", plan.draw_shapes[0])

    cursor, steps, arrived = _follow(plan, math.floor(max_time / time_step + 1e-6))
    run = Draws._of_plan(plan, cursor, None)
    times = time_step * steps
    mean = mean_passage(times, arrived, list(truncations(run)))
    return Passages(times, arrived, run.state, announce(mean))


def mean_passage(
    times: np.ndarray, arrived: np.ndarray, warnings: Sequence[str | None] = ()
) -> Estimate:
    """The mean passage time, if censored paths go on arriving at the rate of the second half."""
    by_path, censoring = times, None
    if not arrived.all():
        horizon = times.max()
        is_late = arrived & (times > horizon / 2)
        censoring = (
            f"{np.sum(~arrived)} of {len(times)} paths had not arrived by {horizon:g}. The mean "
            f"is at least {times.mean():.3g}, and the rest assumes an exponential tail. Raise "
            "max_time."
        )
        if is_late.any():
            waits = ratio_by_path(np.maximum(times - horizon / 2, 0), is_late)
            by_path = times + ~arrived * waits.mean() + np.mean(~arrived) * (waits - waits.mean())
    found = over_paths(by_path, " ".join(filter(None, [censoring, *warnings])) or None)
    has_no_tail = censoring is not None and not is_late.any()
    return replace(found, value=np.inf, stderr=np.inf) if has_no_tail else found


class _Stopping(BuiltinKernel):
    """A kernel that runs `inner` until the target is reached, and then moves and counts nothing."""

    inner: StickyBrownian
    target: Quantity

    def advance(
        self, key: Array, state: State, count: StepCount | None, tally: Tally
    ) -> tuple[State, Tally]:
        has_arrived = jnp.reshape(self.target(*state), ())
        moved = self.inner.advance(key, state, count, tally)
        return jax.tree.map(lambda a, b: jnp.where(has_arrived, a, b), (state, tally), moved)


def _follow(plan: Plan, most_steps: int) -> tuple[Cursor, np.ndarray, np.ndarray]:
    """The last cursor, each chain's steps, and whether it has arrived."""
    kernel, cursor = plan.kernel, first_cursor(plan)
    assert isinstance(kernel, StickyBrownian) and plan.observe is not None
    stopping = _Stopping(kernel.model, kernel, plan.observe, layout=kernel.layout)
    job = replace(plan.job(), kernel=stopping, capacity=1)
    state, counts = jax.tree.map(np.array, cursor.state), cursor.counts
    ticks, arrived = np.zeros(plan.num_chains, np.int64), np.zeros(plan.num_chains, bool)
    # A narrower block would be compiled anew, so paths that have arrived pad the last one.
    fewest = block_size(plan.num_chains, plan.devices, kernel.layout) * len(plan.devices)
    step = 0
    while step < most_steps and not arrived.all():
        # A power of two, since a GPU compiles each length.
        length = 2 ** int(math.log2(max(_CHUNK_SHARE * step, _SHORTEST_CHUNK)))
        length = min(length, most_steps - step)
        # Noise is keyed by slot and step, so reordering the paths reuses none.
        chains = np.argsort(arrived, kind="stable")[: max(np.sum(~arrived), fewest)]
        theirs = State(state.position[chains], state.labels[chains])
        theirs, tally, draws = advance_all(job, make_chunk(step, 1, length), theirs, plan.devices)
        state.position[chains], state.labels[chains] = theirs
        arrived[chains] = draws[0].ravel()
        ticks[chains] += tally.counts.sum(axis=(1, 2, 3))
        counts, step = counts + tally.counts.sum(axis=0, dtype=np.int64)[None], step + length
    return cursor._replace(state=state, counts=counts), ticks // kernel.num_ticks, arrived
