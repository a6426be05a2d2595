"""The kernel for a cluster whose bonds have a finite range."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from stratjax.kernels.info import Info
from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.storage import register
from stratjax.model.model import Model, log_weight, recentred
from stratjax.model.state import State
from stratjax.model.strata import wells
from stratjax.particles.functions import built_topology, gaps_of, terms_of
from stratjax.particles.moves.slots import Stage, evaluated, gain_odds, relabel, slot_step


class _Whole(Stage):
    model: Model

    @property
    def reads_labels(self) -> bool:
        return built_topology(self.model).is_replaced

    def values(self, x: Array) -> Array:
        return gaps_of(self.model, x)

    def log_parts(self, x: Array, values: Array) -> tuple[Array, Array]:
        ((_, weights, functions),) = built_topology(self.model).blocks(self.model, "pairs")
        parts = weights.interaction.log_parts(
            weights.pairs, values[functions.start : functions.stop]
        )
        bonded, loose = (jnp.pad(a, (functions.start, len(values) - functions.stop)) for a in parts)
        return bonded, loose

    def select(self, functions: Array) -> Callable[[Array], Array]:
        return lambda x: jnp.take(self.values(x), functions, mode="clip")

    def log_weight(self, x: Array, values: Array, labels: Array) -> Array:
        return log_weight(self.model, x, labels)


@register("WellWalk")
class WellWalk(LevelSetWalk):
    """A `LevelSetWalk` in which each bond's length is a variable too."""

    takes_wells: ClassVar[bool] = True

    def __init__(self, model: Model, **settings: PyTree):
        super().__init__(model, **settings)

    def is_basic_walk(self) -> bool:
        return False

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        model, (x, labels) = self.model, state
        terms = terms_of(model, x.shape)
        assert terms is not None
        diameter = terms.diameter.astype(x.dtype)
        stage = _Whole(
            gain_odds(self, terms.kappa, diameter),
            jnp.asarray(model.strata.choices(labels.size)[1]),
            jnp.asarray(wells(model.strata)),
            terms.well,
            diameter,
            jnp.asarray(x.size, jnp.int32),
            model,
        )
        # A rigid cluster leaves a few slots spare for redundant bonds, and a large one gets more.
        num_slots = min(labels.size + 1, x.size + len(x) // 8 + 1)
        current = relabel(stage, jax.random.fold_in(key, 1), evaluated(stage, x, labels))
        current, info = slot_step(self, stage, num_slots, self.geometry.backend, key, current)
        return State(recentred(model, current.position), current.labels), info
