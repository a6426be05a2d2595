"""The default kernels for spheres, as lists of moves."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, ClassVar

import jax
import numpy as np
from jax import Array

from stratjax.kernels.base import Kernel, info_of_change
from stratjax.kernels.compose import Composite, Every, Walk, mixed_from_version_2
from stratjax.kernels.info import Info
from stratjax.kernels.storage import register
from stratjax.model.arguments import Json
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.model.strata import has_wells
from stratjax.particles.functions import Blueprint, blueprint_of
from stratjax.particles.moves import reach
from stratjax.particles.moves.insertions import Insertions
from stratjax.particles.moves.local_kernel import LocalKernel
from stratjax.particles.moves.regions import CrowdMoves, RegionMoves, region_moves
from stratjax.particles.moves.relocations import Relocations
from stratjax.particles.moves.rigid import RigidMoves
from stratjax.particles.moves.shifts import FreeShifts, Shifts
from stratjax.particles.moves.sizes import Sizes, sizes_of
from stratjax.particles.moves.slides import Slides
from stratjax.particles.moves.surrogate import Surrogate
from stratjax.particles.moves.well_walk import WellWalk
from stratjax.particles.patches.kernel import PatchMoves, needs_slides
from stratjax.particles.terms import Terms

if TYPE_CHECKING:
    from stratjax.analysis.draws import Draws

# Pivots then take about a tenth of the time.
_PIVOTS, _PIVOT_PERIOD = 2, 8
# In diameters. A larger ball about an anchor allows longer moves, but lists more neighbours.
_SLIDE_RADIUS, _SHIFT_RADII = 0.6, (0.25, 0.5)
_NARROW = 0.05  # the width of a well that shifts alone would seldom find
_SWEEPS = 4
_RELOCATIONS = 128, 32  # in a step: among bare cores, and where each pair has an energy
# Insertions and removals in a step, for each of up to so many spheres. Wells take more to repay
# the drawing of their labels.
_TRIALS, _MOST_TRIED = (8, 16), 512


def for_many_spheres(model: Model) -> Kernel:
    """The local moves, which patchy spheres and those of a reservoir get however few they are."""
    blueprint = blueprint_of(model)
    assert blueprint is not None
    moves: list[Kernel] = _among_pairs(model, blueprint) if "pairs" in blueprint.roles else []
    if blueprint.has_reservoir:
        each = _TRIALS[has_wells(model.strata)]
        moves.append(Insertions(model, each * min(blueprint.shape[0], _MOST_TRIED)))
    return LocalWalk(*(map(_corrected, moves) if blueprint.has_global_terms else moves))


def _among_pairs(model: Model, blueprint: Blueprint) -> list[Kernel]:
    sizes = sizes_of(model)
    terms, dimension, stride = blueprint.terms(model), blueprint.shape[1], 0.3 * sizes.diameter
    moves, period = _single_moves(model, sizes, terms)
    if blueprint.has_orientations:
        moves, period, stride = [PatchMoves(model), *moves * needs_slides(terms)], 1, stride / 2
    elif terms.fields and terms.box is not None and terms.wraps_each and not terms.reservoir:
        # Relocations level the density, so sweeps need only renew the holes that those fill.
        sweeps = moves[0].replace(num_sweeps=max(moves[0].num_sweeps // 2, 2))  # type: ignore[attr-defined]
        count = min(blueprint.shape[0], _RELOCATIONS[not terms.interaction.is_bare_contact])
        moves, period = [sweeps, *moves[1:], Relocations(model, count)], max(2 * period, 2)
    if reach.has_fixed_cores(model, blueprint):
        # Regions cost as much as a hundred sweeps.
        moves = [moves[0].replace(num_sweeps=3 * _SWEEPS), *moves[1:], region_moves(model, sizes)]
    elif reach.has_sticky_contacts(model, blueprint) and dimension > 1 and not terms.patches:
        regions = region_moves(model, sizes, CrowdMoves).replace(rounds=1)
        moves.append(reach.AsNeeded(regions, sizes.stickiness))
    if terms.reservoir is not None:  # insertions and removals do the work of rigid moves
        return moves
    if "ties" in blueprint.roles:  # chains change their shape mostly by pivots
        moves.append(RigidMoves(model, stride=stride, num_passes=8, hinge_period=2))
    else:
        hinge_period = 2 if blueprint.has_orientations else 3
        rigid = RigidMoves(model, stride=stride, num_passes=1, hinge_period=hinge_period)
        moves.append(Every(period, rigid) if period > 1 else rigid)
    return moves


def _corrected(move: Kernel) -> Kernel:
    """The move, with a verdict on each of its passes by the global terms."""
    if isinstance(move, LocalKernel):
        return Surrogate(move)
    assert isinstance(move, Composite)
    return move.with_members([_corrected(each) for each in move.members()])


def _single_moves(model: Model, sizes: Sizes, terms: Terms) -> tuple[list[Kernel], int]:
    """The moves of single spheres, and the steps from one rigid move to the next.

    Among many neighbours a rigid move costs much and mostly fails, so it comes less often.
    """
    sliding = Slides(model, sizes, _SLIDE_RADIUS, _SWEEPS)
    if terms.well is None:
        # Among more neighbours a slide does less.
        num_sweeps = int(np.clip(sliding.capacity // 12, 2, _SWEEPS))
        return [sliding.replace(num_sweeps=num_sweeps)], sliding.capacity // 32
    kind: type[Slides] = Shifts if terms.can_hold else FreeShifts
    # A step's lists, of neighbours and of bonds, take several sweeps to repay.
    radius = float(np.clip(sizes.pair_reach / 6, *_SHIFT_RADII))
    shifting = kind(model, sizes, radius, 1)
    shifting = shifting.replace(num_sweeps=int(np.clip(shifting.capacity // 8, 6, 6 * _SWEEPS)))
    if sizes.well_width < _NARROW:
        return [sliding.replace(num_sweeps=6), Every(2, shifting)], max(sliding.capacity // 32, 2)
    return [shifting], shifting.capacity // 16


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

    def step_sizes(self) -> Array | None:
        """The lead's, or for patchy spheres the shortest move of a cluster."""
        return next((s for part in self.members() if (s := part.step_sizes()) is not None), None)

    def omissions(self, counts: np.ndarray, run: "Draws") -> Iterator[str]:
        """Bonds of finite range lock no sphere, so only sticky contacts leave states out."""
        if not (run._outline.system or {}).get("has_sticky_contacts"):
            return iter(())
        for part in self.parts:
            if isinstance(part, reach.AsNeeded) and not part.is_awake:
                return reach.out_of_reach(run, reach.BEYOND_SLIDES, 2 * part.waking_share)
        has_regions = any(isinstance(kernel, RegionMoves) for kernel in self.simple_kernels())
        return reach.out_of_reach(run, reach.BEYOND_REGIONS if has_regions else reach.BEYOND_SLIDES)

    def keys(self, key: Array) -> Sequence[Array]:
        return list(jax.random.split(key, len(self.parts)))

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        new = self.moves(key, state)[0]
        return new, info_of_change(state, new)
