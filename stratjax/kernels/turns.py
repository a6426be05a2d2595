"""A walk whose functions take turns to switch.

A random choice of jump often undoes the last one, and leaves other functions untried for long.
Going round in order shortens the autocorrelation time of the labels. Each turn is an exact move.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.kernels.info import Info, StepCount
from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.storage import register
from stratjax.model.arguments import Scalar
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.model.strata import switchable


@register("TurnWalk")
class TurnWalk(LevelSetWalk):
    """A `LevelSetWalk` that offers each function's jump once in `turns` steps of a run.

    Functions share a turn where there are more of them than turns. A turn with no jump on
    offer makes a Same move, and the last always does. `step` has no count of steps, and
    offers every jump.
    """

    turns: Scalar

    def __init__(self, model: Model, *, turns: Scalar = 2.0, **rest: PyTree):
        super().__init__(model, **rest)
        self.turns = turns

    def move_at(self, key: Array, state: State, count: StepCount | None) -> tuple[State, Info]:
        if count is None:
            return self.move(key, state)
        can_switch = switchable(self.model.strata, state.labels.size)
        turns = jnp.round(self.turns).astype(count.own.dtype)
        ranks = np.cumsum(can_switch, dtype=count.own.dtype)
        is_due = ranks % (turns - 1) == count.own % turns
        space = self.space(state)
        return self.transition(key, space, space.start, state.labels, is_due)
