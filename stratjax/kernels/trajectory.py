"""What the tuned trajectories share: their length, and how often they come.

A trajectory should cross the whole target, which can take hundreds of leapfrog steps.
A run takes one every `period` steps and short ones in between, so that a step of any
kernel costs about the same, and `thin` and `num_warmup` keep their meaning.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from stratjax.geometry.space import Space
from stratjax.kernels.hamiltonian import Hamiltonian
from stratjax.kernels.info import Info, StepCount
from stratjax.kernels.tally import Tally
from stratjax.model.arguments import Scalar
from stratjax.model.model import Model
from stratjax.model.state import State

MOST_STEPS = 512


class TrajectoryStatistics(NamedTuple):
    """Sums over the trajectories of full length."""

    started: Array
    finished: Array  # those that reached the Metropolis test
    accepted: Array
    turns: Array  # reflections, or reversals, as the kernel counts them
    squared_turns: Array
    stalls: Scalar = 0.0  # leapfrog steps that turned on the spot


class Trajectory(Hamiltonian):
    """Hamiltonian moves that reflect off inequalities, with a length that can be tuned."""

    num_steps: Scalar  # type: ignore[assignment]
    period: Scalar
    most_steps: int = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        step_size: Scalar = 0.2,
        num_steps: Scalar = 1,
        most_steps: int = MOST_STEPS,
        newton_iterations: int = 2,
    ):
        super().__init__(model, step_size=step_size, newton_iterations=newton_iterations)
        self.num_steps, self.period, self.most_steps = num_steps, 1, most_steps

    def integrate(
        self, key: Array, space: Space, labels: Array, is_full: Array | bool
    ) -> tuple[State, Info, TrajectoryStatistics]:
        """One trajectory: of full length, or else of about one step's work."""
        raise NotImplementedError

    @property
    def work(self) -> Scalar:
        """A full trajectory's cost, in steps of a walk."""
        raise NotImplementedError

    @property
    def sigma(self) -> Scalar:
        """`step_size`, under the name that the walks give it."""
        return self.step_size

    def transition(
        self, key: Array, space: Space, point: Array, labels: Array
    ) -> tuple[State, Info]:
        return self.integrate(key, space, labels, True)[:2]

    def empty_tally(self, state: State) -> Tally:
        zeros = jnp.zeros(len(TrajectoryStatistics._fields), state.position.dtype)
        return Tally.empty(self.model.strata, TrajectoryStatistics(*zeros))

    def advance(
        self, key: Array, state: State, count: StepCount | None, tally: Tally
    ) -> tuple[State, Tally]:
        def go(is_full: Array | bool) -> tuple[State, Tally]:
            new, info, found = self.integrate(key, self.space(state), state.labels, is_full)
            found = jax.tree.map(lambda one: jnp.where(is_full, one, jnp.zeros_like(one)), found)
            return new, tally.add(self.model.strata, info, found)

        if count is None:
            return go(True)
        if self.geometry.backend.is_cpu:
            return go(count.is_due(self.period))
        if isinstance(self.period, int) and self.period == 1:
            return go(True)
        # A GPU needs static loop bounds, so the full and the short trajectory are two branches.
        return lax.cond(count.is_due(self.period), lambda: go(True), lambda: go(False))

    def longest_period(self) -> int:
        return int(self.period)

    def with_static_counts(self) -> Self:
        period = self.period if not self.layout or self.layout.backend.is_cpu else int(self.period)
        return self.replace(num_steps=int(self.num_steps), period=period)


def loop_bound(is_full: Array | bool, full: Scalar, short: int) -> Array | int:
    """The count `full` or `short`: a Python integer where possible, so that the loop is static."""
    if isinstance(is_full, bool) and isinstance(full, int):
        return full if is_full else short
    return jnp.where(is_full, full, short).astype(jnp.int32)
