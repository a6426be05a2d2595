"""Trajectories among flat functions, where each collision is found exactly.

Between two kicks of the force a chain moves straight, and is mirrored at every wall
that it meets. That needs no projection. All chains handle the same number of events,
kicks and collisions alike, and one that has not arrived by then is rejected: its
reverse would have as many events.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.geometry.interface import Frame, dot, reciprocal
from stratjax.geometry.space import Space
from stratjax.kernels.info import Cause, Info, Move
from stratjax.kernels.proposal import Proposal, draw_noise, settle
from stratjax.kernels.storage import register
from stratjax.kernels.trajectory import Trajectory, TrajectoryStatistics, loop_bound
from stratjax.model.arguments import Scalar
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.model.strata import switchable

_SHORT_EVENTS = 8
_LARGEST_TABLE = 4_000_000
# A chain in a corner collides too often to finish a trajectory, so this share of them is short.
_BRIEF = 0.1
# An event's cost in steps of a walk: one that projects, and one that looks up a table.
_EVENT_WORK, _LOOKUP_WORK = 0.12, 0.02

# From a wall's number to its unit normal within the stratum, and each function's slope
# along that normal.
Mirror = Callable[[Array], tuple[Array, Array]]


class _Ball(NamedTuple):
    point: Array
    velocity: Array
    gaps: Array  # each function's value
    rates: Array  # and its rate of change
    until_kick: Array
    kicks_left: Array
    collisions: Array


@register("Billiards")
class Billiards(Trajectory):
    """The trajectories that `sample` tunes for a model whose functions are all linear.

    With no force, a trajectory is one step, and `step_size` is its duration.
    """

    num_events: Scalar
    has_force: bool = eqx.field(static=True)

    def __init__(
        self, model: Model, *, num_events: Scalar = 16, has_force: bool = True, **rest: PyTree
    ):
        super().__init__(model, **rest)
        self.num_events, self.has_force = num_events, has_force

    @property
    def work(self) -> Scalar:
        is_lookup = self._is_fixed and not self.has_force
        return 1 + self.num_events * (_LOOKUP_WORK if is_lookup else _EVENT_WORK)

    @property
    def _is_fixed(self) -> bool:
        return not switchable(self.model.strata, self.geometry.rows.num_functions).any()

    def integrate(
        self, key: Array, space: Space, labels: Array, is_full: Array | bool
    ) -> tuple[State, Info, TrajectoryStatistics]:
        if not space.is_flat:
            raise ValueError(
                "This kernel was tuned for linear functions, and the model's are not. Pass the "
                "bare model, and states in place of tuned chains."
            )
        start = space.start
        noise, (for_size, for_brief, for_verdict) = draw_noise(key, start, 3)
        is_brief = for_brief < _BRIEF
        share = jnp.where(is_brief, (for_brief / _BRIEF) ** 3, 0.75 + 0.5 * for_size)
        shortening = jnp.minimum(self.num_steps * _SHORT_EVENTS / (2 * self.num_events), 1)
        size = self.step_size * share * jnp.where(is_full, 1, shortening)
        num_kicks = jnp.where(is_full, self.num_steps, 1).astype(start.dtype)

        # If the labels never change, constant ones let all chains share one frame and one table.
        fixed = self.model.strata.choices(labels.size)[0]
        active = jnp.asarray(fixed if self._is_fixed else labels) == EQUALITY
        frame = space.frame(start, active)
        momentum = frame.tangent(noise)
        events = loop_bound(is_full, self.num_events, _SHORT_EVENTS)
        ball = self._roll(space, frame, labels, momentum, size, num_kicks, events)

        errors = space.values(ball.point) * reciprocal(frame.gradients.norms)
        end = ball.point - frame.normal_step(errors)
        # det G is the same all over a flat stratum.
        log_target = space.log_weight(end, labels)
        log_ratio = (log_target - space.log_weight(start, labels)) + (
            dot(momentum, momentum) - dot(ball.velocity, ball.velocity)
        ) / 2
        has_arrived = ball.kicks_left == 0
        failures = {Cause.INEQUALITY: ~has_arrived, Cause.SINGULAR: ~frame.is_regular}
        move = jnp.asarray(Move.HAMILTONIAN.value, jnp.int32)
        proposal = Proposal(move, space.gradients(end), labels, log_target, log_ratio, failures)
        state, info = settle(space, labels, proposal, for_verdict, self.length)

        covered = (
            1 - jnp.where(has_arrived, 0, ball.kicks_left - 1 + ball.until_kick / size) / num_kicks
        )
        needed = ball.collisions / jnp.maximum(covered, 1 / 8)
        found = TrajectoryStatistics(
            jnp.ones_like(size), has_arrived, info.is_accepted, needed, needed**2
        )
        return (
            state,
            info,
            TrajectoryStatistics(*(jnp.where(is_brief, jnp.zeros_like(a), a) for a in found)),
        )

    def _roll(
        self,
        space: Space,
        frame: Frame,
        labels: Array,
        momentum: Array,
        size: Array,
        num_kicks: Array,
        num_events: Array | int,
    ) -> _Ball:
        start, is_bound = space.start, labels == INEQUALITY
        has_walls = bool(np.any(self.model.strata.choices(labels.size) == INEQUALITY))
        mirror = _mirror(space, frame, self._is_fixed) if has_walls else None
        numbers = np.arange(labels.size, dtype=np.int32)

        def force(point: Array) -> Array:
            return frame.tangent(space.weight_slope(point, labels))

        def next_event(_: Array, ball: _Ball) -> _Ball:
            times = jnp.where(is_bound & (ball.rates < 0), -ball.gaps / ball.rates, jnp.inf)
            soonest = times.min(initial=jnp.inf)
            is_moving = ball.kicks_left > 0
            hits = is_moving & (soonest < ball.until_kick)
            time = jnp.where(
                hits, jnp.maximum(soonest, 0), jnp.where(is_moving, ball.until_kick, 0)
            )
            point, velocity, rates = ball.point + time * ball.velocity, ball.velocity, ball.rates
            if mirror is not None:
                normal, slopes = mirror(jnp.where(times == soonest, numbers, 0).max())
                impulse = -2 * dot(normal, velocity)
                velocity = jnp.where(hits, velocity + impulse * normal, velocity)
                rates = jnp.where(hits, rates + impulse * slopes, rates)
            is_kicked = is_moving & ~hits
            if self.has_force:
                impulse = jnp.where(ball.kicks_left > 1, size, size / 2)
                velocity = jnp.where(is_kicked, velocity + impulse * force(point), velocity)
                rates = _slopes(space, velocity)
            return _Ball(
                point,
                velocity,
                ball.gaps + time * ball.rates,
                rates,
                jnp.where(hits, ball.until_kick - time, size),
                ball.kicks_left - is_kicked.astype(size.dtype),
                ball.collisions + hits.astype(size.dtype),
            )

        velocity = momentum + size / 2 * force(start) if self.has_force else momentum
        gaps, rates = frame.gradients.values, _slopes(space, velocity)
        ball = _Ball(start, velocity, gaps, rates, size, num_kicks, 0 * size)
        return lax.fori_loop(0, num_events, next_event, ball)

    def with_static_counts(self) -> Self:
        return super().with_static_counts().replace(num_events=int(self.num_events))


def _slopes(space: Space, direction: Array) -> Array:
    return space.layout.traits.backend.push(space.values, space.start, direction[:, None])[:, 0]


def _mirror(space: Space, frame: Frame, is_fixed: bool) -> Mirror:
    size, count = space.start.size, frame.active.size

    def unit_normal(gradient: Array) -> Array:
        normal = frame.tangent(gradient)
        return normal * reciprocal(jnp.sqrt(dot(normal, normal)))

    if is_fixed and count * (count + size) <= _LARGEST_TABLE:
        jacobian = space.layout.traits.backend.push(
            space.values, space.start, jnp.eye(size, dtype=space.start.dtype)
        )
        normals = jax.vmap(unit_normal)(jacobian)
        table = jnp.concatenate([normals, dot(normals, jacobian.T)], axis=1)

        def look_up(wall: Array) -> tuple[Array, Array]:
            row = jnp.take(table, wall, axis=0, mode="clip")
            return row[:size], row[size:]

        return look_up

    def mirror(wall: Array) -> tuple[Array, Array]:
        chosen = (np.arange(count) == wall).astype(space.start.dtype)
        normal = unit_normal(jax.vjp(space.values, space.start)[1](chosen)[0])
        return normal, _slopes(space, normal)

    return mirror
