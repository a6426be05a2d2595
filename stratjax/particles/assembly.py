"""Joins blocks into one model."""

import functools
import itertools
import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from stratjax.model.arguments import as_array, as_position, is_traced, replaced
from stratjax.model.label_lists import LabelList
from stratjax.model.model import Model
from stratjax.model.names import Names, PairNames
from stratjax.model.pair_index import PairIndex
from stratjax.model.state import State
from stratjax.model.strata import Rules, has_wells
from stratjax.model.translations import Translations
from stratjax.particles.bonds import AllJoined, Bonds, Connected, refuse_straight_rings
from stratjax.particles.energies import PairBlock
from stratjax.particles.functions import Constraints, LogDensity, PatchFactor, Topology
from stratjax.particles.held import Fixed, Rigid, Shape, bodies_of, places_of
from stratjax.particles.interaction import Well
from stratjax.particles.pairs import PairPotential, pair_term
from stratjax.particles.patches.block import Patches
from stratjax.particles.periodic import wrap
from stratjax.particles.placement import find_start, is_placed_locally
from stratjax.particles.poses import (
    CENTRES,
    PRESENT,
    OfCentres,
    centres_of,
    with_orientations,
    with_presence,
)
from stratjax.particles.reservoir import Activities, Reservoir, check_open
from stratjax.particles.spheres import Block, Scene, Spheres, Term, held_fixed
from stratjax.particles.structure import SphereStructure, at_start, needs_its_terms
from stratjax.particles.system import System
from stratjax.particles.torus import wrap_molecule
from stratjax.particles.valence import Valence, ValenceFactor
from stratjax.particles.walls import Box, without_doubled_sides
from stratjax.running.memory import check_memory
from stratjax.start.problem import make_start

B = TypeVar("B", bound=Block)

# By dimension, the bonds per sphere that a state has room for, in a narrow and in a wide well.
_BONDS_IN_WELLS = {1: (2, 8), 2: (4, 16), 3: (8, 32)}
# A potential with no repulsive core may bond every pair. Its list holds about this many bonds.
_AFFORDABLE_BONDS = 2**17


def build(spheres: Spheres, *blocks: Block, position: PyTree = None) -> System:
    """The system that `blocks` make of `spheres`, under the `"delta"` measure.

    If the blocks leave the system free to drift, it is recentred. In a periodic box each sphere is
    wrapped into the box.

    Args:
        spheres: The particles.
        *blocks: What acts on them, such as `Bonds`, `StickyPairs` and `Box`.
        position: A start. By default one is found.

    Returns:
        A `System`, whose `model` and `position` go to `sample`.

    Example:
        `build(Spheres(6), Bonds(), StickyPairs(kappa=2.0))`
    """
    if not isinstance(spheres, Spheres) or not all(isinstance(b, Block) for b in blocks):
        raise ValueError("Pass Spheres(...) first, and then blocks such as StickyPairs(2.0).")
    box = _only(blocks, Box, "There are two boxes. Keep one, and add a Wall for each other side.")
    patches = _only(blocks, Patches, "There are two Patches. List all directions in one.")
    reservoir = _only(blocks, Reservoir, "There are two reservoirs. Give one a dict over types.")
    valence = _only(blocks, Valence, "There are two Valence blocks. Give one a dict over types.")
    bonded = [pair for b in blocks if isinstance(b, Bonds) for pair in b.pairs(spheres)]
    is_periodic = box.is_periodic(spheres) if box else np.zeros(spheres.dimension, bool)
    periods = box and box.periods(spheres)
    bodies = bodies_of(spheres, blocks, bonded)
    rigids, is_given = [b for b in blocks if isinstance(b, Rigid)], position is not None
    if bodies.fixed and not is_given:
        # The spheres are first placed as if they were free, so that they too respect the walls.
        others = (b.keeping(bodies.fixed) if isinstance(b, Reservoir) else b for b in blocks)
        position = build(spheres, *(b for b in others if not isinstance(b, Fixed))).position
    scene = Scene(
        spheres,
        bonded,
        bodies,
        periods,
        is_periodic,
        patches is not None,
        bool(reservoir),
        box and box.lengths(spheres),
    )
    must_join = any(isinstance(block, Connected) for block in blocks) and spheres.count > 1
    terms = _terms(scene, blocks)
    if reservoir:
        check_open(scene, terms, has_box=box is not None, must_join=must_join)
    names = _distinct_names(terms)
    strata = Rules.of_runs(run for term in terms for run in term.kinds)
    fixed = {axis for term in terms for axis in term.fixed_axes}
    topology = Topology(
        (spheres.count, spheres.dimension),
        None if spheres.types is None else tuple(map(str, spheres.types)),
        tuple(term.role for term in terms),
        (0, *itertools.accumulate(len(term.names) for term in terms)),
        strata,
        None if box is None else tuple(is_periodic.tolist()),
        tuple(axis not in fixed for axis in range(spheres.dimension)),
        all(term.tethers is None or _is_none(term.tethers) for term in terms),
        scene.has_orientations,
        must_join,
        _most_equalities(spheres, terms, len(names), valence),
        bodies,
        valence is not None,
    )
    if not is_placed_locally(topology):
        check_memory(
            f"The {len(names):,} functions of {spheres.count:,} spheres, taken all at once,",
            200 * len(names),
            "Use fewer spheres, or do without Functions, Connected and more than 3 dimensions.",
        )
    density = LogDensity(
        tuple(term.log_weight for term in terms),
        AllJoined(names, bodies) if topology.must_join else None,
        patches and _patch_factor(patches, rigids, scene, terms, topology),
        valence and _valence_factor(valence, scene, terms, topology),
        tuple(term.takes_dict for term in terms),
        topology,
    )
    structure = SphereStructure(
        held_fixed(density.local_part()) if needs_its_terms(topology) else None
    )
    sizes = held_fixed((spheres.radii, box and box.lengths(spheres)))
    parts = tuple(term.values if len(term.names) else None for term in terms)
    are_all_bonds = all(term.role in ("ties", "pairs") for term in terms if len(term.names))
    recentre = _recentring(scene, terms, topology.free_axes)
    model = Model(
        Constraints(parts, sizes, structure, topology),
        density,
        strata=strata,
        measure="delta",
        names=names,
        recentre=OfCentres(recentre) if recentre and topology.has_poses else recentre,
        max_equalities=_most_bonds(scene) if are_all_bonds and not has_wells(strata) else None,
    )
    if position is None:
        start, labels = find_start(model, spheres)
    else:
        model = at_start(model, position, is_given=is_given)
        position = with_orientations(position) if patches else position
        position = _with_flags(position, topology.reservoir(model))
        start, labels = _checked_start(model, position)
    is_as_wanted = is_traced(labels) or isinstance(labels, LabelList)
    return System(model, start, labels if is_as_wanted else np.asarray(labels), spheres.radii)


def _checked_start(model: Model, position: PyTree) -> State:
    """The projected start, through which derivatives reach the places of `Fixed` spheres."""
    if not is_traced([each.places for each in places_of(model)]):
        return make_start(model, position, None)
    # The projection has no reverse derivative, so the centres' own derivative bypasses it.
    start, labels = make_start(*held_fixed((model, position)), None)
    given = as_position(centres_of(position))
    centres = centres_of(start) + (given - held_fixed(given))
    return State(start | {CENTRES: centres} if isinstance(start, dict) else centres, labels)


def _with_flags(position: PyTree, reservoir: Activities | None) -> PyTree:
    """A user's start, in which all spheres are present unless it says otherwise."""
    if reservoir is None:
        return position
    position = with_presence(position)
    is_present = as_position(position[PRESENT]) > 0.5
    is_known = not is_traced(is_present) and is_present.shape == reservoir.is_permanent.shape
    if is_known and not reservoir.is_possible(is_present):
        raise ValueError(
            'In "present", pass 1 for every sphere that is Fixed, tethered or held by Bonds, and '
            "one value for all spheres of a body."
        )
    return position


def _terms(scene: Scene, blocks: Sequence[Block]) -> list[Term]:
    """A term for each block. The first pair block's term stands for all pair blocks together."""
    terms = [block.term(scene) for block in blocks]
    is_held = any(term.role == "walls" and term.log_weight for term in terms)
    for number, block in enumerate(blocks):
        if isinstance(block, Reservoir):
            terms[number] = block.term_beside(scene, blocks, terms)
            is_held |= bool(scene.bodies) or terms[number].log_weight.is_permanent.any()  # type: ignore[union-attr]
    if scene.has_reservoir and is_held and not any(isinstance(b, PairBlock) for b in blocks):
        # The moves that serve sticky walls, bodies and bonds need pairs, so an ideal gas gets a
        # null potential. The cutoff of that potential sets the length of the moves.
        periods = (
            np.inf if scene.periods is None else jnp.where(scene.is_periodic, scene.periods, np.inf)
        )
        radius = jnp.where(scene.spheres.radii.max() > 0, scene.spheres.radii.max(), 0.5)
        cutoff = held_fixed(jnp.minimum(8 * radius, jnp.min(periods) / 2))
        return _terms(scene, [*blocks, PairPotential(jnp.zeros_like, cutoff)])
    if of_pairs := {n: block for n, block in enumerate(blocks) if isinstance(block, PairBlock)}:
        terms[min(of_pairs)] = pair_term(scene, list(of_pairs.values()))
    terms = without_doubled_sides(terms, scene.spheres)
    refuse_straight_rings(scene, terms)
    return terms


def _is_none(entries: Array | None) -> bool:
    """Whether all entries are known to be 0."""
    return not is_traced(entries) and not np.any(np.asarray(entries))


def _patch_factor(
    patches: Patches,
    rigids: Sequence[Rigid],
    scene: Scene,
    terms: Sequence[Term],
    topology: Topology,
) -> PatchFactor:
    table, roles = patches.table(scene.spheres, rigids), topology.roles
    numbering, functions = _bonding_pairs("Patches say where a pair can bond", terms, topology)
    shapes = tuple(term.values for term in terms if isinstance(term.values, Shape))
    if arms := [each.places[1 + k, k] for each in shapes for k in range(each.num_axes)]:
        # A body's axes come from differences of centres, which round like large coordinates.
        diameter = 2 * scene.spheres.radii.max()
        extent = diameter * scene.spheres.count if scene.sides is None else scene.sides.max()
        table = replaced(table, leverage=held_fixed(1 + extent / (4 * jnp.stack(arms).min())))
    if "equalities" in roles:
        raise ValueError(
            "Patches cannot be combined with Functions that may be equalities, since the moves "
            "that turn spheres keep only bonds and walls. Use Bonds or a Wall, pass "
            "kind='inequality', or give the constraint a width as an Energy."
        )
    is_confined = {"ties", "field", "global"} & {*roles} or not any(topology.free_axes)
    if not (is_confined or topology.must_join or topology.is_periodic):
        raise ValueError(
            "Nothing holds these patchy spheres together, so they would drift apart for good. Add "
            "a Box, Connected, Bonds or a Field."
        )
    return PatchFactor(table, scene.periods, numbering, functions, topology.most_equalities, shapes)


def _valence_factor(
    valence: Valence, scene: Scene, terms: Sequence[Term], topology: Topology
) -> ValenceFactor:
    for term in terms:
        interaction = getattr(term.log_weight, "interaction", None)
        if interaction is not None and interaction.tails and _is_none(interaction.kappa):
            raise ValueError(
                "Beside StickyPairs, a bond is one of its contacts, and here none can form. To cap "
                "the bonds in a PairPotential, leave StickyPairs out, and let the potentials "
                "return inf inside the cores."
            )
    pairs = _bonding_pairs("Valence says how often a sphere can bond", terms, topology)
    return ValenceFactor(as_array(valence.limits(scene.spheres)), *pairs)


def _bonding_pairs(
    purpose: str, terms: Sequence[Term], topology: Topology
) -> tuple[PairIndex, range]:
    """The numbering of the pairs and their functions, for a block that needs them to bond."""
    number = topology.roles.index("pairs") if "pairs" in topology.roles else None
    weights: PyTree = None if number is None else terms[number].log_weight
    if number is None or weights.interaction.kappa is None:
        raise ValueError(
            f"{purpose}, but no block lets it. Add StickyPairs with a stickiness, or a "
            "PairPotential."
        )
    return weights.numbering, range(*topology.bounds[number : number + 2])


def _only(blocks: Sequence[Block], kind: type[B] | object, complaint: str) -> B | None:
    found = [block for block in blocks if isinstance(block, kind)]  # type: ignore[arg-type]
    if len(found) > 1:
        raise ValueError(complaint)
    return found[0] if found else None  # type: ignore[return-value]


def _distinct_names(terms: Sequence[Term]) -> Sequence[str]:
    blocks = [term.names for term in terms]
    spelt = Counter(name for b in blocks if not isinstance(b, PairNames) for name in b)
    of_pairs = [b for b in blocks if isinstance(b, PairNames)]
    for name, count in spelt.items():
        if count > 1 or any(block.find(name) is not None for block in of_pairs):
            raise ValueError(f"Two functions are called {name!r}. Remove or rename one.")
    return Names(tuple(blocks)).or_tuple()


def _most_equalities(
    spheres: Spheres, terms: Sequence[Term], num_functions: int, valence: Valence | None
) -> int:
    """The length of a list of equalities: one for each variable, and more for bonds in wells."""
    each = float(spheres.dimension)
    for term in terms:
        well: Well | None = term.log_weight.interaction.well if term.role == "pairs" else None  # type: ignore[union-attr]
        if well is None:
            continue
        narrow, room = _BONDS_IN_WELLS.get(spheres.dimension, (num_functions,) * 2)
        radii = term.log_weight.gaps.radii  # type: ignore[union-attr]
        lengths = radii, well.centre, well.reach(2 * radii.max())
        if not is_traced(lengths):
            radii, centre, reach = jax.device_get(lengths)
            room = narrow if reach < 1.35 * (2 * radii.min() + centre) else room
        if term.most_bonds > room:  # a power of two, so that similar potentials share a program
            most = min(term.most_bonds, max(4 * room, _AFFORDABLE_BONDS / spheres.count))
            room = 2 ** math.ceil(math.log2(most))
        each += room if valence is None else min(room, math.ceil(valence.limits(spheres).max() / 2))
    return max(min(int(each) * spheres.count, num_functions), 1)


def _recentring(
    scene: Scene, terms: Sequence[Term], is_free: tuple[bool, ...]
) -> Callable[[Array], Array] | None:
    if tethers := [term.tethers for term in terms if term.tethers is not None]:
        return Partial(wrap_molecule, scene.periods, functools.reduce(operator.or_, tethers))
    if scene.periods is not None:
        return Partial(wrap, scene.periods)
    return Translations(np.flatnonzero(is_free).tolist()) if any(is_free) else None


def _most_bonds(scene: Scene) -> int | None:
    """A rigid cluster's bonds plus one, so that a redundant bond is singular, not over capacity."""
    count, dimension = scene.spheres.count, scene.spheres.dimension
    if scene.periods is not None or count <= dimension:
        return None
    return count * dimension - dimension * (dimension + 1) // 2 + 1
