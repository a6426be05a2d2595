"""Constrained Hamiltonian moves inside a stratum, by RATTLE.

A leapfrog step is a Same move whose tangent step is set by the momentum, and each gets the same
reverse check (Lelièvre, Rousset and Stoltz, 2019).
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from stratjax.geometry.interface import Frame, dot
from stratjax.geometry.projection import Projection, has_returned, judge, newton
from stratjax.geometry.space import Space
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.info import Cause, Info, Move
from stratjax.kernels.proposal import Proposal, draw_noise, settle
from stratjax.kernels.storage import register
from stratjax.model.arguments import Scalar, check_count, check_positive
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model
from stratjax.model.state import State


class _Phase(NamedTuple):
    frame: Frame
    force: Array  # tangent, like the momentum
    momentum: Array
    has_converged: Array
    is_reversible: Array


@register("Hamiltonian")
class Hamiltonian(BuiltinKernel):
    """A fixed number of RATTLE steps, rejected if they end beyond an inequality.

    This kernel never changes stratum. To do that too, put it in a `Cycle` with one that jumps.

    Args:
        model: The target.
        step_size: The mean length of a leapfrog step, for unit momentum. Each
            trajectory draws its own, so that none is caught in a periodic orbit.
        num_steps: Leapfrog steps in a trajectory.
        newton_iterations: As for `RandomWalk`.

    Example:
        `sj.sample(key, sj.Hamiltonian(model, step_size=0.1), x)`
    """

    step_size: Scalar
    num_steps: int = eqx.field(static=True)
    newton_iterations: int = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        step_size: Scalar = 0.2,
        num_steps: int = 8,
        newton_iterations: int = 2,
    ):
        check_positive(step_size=step_size)
        self.model, self.step_size = model, step_size
        self.num_steps = check_count("num_steps", num_steps)
        self.newton_iterations = check_count("newton_iterations", newton_iterations)

    @property
    def length(self) -> Array:
        return jnp.asarray(self.step_size)

    def transition(
        self, key: Array, space: Space, point: Array, labels: Array
    ) -> tuple[State, Info]:
        noise, (for_size, for_verdict) = draw_noise(key, point, 2)
        size = self.step_size * (0.5 + for_size)

        def force(frame: Frame) -> Array:
            # The Metropolis test corrects any force, so det G's costly gradient is left out.
            return frame.tangent(space.weight_slope(frame.gradients.point, labels))

        def leapfrog(old: _Phase, _: None) -> tuple[_Phase, None]:
            start = old.frame.gradients.point
            forward = self._travel(space, old.frame, size * (old.momentum + size / 2 * old.force))
            frame = space.frame(forward.point, old.frame.active)
            step_back, new_force = frame.tangent(start - forward.point), force(frame)
            back = self._travel(space, frame, step_back)
            return _Phase(
                frame,
                new_force,
                size / 2 * new_force - step_back / size,
                old.has_converged & forward.converged,
                old.is_reversible & has_returned(back, start, forward.point, self.length),
            ), None

        frame, so_far = space.frame(point, labels == EQUALITY), jnp.asarray(True)
        first = _Phase(frame, force(frame), frame.tangent(noise), so_far, so_far)
        last = lax.scan(leapfrog, first, length=self.num_steps)[0]
        log_target = space.log_target(last.frame, labels)
        log_ratio = (log_target - space.log_target(frame, labels)) + (
            dot(first.momentum, first.momentum) - dot(last.momentum, last.momentum)
        ) / 2
        failures = {
            Cause.PROJECTION: ~last.has_converged,
            Cause.SINGULAR: ~last.frame.is_regular,
            Cause.REVERSE: ~last.is_reversible,
        }
        move = jnp.asarray(Move.HAMILTONIAN.value, jnp.int32)
        proposal = Proposal(move, last.frame.gradients, labels, log_target, log_ratio, failures)
        return settle(space, labels, proposal, for_verdict, self.length)

    def _travel(self, space: Space, frame: Frame, step: Array) -> Projection:
        origin = frame.gradients
        chart, start = origin.chart(frame.active), origin.point + step
        end = newton(space, chart, start, self.newton_iterations, self.length)
        return judge(end, space.values(end), origin, frame.active, self.length)
