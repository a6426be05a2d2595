"""A walk whose functions take turns to switch.

A random menu often undoes its last jump, and leaves other functions untried for long.
Going round in order shortens the memory of the labels. Each turn is an exact move.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.geometry.banded import BandedLayout
from stratjax.kernels.level_set import JUMP_ACCEPTANCE, SAME_SHARE, LevelSetWalk
from stratjax.kernels.state import Beat, Cause, Move
from stratjax.kernels.tally import Tally
from stratjax.kernels.window import Window
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.model.strata import switchable

# A jump that fails waits a whole round, so one that moves every variable steps less far aside.
_SIDESTEP = 0.65


class TurnWalk(LevelSetWalk):
    """A `LevelSetWalk` that offers each function's jump once in `turns` steps of a run.

    Functions share a turn where there are more of them than turns. A turn with no jump on
    offer makes a Same move, and the last always does. `step` has no count of steps, and
    draws from the whole menu.
    """

    turns: Any

    def __init__(self, model: Model, *, turns: Any = 2.0, **rest: Any):
        super().__init__(model, **rest)
        self.turns = turns

    def advance(self, key: Array, state: State, beat: Beat, tally: Tally) -> tuple[State, Tally]:
        can_switch = switchable(self.model.strata, state.labels.size)
        count = jnp.round(self.turns).astype(beat.own.dtype)
        ranks = np.cumsum(can_switch, dtype=beat.own.dtype)
        is_due = ranks % (count - 1) == beat.own % count
        space = self.space(state)
        state, info = self.transition(key, space, space.start, state.labels, is_due)
        return state, tally.add(self.model.strata, info)

    def surplus_of_jumps(self, window: Window) -> Any:
        """With no odds, a sticky function's Gains are rare at any reach, so they say nothing."""
        return window.surplus([Move.LOSE], [Cause.ACCEPTED], JUMP_ACCEPTANCE)

    def adapted(self, window: Window) -> Self:
        xp, enough = window.xp, switchable(self.model.strata, window.jumps.size).sum() + 1
        # A turn of its own for each function is worth more Same moves.
        share = SAME_SHARE + xp.where(self.turns < enough, 1 / self.turns, 0)
        turns = xp.clip(self.turns / self.excess_of_same(window, share), 2, 2 * enough)
        # These jumps were weighed without their odds, which only `step` needs.
        balance = window.balance - window.jumps * xp.log(self.gain_odds)
        tuned = super().adapted(window._replace(balance=balance))
        is_focused = isinstance(self.layout, BandedLayout)
        return tuned.replace(
            sigma_jump=tuned.sigma_jump * (1 if is_focused else _SIDESTEP),
            same_rate=xp.maximum(turns * SAME_SHARE, 0.5),
            turns=turns,
        )
