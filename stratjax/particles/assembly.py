"""Joins blocks into one model."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from stratjax.model.arguments import is_traced
from stratjax.model.cell import InBox
from stratjax.model.closures import hoist
from stratjax.model.contacts import Assembled, Contacts
from stratjax.model.model import Model
from stratjax.model.strata import Rules
from stratjax.model.translations import Translations
from stratjax.particles.pairs import (
    Bonds,
    Connected,
    PairPotential,
    StickyPairs,
    adjacency,
    log_connected,
)
from stratjax.particles.placement import find_start, start_labels
from stratjax.particles.reading import Part, read_contacts
from stratjax.particles.spheres import Block, Pair, Scene, Spheres, Term
from stratjax.particles.system import System
from stratjax.particles.walls import Box, wrap
from stratjax.particles.wells import WellWeight
from stratjax.start.problem import make_start


class _AllValues(Assembled):
    parts: tuple[Callable[[Array], Array], ...]

    def __call__(self, x: Array) -> Array:
        return jnp.concatenate([part(x) for part in self.parts] or [jnp.zeros(0)])

    def contacts(self, model: Model, shape: tuple[int, ...]) -> Contacts | None:
        density, box = model.log_density, model.constraints
        if not isinstance(density, _LogDensity) or model.measure != "delta" or len(shape) != 2:
            return None
        ranges = [range(*ends) for ends in itertools.pairwise(density.bounds)]
        if not isinstance(model.strata, Rules) or sum(map(bool, ranges)) != len(self.parts):
            return None
        supply = iter(self.parts)
        parts = [
            Part(next(supply) if functions else None, factor, functions)
            for factor, functions in zip(density.factors, ranges, strict=True)
        ]
        return read_contacts(
            parts,
            model.strata,
            jnp.where(np.array(box.is_periodic), box.lengths, 0)
            if isinstance(box, InBox)
            else None,
            shape,
            None if density.must_join is None else "Connected",
        )


class _LogDensity(eqx.Module):
    factors: tuple[Callable[[Array, Array], Array] | None, ...]
    bounds: tuple[int, ...] = eqx.field(static=True)  # of each factor's labels
    must_join: tuple[Pair | None, ...] | None = eqx.field(static=True)

    def __call__(self, x: Array, labels: Array) -> Array:
        total = jnp.zeros((), x.dtype)
        for factor, (start, stop) in zip(
            self.factors, itertools.pairwise(self.bounds), strict=True
        ):
            if factor is not None:
                total += factor(x, labels[start:stop])
        if self.must_join is not None:
            total += log_connected(adjacency(self.must_join, len(x), labels))
        return total


def build(spheres: Spheres, *blocks: Block, position: Any = None) -> System:
    """The system that `blocks` make of `spheres`, under the `"delta"` measure.

    A start is found, unless `position` gives one. If the blocks leave the system free
    to drift, it is recentred. In a periodic box each sphere is wrapped into the box,
    unless there are `Functions` or an `Energy`.
    """
    if not isinstance(spheres, Spheres) or not all(isinstance(b, Block) for b in blocks):
        raise ValueError("Pass Spheres(...) first, and then blocks such as StickyPairs(2.0).")
    boxes = [block for block in blocks if isinstance(block, Box)]
    if len(boxes) > 1:
        raise ValueError("There are two boxes. Keep one, and add a Wall for each other side.")
    bonded = [pair for b in blocks if isinstance(b, Bonds) for pair in b.pairs(spheres)]
    has_potential = any(isinstance(block, PairPotential) for block in blocks)
    scene = Scene(spheres, bonded, _periods(spheres, boxes[0], has_potential) if boxes else None)
    terms = [block.term(scene) for block in blocks]
    if sum(isinstance(block, StickyPairs | PairPotential) for block in blocks) > 1:
        raise ValueError(
            "Two functions would describe each pair. Keep one StickyPairs or PairPotential: a "
            "potential can return inf inside a hard core."
        )
    has_wells = any(isinstance(term.log_weight, WellWeight) for term in terms)
    if has_wells:
        terms = [_with_leaves(term, spheres) for term in terms]
    names = [name for term in terms for name in term.names]
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise ValueError(f"Two functions are called {twice!r}. Remove or rename one.")

    pairs = tuple(t.pairs[i] if t.pairs else None for t in terms for i in range(len(t.names)))
    must_join = any(isinstance(block, Connected) for block in blocks)
    constraints: Callable[[Array], Array]
    constraints = _AllValues(tuple(term.values for term in terms if term.values and term.names))
    if scene.periods is not None:
        is_periodic = tuple(boxes[0].is_periodic(spheres).tolist())
        constraints = InBox(constraints, boxes[0].lengths(spheres), is_periodic)
    model = Model(
        constraints,
        _LogDensity(
            tuple(term.log_weight for term in terms),
            (0, *itertools.accumulate(len(term.names) for term in terms)),
            pairs if must_join and spheres.count > 1 else None,
        ),
        strata=Rules(kind for term in terms for kind in term.kinds),
        measure="delta",
        names=names,
        recentre=_recentring(scene, terms),
        max_equalities=_most_bonds(scene) if all(pairs) and not has_wells else None,
    )
    if position is None:
        labels = start_labels(spheres, terms, must_join)
        position = find_start(model, spheres, labels, boxes[0].lengths(spheres) if boxes else None)
    else:
        position, read = make_start(model, position, None)
        labels = read if is_traced(read) else np.asarray(read)  # type: ignore[assignment]
    return System(model, position, labels, spheres.radii, pairs)


def _with_leaves(term: Term, spheres: Spheres) -> Term:
    """A derivative would wrap a model that closes over traced values, and hide its wells."""
    x = jax.ShapeDtypeStruct((spheres.count, spheres.dimension), spheres.radii.dtype)
    labels = jax.ShapeDtypeStruct((len(term.names),), jnp.int32)
    if isinstance(term.log_weight, WellWeight):
        return term
    return dataclasses.replace(
        term, values=hoist(term.values, x), log_weight=hoist(term.log_weight, x, labels)
    )


def _periods(spheres: Spheres, box: Box, has_potential: bool) -> Array | None:
    is_periodic, lengths = box.is_periodic(spheres), box.lengths(spheres)
    if not is_periodic.any():
        return None
    # A potential ignores the radii, and checks its own cutoff.
    if not has_potential and not is_traced((lengths, spheres.radii)):
        shortest, needed = lengths[is_periodic].min(), 4 * spheres.radii.max()
        if shortest <= needed:
            raise ValueError(
                f"The box has a period of {shortest:g}, so a sphere could touch two images "
                f"of another. Make it longer than {needed:g}."
            )
    return jnp.where(is_periodic, lengths, 0)


def _recentring(scene: Scene, terms: list[Term]) -> Callable[[Array], Array] | None:
    fixed = {axis for term in terms for axis in term.fixed_axes}
    free = [axis for axis in range(scene.spheres.dimension) if axis not in fixed]
    if scene.periods is not None and all(term.can_wrap for term in terms):
        is_free = np.isin(np.arange(scene.spheres.dimension), free)
        return Partial(wrap, jnp.where(is_free, scene.periods, 0))
    return Translations(free) if free else None


def _most_bonds(scene: Scene) -> int | None:
    """One more than a rigid cluster has, so that an extra bond counts as singular."""
    count, dimension = scene.spheres.count, scene.spheres.dimension
    if scene.periods is not None or count <= dimension:
        return None
    return count * dimension - dimension * (dimension + 1) // 2 + 1
