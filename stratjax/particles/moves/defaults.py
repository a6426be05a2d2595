"""The default kernels for spheres, as lists of moves."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, ClassVar

import jax
import numpy as np
from jax import Array

from stratjax.kernels.base import Kernel, info_of_change
from stratjax.kernels.compose import Composite, Every, Walk, mixed_from_version_2
from stratjax.kernels.info import Info
from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.storage import register
from stratjax.model.arguments import Json
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.model.strata import has_wells
from stratjax.particles.functions import Topology, built_topology, topology_of
from stratjax.particles.moves import reach
from stratjax.particles.moves.body_shifts import BodyShifts, bodies_of_size
from stratjax.particles.moves.body_walk import BodyWalk
from stratjax.particles.moves.docking import Docking
from stratjax.particles.moves.insertions import Insertions
from stratjax.particles.moves.local_kernel import LocalKernel
from stratjax.particles.moves.regions import CrowdMoves, RegionMoves, region_moves
from stratjax.particles.moves.relocations import Relocations
from stratjax.particles.moves.rigid import RigidMoves
from stratjax.particles.moves.serial_shifts import SerialShifts
from stratjax.particles.moves.shifts import FreeShifts, Shifts
from stratjax.particles.moves.sizes import Sizes, sizes_of
from stratjax.particles.moves.slides import Slides
from stratjax.particles.moves.surrogate import Surrogate
from stratjax.particles.moves.well_walk import WellWalk
from stratjax.particles.neighbours import FEW_POINTS
from stratjax.particles.patches.kernel import PatchMoves, needs_slides
from stratjax.particles.periodic import ball_volume
from stratjax.particles.terms import Terms

if TYPE_CHECKING:
    from stratjax.analysis.draws import Draws

# Two passes of pivots in every eighth step take about a tenth of the time.
_PIVOTS, _PIVOT_PERIOD = 2, 8
# The radii of the anchors' balls, in diameters. Larger ones allow longer moves but longer lists.
_SLIDE_RADIUS, _SHIFT_RADII = 0.6, (0.25, 0.5)
_NARROW = 0.05  # in diameters: shifts alone would seldom find a narrower well
_SWEEPS = 4
_CROWDED = 128  # in narrow wells, slides run every `_CROWDED // capacity` steps
_BODY_RADIUS = 0.6  # of the ball about an anchor, in units of `Terms.width`
_FEW_SPHERES = 64  # up to this many, each sphere of a body lists all others as neighbours
# Caps on the moves in a step. A move looks at all spheres, so a cap keeps a step's time linear.
_MOST_DOCKINGS, _FEW_DOCKINGS, _MOST_BODY_WALKS = 48, 4, 12
_LONGEST_SHIFT = 1.0  # in diameters, of a move that needs no list
# Relocations in a step: for each sphere if there are few, or else in all.
_RELOCATION_SWEEPS, _FEW_RELOCATIONS = 4, 256
# Insertions and removals in a step for each sphere, without and with wells, counting at most
# `_MOST_TRIED` spheres. Wells get more, to repay the cost of drawing their labels after a step.
_TRIALS, _MOST_TRIED = (8, 16), 512


def can_be_local(topology: Topology) -> bool:
    roles = topology.roles
    return "pairs" in roles and "equalities" not in roles and topology.shape[1] <= 3


def moves_as_bodies(topology: Topology) -> bool:
    """Whether the model gets the moves for bodies. A sphere that is in no body counts as one."""
    is_limited = bool(topology.bodies.fixed) or topology.has_valence
    is_limited &= "ties" not in topology.roles and not topology.has_poses
    return can_be_local(topology) and (bool(topology.bodies.groups) or is_limited)


def for_many_spheres(model: Model, *, is_cpu: bool = True) -> Kernel:
    """The local moves, which bodies, patches and reservoirs get however few the spheres are."""
    topology = built_topology(model)
    # Moves against all spheres come one at a time, which would leave a GPU idle. Those moves also
    # take the labels of wells to be independent, which under a valence they are not.
    needs_no_list = is_cpu and topology.shape[0] <= FEW_POINTS and not topology.has_orientations
    needs_no_list &= not (topology.has_valence and has_wells(model.strata))
    moves: list[Kernel] = []
    if moves_as_bodies(topology):
        moves = _among_bodies(model, topology, needs_no_list)
    elif "pairs" in topology.roles:
        moves = _among_pairs(model, topology, needs_no_list)
        if _has_ligands(topology):
            moves += _docking(model, topology)
    if topology.has_reservoir:
        each = _TRIALS[has_wells(model.strata)]
        moves.append(Insertions(model, each * min(topology.shape[0], _MOST_TRIED)))
    return LocalWalk(*(_corrected(move, topology) for move in moves))


def _has_ligands(topology: Topology) -> bool:
    """Whether a molecule may carry sites of its own type, which must find partners in a box."""
    is_typed = topology.types is not None and topology.is_periodic is not None
    is_limited = bool(topology.bodies) or topology.has_valence
    is_apart = not topology.must_join and not topology.has_orientations and can_be_local(topology)
    return "ties" in topology.roles and is_apart and (is_typed or is_limited)


def _docking(model: Model, topology: Topology, most: int = _MOST_DOCKINGS) -> list[Kernel]:
    terms = topology.terms(model)
    movers = Docking.movers(terms)
    is_needed = terms.interaction.kappa is not None and movers.size
    has_partners = (movers >= 0).sum(axis=1).min(initial=terms.num_spheres) < terms.num_spheres
    count = min(2 * int((movers >= 0).sum()), most)
    return [Docking(model, count)] if is_needed and has_partners else []


def _among_bodies(model: Model, topology: Topology, needs_no_list: bool) -> list[Kernel]:
    terms, sizes, (count, dimension) = topology.terms(model), sizes_of(model), topology.shape
    width, capacity = sizes.width * sizes.diameter, count
    if count > _FEW_SPHERES:
        radius = sizes.pair_reach + 2 * _BODY_RADIUS * sizes.width
        mean = ball_volume(dimension) * radius**dimension * sizes.density or _FEW_SPHERES / 2
        own = max(map(len, topology.bodies.groups), default=1)
        capacity = min(BodyShifts.rounded(mean + 2 * mean**0.5 + own + dimension), count)
    kinds = sorted({1, *map(len, topology.bodies.groups)}, reverse=True)
    moves: list[Kernel] = [
        SerialShifts(model, size, _LONGEST_SHIFT * width, count)
        if needs_no_list
        else BodyShifts(model, size, _BODY_RADIUS * width, capacity)
        for size in kinds
        if len(bodies_of_size(terms, size))
    ]
    if topology.has_orientations and topology.bodies.is_free.any():
        moves.append(PatchMoves(model))
    moves += _docking(model, topology)
    if _needs_projections(model, topology, terms):
        num_movers = len(BodyWalk.movers(terms))
        moves.append(BodyWalk(model, min(4 * num_movers, _MOST_BODY_WALKS)))
    is_in_chain = (terms.tie_table[0] >= 0).sum(axis=1) >= 2
    if (is_in_chain & topology.bodies.is_free).any() and reach.has_fixed_cages(model, topology):
        moves.append(region_moves(model, sizes))
    if terms.interaction.kappa is not None or "ties" in topology.roles:  # there are clusters
        moves.append(RigidMoves(model, stride=0.3 * width, num_passes=1, hinge_period=3))
    return moves


def _needs_projections(model: Model, topology: Topology, terms: Terms) -> bool:
    """Whether some equality can hold a body, other than a flat wall that tethers single spheres."""
    walls = terms.walls
    is_sticky = any(factor for _, factor, _ in topology.blocks(model, "walls"))
    is_slanted = (walls.can_hold & (walls.axes.sum(axis=1) > 1)).any()
    is_held = is_sticky or is_slanted or walls.is_tethered[:, ~terms.bodies.is_alone].any()
    return bool(is_held) or "ties" in topology.roles or reach.has_sticky_contacts(model, topology)


def _among_pairs(model: Model, topology: Topology, needs_no_list: bool) -> list[Kernel]:
    sizes = sizes_of(model)
    terms, (count, dimension), stride = topology.terms(model), topology.shape, 0.3 * sizes.diameter
    moves, period = _single_moves(model, sizes, terms, needs_no_list)
    needs_relocations = terms.fields or (needs_no_list and terms.interaction.kappa is not None)
    if topology.has_orientations:
        moves, period, stride = [PatchMoves(model), *moves * needs_slides(terms)], 1, stride / 2
    elif needs_relocations and _can_relocate(terms):
        # Relocations make most bonds and even out the density, so the others can run less often.
        sweeps = moves[0].replace(num_sweeps=max(moves[0].num_sweeps // 2, 2))  # type: ignore[attr-defined]
        num_moves = _RELOCATION_SWEEPS * count if needs_no_list else min(count, _FEW_RELOCATIONS)
        moves, period = [sweeps, *moves[1:], Relocations(model, num_moves)], max(2 * period, 2)
    if reach.has_fixed_cages(model, topology):
        # Region moves cost as much as a hundred sweeps, so extra sweeps are almost free.
        moves = [moves[0].replace(num_sweeps=3 * _SWEEPS), *moves[1:], region_moves(model, sizes)]
    elif reach.has_sticky_contacts(model, topology) and dimension > 1 and not terms.patches:
        regions = region_moves(model, sizes, CrowdMoves).replace(rounds=1)
        as_needed = reach.AsNeeded(regions, sizes)
        # A wall's contacts make cages of clusters that are too small to wake these moves.
        has_sticky_wall = any(factor for _, factor, _ in topology.blocks(model, "walls"))
        moves.append(as_needed.replace(is_awake=True) if has_sticky_wall else as_needed)
    if "ties" in topology.roles:  # chains change their shape mostly by pivots
        moves.append(RigidMoves(model, stride=stride, num_passes=8, hinge_period=2))
    elif terms.reservoir is None:  # with one, insertions and removals do this work
        hinge_period = 2 if topology.has_orientations else 3
        rigid = RigidMoves(model, stride=stride, num_passes=1, hinge_period=hinge_period)
        moves.append(Every(period, rigid) if period > 1 else rigid)
    return moves


def _can_relocate(terms: Terms) -> bool:
    has_untied = bool(terms.is_untied.any())
    return terms.box is not None and terms.wraps_each and not terms.reservoir and has_untied


def _corrected(move: Kernel, topology: Topology) -> Kernel:
    """The move, inside a `Surrogate` if the model has terms that the move does not weigh."""
    if isinstance(move, LocalKernel):
        return Surrogate(move) if move.needs_verdict(topology) else move
    assert isinstance(move, Composite)
    return move.with_members([_corrected(each, topology) for each in move.members()])


def _single_moves(
    model: Model, sizes: Sizes, terms: Terms, needs_no_list: bool
) -> tuple[list[Kernel], int]:
    """The moves of single spheres, and the steps from one rigid move to the next.

    Among many neighbours a rigid move costs much and mostly fails, so it comes less often.
    """
    sliding = Slides(model, sizes, _SLIDE_RADIUS, _SWEEPS)
    if terms.well is None:
        # Among more neighbours a slide is shorter, so more sweeps gain less.
        num_sweeps = int(np.clip(sliding.capacity // 12, 2, _SWEEPS))
        return [sliding.replace(num_sweeps=num_sweeps)], sliding.capacity // 32
    kind: type[Slides] = Shifts if terms.can_hold else FreeShifts
    # Listing neighbours and bonds at each step is costly, and takes several sweeps to repay.
    radius = float(np.clip(sizes.pair_reach / 6, *_SHIFT_RADII))
    listing = kind(model, sizes, radius, 1)
    shifting: Kernel = listing
    if needs_no_list and not terms.can_hold:
        shifting = SerialShifts(model, 1, _LONGEST_SHIFT * sizes.diameter, terms.num_spheres)
    elif terms.valence is not None and not terms.can_hold:
        shifting = BodyShifts(model, 1, listing.radius, listing.capacity)
    shifting = shifting.replace(num_sweeps=int(np.clip(listing.capacity // 8, 6, 6 * _SWEEPS)))
    if not sizes.well_width < _NARROW:
        return [shifting], listing.capacity // 16
    moves: list[Kernel] = [sliding.replace(num_sweeps=6), Every(2, shifting)]
    if isinstance(shifting, SerialShifts) and _can_relocate(terms):
        # In a dilute fluid, relocations make most of the bonds that slides would.
        moves = [shifting, Every(max(_CROWDED // sliding.capacity, 1), sliding)]
    return moves, max(sliding.capacity // 32, 2)


def for_few_spheres(model: Model, shape: tuple[int, ...]) -> Kernel | None:
    """The kernel for a small system with wells or ligands, or None if a general one serves."""
    topology = topology_of(model, shape)
    helpers = (
        _docking(model, topology, _FEW_DOCKINGS) if topology and _has_ligands(topology) else []
    )
    if not helpers or topology is None:
        return for_few_wells(model) if has_wells(model.strata) else None
    walk = for_few_wells(model, WellWalk if has_wells(model.strata) else LevelSetWalk)
    helpers.append(RigidMoves(model, stride=walk.sigma, num_passes=1, hinge_period=3))
    return PivotWalk(*(_corrected(move, topology) for move in helpers), walk)


def for_few_wells(model: Model, kind: type[LevelSetWalk] = WellWalk) -> LevelSetWalk:
    length = 0.3 * sizes_of(model).diameter
    odds = np.full(model.strata.num_functions or 0, 0.3)
    return kind(model).replace(
        sigma=length, sigma_bdy=length, sigma_jump=0.4 * length, gain_odds=odds
    )


def with_pivots(walk: Walk) -> Kernel:
    """The walk with pivots added, for chains whose spheres pass through each other."""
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
    """A walk of all spheres, after moves of whole molecules or of their branches."""

    def __init__(self, *moves: Kernel):
        Composite.__init__(self, *moves)


@register("LocalWalk", from_version_2=_local_from_version_2)
class LocalWalk(Walk):
    """A kernel whose step runs each kind of local move in turn."""

    lead: ClassVar[int] = 0

    def __init__(self, *moves: Kernel):
        Composite.__init__(self, *moves)

    def step_sizes(self) -> Array | None:
        """The step sizes of the first move that has any."""
        return next((s for part in self.members() if (s := part.step_sizes()) is not None), None)

    def omissions(self, counts: np.ndarray, run: "Draws") -> Iterator[str]:
        """Warn of clusters out of the moves' reach, which only sticky contacts can lock."""
        has_own_test = any(isinstance(kernel, BodyWalk) for kernel in self.simple_kernels())
        if has_own_test or not (run._metadata.system or {}).get("has_sticky_contacts"):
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
