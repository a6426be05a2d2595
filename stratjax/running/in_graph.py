"""Warm-up and sampling as one traced program, for use under `jit`.

XLA runs such a program on one core of each device. Where nothing is traced, the host can take
the same steps instead, and give each block of chains a thread.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.kernels.base import Kernel
from stratjax.kernels.batching import in_blocks
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.tally import Tally, counts_by_kernel
from stratjax.model.arguments import EitherArray
from stratjax.model.parameters import jit, jit_once
from stratjax.model.state import State
from stratjax.running.block import Chunk, Job, Result, make_chunk
from stratjax.running.devices import Devices, advance_all, advance_on, block_size
from stratjax.running.plan import Plan
from stratjax.running.warmup import Warmup, fixed_windows
from stratjax.tuning import adapt
from stratjax.tuning.symmetry import Symmetry
from stratjax.tuning.watch import chain_stride


class Stage(NamedTuple):
    """A window of warm-up or a block of draws. In a schedule, each field has a leading axis."""

    chunk: Chunk
    steps: EitherArray  # as a float
    share: EitherArray  # of all the draws, which is 0 in warm-up
    first_draw: EitherArray
    is_watched: EitherArray
    # How the kernel is tuned before this stage, from the one before: whether it is, the rate of
    # adaptation, and whether the metric is learnt again. None for a kernel that runs as it is.
    tuning: tuple[EitherArray, EitherArray, EitherArray] | None


class Loop(NamedTuple):
    """What stays the same from one stage to the next."""

    job: Job  # stores a pair for each chain: its means over a stage, as one row, and any draws
    symmetry: Symmetry
    watch: Callable[[State, PyTree], Array]  # from the states and means that end a stage
    devices: Devices
    num_kept: int  # the draws that each chain keeps


class Outcome(NamedTuple):
    kernel: Kernel  # the tuned kernel, without its model
    states: State
    counts: Array  # each chain's proposals after warm-up, by kernel
    means: PyTree  # each chain's means over all draws; booleans are joined by "or"
    draws: PyTree  # with leading axes (chain, draw)


class _Carry(NamedTuple):
    outcome: Outcome
    tally: PyTree[Tally]  # of the last stage
    recent: State  # the ends of the last few stages


def make_schedule(plan: Plan, num_blocks: int, highest_rate: float | None) -> Stage:
    """The windows of warm-up and then the blocks of draws. With no rate, nothing is tuned."""
    num_warmup, dtype = plan.num_warmup, plan.start.position.dtype
    if num_warmup is None:
        num_warmup = plan.layout.pace.default_warmup
    windows = list(fixed_windows(num_warmup, plan.num_chains, Warmup()))
    lengths = [window.length for window in windows]
    firsts = np.cumsum([0, *lengths]).tolist()
    chunks = [make_chunk(first, 1, length) for first, length in zip(firsts, lengths, strict=False)]
    edges = plan.num_draws * np.arange(num_blocks + 1) // num_blocks
    chunks += [
        make_chunk(num_warmup + first * plan.thin, end - first, plan.thin, num_warmup)
        for first, end in itertools.pairwise(edges.tolist())
    ]
    relearns = [False, *(window.relearns for window in windows)]
    rates = np.clip([0, *(window.rate for window in windows)], 0, highest_rate).astype(dtype)
    tuning = [np.pad(a, (0, num_blocks - 1)) for a in (np.ones(len(firsts), bool), rates, relearns)]
    # Every block is watched, and so is the window that ends each eighth of warm-up but the first.
    eighths = 8 * np.array(firsts) // max(num_warmup, 1)
    return Stage(
        jax.tree.map(lambda *a: np.stack(a), *chunks),
        np.append(lengths, np.diff(edges) * plan.thin).astype(dtype),
        np.pad(np.diff(edges) / plan.num_draws, (len(lengths), 0)).astype(dtype),
        np.pad(edges[:-1], (len(lengths), 0)).astype(np.int32),
        np.append((np.diff(eighths) > 0) & (eighths[1:] >= 2), np.ones(num_blocks, bool)),
        None if highest_rate is None else (tuning[0], tuning[1], tuning[2]),
    )


def run_in_graph(loop: Loop, states: State, schedule: Stage) -> tuple[Outcome, Array]:
    """The outcome, and what `watch` gave at each stage. One loop compiles the step only once."""

    def run_stage(carry: _Carry, stage: Stage) -> tuple[_Carry, Array]:
        carry = _tune(loop, carry, stage)
        job, states = _tuned_job(loop, carry), carry.outcome.states
        return _collect(loop, carry, stage, _advance(job, stage.chunk, states, loop.devices))

    end, trace = lax.scan(run_stage, _begin(loop, states), schedule)
    return end.outcome, trace


def run_in_threads(loop: Loop, states: State, schedule: Stage) -> tuple[Outcome, Array]:
    """`run_in_graph` on all cores, for arguments that are not traced."""
    carry, rows = _begin_alone(loop, states), []
    for index in range(len(schedule.share)):
        stage = jax.tree.map(lambda leaf, index=index: leaf[index, ...], schedule)
        carry = _tune_alone(loop, carry, stage)
        states = jax.device_get(carry.outcome.states)
        result = advance_all(_tuned_job(loop, carry), stage.chunk, states, loop.devices)
        carry, row = _collect_alone(loop, carry, stage, result)
        rows.append(row)
    return carry.outcome, jnp.asarray(np.stack(rows))


def _tuned_job(loop: Loop, carry: _Carry) -> Job:
    kernel = carry.outcome.kernel.replace(model=loop.job.kernel.model)
    return dataclasses.replace(loop.job, kernel=kernel)


def _advance(job: Job, chunk: Chunk, states: State, devices: Devices) -> Result:
    count = len(states.position)
    width = block_size(count, devices, job.kernel.layout) * len(devices)
    chains = jnp.arange(count, dtype=jnp.int32), states
    return in_blocks(lambda own: advance_on(devices, job, chunk, *own), chains, width)


def _begin(loop: Loop, states: State) -> _Carry:
    job, count = loop.job, len(states.position)

    def zeros(shapes: PyTree, *lead: int) -> PyTree:
        return jax.tree.map(lambda a: jnp.zeros((*lead, *a.shape), a.dtype), shapes)

    def empty(state: State) -> PyTree:
        return job.kernel.empty_tally(state), job.record(state)

    tally, (means, draw) = jax.eval_shape(empty, jax.tree.map(lambda a: a[0], states))
    tally, means, draws = (
        zeros(tally, count),
        zeros(means, count),
        zeros(draw, count, loop.num_kept),
    )
    stride, rounds = chain_stride(count), adapt.windows_per_round(count)
    recent = jax.tree.map(lambda a: jnp.stack([a[::stride]] * rounds), states)
    settings = job.kernel.replace(model=None)
    return _Carry(Outcome(settings, states, counts_by_kernel(tally), means, draws), tally, recent)


def _tune(loop: Loop, carry: _Carry, stage: Stage) -> _Carry:
    if stage.tuning is None:
        return carry
    (adapts, rate, relearns), (outcome, tally, recent) = stage.tuning, carry
    stride = chain_stride(len(outcome.states.position))
    recent = jax.tree.map(
        lambda a, b: jnp.concatenate([a[1:], b[None, ::stride]]), recent, outcome.states
    )

    def tune(settings: BuiltinKernel) -> Kernel:
        kernel = settings.replace(model=loop.job.kernel.model)
        kernel = adapt.retune(kernel, tally, recent, loop.symmetry, rate)
        if kernel.metric is not None:
            metric = lax.cond(
                relearns,
                lambda: adapt.relearn(kernel, recent, loop.symmetry)[0].metric,
                lambda: kernel.metric,
            )
            kernel = kernel.replace(metric=metric)
        return kernel.replace(model=None)

    settings = lax.cond(adapts, tune, lambda settings: settings, outcome.kernel)
    return _Carry(outcome._replace(kernel=settings), tally, recent)


def _collect(loop: Loop, carry: _Carry, stage: Stage, result: Result) -> tuple[_Carry, Array]:
    (settings, _, counts, means, draws), (states, tally, (found, kept)) = carry.outcome, result
    found, is_kept = jax.tree.map(lambda leaf: leaf[:, 0], found), stage.share > 0

    def add(mean: Array, new: Array) -> Array:
        return jnp.where(
            is_kept, mean | new if new.dtype == bool else mean + stage.share * new, mean
        )

    # A later stage overwrites the draw of a window, and the spare rows of a short block.
    def write(store: Array, new: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(store, new, stage.first_draw, axis=1)

    counts += jnp.where(is_kept, counts_by_kernel(tally), 0)
    means, draws = jax.tree.map(add, means, found), jax.tree.map(write, draws, kept)
    row = jax.eval_shape(lambda *a: loop.watch(*a), states, found)
    row = lax.cond(
        stage.is_watched, lambda: loop.watch(states, found), lambda: jnp.zeros(row.shape, row.dtype)
    )
    return _Carry(Outcome(settings, states, counts, means, draws), tally, carry.recent), row


_begin_alone, _tune_alone, _collect_alone = jit_once(_begin), jit(_tune), jit(_collect)
