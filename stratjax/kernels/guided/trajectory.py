"""Hamiltonian trajectories of the variables that are not pinned."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from stratjax.geometry.pins import Pins, Vector
from stratjax.kernels.guided.base import WideKernel
from stratjax.kernels.guided.basis import Basis
from stratjax.kernels.guided.jump import gradient
from stratjax.kernels.info import Cause, Info, Move, StepCount
from stratjax.kernels.proposal import draw_noise
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Tally
from stratjax.model.arguments import Scalar
from stratjax.model.model import Model
from stratjax.model.state import State

# This share of the trajectories takes far smaller steps, to get out of a funnel's neck.
_CAUTIOUS = 0.1


class Ends(NamedTuple):
    """Counts of trajectories, by how they ended."""

    turned: Array  # accepted, and on their way back
    blocked: Array  # outside the model's support
    idle: Array  # where they began, since every variable was pinned


@register("FreeTrajectory")
class FreeTrajectory(WideKernel):
    """Leapfrog steps of the released variables, which reflect off one-sided functions' pins."""

    step_size: Scalar
    num_steps: Scalar  # rounded up

    @property
    def work(self) -> Scalar:
        """A trajectory's cost in jumps, each of which costs about two gradients."""
        return 1 + self.num_steps / 2

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        return self._move(key, state)[:2]

    def advance(
        self, key: Array, state: State, count: StepCount | None, tally: Tally
    ) -> tuple[State, Tally]:
        state, info, has_turned = self._move(key, state)
        is_blocked = (info.cause == Cause.INEQUALITY.value) | (info.log_ratio == -jnp.inf)
        is_idle = self.pins(state.position).is_pinned(state.labels).all()
        ends = Ends(has_turned & info.is_accepted, is_blocked, is_idle & info.is_accepted)
        return state, tally.add(self.model.strata, info, ends)

    def empty_tally(self, state: State) -> Tally:
        return Tally.empty(self.model.strata, Ends(*jnp.zeros(3, jnp.int32)))

    def with_static_counts(self) -> Self:
        """A copy with a whole `num_steps`: a power of two on a GPU, which compiles each anew."""
        count, is_cpu = math.ceil(self.num_steps), not self.layout or self.layout.backend.is_cpu
        return self.replace(num_steps=count if is_cpu else 1 << (count - 1).bit_length())

    def _move(self, key: Array, state: State) -> tuple[State, Info, Array]:
        for_path, for_verdict = jax.random.split(key)
        count = self.num_steps
        count = count if isinstance(count, int) else jnp.ceil(count).astype(jnp.int32)
        end, lost, has_turned = _integrate(
            for_path,
            self.model,
            self.pins(state.position),
            self.basis,
            state,
            self.step_size,
            count,
        )
        move = jnp.int32(Move.HAMILTONIAN.value)
        return *self.settle(for_verdict, state, end, lost, move), has_turned


def _integrate(
    key: Array,
    model: Model,
    pins: Pins,
    basis: Basis,
    state: State,
    step_size: Scalar,
    num_steps: Array | int,
) -> tuple[State, Array, Array]:
    """The end, the kinetic energy that was lost, and whether the path had turned back."""
    start, shape = state.position.ravel(), state.position.shape
    is_free = ~pins.is_pinned(state.labels)
    noise, (for_size, for_caution) = draw_noise(key, start, 2)
    size = step_size * jnp.where(
        for_caution < _CAUTIOUS, (for_caution / _CAUTIOUS) ** 3, 0.4 + for_size
    )
    first = jnp.where(is_free, noise, 0)

    def leap(index: Array, carry: tuple[Vector, Vector, Vector]) -> tuple[Vector, Vector, Vector]:
        """A kick and a drift. The kicks at both ends are halved, and the last has no drift."""
        x, momentum, path = carry
        slopes = basis.slopes(gradient(model, State(x.reshape(shape), state.labels)))
        kick = jnp.where((index == 0) | (index == num_steps), size / 2, size)
        momentum += jnp.where(is_free, kick * basis.scales * slopes, 0)
        moved = x + jnp.where(index == num_steps, 0, size) * basis.scales * momentum
        bounces = pins.sides * (moved - pins.at) < 0
        moved = jnp.where(bounces, 2 * pins.at - moved, moved)
        step, momentum = moved - x, jnp.where(bounces, -momentum, momentum)
        return basis.follow(moved, step), momentum, path + step / basis.scales

    end, last, path = lax.fori_loop(0, num_steps + 1, leap, (start, first, jnp.zeros_like(start)))
    lost = jnp.sum(first**2 - last**2) / 2
    return State(end.reshape(shape), state.labels), lost, jnp.sum(path * last) < 0
