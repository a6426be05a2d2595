"""Follows paths to their ends inside one traced program, and adds up each path's score.

A *tick* is one substep of `StickyBrownian`. `score.py` explains scores and probes.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from stratjax.analysis.derivatives.sensitivity import vary
from stratjax.dynamics.protocols import at_time
from stratjax.dynamics.score import tick_score
from stratjax.kernels.brownian import StickyBrownian
from stratjax.kernels.tally import Tally
from stratjax.model.state import State
from stratjax.running.devices import default_device

# Ended paths are set aside after each round, of max(28, ticks so far / 16) ticks.
_SHORTEST_ROUND, _ROUND_DIVISOR = 28, 16
# A probe is made in the middle of each group of this many ticks. Larger groups would add variance,
# and smaller ones would take longer.
_TICKS_PER_PROBE = 7


class Paths(NamedTuple):
    """One path, or many along a leading axis."""

    state: State
    has_arrived: Array
    counts: Array  # of ticks, by move and cause
    score: Array


class Course(eqx.Module):
    """What all paths of a call share."""

    key: Array
    kernel: StickyBrownian
    until: Callable[[Array, Array], Array] | None  # of the sampler's coordinates
    marks: tuple[bool, ...] = eqx.field(static=True)  # which density leaves are differentiated
    block: int = eqx.field(static=True)  # how many paths advance together
    devices: tuple[jax.Device, ...] = eqx.field(static=True)  # type: ignore[name-defined]

    def has_arrived(self, state: State) -> Array:
        return jnp.asarray(False) if self.until is None else jnp.reshape(self.until(*state), ())


def follow(course: Course, num_steps: Array, start: State) -> Paths:
    """Follow every path to its end. Memory does not grow with the number of steps."""
    count, devices = len(start.position), course.devices
    if devices == (default_device(),):
        return _follow_share(course, num_steps, jnp.arange(count, dtype=jnp.int32), start)
    # Every device takes an equal share. Spare places repeat the last path, and are dropped.
    numbers = jnp.minimum(jnp.arange(count + -count % len(devices), dtype=jnp.int32), count - 1)
    arrays, rest = eqx.partition((course, num_steps), eqx.is_array)
    paths = jax.shard_map(
        lambda arrays, own: _follow_share(*eqx.combine(arrays, rest), *own),
        mesh=Mesh(np.array(devices), ("paths",)),
        in_specs=(PartitionSpec(), PartitionSpec("paths")),
        out_specs=PartitionSpec("paths"),
        check_vma=False,
    )(arrays, (numbers, jax.tree.map(lambda a: a[numbers], start)))
    return jax.tree.map(lambda a: a[:count], paths)


def _follow_share(course: Course, num_steps: Array, numbers: Array, start: State) -> Paths:
    """`follow` on one device. A path's number selects its noise."""
    num_paths, width = len(start.position), course.block
    last_tick = num_steps * course.kernel.num_ticks
    theta = vary(course.kernel.model.log_density, course.marks)[0]
    counts = Tally.empty(course.kernel.model.strata).counts[0]
    paths = Paths(
        start,
        jax.vmap(course.has_arrived)(start),
        jnp.zeros((num_paths, *counts.shape), counts.dtype),
        jnp.zeros((num_paths, len(theta)), start.position.dtype),
    )

    def take_round(carry: tuple[Array, Paths]) -> tuple[Array, Paths]:
        first, paths = carry
        length = jnp.maximum(first // _ROUND_DIVISOR, _SHORTEST_ROUND)
        end = last_tick if course.until is None else jnp.minimum(first + length, last_tick)
        # Running paths come first, so that only the blocks which hold some are advanced. Spare
        # places in the last block repeat a path, and write the same result.
        order = jnp.argsort(paths.has_arrived).astype(jnp.int32)
        blocks = jnp.pad(order, (0, -num_paths % width), mode="edge").reshape(-1, width)

        def advance(index: Array, paths: Paths) -> Paths:
            chains = blocks[index]
            moved = course.kernel.map_chains(
                lambda kernel, own: _advance(course, kernel, first, end, *own),
                jax.tree.map(lambda a: a[chains], (numbers, paths)),
            )
            return jax.tree.map(lambda a, new: a.at[chains].set(new), paths, moved)

        num_blocks = -(-jnp.sum(~paths.has_arrived, dtype=jnp.int32) // width)
        return end, lax.fori_loop(np.int32(0), num_blocks, advance, paths)

    def is_running(carry: tuple[Array, Paths]) -> Array:
        return (carry[0] < last_tick) & ~carry[1].has_arrived.all()

    return lax.while_loop(is_running, take_round, (jnp.zeros((), jnp.int32), paths))[1]


def _advance(
    course: Course, kernel: StickyBrownian, first: Array, end: Array, chain: Array, path: Paths
) -> Paths:
    """Advance one path through the ticks from `first` up to `end`."""
    key, num_ticks, ticking = (
        jax.random.fold_in(course.key, chain),
        kernel.num_ticks,
        kernel.for_one_tick(),
    )
    # Use the same noise as `sample`, which folds in the high word of its step count first.
    key = jax.random.fold_in(key, 0)
    is_scored = any(course.marks)

    def propose(turn: Array, path: Paths) -> Paths:
        tick, probed_ticks = (
            _schedule(turn, end - first) if is_scored else (turn, jnp.zeros_like(turn))
        )
        (step, within), is_probe = jnp.divmod(first + tick, num_ticks), probed_ticks > 0
        stream = jnp.where(is_probe, num_ticks + within, within)
        its_key = jax.random.fold_in(jax.random.fold_in(key, step), stream)
        middle = ((first + tick).astype(path.score.dtype) + 0.5) * ticking.time_step
        now = ticking.replace(model=at_time(ticking.model, middle))
        space = now.space(path.state)
        state, info, *legs = now.transition_with_legs(
            its_key, space, space.start, path.state.labels
        )
        counts = Tally.empty(now.model.strata).add(now.model.strata, info).counts
        counts = path.counts + counts.sum(axis=0, dtype=counts.dtype)
        has_arrived = course.has_arrived(state) & (within == num_ticks - 1)
        stays, moved = path.has_arrived | is_probe, Paths(state, has_arrived, counts, path.score)
        moved = jax.tree.map(lambda old, new: jnp.where(stays, old, new), path, moved)
        if not is_scored:
            return moved
        score = tick_score(now, course.marks, space, (info, legs[0], legs[1]), probed_ticks)
        return moved._replace(
            score=path.score + jnp.where(path.has_arrived, 0, score.astype(path.score.dtype))
        )

    num_probes = -(-(end - first) // _TICKS_PER_PROBE) if is_scored else 0
    return lax.fori_loop(np.int32(0), end - first + num_probes, propose, path)


def _schedule(turn: Array, num_ticks: Array) -> tuple[Array, Array]:
    """The tick due at this turn of the loop, and the size of its group if the turn is a probe.

    The size is 0 for a turn that takes the tick itself.
    """
    group, place = jnp.divmod(turn, _TICKS_PER_PROBE + 1)
    size = jnp.minimum(num_ticks - group * _TICKS_PER_PROBE, _TICKS_PER_PROBE)
    tick = group * _TICKS_PER_PROBE + jnp.where(place > size // 2, place - 1, place)
    return tick, jnp.where(place == size // 2, size, 0)
