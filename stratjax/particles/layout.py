"""The layout for many spheres, whose moves are local and need no matrix of the whole model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_static
from jaxtyping import PyTree

from stratjax.geometry.layout import CPU_BLOCK, Layout, equal_blocks
from stratjax.geometry.metric import Metric
from stratjax.geometry.pace import Pace
from stratjax.geometry.rows import Rows
from stratjax.geometry.traits import Traits
from stratjax.model.arguments import is_traced
from stratjax.model.model import Model
from stratjax.model.parameters import prepare
from stratjax.particles.energies import log_one_body
from stratjax.particles.functions import Topology, topology_of
from stratjax.particles.interaction import Coupling, Interaction
from stratjax.particles.terms import wall_heights
from stratjax.start.backend import Platform, choose_backend

_SPHERES_IN_A_BLOCK = 4096
# Above `_LARGE` spheres, one chain fills the processor and averages over many, so few are needed.
_LARGE, _CHAINS_IF_LARGE = 64, 8
# A step of bodies or ligands makes dozens of jumps, so fewer chains give enough effective samples.
_CHAINS_IF_COSTLY = 32


@register_static
@dataclass(frozen=True)
class LocalLayout(Layout):
    num_spheres: int
    list_length: int  # the most equalities; a step lists them even if the state does not
    keeps_lists: bool
    has_costly_steps: bool
    # `build` supplies these, since probing many spheres for them is costly.
    free_axes: tuple[bool, ...] = ()

    batching_priority: ClassVar[int] = 0  # local moves also run under a general kernel's batching
    sums_parts: ClassVar[bool] = True
    needs_fine_floats: ClassVar[bool] = False  # a local move evaluates only the terms that change

    @property
    def num_labels(self) -> int:
        return self.list_length if self.keeps_lists else self.rows.num_functions

    def with_labels(self, count: int) -> Self:
        if count >= self.rows.num_functions:
            return replace(self, keeps_lists=False)
        return replace(self, list_length=count, keeps_lists=True)

    def working_bytes(self, itemsize: int) -> int:
        """The bytes that one chain needs, for copies of its labels and its lists of neighbours."""
        return 16 * self.num_labels + 2000 * itemsize * self.traits.num_variables

    @property
    def pace(self) -> Pace:
        """A run's default lengths, which do not grow with the count: a sweep moves every sphere."""
        pace = Pace(300, shortest_warmup=100, shortest_window=1, blocks_in_a_call=1, is_sweep=True)
        if self.num_spheres > _LARGE:
            return pace._replace(default_chains=_CHAINS_IF_LARGE)
        return pace._replace(default_chains=_CHAINS_IF_COSTLY) if self.has_costly_steps else pace

    def origin_of_periods(self, first_step: int) -> int:
        """Step 0, since a call of a few sweeps may end before a rare move is due."""
        return 0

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
        """Map with plain `vmap`, since a sweep is vectorised over spheres already."""
        return jax.vmap(lambda one: function(self, one))(chains)

    def run_alone(self, function: Callable[[Self, PyTree], PyTree], one: PyTree) -> PyTree:
        return function(self, one)


def local_layout(model: Model, point: Array, platform: Platform) -> LocalLayout:
    topology = topology_of(model, point.shape)
    if topology is None or "equalities" in topology.roles:
        raise ValueError("Local moves need spheres from `particles.build`. Pass the Model itself.")
    count, two = model.strata.num_functions or 0, _two_centres(point, topology.shape[1])
    if platform.name is not None:
        model = prepare(_users_functions(topology, model), two)
    traits = Traits(choose_backend(model, two, platform), len(point) * topology.shape[1])
    # An entry of a list takes as many bytes as four labels.
    lists = topology.most_equalities, 4 * topology.most_equalities < count
    is_costly = bool(topology.bodies) or topology.has_valence
    return LocalLayout(
        Rows((), count), traits, 0, len(point), *lists, is_costly, topology.free_axes
    )


def _two_centres(point: Array, dimension: int) -> Array:
    return (point if is_traced(point) else jax.device_get(point))[np.array([0, -1]), :dimension]


def _users_functions(topology: Topology, model: Model) -> Model:
    """A model of two spheres with the user's walls, fields and potentials, for checking those."""
    fields = tuple(factor for _, factor, _ in topology.blocks(model, "field"))
    interaction, density = topology.interaction(model), None
    if interaction is not None and (fields or not interaction.is_bare_contact):
        density = eqx.Partial(_local_weight, interaction, fields, topology.shape[0])
    return Model(eqx.Partial(wall_heights, topology.heights(model)), density)


def _local_weight(
    interaction: Interaction, fields: PyTree, count: int, x: Array, labels: Array
) -> Array:
    spheres, squares = jnp.array([0, count - 1], jnp.int32), jnp.sum((x - x[::-1]) ** 2, axis=1)
    pair = Coupling(spheres, spheres[::-1], jnp.full_like(squares, 1e-3), jnp.ones_like(squares))
    loose = interaction.log_loose(pair, squares, jnp.asarray(-jnp.inf))
    return (loose + log_one_body(fields, x, spheres)).sum()
