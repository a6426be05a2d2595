"""The layout for many spheres, whose moves are local and need no matrix of the whole model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_static
from jaxtyping import PyTree

from stratjax.geometry.layout import CPU_BLOCK, Layout, equal_blocks
from stratjax.geometry.metric import Metric
from stratjax.geometry.rows import Rows
from stratjax.geometry.traits import Traits
from stratjax.model.arguments import is_traced
from stratjax.model.model import Model
from stratjax.model.parameters import prepare
from stratjax.particles.contacts import wall_heights
from stratjax.particles.functions import Blueprint, blueprint_of
from stratjax.particles.interaction import Well
from stratjax.start.backend import Platform, choose_backend

_SPHERES_IN_A_BLOCK = 4096
# A system of more spheres fills the processor, and averages over them, by itself.
_LARGE, _CHAINS_IF_LARGE = 64, 8


@register_static
@dataclass(frozen=True)
class LocalLayout(Layout):
    num_spheres: int
    list_length: int  # of the equalities, which a step lists even if the state does not
    keeps_lists: bool
    free_axes: tuple[bool, ...] = ()  # so many spheres would cost too much to probe

    sweeps: ClassVar[bool] = True

    @property
    def num_labels(self) -> int:
        return self.list_length if self.keeps_lists else self.rows.num_functions

    def with_labels(self, count: int) -> Self:
        if count >= self.rows.num_functions:
            return replace(self, keeps_lists=False)
        return replace(self, list_length=count, keeps_lists=True)

    def working_bytes(self, itemsize: int) -> int:
        """Copies of the labels, and each sphere's neighbours."""
        return 16 * self.num_labels + 2000 * itemsize * self.traits.num_variables

    @property
    def default_chains(self) -> int:
        return _CHAINS_IF_LARGE if self.num_spheres > _LARGE else super().default_chains

    @property
    def shortest_warmup(self) -> int:
        return 100

    @property
    def default_warmup(self) -> int:
        """A sweep moves every sphere, so their number does not matter."""
        return 300

    def runs_alone(self, num_chains: int, metric: Metric | None = None) -> bool:
        return False

    def lane_width(self, num_chains: int) -> int:
        return num_chains

    def block_size(self, num_chains: int) -> int:
        most = _SPHERES_IN_A_BLOCK // self.num_spheres
        return equal_blocks(num_chains, min(max(most, 1), 2 * CPU_BLOCK))

    def map_chains(
        self, function: Callable[[Self, PyTree], PyTree], chains: PyTree, metric: Metric | None
    ) -> PyTree:
        """A sweep is vectorised over spheres already."""
        return jax.vmap(lambda one: function(self, one))(chains)

    def run_alone(self, function: Callable[[Self, PyTree], PyTree], one: PyTree) -> PyTree:
        return function(self, one)


def local_layout(model: Model, point: Array, platform: Platform) -> LocalLayout:
    blueprint = blueprint_of(model, point.shape)
    if blueprint is None or blueprint.obstacle is not None:
        raise ValueError("Local moves need spheres from `particles.build`. Pass the Model itself.")
    count, two = (
        model.strata.num_functions or 0,
        jax.ShapeDtypeStruct((2, point.shape[1]), point.dtype),
    )
    if platform.name is not None:
        model = prepare(_users_functions(blueprint, model), two)  # type: ignore[arg-type]
    traits = Traits(choose_backend(model, _two_points(point), platform), point.size)
    # An entry of a list takes as many bytes as four labels.
    lists = blueprint.most_equalities, 4 * blueprint.most_equalities < count
    return LocalLayout(Rows((), count), traits, 0, len(point), *lists, blueprint.free_axes)


def _two_points(point: Array) -> Array:
    return (
        jnp.resize(point, (2, point.shape[1]))
        if is_traced(point)
        else jax.device_get(point)[[0, -1]]
    )


def _users_functions(blueprint: Blueprint, model: Model) -> Model:
    """What local moves take from the user, for two spheres: the walls and the potential."""
    heights, well = blueprint.heights(model), blueprint.interaction(model)
    density = None if well is None or well.well is None else eqx.Partial(_loose_weight, well.well)
    return Model(eqx.Partial(wall_heights, heights), density)


def _loose_weight(well: Well, x: Array, labels: Array) -> Array:
    gaps = jnp.abs(x[0] - x[1])
    return well.log_weights(gaps, jnp.ones_like(gaps))[1].sum()
