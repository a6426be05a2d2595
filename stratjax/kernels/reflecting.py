"""Trajectories on a curved stratum, which reflect off curved inequalities.

A RATTLE step that would cross a wall is not taken. The momentum is mirrored in that
wall's gradient at the last point inside, if the mirrored step backwards would cross the
same wall first. Where that check or a projection fails, the momentum is reversed. Each
of the three maps keeps volume, and is undone by the same map.
"""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.geometry.interface import Frame, dot
from stratjax.geometry.projection import has_returned
from stratjax.geometry.space import Space
from stratjax.kernels.info import Cause, Info, Move
from stratjax.kernels.proposal import Proposal, draw_noise, settle
from stratjax.kernels.storage import register
from stratjax.kernels.trajectory import Trajectory, TrajectoryStatistics, loop_bound
from stratjax.model.arguments import Scalar
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import Model
from stratjax.model.state import State


class _Phase(NamedTuple):
    frame: Frame
    force: Array  # tangent, like the momentum
    momentum: Array
    reversals: Array
    stalls: Array  # reversals and reflections, neither of which moves the point


@register("Reflecting")
class Reflecting(Trajectory):
    """The trajectories that `sample` tunes for a model with curved functions."""

    def __init__(self, model: Model, **settings: PyTree):
        super().__init__(model, **settings)

    @property
    def work(self) -> Scalar:
        return self.num_steps

    def integrate(
        self, key: Array, space: Space, labels: Array, is_full: Array | bool
    ) -> tuple[State, Info, TrajectoryStatistics]:
        noise, (for_size, for_verdict) = draw_noise(key, space.start, 2)
        size = self.step_size * (0.7 + 0.6 * for_size)
        frame = space.frame(space.start, labels == EQUALITY)
        zero = jnp.zeros_like(size)
        first = _Phase(frame, _force(space, frame, labels), frame.tangent(noise), zero, zero)
        last = lax.fori_loop(
            0,
            loop_bound(is_full, self.num_steps, 1),
            lambda _, phase: self._leapfrog(space, labels, size, phase),
            first,
        )
        log_target = space.log_target(last.frame, labels)
        log_ratio = (log_target - space.log_target(frame, labels)) + (
            dot(first.momentum, first.momentum) - dot(last.momentum, last.momentum)
        ) / 2
        # A chain that never left has not moved, and the summary should say so.
        failures = {Cause.PROJECTION: (last.frame.gradients.point == space.start).all()}
        failures[Cause.PROJECTION] &= last.stalls > 0
        move = jnp.asarray(Move.HAMILTONIAN.value, jnp.int32)
        proposal = Proposal(move, last.frame.gradients, labels, log_target, log_ratio, failures)
        state, info = settle(space, labels, proposal, for_verdict, self.length)
        one, turns = jnp.ones_like(size), last.reversals
        found = TrajectoryStatistics(one, one, info.is_accepted, turns, turns**2, last.stalls)
        return state, info, found

    def _leapfrog(self, space: Space, labels: Array, size: Array, old: _Phase) -> _Phase:
        start, here = old.frame.gradients.point, old.frame.gradients.values
        velocity = old.momentum + size / 2 * old.force
        forward = self._travel(space, old.frame, size * velocity)
        is_bound = labels == INEQUALITY
        has_walls = np.any(self.model.strata.choices(labels.size) == INEQUALITY)
        there = space.values(forward.point)
        goes = forward.converged & ~(is_bound & (there <= 0)).any()

        # One more projection serves as the reverse check of a step or of a reflection.
        frame = space.frame(jnp.where(goes, forward.point, start), old.frame.active)
        step_back = frame.tangent(start - forward.point)
        if has_walls:
            wall = _first_crossed(is_bound, here, there)
            normal = frame.tangent(jax.vjp(space.values, start)[1](wall.astype(start.dtype))[0])
            mirrored = velocity - 2 * dot(normal, velocity) / dot(normal, normal) * normal
            step_back = jnp.where(goes, step_back, -size * mirrored)
        back = self._travel(space, frame, step_back)
        is_done = goes & frame.is_regular & has_returned(back, start, forward.point, self.length)
        if has_walls:
            wall_back = _first_crossed(is_bound, here, space.values(back.point))
            is_mirrored = forward.converged & back.converged & wall.any()
            is_done |= is_mirrored & (wall == wall_back).all()

        frame, force = jax.tree.map(
            lambda new, kept: jnp.where(is_done, new, kept),
            (frame, _force(space, frame, labels)),
            (old.frame, old.force),
        )
        velocity = jnp.where(is_done, -step_back / size, -velocity)
        reversals = old.reversals + (~is_done).astype(size.dtype)
        stalls = old.stalls + (~(is_done & goes)).astype(size.dtype)
        return _Phase(frame, force, velocity + size / 2 * force, reversals, stalls)


def _force(space: Space, frame: Frame, labels: Array) -> Array:
    force = space.weight_slope(frame.gradients.point, labels)
    # The Metropolis test corrects any force, so this term is skipped if it cannot be
    # differentiated.
    with contextlib.suppress(TypeError, ValueError, NotImplementedError):
        force += space.volume_force(frame)
    return frame.tangent(force)


def _first_crossed(is_bound: Array, before: Array, after: Array) -> Array:
    """A mask of the inequality that fails soonest between two sets of values."""
    fractions = jnp.where(is_bound & (after <= 0), before / (before - after), 2)
    return (fractions == fractions.min()) & (fractions < 2)
