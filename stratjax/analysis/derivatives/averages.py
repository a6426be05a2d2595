"""Each chain's mean of a function, with the derivative of the true expectation."""

import dataclasses
import functools
import itertools
import sys
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from stratjax.analysis.derivatives import convergence, gradient_guards
from stratjax.analysis.derivatives.convergence import Diagnostics
from stratjax.analysis.derivatives.sensitivity import Sensitivity, Varied, outputs, sensitivity
from stratjax.geometry.interface import dot
from stratjax.kernels.base import Kernel
from stratjax.kernels.no_gradient import refuse_gradient
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model, Quantity
from stratjax.model.parameters import jit, jit_once
from stratjax.model.state import State
from stratjax.running.block import Chunk, Job, make_chunk
from stratjax.running.devices import block_size
from stratjax.running.in_graph import Outcome, Tuning, run_in_graph
from stratjax.running.memory import check_memory
from stratjax.running.plan import Options, Plan, make_plan
from stratjax.start.problem import Problem
from stratjax.tuning import adapt
from stratjax.tuning.symmetry import Symmetry

_PERSISTENT_WARMUP = 200
_PERSISTENT_ADAPTATION_RATE = 0.3
_ONCE_ONLY = "expectation has first derivatives only. Take finite differences of those."


class Chains(NamedTuple):
    """Chains that persist from one `expectation` to the next."""

    state: State
    tuning: Kernel | None  # without its model; None if the user chose the kernel


class Request(NamedTuple):
    """The arguments that are never differentiated."""

    key: Array
    kernel: Kernel | None  # without its model; None asks for a tuned one
    start: PyTree | State | Chains
    options: Options
    assume_smooth: bool
    callbacks: bool


class _Summing(Job):
    """Adds up φ, and its sensitivities if asked, in place of keeping draws."""

    varied: Varied | None = eqx.field(static=True)

    def record(self, state: State) -> tuple[Array, Sensitivity | None]:
        assert self.observe is not None
        extra = sensitivity(self.kernel, self.observe, self.varied, state) if self.varied else None
        return outputs(self.observe, *state), extra

    def empty_store(self, record: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), record)

    def store(self, store: PyTree, index: Array, record: PyTree) -> PyTree:
        # A running mean keeps its digits in float32, where a long sum would not.
        def update(mean: Array, new: Array) -> Array:
            if mean.dtype == bool:
                return mean | new
            return mean + (new - mean) / (index + 1).astype(mean.dtype)

        return jax.tree.map(update, store, record)


@eqx.filter_custom_jvp
def chain_means(model: Model, fn: Quantity, request: Request) -> tuple[Array, Chains, Diagnostics]:
    """Columns are φ's entries, and then a 0 whose derivative is that of log Z."""
    (means, _), chains, diagnostics = _simulate(model, fn, request, None)
    return means.at[:, -1].multiply(0), chains, diagnostics


@chain_means.def_jvp
def _chain_means_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    model, fn, request = primals
    varied, rates = gradient_guards.varied_leaves(model, fn, *tangents[:2])
    parameters, rest = eqx.partition((model, fn), eqx.is_inexact_array)
    model, fn = eqx.combine(refuse_gradient(parameters, _ONCE_ONLY), rest)
    (means, found), *extras = _simulate(model, fn, request, varied)
    assert found is not None

    # Linear in each chain's means, so that the spread between chains gives the error.
    columns = jnp.concatenate(found[:3], axis=2)
    phi, d_one = means[:, :-1, None], columns[:, -1:]
    pooled = phi.mean(axis=0, keepdims=True)
    slopes = columns[:, :-1] - pooled * d_one - (phi - pooled) * d_one.mean(axis=0, keepdims=True)
    direction = ravel_pytree(rates)[0].astype(means.dtype)
    rate = dot(jnp.concatenate([slopes, d_one], axis=1), direction)
    return (means.at[:, -1].multiply(0), *extras), (rate, *jax.tree.map(lambda _: None, extras))


def _simulate(
    model: Model, fn: Quantity, request: Request, varied: Varied | None
) -> tuple[tuple[Array, Sensitivity | None], Chains, Diagnostics]:
    start, options, tuned = request.start, request.options, None
    if isinstance(start, Chains):
        start, tuned = start
        if options.num_warmup is None:
            options = options._replace(num_warmup=_PERSISTENT_WARMUP)
    kernel = request.kernel or tuned
    target = model if kernel is None else kernel.replace(model=model)
    devices = jax.local_devices()[:1]
    plan = make_plan(
        request.key,
        target,
        start,
        options._replace(devices=devices, num_labels=sys.maxsize),
        fn,
        Problem.mend,
    )
    model, first = plan.kernel.model, plan.first_state
    if varied is not None and not request.assume_smooth:
        position = model.coordinates.to_user(first.position)
        gradient_guards.refuse_jumps(model, fn, varied, State(position, first.labels), position)
    if varied is not None:  # the plan's `observe` holds the map of coordinates after `fn`
        varied = varied._replace(fn=varied.fn + (False,) * len(jax.tree.leaves(model.coordinates)))

    if varied is not None and any(varied.constraints):
        count = plan.start.labels.shape[1]
        check_memory(
            f"The derivative in a parameter of {count:,} constraints",
            8 * plan.start.position.dtype.itemsize * count**2,
            "Hold radii, lengths and walls fixed with jax.lax.stop_gradient.",
        )
        if request.callbacks:
            plan = _refuse_hard_boundaries(plan, varied)

    chunks, shares, tuning = _schedule(plan, 1 if tuned is None else _PERSISTENT_ADAPTATION_RATE)
    job = _Summing(plan.kernel, plan.observe, plan.key, 1, varied)
    block = block_size(plan.num_chains, devices, plan.kernel.layout)
    (settings, state, counts, means, _), diagnostics = _run(
        job,
        plan.start,
        (chunks, shares, None if request.kernel else tuning, plan.symmetry),
        block,
        min(plan.num_draws, convergence.NUM_BLOCKS),
    )

    kernels = enumerate(plan.kernel.simple_kernels())
    proposed = jnp.stack([each.proposals(counts[:, k]) for k, each in kernels])
    faults = gradient_guards.faults_of_run(plan.kernel, state, proposed, varied is not None)
    if varied is not None:
        faults |= gradient_guards.unseen_boundaries(model, means[1], plan.num_draws)
    is_refused = jnp.stack(list(faults.values())).any()
    diagnostics = diagnostics._replace(is_refused=is_refused)
    if request.callbacks:
        means = gradient_guards.refuse(faults, means)
        convergence.announce(diagnostics)
    else:
        inexact, flags = eqx.partition(means, eqx.is_inexact_array)
        means = eqx.combine(
            jax.tree.map(lambda a: jnp.where(is_refused, jnp.nan, a), inexact), flags
        )
    state = State(model.coordinates.each_to_user(state.position), state.labels)
    chains = Chains(state, None if request.kernel else settings.replace(layout=None))
    return means, chains, diagnostics


def _refuse_hard_boundaries(plan: Plan, varied: Varied) -> Plan:
    """The plan, unless its start already shows a boundary that moves and is never sampled."""
    model, choices = plan.kernel.model, plan.kernel.model.strata.choices(plan.start.labels.shape[1])
    if (choices == EQUALITY).any(axis=0).all():
        return plan
    moves = _unsampled(plan.kernel, plan.observe, varied, plan.first_state)
    start = gradient_guards.refuse(gradient_guards.hard_boundaries(model, moves), plan.start)
    return dataclasses.replace(plan, start=start)


@jit_once
def _unsampled(kernel: Kernel, fn: Quantity, varied: Varied, state: State) -> Array:
    return sensitivity(kernel, fn, varied, state).unsampled


def _schedule(plan: Plan, highest_rate: float) -> tuple[Chunk, np.ndarray, Tuning]:
    """The windows of warm-up and then the blocks of draws, with each one's share of the draws."""
    num_warmup, dtype = plan.num_warmup, plan.start.position.dtype
    if num_warmup is None:
        num_warmup = plan.layout.default_warmup
    lengths, rates = adapt.windows(num_warmup)
    firsts = np.cumsum([0, *lengths]).tolist()
    chunks = [make_chunk(first, 1, length) for first, length in zip(firsts, lengths, strict=False)]
    num_blocks = min(plan.num_draws, convergence.NUM_BLOCKS)
    edges = plan.num_draws * np.arange(num_blocks + 1) // num_blocks
    chunks += [
        make_chunk(num_warmup + first * plan.thin, end - first, plan.thin, num_warmup)
        for first, end in itertools.pairwise(edges.tolist())
    ]
    shares = np.append(np.zeros(len(lengths)), np.diff(edges) / plan.num_draws)
    relearns = [
        adapt.is_round_over(k, end, num_warmup, plan.num_chains) for k, end in enumerate(firsts)
    ]
    schedule = np.ones(len(firsts), bool), np.append(0, rates).clip(0, highest_rate), relearns
    adapts, rates, relearns_metric = (np.pad(each, (0, num_blocks - 1)) for each in schedule)
    tuning = Tuning(adapts, rates.astype(dtype), relearns_metric, plan.symmetry)
    return jax.tree.map(lambda *a: np.stack(a), *chunks), shares.astype(dtype), tuning


@jit
def _run(
    job: _Summing,
    start: State,
    schedule: tuple[Chunk, Array, Tuning | None, Symmetry],
    block: int,
    num_blocks: int,
) -> tuple[Outcome, Diagnostics]:
    arrays, rest = eqx.partition((job, start, schedule), eqx.is_array)

    # Under `vmap` each member runs in turn, and keeps its blocks the size of the cache.
    @jax.custom_batching.sequential_vmap
    def run(arrays: PyTree) -> tuple[Outcome, Diagnostics]:
        job, start, (chunks, shares, tuning, symmetry) = eqx.combine(arrays, rest)
        watch = functools.partial(convergence.watch, job.kernel, symmetry)
        steps = chunks.num_draws.astype(shares.dtype) * chunks.thin.astype(shares.dtype)
        is_watched = convergence.watched_chunks(steps, num_blocks)
        outcome = run_in_graph(job, start, chunks, shares, tuning, block, watch, is_watched)
        results = jax.eval_shape(lambda s: job.observe(*s), jax.tree.map(lambda a: a[0], start))
        kinds = [np.dtype(leaf.dtype).kind for leaf in jax.tree.leaves(results)]
        counts_events = bool(kinds) and "f" not in kinds
        found = convergence.diagnose(
            outcome.trace, steps, num_blocks, outcome.means[0], counts_events
        )
        tuned = outcome.kernel.replace(model=job.kernel.model)
        found = found._replace(is_resolved=convergence.is_resolved(tuned, outcome.states))
        return outcome._replace(trace=None), found

    return run(arrays)
