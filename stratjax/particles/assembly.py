"""Joins blocks into one model."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from stratjax.model.arguments import is_traced
from stratjax.model.cell import InBox
from stratjax.model.model import Model
from stratjax.model.strata import Rules
from stratjax.model.translations import Translations
from stratjax.particles.pairs import Bonds, Connected, adjacency, log_connected
from stratjax.particles.placement import find_start, start_labels
from stratjax.particles.spheres import Block, Pair, Scene, Spheres, Term
from stratjax.particles.system import System
from stratjax.particles.walls import Box, wrap
from stratjax.start.problem import make_start


class _AllValues(eqx.Module):
    parts: tuple[Callable[[Array], Array], ...]

    def __call__(self, x: Array) -> Array:
        return jnp.concatenate([part(x) for part in self.parts] or [jnp.zeros(0)])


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
    scene = Scene(spheres, bonded, _periods(spheres, boxes[0]) if boxes else None)
    terms = [block.term(scene) for block in blocks]
    names = [name for term in terms for name in term.names]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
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
        max_equalities=_most_bonds(scene) if all(pairs) else None,
    )
    if position is None:
        labels = start_labels(spheres, terms, must_join)
        position = find_start(model, spheres, labels, boxes[0].lengths(spheres) if boxes else None)
    else:
        position, read = make_start(model, position, None)
        labels = read if is_traced(read) else np.asarray(read)  # type: ignore[assignment]
    return System(model, position, labels, spheres.radii, pairs)


def _periods(spheres: Spheres, box: Box) -> Array | None:
    is_periodic, lengths = box.is_periodic(spheres), box.lengths(spheres)
    if not is_periodic.any():
        return None
    if not is_traced((lengths, spheres.radii)):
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
