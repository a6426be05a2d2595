"""The default kernels for spheres, as lists of moves."""

from collections.abc import Sequence
from typing import ClassVar

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.kernels.base import Kernel, info_of_change
from stratjax.kernels.compose import Composite, Every, Walk, mixed_from_version_2
from stratjax.kernels.info import Info
from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.storage import register
from stratjax.model.arguments import Json
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.particles.functions import blueprint_of
from stratjax.particles.moves import reach
from stratjax.particles.moves.regions import RegionMoves, region_moves
from stratjax.particles.moves.rigid import RigidMoves
from stratjax.particles.moves.sizes import sizes_of
from stratjax.particles.moves.slides import Slides, slides
from stratjax.particles.moves.well_walk import WellWalk

# Pivots then take about a tenth of the time.
_PIVOTS, _PIVOT_PERIOD = 2, 8
# In diameters. A larger ball about an anchor allows longer moves, but lists more neighbours.
_SLIDE_RADIUS, _SHIFT_RADIUS, _NARROW = 0.6, 0.25, 0.05
_SWEEPS = 4


def for_many_spheres(model: Model) -> Kernel:
    sizes, blueprint = sizes_of(model), blueprint_of(model)
    assert blueprint is not None
    has_wells = getattr(blueprint.interaction(model), "well", None) is not None
    needs_regions = reach.has_fixed_cores(model, blueprint)
    moves = list[Slides]()
    if not has_wells or sizes.well_width < _NARROW:
        sliding = slides(model, sizes, _SLIDE_RADIUS, _SWEEPS, sums_labels=False)
        # Among more neighbours a slide does less. Regions cost as much as a hundred sweeps.
        usual = np.clip(sliding.capacity // 12, 3 if has_wells else 2, _SWEEPS)
        num_sweeps = 3 * _SWEEPS if needs_regions else usual
        moves.append(sliding.replace(num_sweeps=int(num_sweeps)))
    if has_wells:
        shifting = slides(model, sizes, _SHIFT_RADIUS, 1, sums_labels=True)
        # Long lists of neighbours and of bonds take several sweeps to repay.
        most = np.clip(shifting.capacity // 12, _SWEEPS - 1, 3 * _SWEEPS)
        moves.append(shifting.replace(num_sweeps=int(most)))
    # Among very many neighbours, a rigid move costs much and seldom finds a cluster to move.
    period = max(each.capacity for each in moves) // 32
    regions = [region_moves(model, sizes)] if needs_regions else []
    stride = 0.3 * sizes.diameter
    if "ties" in blueprint.roles:  # chains change their shape mostly by pivots
        return LocalWalk(
            *moves, *regions, RigidMoves(model, stride=stride, num_passes=8, hinge_period=2)
        )
    rigid = RigidMoves(model, stride=stride, num_passes=1, hinge_period=3)
    return LocalWalk(*moves, *regions, Every(period, rigid) if period > 1 else rigid)


def with_regions_if_needed(kernel: Kernel, states: State) -> Kernel | None:
    """They take longer to compile than all other moves, and most fluids can do without."""
    model, blueprint = kernel.model, blueprint_of(kernel.model)
    if not isinstance(kernel, LocalWalk) or any(isinstance(p, RegionMoves) for p in kernel.parts):
        return None
    assert blueprint is not None
    if not reach.misses_cores(model, blueprint, np.asarray(states.labels)):
        return None
    (first, *others), regions = kernel.members(), region_moves(model, sizes_of(model))
    regions = regions.replace(rounds=1, layout=kernel.layout)
    return kernel.with_members([first.replace(num_sweeps=2 * _SWEEPS), regions, *others])


def for_few_wells(model: Model) -> Kernel:
    length = 0.3 * sizes_of(model).diameter
    odds = np.full(model.strata.num_functions or 0, 0.3)
    return WellWalk(model).replace(
        sigma=length, sigma_bdy=length, sigma_jump=0.4 * length, gain_odds=odds
    )


def with_pivots(walk: Walk) -> Kernel:
    """For chains that pass through each other."""
    pivots = RigidMoves(walk.model, stride=walk.sigma, num_passes=_PIVOTS, hinge_period=1)
    moves = Every(_PIVOT_PERIOD, pivots), *walk.replace(metric=None).members()
    return PivotWalk(*moves).replace(layout=walk.layout, metric=walk.metric)


def _rigid(stride: float, num_passes: int, hinge_period: int) -> dict[str, Json]:
    return {
        "type": "RigidMoves",
        "stride": stride,
        "num_passes": num_passes,
        "hinge_period": hinge_period,
    }


def _pivots_from_version_2(stored: dict[str, Json]) -> dict[str, Json]:
    mixed, pivots = mixed_from_version_2(stored), _rigid(stored["sigma"], 2, 1)
    every = {"type": "Every", "parts": [pivots], "period": 8, "is_tuned": False}
    return mixed | {"parts": [every, *mixed["parts"]]}


def _local_from_version_2(stored: dict[str, Json]) -> dict[str, Json]:
    regions = stored | {"type": "RegionMoves", "capacity": stored["near_patch"]}
    return {"type": "LocalWalk", "parts": [regions, _rigid(stored["sigma"], 8, 4)]}


@register("PivotWalk", from_version_2=_pivots_from_version_2)
class PivotWalk(Walk):
    """A `MixedWalk` after pivots."""

    def __init__(self, *moves: Kernel):
        Composite.__init__(self, *moves)


@register("LocalWalk", from_version_2=_local_from_version_2)
class LocalWalk(Walk):
    """A step is a sweep of local moves, and then rigid ones."""

    lead: ClassVar[int] = 0

    def __init__(self, *moves: Kernel):
        Composite.__init__(self, *moves)

    def __getattr__(self, name: str) -> PyTree:
        """A `LevelSetWalk`'s setting that none of its moves has keeps the default value."""
        if not name.startswith("_") and name != "parts":
            for holder in (*self.parts, LevelSetWalk(Model(None))):
                if hasattr(holder, name):
                    return getattr(holder, name)
        return super().__getattr__(name)

    def keys(self, key: Array) -> Sequence[Array]:
        return list(jax.random.split(key, len(self.parts)))

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        new = self.moves(key, state)[0]
        return new, info_of_change(state, new)
