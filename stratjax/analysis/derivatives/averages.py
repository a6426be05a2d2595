"""A function's mean in every chain, with the derivatives of the true expectation.

The derivative of a mean is made of the means of further terms; see `sensitivity.py`. The custom JVP
asks for one more order of terms, and is itself differentiable. However high the order, the chains
run once.
"""

import dataclasses
import sys
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import PyTree

from stratjax.analysis.derivatives import convergence, gradient_guards
from stratjax.analysis.derivatives.chains import Chains, Request, as_chains, plan_of, settle
from stratjax.analysis.derivatives.convergence import Diagnostics
from stratjax.analysis.derivatives.gradient_guards import Faults
from stratjax.analysis.derivatives.sensitivity import (
    Sensitivity,
    Varied,
    moves_draws,
    scores_in,
    sensitivity,
)
from stratjax.geometry.interface import dot
from stratjax.kernels.base import Kernel
from stratjax.kernels.batching import in_turn
from stratjax.kernels.no_gradient import MESSAGE, refuse_gradient
from stratjax.model.arguments import is_traced
from stratjax.model.model import Model, Quantity
from stratjax.model.parameters import jit, jit_once
from stratjax.model.state import State
from stratjax.running.block import Job
from stratjax.running.devices import block_size, count_cores, default_device
from stratjax.running.in_graph import (
    Loop,
    Outcome,
    Stage,
    make_schedule,
    run_in_graph,
    run_in_threads,
)
from stratjax.running.memory import check_memory
from stratjax.running.plan import Plan
from stratjax.series.rhat import MANY_CHAINS
from stratjax.tracing.compat import outside_any_trace
from stratjax.tuning.rules import with_all_moves

_PERSISTENT_WARMUP = 200
_PERSISTENT_ADAPTATION_RATE = 0.3
# Threads repay the cost of a loop on the host only above this many updates of a coordinate.
_WORTH_THREADS = 8_000_000
_ONCE_ONLY = (
    "In the parameters of the constraints, expectation has first derivatives only. Take finite "
    "differences of those, or hold radii, lengths and walls fixed with jax.lax.stop_gradient."
)


class Means(NamedTuple):
    """The means in each chain, along the leading axis."""

    values: Array  # this and `slopes` are the means of `Sensitivity`'s fields
    slopes: Array
    log_z: Array  # zeros, whose derivatives are those of log Z


class _Summing(Job):
    """A job that averages `fn` and its derivative terms. With a `capacity`, it keeps draws too."""

    orders: tuple[Varied, ...] = eqx.field(static=True)

    def record(self, state: State) -> tuple[Sensitivity, State | None]:
        assert self.observe is not None
        terms = sensitivity(self.kernel, self.observe, self.orders, state)
        return terms, state if self.capacity else None

    def empty_store(self, record: PyTree) -> PyTree:
        means = jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape), leaf.dtype), record[0])
        return means, super().empty_store(record[1])

    def store(self, store: PyTree, index: Array, record: PyTree) -> PyTree:
        # A running mean keeps its digits in float32, where a long sum would not.
        def update(mean: Array, new: Array) -> Array:
            if mean.dtype == bool:
                return mean | new[None]
            return mean + (new[None] - mean) / (index + 1).astype(mean.dtype)

        return jax.tree.map(update, store[0], record[0]), super().store(store[1], index, record[1])


def _means(
    model: Model, fn: Quantity, request: Request, *, orders: tuple[Varied, ...] = ()
) -> tuple[Means, Chains, Diagnostics]:
    """The means, with the terms for the derivatives that `orders` lists."""
    # Only `_chain_means_jvp` may differentiate this.
    parameters, rest = eqx.partition((model, fn), is_traced)
    model, fn = eqx.combine(refuse_gradient(parameters, MESSAGE), rest)
    outcome, chains, diagnostics = simulate(model, fn, request, orders)
    values, slopes, _ = outcome.means
    return Means(values, slopes, 0 * values[:, -1]), chains, diagnostics


chain_means = eqx.filter_custom_jvp(_means)


@chain_means.def_jvp
def _chain_means_jvp(
    primals: PyTree, tangents: PyTree, *, orders: tuple[Varied, ...] = ()
) -> tuple[PyTree, PyTree]:
    model, fn, request = primals
    varied, rates = gradient_guards.varied_leaves(model, fn, *tangents[:2])
    if orders and moves_draws((*orders, varied)):
        raise ValueError(_ONCE_ONLY)
    # Under `jacfwd` a custom JVP would trace even concrete values, so bypass it if none is traced.
    higher = chain_means if is_traced(primals) else _means
    (values, slopes, log_z), *extras = higher(model, fn, request, orders=(*orders, varied))

    # `both` holds the terms of the lower orders, and then each one's slope in each parameter.
    direction = ravel_pytree(rates)[0].astype(values.dtype)
    both, width = jnp.hstack([values, slopes]), values.shape[1]
    count = both.shape[1] // (1 + len(direction))
    terms, columns = both[:, :count, None], both[:, count:].reshape(len(both), count, -1)
    # E[Dφ] − E[φ] E[D1], linearised in each chain's means so that their spread gives the error.
    d_one, pooled = columns[:, width - 1 : width], terms.mean(axis=0, keepdims=True)
    columns = columns - pooled * d_one - (terms - pooled) * d_one.mean(axis=0, keepdims=True)
    rate = dot(jnp.concatenate([columns, d_one], axis=1), direction)
    means = Means(values, slopes[:, : count - width], log_z)
    change = Means(rate[:, :width], rate[:, width:-1], rate[:, -1])
    return (means, *extras), (change, *jax.tree.map(lambda _: None, extras))


def simulate(
    model: Model,
    fn: Quantity,
    request: Request,
    orders: tuple[Varied, ...] = (),
    *,
    keeps_draws: bool = False,
) -> tuple[Outcome, Chains, Diagnostics]:
    """Run the chains, and raise or announce whatever is wrong with them."""
    options, is_loop = request.options, isinstance(request.start, Chains)
    if is_loop and options.num_warmup is None:
        options = options._replace(num_warmup=_PERSISTENT_WARMUP)
    if options.devices is None:
        options = options._replace(devices=[default_device()])
    if moves_draws(orders):  # the terms of boundaries need a label for each function
        options = options._replace(num_labels=sys.maxsize)
    plan = plan_of(model, fn, request._replace(options=options))
    if request.kernel is None and not isinstance(request.start, Chains):
        plan = dataclasses.replace(plan, kernel=with_all_moves(plan.kernel))
    faults = _faults_of_start(plan, fn, orders, request.assume_smooth)
    if request.callbacks:
        plan = dataclasses.replace(plan, start=gradient_guards.refuse(faults, plan.start))

    is_tuned = isinstance(request.start, Chains) and request.start.tuning is not None
    outcome, diagnostics, found = _attempt(plan, orders, keeps_draws, is_tuned)
    if plan.num_warmup is None and not is_traced(diagnostics) and _needs_rescue(diagnostics):
        plan, has_settled = _rescued(plan, outcome.states)
        outcome, diagnostics, found = _attempt(plan, orders, keeps_draws, True)
        # As in `sample`, many chains that have forgotten their start give a true error.
        is_mixed = diagnostics.is_mixed | (plan.num_chains >= MANY_CHAINS)
        diagnostics = diagnostics._replace(is_mixed=is_mixed & has_settled)

    is_refused = diagnostics.is_refused | jnp.stack(list(faults.values())).any()
    omitted, results = convergence.omissions(plan.kernel, outcome.counts), outcome[3:]
    omission = jnp.argmax(jnp.array([False, *omitted.values()])).astype(jnp.int32) - 1
    diagnostics = diagnostics._replace(is_refused=is_refused, omission=omission)
    if request.callbacks:
        results = gradient_guards.refuse(found, results)
        subject = "this sample" if keeps_draws else "this expectation"
        convergence.announce(diagnostics, subject, is_loop=is_loop, omitted=list(omitted))
    else:
        inexact, rest = eqx.partition(results, eqx.is_inexact_array)
        results = eqx.combine(
            jax.tree.map(lambda a: jnp.where(is_refused, jnp.nan, a), inexact), rest
        )
    outcome = outcome._replace(kernel=outcome.kernel.replace(model=plan.kernel.model))
    outcome = outcome._replace(means=results[0], draws=results[1])
    return outcome, as_chains(request, plan, outcome.kernel, outcome.states), diagnostics


def _needs_rescue(found: Diagnostics) -> bool:
    """Whether the diagnostics show that the fixed warm-up was too short, so a second try is due."""
    is_judged = not (np.isnan(found.correlation) and np.isnan(found.rhat))
    return is_judged and not (found.is_mixed and found.is_stationary) and not found.is_refused


def _rescued(plan: Plan, states: State) -> tuple[Plan, bool]:
    """Run `sample`'s warm-up, and return the plan that follows it and whether it settled."""
    with outside_any_trace():
        # No chain has this number, so the two new streams repeat none of the first run's.
        first, second = jax.random.split(jax.random.fold_in(plan.key, 2**31))
        kernel, start, warmup, *_ = settle(dataclasses.replace(plan, key=first, start=states))
    kernel = kernel.with_dtype(states.position.dtype)
    plan = dataclasses.replace(
        plan, key=second, kernel=kernel, start=start, num_warmup=_PERSISTENT_WARMUP
    )
    return plan, not warmup.is_capped


def _faults_of_start(
    plan: Plan, fn: Quantity, orders: tuple[Varied, ...], assume_smooth: bool
) -> Faults:
    """Raise the errors that the traced functions show, and return those that the start shows."""
    model, first = plan.kernel.model, plan.first_state
    position, count = model.coordinates.to_user(first.position), first.labels.size
    for order, varied in enumerate(() if assume_smooth else orders, 1):
        state = State(position, first.labels)
        gradient_guards.refuse_jumps(model, fn, varied, state, position, order)
    faults = model.structure.faults(model) | gradient_guards.bad_start(plan.start)
    if not moves_draws(orders):
        return faults
    check_memory(
        f"The derivative in a parameter of {count:,} constraints",
        8 * first.position.dtype.itemsize * count**2,
        "Hold radii, lengths and walls fixed with jax.lax.stop_gradient.",
    )
    moves = _unsampled(plan.kernel, orders[0].constraints, first)
    return faults | gradient_guards.hard_boundaries(model, moves)


@jit_once
def _unsampled(kernel: Kernel, marks: tuple[bool, ...], state: State) -> Array:
    found = sensitivity(kernel, lambda *_: (), (Varied(marks, (), ()),), state).boundaries
    assert found is not None
    return found.unsampled


def _attempt(
    plan: Plan, orders: tuple[Varied, ...], keeps_draws: bool, is_tuned: bool
) -> tuple[Outcome, Diagnostics, Faults]:
    """Run once with a warm-up of fixed length, and return the outcome, diagnostics and errors."""
    # `observe` holds the leaves of `fn` and then the coordinates', which stay fixed.
    spare = (False,) * len(jax.tree.leaves(plan.kernel.model.coordinates))
    orders = tuple(each._replace(fn=each.fn + spare) for each in orders)
    num_blocks = min(plan.num_draws, convergence.NUM_BLOCKS)
    num_kept = plan.num_draws if keeps_draws else 0
    job = _Summing(plan.kernel, plan.observe, plan.key, -(-num_kept // num_blocks), orders)
    _check_room(job, plan, num_kept)
    rate = _PERSISTENT_ADAPTATION_RATE if is_tuned else 1
    schedule = make_schedule(plan, num_blocks, rate if plan.tunes else None)
    watch = Partial(convergence.watch, plan.kernel, plan.symmetry)
    loop = Loop(job, plan.symmetry, watch, plan.devices, num_kept)
    outcome, diagnostics = _run(loop, plan.start, schedule, num_blocks)

    kernels = enumerate(plan.kernel.simple_kernels())
    proposed = jnp.stack([each.proposals(outcome.counts[:, k]) for k, each in kernels])
    faults = gradient_guards.faults_of_run(plan.kernel, outcome.states, proposed, bool(orders))
    if (seen := outcome.means.boundaries) is not None:
        faults |= gradient_guards.unseen_boundaries(plan.kernel.model, seen, plan.num_draws)
    if len(orders) > 1:
        assert plan.observe is not None
        scores = scores_in(outcome.means, plan.kernel.model, plan.observe, orders)
        faults |= gradient_guards.lost_in_rounding(scores, plan.num_draws)
    return outcome, diagnostics._replace(is_refused=jnp.stack(list(faults.values())).any()), faults


def _check_room(job: _Summing, plan: Plan, num_kept: int) -> None:
    """Raise if the draws would not fit in memory, or the terms of a higher derivative."""
    if num_kept:
        check_memory(
            f"{plan.num_chains:,} chains of {num_kept:,} draws",
            2 * num_kept * sum(leaf.size * leaf.dtype.itemsize for leaf in plan.start),
            "Keep fewer draws with a larger thin, or use expectation, which keeps none.",
        )
    if len(job.orders) > 1:
        slopes = jax.eval_shape(lambda state: job.record(state)[0].slopes, plan.first_state)
        check_memory(
            f"The {slopes.size:,} terms of a derivative of order {len(job.orders)}",
            4 * plan.num_chains * slopes.size * slopes.dtype.itemsize,
            "Differentiate fewer parameters at once, or lower num_chains.",
        )


def _run(loop: Loop, start: State, schedule: Stage, num_blocks: int) -> tuple[Outcome, Diagnostics]:
    layout, count = loop.job.kernel.layout, len(start.position)
    work = start.position.size * float(schedule.steps.sum())
    has_blocks = block_size(count, loop.devices, layout) < count and count_cores() > 1
    is_worth = has_blocks and work > _WORTH_THREADS and loop.devices[0].platform == "cpu"
    if is_traced((loop, start)) or not is_worth:
        return _run_traced(loop, start, schedule, num_blocks)
    with outside_any_trace():
        outcome, trace = run_in_threads(loop, start, schedule)
        return outcome, _judge_alone(loop.job, outcome, trace, schedule, num_blocks)


@jit
def _run_traced(
    loop: Loop, start: State, schedule: Stage, num_blocks: int
) -> tuple[Outcome, Diagnostics]:
    def run(loop: Loop, start: State, schedule: Stage) -> tuple[Outcome, Diagnostics]:
        outcome, trace = run_in_graph(loop, start, schedule)
        return outcome, _judge(loop.job, outcome, trace, schedule, num_blocks)

    return in_turn(run, loop, start, schedule)


def _judge(
    job: Job, outcome: Outcome, trace: Array, schedule: Stage, num_blocks: int
) -> Diagnostics:
    observe, first = job.observe, jax.tree.map(lambda a: a[0], outcome.states)
    assert observe is not None
    results = jax.eval_shape(lambda state: observe(*state), first)
    kinds = [np.dtype(leaf.dtype).kind for leaf in jax.tree.leaves(results)]
    counts_events = bool(kinds) and "f" not in kinds
    found = convergence.diagnose(
        trace, schedule.steps, schedule.is_watched, num_blocks, outcome.means.values, counts_events
    )
    tuned = outcome.kernel.replace(model=job.kernel.model)
    return found._replace(is_resolved=convergence.is_resolved(tuned, outcome.states))


_judge_alone = jit_once(_judge)
