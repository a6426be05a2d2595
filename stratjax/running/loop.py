"""The host's loop over compiled chunks, for one run or for those of a sweep.

Runs that swap states, or that form a batch axis, go in step: each tunes its own kernel and judges
its own warm-up, but all take the longest window, warm-up and spacing that any needs. Other runs
advance independently. A `LoopState` holds the progress of all, even of a single run.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from stratjax.model.state import State
from stratjax.running.block import Job, Result, make_chunk
from stratjax.running.cursor import Cursor, after_chunk, first_cursor, no_counts
from stratjax.running.devices import can_stay, map_in_threads
from stratjax.running.exchange import Exchange, Swaps, no_swaps
from stratjax.running.plan import Plan
from stratjax.running.stack import (
    is_stacked,
    jobs_of,
    runs_at_once,
    share_counts,
    side_by_side,
)
from stratjax.running.validity import check_states
from stratjax.running.warmup import after_window, most_steps, next_window, spacing_from
from stratjax.series.autocorrelation import stretches_per_chain

# The steps between rounds of swaps. Each round returns to the host, which costs several steps.
_INTERVAL = 16
# The pilot, which measures autocorrelation under swaps, lasts this many round trips of a state, and
# takes this many snapshots.
_PILOT_TRIPS, _PILOT_SNAPSHOTS = 4, 64
# A chunk updates about this many coordinates, which takes on the order of a second.
_CHUNK_WORK = 2_000_000
_FEWEST_CHUNK_STEPS = 64
_CHUNK_BYTES = 2**28


class LoopState(NamedTuple):
    """How far one or several runs have come: all that is needed to go on, bit for bit."""

    cursors: list[Cursor]
    is_in_step: bool
    swaps: Swaps | None  # None without exchange


class _Call(NamedTuple):
    """One call of the compiled program, and what follows it."""

    num_draws: int
    thin: int
    is_kept: bool
    then_swaps: bool


def first_loop_state(plans: Sequence[Plan], *, exchange: bool, keep_draws: bool) -> LoopState:
    return LoopState(
        [first_cursor(plan, keep_draws=keep_draws) for plan in plans],
        exchange or is_stacked(plans),
        no_swaps(len(plans), plans[0].num_chains) if exchange else None,
    )


def run_loop(plans: Sequence[Plan], loop: LoopState) -> Iterator[tuple[LoopState, list[PyTree]]]:
    """Advance the runs. After each chunk, yield their state and each run's new draws, or None."""
    return (_in_step if loop.is_in_step else _in_turn)(plans, loop)


def awaits_trips(plan: Plan, loop: LoopState) -> bool:
    """Whether a warm-up of no fixed length must go on, until states average one round trip each.

    Swaps make a model's chains look mixed long before their states have been renewed at the model
    that mixes fastest.
    """
    swaps, cursor = loop.swaps, loop.cursors[0]
    if swaps is None or plan.num_warmup is not None or cursor.num_draws or swaps.gaps:
        return False
    return swaps.trips.sum() < swaps.headings.size and cursor.steps < most_steps(plan)


def _in_turn(plans: Sequence[Plan], loop: LoopState) -> Iterator[tuple[LoopState, list[PyTree]]]:
    runs = [
        _in_step([p], LoopState([c], True, None)) for p, c in zip(plans, loop.cursors, strict=True)
    ]
    width = runs_at_once(plans[0])
    while due := _lagging(loop.cursors, plans[0].num_draws)[:width]:
        cursors, draws = list(loop.cursors), [None] * len(plans)
        found = map_in_threads(lambda k: next(runs[k]), due, width)
        for k, (alone, new) in zip(due, found, strict=True):
            cursors[k], draws[k] = alone.cursors[0], new[0]
        loop = loop._replace(cursors=cursors)
        yield loop, draws


def _lagging(cursors: Sequence[Cursor], num_draws: int) -> list[int]:
    """The unfinished runs, fewest draws first, so that an interruption leaves some of each."""
    order = sorted((cursor.num_draws, k) for k, cursor in enumerate(cursors))
    return [k for done, k in order if done < num_draws]


def _in_step(plans: Sequence[Plan], loop: LoopState) -> Iterator[tuple[LoopState, list[PyTree]]]:
    plan, jobs = plans[0], jobs_of(plans)
    exchange = Exchange(plans) if loop.swaps else None

    while awaits_trips(plan, loop) or not all(each.warmup.is_over for each in loop.cursors):
        length = _next_window(plans, loop.cursors)
        calls = _window_calls(plan, length, exchange is not None)
        results, swaps = _advance(plans, jobs, exchange, loop, calls)
        # A window may cost less than a check, so warm-up is checked each time that it doubles.
        steps = loop.cursors[0].steps
        if (steps + length).bit_length() > steps.bit_length():
            _check(loop, results, length)
        cursors = [
            _after_window(*each, length) for each in zip(plans, loop.cursors, results, strict=True)
        ]
        if plan.tunes and is_stacked(plans):
            kernels = share_counts([each.kernel for each in cursors])
            cursors = [c._replace(kernel=k) for c, k in zip(cursors, kernels, strict=True)]
        loop = loop._replace(cursors=cursors, swaps=swaps)
        yield loop, [None] * len(plans)

    if exchange and plan.target_ess and plan.num_warmup is None and not loop.cursors[0].num_draws:
        # Nothing is stored until the first draws, so an interrupted pilot is made again.
        loop = _pilot(plans, jobs, exchange, loop)
    thin = max(each.warmup.thin for each in loop.cursors)
    if not loop.cursors[0].num_draws:
        loop = loop._replace(
            cursors=[c._replace(warmup=c.warmup._replace(thin=thin)) for c in loop.cursors],
            swaps=loop.swaps and loop.swaps.recounted(),
        )
    most = min(jobs[0].capacity, _draws_per_chunk(plan, thin, len(plans)))
    # Round to whole intervals between swaps, since on a GPU each length is compiled anew.
    most = (exchange and most - most % max(_INTERVAL // thin, 1)) or most
    if len(plans) == 1 and can_stay(jobs[0], plan.devices):
        # Tuning read the states on the host. From here on only a checkpoint does.
        with jax.default_device(plan.devices[0]):
            cursors = [c._replace(state=jax.device_put(c.state)) for c in loop.cursors]
        loop = loop._replace(cursors=cursors)
    while (done := loop.cursors[0].num_draws) < plan.num_draws:
        count = min(most, plan.num_draws - done)
        calls = _draw_calls(done, count, thin) if exchange else [_Call(count, thin, True, False)]
        results, swaps = _advance(plans, jobs, exchange, loop, calls)
        _check(loop, results, count * thin)
        pairs = [after_chunk(c, count, *r) for c, r in zip(loop.cursors, results, strict=True)]
        loop = loop._replace(cursors=[cursor for cursor, _ in pairs], swaps=swaps)
        yield loop, [draws for _, draws in pairs]


def _check(loop: LoopState, results: Sequence[Result], num_steps: int) -> None:
    for cursor, (states, _, _) in zip(loop.cursors, results, strict=True):
        check_states(cursor.kernel, states, cursor.steps + num_steps)


def _pilot(
    plans: Sequence[Plan], jobs: Sequence[Job], exchange: Exchange, loop: LoopState
) -> LoopState:
    """Measure the autocorrelation over several round trips, and widen the spacing to suit.

    Swaps decorrelate a rung at once, but the states on a ladder are renewed only as they reach
    its easy end. Warm-up's snapshots span too short a time to show that slower part.
    """
    plan, swaps, steps = plans[0], loop.swaps, loop.cursors[0].steps
    assert swaps is not None
    trip = steps * swaps.headings.size / max(swaps.trips.sum(), swaps.headings.size)
    count = _PILOT_SNAPSHOTS * stretches_per_chain(plan.num_chains)
    length = _INTERVAL * math.ceil(_PILOT_TRIPS * trip / (_PILOT_SNAPSHOTS * _INTERVAL))
    length = min(length, (most_steps(plan) - steps) // count)
    if length < 1:
        return loop
    history = []
    for _ in range(count):
        results, swaps = _advance(plans, jobs, exchange, loop, _window_calls(plan, length, True))
        each = zip(plans, loop.cursors, results, strict=True)
        loop = loop._replace(cursors=[_after_window(*e, length) for e in each], swaps=swaps)
        history.append([cursor.state for cursor in loop.cursors])
    cursors = []
    for its_plan, cursor, *states in zip(plans, loop.cursors, *history, strict=True):
        thin = max(cursor.warmup.thin, spacing_from(its_plan, cursor.kernel, states, length))
        cursors.append(cursor._replace(warmup=cursor.warmup._replace(thin=thin)))
    return loop._replace(cursors=cursors)


def _draws_per_chunk(plan: Plan, thin: int, num_runs: int) -> int:
    steps = max(_CHUNK_WORK // (num_runs * plan.start.position.size), _FEWEST_CHUNK_STEPS)
    room = _CHUNK_BYTES // max(num_runs * plan.num_chains * plan.draw_bytes(), 1)
    return max(min(steps // thin, room), 1)


def _next_window(plans: Sequence[Plan], cursors: Sequence[Cursor]) -> int:
    wanted = [
        next_window(plan, cursor.warmup, cursor.kernel)[0]
        for plan, cursor in zip(plans, cursors, strict=True)
        if not cursor.warmup.is_over
    ]
    # Once all have settled, the ladder waits only for round trips.
    return max(wanted, default=min(8 * _INTERVAL, most_steps(plans[0]) - cursors[0].steps))


def _after_window(plan: Plan, cursor: Cursor, result: Result, length: int) -> Cursor:
    state, tally, _ = result
    warmup, kernel = cursor.warmup._replace(steps=cursor.steps + length), cursor.kernel
    if not warmup.is_over:
        warmup, kernel = after_window(plan, cursor.warmup, kernel, state, tally, length)
    return cursor._replace(kernel=kernel, state=state, warmup=warmup, counts=no_counts(kernel))


def _window_calls(plan: Plan, length: int, has_swaps: bool) -> list[_Call]:
    calls = []
    for span in _spans(length) if has_swaps else [length]:
        # A GPU compiles each length anew, so there windows are made of calls of just two lengths.
        whole, rest = divmod(span, _INTERVAL)
        *first, last = [span] if plan.layout.backend.is_cpu else [_INTERVAL] * whole + [1] * rest
        calls += [
            *(_Call(1, steps, False, False) for steps in first),
            _Call(1, last, False, has_swaps),
        ]
    return calls


def _draw_calls(done: int, count: int, thin: int) -> list[_Call]:
    """The calls for `count` more draws, with swaps at steps that do not depend on the chunks."""
    if thin > _INTERVAL:
        *first, last = _spans(thin)
        return [
            *(_Call(1, steps, False, True) for steps in first),
            _Call(1, last, True, True),
        ] * count
    each, end = _INTERVAL // thin, done + count
    stops = [*range(done - done % each + each, end, each), end]
    return [
        _Call(stop - start, thin, True, stop % each == 0)
        for start, stop in zip([done, *stops], stops, strict=False)
    ]


def _spans(length: int) -> list[int]:
    return [min(_INTERVAL, length - start) for start in range(0, length, _INTERVAL)]


def _advance(
    plans: Sequence[Plan],
    jobs: Sequence[Job],
    exchange: Exchange | None,
    loop: LoopState,
    calls: Sequence[_Call],
) -> tuple[list[Result], Swaps | None]:
    """For each run: its last states, and the tally and the kept draws of all the calls."""
    cursors, swaps = loop.cursors, loop.swaps
    advance = side_by_side(
        plans, [dataclasses.replace(j, kernel=c.kernel) for j, c in zip(jobs, cursors, strict=True)]
    )
    step, origin = cursors[0].steps, cursors[0].warmup.steps
    states: Sequence[State] = [cursor.state for cursor in cursors]
    tallies, kept = None, []
    for call in calls:
        results = advance(make_chunk(step, call.num_draws, call.thin, origin), states)
        states, new, draws = zip(*results, strict=True)
        step += call.num_draws * call.thin
        tallies = new if tallies is None else jax.tree.map(np.add, tallies, new)
        if call.is_kept:
            kept.append(draws)
        if call.then_swaps and exchange and swaps:
            states, swaps = exchange.swap(states, swaps)
    assert tallies is not None
    joined = kept[0] if kept else [None] * len(jobs)
    if len(kept) > 1:
        joined = jax.tree.map(lambda *a: np.concatenate(a, 1), *kept)
    return list(zip(states, tallies, joined, strict=True)), swaps
