"""Jumps between strata, with a trajectory within the stratum every so often."""

from typing import Any, Self

import jax
from jax import Array, lax

from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.reflecting import Reflecting
from stratjax.kernels.state import Beat, Cause, Info, Move
from stratjax.kernels.tally import Tally
from stratjax.kernels.trajectory import Trajectory, is_due
from stratjax.kernels.window import Window
from stratjax.model.model import Model
from stratjax.model.state import State


class MixedWalk(LevelSetWalk):
    """A `LevelSetWalk` that flies a trajectory before every `period`-th step of a run.

    `step` has no count of steps, so it flies one each time, and reports on the walk.
    """

    trajectory: Trajectory  # without the model and the metric, which are held here
    period: Any

    def __init__(
        self, model: Model, trajectory: Trajectory | None = None, *, period: Any = 4, **rest: Any
    ):
        super().__init__(model, **rest)
        self.trajectory = (trajectory or Reflecting(model)).replace(model=None)
        self.period = period

    @property
    def _flier(self) -> Trajectory:
        return self.trajectory.replace(model=self.model, layout=self.layout, metric=self.metric)

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        return super().move(key, self._flier.move(jax.random.fold_in(key, 1), state)[0])

    def advance(self, key: Array, state: State, beat: Beat, tally: Tally) -> tuple[State, Tally]:
        def fly(carry: tuple[State, Tally]) -> tuple[State, Tally]:
            return self._flier.fly_and_count(jax.random.fold_in(key, 1), *carry, True)

        state, tally = lax.cond(is_due(beat, self.period), fly, lambda kept: kept, (state, tally))
        state, info = super().move(key, state)
        return state, tally.add(self.model.strata, info)

    def adapted(self, window: Window) -> Self:
        xp, flier = window.xp, self._flier.adapted(window)
        # An effective sample needs new labels and a new shape. It costs about
        # (renewal + period) (1 + work / period) steps, which is least at their geometric mean.
        walked = window.counts[: Move.HAMILTONIAN.value]
        jumped = walked[Move.GAIN.value :, Cause.ACCEPTED.value].sum()
        renewal = 2 * window.unsettled * (walked.sum() + 1) / (jumped + 1)
        period = xp.clip(xp.sqrt(renewal * flier.work), flier.work / 4, 4 * flier.work)
        trajectory = flier.replace(
            model=None, layout=None, metric=None, period=self.trajectory.period
        )
        return super().adapted(window).replace(trajectory=trajectory, period=xp.ceil(period))

    def with_static_counts(self) -> Self:
        return self.replace(trajectory=self.trajectory.with_static_counts())
