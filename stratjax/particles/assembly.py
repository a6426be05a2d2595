"""Joins blocks into one model."""

import dataclasses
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
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import PyTree

from stratjax.model.arguments import is_traced
from stratjax.model.closures import hoist
from stratjax.model.label_lists import LabelList
from stratjax.model.model import Model
from stratjax.model.names import Names, PairNames
from stratjax.model.strata import Rules, has_wells
from stratjax.model.translations import Translations
from stratjax.particles.functions import Blueprint, Constraints, LogDensity
from stratjax.particles.interaction import Well
from stratjax.particles.pairs import (
    AllJoined,
    Bonds,
    Connected,
    PairPotential,
    StickyPairs,
    refuse_straight_rings,
)
from stratjax.particles.patches.block import Patches
from stratjax.particles.patches.structure import check_blocks, with_orientations, with_patches
from stratjax.particles.placement import find_start
from stratjax.particles.spheres import Block, Scene, Spheres, Term
from stratjax.particles.structure import SphereStructure, is_local
from stratjax.particles.system import System
from stratjax.particles.torus import wrap, wrap_molecule
from stratjax.particles.walls import Box, without_doubled_sides
from stratjax.running.memory import check_memory
from stratjax.start.problem import make_start

B = TypeVar("B", bound=Block)

# The bonds that a sphere's share of a list has room for, in each dimension: in a well that is
# narrow beside the sphere, and in a wide one.
_BONDS_IN_WELLS = {1: (2, 8), 2: (4, 16), 3: (8, 32)}
# A potential with no core may bond every pair. Its list has room for about this many.
_AFFORDABLE_BONDS = 2**17


def build(spheres: Spheres, *blocks: Block, position: PyTree = None) -> System:
    """The system that `blocks` make of `spheres`, under the `"delta"` measure.

    A start is found, unless `position` gives one. If the blocks leave the system free
    to drift, it is recentred. In a periodic box each sphere is wrapped into the box.
    """
    if not isinstance(spheres, Spheres) or not all(isinstance(b, Block) for b in blocks):
        raise ValueError("Pass Spheres(...) first, and then blocks such as StickyPairs(2.0).")
    box = _only(blocks, Box, "There are two boxes. Keep one, and add a Wall for each other side.")
    _only(
        blocks,
        StickyPairs | PairPotential,
        "Two functions would describe each pair. Keep one StickyPairs or PairPotential: a "
        "potential can return inf inside a hard core.",
    )
    patches = _only(blocks, Patches, "There are two Patches. List all directions in one.")
    if patches is not None:
        check_blocks(spheres, blocks)
    bonded = [pair for b in blocks if isinstance(b, Bonds) for pair in b.pairs(spheres)]
    is_periodic = box.is_periodic(spheres) if box else np.zeros(spheres.dimension, bool)
    scene = Scene(spheres, bonded, box and box.periods(spheres), is_periodic)
    terms = without_doubled_sides([block.term(scene) for block in blocks], spheres)
    refuse_straight_rings(scene, terms)
    names = _distinct_names(terms)
    strata = Rules.of_runs(run for term in terms for run in term.kinds)
    if has_wells(strata):
        terms = [_with_leaves(term, spheres) for term in terms]

    must_join = any(isinstance(block, Connected) for block in blocks) and spheres.count > 1
    fixed = {axis for term in terms for axis in term.fixed_axes}
    blueprint = Blueprint(
        (spheres.count, spheres.dimension),
        None if spheres.types is None else tuple(map(str, spheres.types)),
        tuple(term.role for term in terms),
        (0, *itertools.accumulate(len(term.names) for term in terms)),
        strata,
        None if box is None else tuple(is_periodic.tolist()),
        tuple(axis not in fixed for axis in range(spheres.dimension)),
        _obstacle(scene, blocks, terms, must_join),
        _most_equalities(spheres, terms, len(names)),
    )
    if not is_local(blueprint):
        check_memory(
            f"The {len(names):,} functions of {spheres.count:,} spheres that move all at once",
            200 * len(names),
            f"Use fewer spheres, or do without {blueprint.obstacle or 'more than 3 dimensions'}.",
        )
    sizes = jax.tree.map(_held_fixed, (spheres.radii, box and box.lengths(spheres)))
    parts = tuple(term.values if len(term.names) else None for term in terms)
    are_all_bonds = all(term.role in ("ties", "pairs") for term in terms if len(term.names))
    model = Model(
        Constraints(parts, sizes, SphereStructure(), blueprint),
        LogDensity(
            tuple(t.log_weight for t in terms), AllJoined(names) if must_join else None, blueprint
        ),
        strata=strata,
        measure="delta",
        names=names,
        recentre=_recentring(scene, terms, blueprint.free_axes),
        max_equalities=_most_bonds(scene) if are_all_bonds and not has_wells(strata) else None,
    )
    plain, labels = model, None
    if patches is not None:
        model = with_patches(plain, patches.table(spheres))
    if position is None:
        position, labels = find_start(plain, spheres, must_join)
    start = position if patches is None else with_orientations(spheres, position)
    if labels is None:
        start, labels = make_start(model, start, None)
    is_as_wanted = is_traced(labels) or isinstance(labels, LabelList)
    return System(model, start, labels if is_as_wanted else np.asarray(labels), spheres.radii)


def _only(blocks: Sequence[Block], kind: type[B] | object, complaint: str) -> B | None:
    found = [block for block in blocks if isinstance(block, kind)]  # type: ignore[arg-type]
    if len(found) > 1:
        raise ValueError(complaint)
    return found[0] if found else None  # type: ignore[return-value]


def _held_fixed(size: Array) -> Array:
    """A copy for the record. Derivatives reach the blocks' own."""
    return lax.stop_gradient(size) if is_traced(size) else size


def _distinct_names(terms: Sequence[Term]) -> Sequence[str]:
    blocks = [term.names for term in terms]
    spelt = Counter(name for b in blocks if not isinstance(b, PairNames) for name in b)
    of_pairs = [b for b in blocks if isinstance(b, PairNames)]
    for name, count in spelt.items():
        if count > 1 or any(block.find(name) is not None for block in of_pairs):
            raise ValueError(f"Two functions are called {name!r}. Remove or rename one.")
    return Names(tuple(blocks)).or_tuple()


def _with_leaves(term: Term, spheres: Spheres) -> Term:
    """A derivative would wrap a model that closes over traced values, and hide its wells."""
    if term.role != "other":
        return term
    x = jax.ShapeDtypeStruct((spheres.count, spheres.dimension), spheres.radii.dtype)
    labels = jax.ShapeDtypeStruct((len(term.names),), jnp.int32)
    return dataclasses.replace(
        term, values=hoist(term.values, x), log_weight=hoist(term.log_weight, x, labels)
    )


def _obstacle(
    scene: Scene, blocks: Sequence[Block], terms: Sequence[Term], must_join: bool
) -> str | None:
    has_whole_chain = {*itertools.pairwise(range(scene.spheres.count))} <= {*scene.bonded}
    if any(term.role == "bending" for term in terms) and not has_whole_chain:
        return "Bending, where Bonds do not join the whole chain,"
    others = [type(b).__name__ for b, t in zip(blocks, terms, strict=True) if t.role == "other"]
    return others[-1] if others else "Connected" if must_join else None


def _most_equalities(spheres: Spheres, terms: Sequence[Term], num_functions: int) -> int:
    """Independent constraints are no more than the variables, but wells are no constraints."""
    each = float(spheres.dimension)
    for term in terms:
        well: Well | None = term.log_weight.interaction.well if term.role == "pairs" else None  # type: ignore[union-attr]
        if well is None:
            continue
        narrow, room = _BONDS_IN_WELLS.get(spheres.dimension, (num_functions,) * 2)
        lengths = term.values.radii, well.centre, well.reach  # type: ignore[union-attr]
        if not is_traced(lengths):
            radii, centre, reach = jax.device_get(lengths)
            room = narrow if 2 * radii.max() + reach < 1.35 * (2 * radii.min() + centre) else room
        if term.most_bonds > room:  # a power of two, so that similar potentials share a program
            most = min(term.most_bonds, max(4 * room, _AFFORDABLE_BONDS / spheres.count))
            room = 2 ** math.ceil(math.log2(most))
        each += room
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
    """One more than a rigid cluster has, so that an extra bond counts as singular."""
    count, dimension = scene.spheres.count, scene.spheres.dimension
    if scene.periods is not None or count <= dimension:
        return None
    return count * dimension - dimension * (dimension + 1) // 2 + 1
