"""What the tuned trajectories share: their length, and how often they are flown.

A trajectory should cross the whole target, which can take hundreds of leapfrog steps.
A run takes one every `period` steps and short ones in between, so that a step of any
kernel costs about the same, and `thin` and `num_warmup` keep their meaning.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from stratjax.geometry.space import Space
from stratjax.kernels.hamiltonian import Hamiltonian
from stratjax.kernels.state import Beat, Info
from stratjax.kernels.tally import Flights, Tally
from stratjax.kernels.window import Window
from stratjax.model.model import Model
from stratjax.model.state import State

ACCEPTANCE = 0.75
MOST_STEPS = 512
# In the widest direction's standard deviations: a quarter of a Gaussian's orbit.
_DURATION = 1.5
# A trajectory that costs fewer steps of a walk than this is flown at every step.
_CHEAP = 16


class Trajectory(Hamiltonian):
    """Hamiltonian moves that reflect off inequalities, with a length that can be tuned."""

    num_steps: Any
    period: Any
    most_steps: int = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        step_size: Any = 0.2,
        num_steps: Any = 1,
        most_steps: int = MOST_STEPS,
        newton_iterations: int = 2,
    ):
        super().__init__(model, step_size=step_size, newton_iterations=newton_iterations)
        self.num_steps, self.period, self.most_steps = num_steps, 1, most_steps

    def fly(
        self, key: Array, space: Space, labels: Array, is_full: Array | bool
    ) -> tuple[State, Info, Flights]:
        """One trajectory: of full length, or else of about one step's work."""
        raise NotImplementedError

    def retimed(self, window: Window, duration: Array) -> Self:
        """A better step size, and the steps that last for `duration`."""
        raise NotImplementedError

    @property
    def work(self) -> Array:
        """A full trajectory's cost, in steps of a walk."""
        raise NotImplementedError

    @property
    def sigma(self) -> Array:
        """`step_size`, under the name that the walks give it."""
        return self.step_size

    def transition(
        self, key: Array, space: Space, point: Array, labels: Array
    ) -> tuple[State, Info]:
        return self.fly(key, space, labels, True)[:2]

    def advance(self, key: Array, state: State, beat: Beat, tally: Tally) -> tuple[State, Tally]:
        is_full = is_due(beat, self.period)
        assert self.layout is not None
        if self.layout.traits.backend.is_cpu:
            return self.fly_and_count(key, state, tally, is_full)
        # Two loops with static bounds.
        return lax.cond(
            is_full,
            lambda: self.fly_and_count(key, state, tally, True),
            lambda: self.fly_and_count(key, state, tally, False),
        )

    def fly_and_count(
        self, key: Array, state: State, tally: Tally, is_full: Array | bool
    ) -> tuple[State, Tally]:
        state, info, flight = self.fly(key, self.space(state), state.labels, is_full)
        flights = jax.tree.map(
            lambda total, one: total + jnp.where(is_full, one, 0).astype(total.dtype),
            tally.flights,
            flight,
        )
        return state, tally.add(self.model.strata, info)._replace(flights=flights)

    def adapted(self, window: Window) -> Self:
        xp, before = window.xp, self.step_size * self.num_steps
        wanted = xp.clip(_DURATION * window.extent / before, 1 / 4, 4)
        kernel = self.retimed(window, before * wanted**window.boldness)
        kernel = kernel.replace(period=xp.where(kernel.work > _CHEAP, kernel.work // 4, 1))
        has_flown = window.flights.flown > 0
        return jax.tree.map(
            lambda new, old: new if new is old else xp.where(has_flown, new, old), kernel, self
        )

    def with_static_counts(self) -> Self:
        return self.replace(num_steps=int(self.num_steps))

    def steps_for(self, window: Window, duration: Array, step_size: Array) -> Array:
        # Doubling at most, and less while the step still grows: a wrong one wastes them all.
        xp = window.xp
        growth = xp.clip(2 * self.step_size / step_size, 1, 2)
        most = xp.minimum(xp.ceil(growth * self.num_steps), self.most_steps)
        return xp.clip(self.round_count(xp, duration / step_size), 1, most)

    def round_count(self, xp: Any, count: Array) -> Array:
        """Up to a whole number. A GPU compiles each anew, so there it is a power of two."""
        assert self.layout is not None
        count = xp.maximum(count, 1)
        return xp.ceil(count) if self.layout.traits.backend.is_cpu else 2 ** xp.ceil(xp.log2(count))


def is_due(beat: Beat, period: Any) -> Array:
    return beat.shared % jnp.asarray(period).astype(beat.shared.dtype) == 0


def loop_bound(is_full: Array | bool, full: Any, short: int) -> Any:
    """A Python integer if both choices are known, so that the loop is static."""
    if isinstance(is_full, bool) and isinstance(full, int):
        return full if is_full else short
    return jnp.where(is_full, full, short).astype(jnp.int32)
