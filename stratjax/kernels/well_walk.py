"""The kernel for a cluster whose bonds have a finite range."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.slots import Stage, gain_odds, relabel, slot_step, spot_at
from stratjax.kernels.state import Info
from stratjax.model.contacts import contacts_of
from stratjax.model.model import Model, log_weight, values
from stratjax.model.state import State
from stratjax.model.strata import wells


class _Whole(Stage):
    model: Model

    def values(self, x: Array) -> Array:
        return values(self.model, x)

    def select(self, functions: Array) -> Callable[[Array], Array]:
        return lambda x: jnp.take(self.values(x), functions, mode="clip")

    def log_weight(self, x: Array, values: Array, labels: Array) -> Array:
        return log_weight(self.model, x, labels)


class WellWalk(LevelSetWalk):
    """A `LevelSetWalk` in which each bond's length is a variable too."""

    knows_wells: ClassVar[bool] = True

    def __init__(self, model: Model, **settings: Any):
        super().__init__(model, **settings)

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        model, (x, labels) = self.model, state
        contacts = contacts_of(model, x.shape)
        assert contacts is not None and self.layout is not None
        diameter = contacts.diameter.astype(x.dtype)
        stage = _Whole(
            gain_odds(self, contacts.kappa, diameter),
            jnp.asarray(model.strata.choices(labels.size)[1]),
            jnp.asarray(wells(model.strata)),
            contacts.kappa,
            contacts.well,
            diameter,
            jnp.asarray(x.size, jnp.int32),
            model,
        )
        # A rigid cluster leaves a few slots for bonds too many, and a large one has more.
        num_slots = min(labels.size + 1, x.size + len(x) // 8 + 1)
        spot = relabel(stage, jax.random.fold_in(key, 1), spot_at(stage, x, labels))
        spot, info = slot_step(self, stage, num_slots, self.layout.traits.backend, key, spot)
        position = model.recentre(spot.position) if model.recentre else spot.position
        return State(position.astype(x.dtype), spot.labels), info
