"""What the kernels for many spheres share."""

from typing import ClassVar, Self

from jax import Array

from stratjax.kernels.base import info_of_change
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.info import Info, StepCount
from stratjax.kernels.tally import Tally
from stratjax.model.label_lists import in_form_of, listed
from stratjax.model.model import recentred
from stratjax.model.state import State
from stratjax.particles.contacts import Contacts
from stratjax.particles.functions import blueprint_of
from stratjax.particles.layout import local_layout
from stratjax.start.backend import Platform


class LocalKernel(BuiltinKernel):
    """A step moves many spheres, each among its neighbours. A subclass writes `sweep`."""

    takes_wells: ClassVar[bool] = True

    def sweep(
        self, key: Array, contacts: Contacts, x: Array, functions: Array
    ) -> tuple[Array, Array | None, Tally]:
        """The new position, the new list of equalities if that can change, and what it counted."""
        raise NotImplementedError

    def advance(
        self, key: Array, state: State, count: StepCount | None, tally: Tally
    ) -> tuple[State, Tally]:
        model, blueprint = self.model, blueprint_of(self.model, state.position.shape)
        if blueprint is None or blueprint.obstacle is not None:
            raise ValueError(
                "This kernel moves spheres that `particles.build` has made. Pass a Model."
            )
        functions = listed(model.strata, state.labels, blueprint.most_equalities)[0]
        x, changed, found = self.sweep(key, blueprint.contacts(model), state.position, functions)
        labels = (
            state.labels if changed is None else in_form_of(model.strata, state.labels, changed)
        )
        return State(self.settled(x), labels), tally.merge(found)

    def settled(self, x: Array) -> Array:
        return recentred(self.model, x)

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        new = self.advance(key, state, None, self.empty_tally(state))[0]
        return new, info_of_change(state, new)

    def laid_out(self, point: Array, platform: Platform) -> Self:
        return self.replace(layout=local_layout(self.model, point, platform))

    def is_basic_walk(self) -> bool:
        return False
