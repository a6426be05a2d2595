"""The constraints and the density that blocks add up to, and the way back from those to spheres."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.model.model import Model
from stratjax.model.strata import Rules
from stratjax.model.structure import Structure
from stratjax.particles.contacts import Contacts, Heights, Pairs, Ties, Walls
from stratjax.particles.interaction import Interaction
from stratjax.particles.near_pairs import NearPairs, fold_near_pairs
from stratjax.particles.spheres import Role


@dataclass(frozen=True)
class Blueprint:
    """All that `build` knew, but for the parameters, which the model holds."""

    shape: tuple[int, int]  # of a position
    types: tuple[str, ...] | None
    roles: tuple[Role, ...]  # of each block
    bounds: tuple[int, ...]  # of each block's functions
    strata: Rules
    is_periodic: tuple[bool, ...] | None  # None if there is no box
    free_axes: tuple[bool, ...]
    obstacle: str | None  # the block that no local move can honour, if there is one
    most_equalities: int  # the length of a list of them, unless `max_equalities` asks for more

    def blocks(self, model: Model, role: Role) -> list[tuple[PyTree, PyTree, range]]:
        """The functions, the factor of the density, and the functions' numbers, of each."""
        ranges = itertools.starmap(range, itertools.pairwise(self.bounds))
        found = zip(model.constraints.parts, model.log_density.factors, ranges, strict=True)  # type: ignore[union-attr]
        return [block for block, its in zip(found, self.roles, strict=True) if its == role]

    def interaction(self, model: Model) -> Interaction | None:
        return next((factor.interaction for _, factor, _ in self.blocks(model, "pairs")), None)

    def heights(self, model: Model) -> tuple[Heights, ...]:
        return tuple(eqx.Partial(_stacked, each) for each, _, _ in self.blocks(model, "walls"))

    def contacts(self, model: Model) -> Contacts:
        pairs = [
            # A well's gaps are those of the density, since its function constrains nothing.
            Pairs(functions.start, gaps.numbering, (factor.gaps or gaps).radii, factor.interaction)
            for gaps, factor, functions in self.blocks(model, "pairs")
        ]
        ties, periods = self.blocks(model, "ties"), None
        joined = Ties(
            np.array([pair for gaps, _, _ in ties for pair in gaps.pairs], np.int32).reshape(-1, 2),
            np.array([number for _, _, functions in ties for number in functions], np.int32),
            jnp.concatenate([jnp.zeros(0), *(gaps.contact for gaps, _, _ in ties)]),
        )
        if self.is_periodic is not None and any(self.is_periodic):
            periods = jnp.where(np.array(self.is_periodic), model.constraints.sizes[1], 0)  # type: ignore[union-attr]
        stiffnesses = [factor.stiffness for _, factor, _ in self.blocks(model, "bending")]
        return Contacts(
            periods,
            pairs[0] if pairs else None,
            joined,
            self._walls(model),
            sum(stiffnesses[1:], stiffnesses[0]) if stiffnesses else None,
            lambda: self._kappa(model),
        )

    def _walls(self, model: Model) -> Walls:
        (count, dimension), blocks = self.shape, self.blocks(model, "walls")
        each = [(block, axes) for block, _, _ in blocks for axes in block.fixed_axes(dimension)]
        tethered = np.array([np.isin(range(count), b.tethered) for b, _ in each], bool)
        kappa = [_kappa_of(factor, len(functions)) for _, factor, functions in blocks]
        standoffs = [jnp.zeros(count) if b.standoff is None else b.standoff for b, _ in each]
        tethered = tethered.reshape(-1, count)
        return Walls(
            self.heights(model),
            jnp.array(standoffs).reshape(-1, count),
            np.array([n for _, _, numbers in blocks for n in numbers], np.int32).reshape(-1, count),
            jnp.where(tethered, 0, jnp.concatenate([jnp.zeros(0), *kappa]).reshape(-1, count)),
            tethered,
            np.array([np.isin(range(dimension), a) for _, a in each], bool).reshape(-1, dimension),
            np.array([block.is_flat for block, _ in each], bool),
        )

    def _kappa(self, model: Model) -> Array:
        sizes = np.diff(self.bounds).tolist()
        parts = map(_kappa_of, model.log_density.factors, sizes)  # type: ignore[union-attr]
        on, off = model.strata.choices(self.bounds[-1])
        return jnp.where(on != off, jnp.concatenate([jnp.zeros(0), *parts]), 0)

    def log_density_of_list(self, model: Model, x: Array, functions: Array) -> Array:
        """The density, with no label for each pair. There is no obstacle."""
        contacts, total = self.contacts(model), jnp.zeros((), x.dtype)
        for _, factor, _ in self.blocks(model, "bending"):
            total += factor(x, None)
        is_stuck = contacts.on_walls(functions) & ~contacts.walls.is_tethered
        total += jnp.log(jnp.where(is_stuck, contacts.walls.kappa, 1)).sum()
        if contacts.pairs is None:
            return total
        (_, _, radii, interaction), (pairs, is_pair) = (
            contacts.pairs,
            contacts.bonded_pairs(functions),
        )
        gaps = interaction.gap(jnp.sum(contacts.apart(x, pairs) ** 2, axis=1), radii[pairs].sum(1))
        kappa = jnp.where(is_pair, interaction.stickiness(*pairs.T), 1)
        bonded, loose = interaction.log_weights(gaps, kappa)
        total += jnp.where(is_pair, jnp.where(bonded > -jnp.inf, bonded - loose, bonded), 0).sum()
        if interaction.well is None:
            return total

        def add(total: Array, near: NearPairs) -> Array:
            return (
                total
                + jnp.where(near.is_pair, interaction.log_loose(near.gaps, 0 * total), 0).sum()
            )

        return total + fold_near_pairs(contacts, x, add, jnp.zeros((), x.dtype))


def _stacked(surfaces: PyTree, points: Array) -> Array:
    return jnp.stack(surfaces.heights(points))


def _kappa_of(factor: PyTree, count: int) -> Array:
    return jnp.broadcast_to(getattr(factor, "kappa", 0.0), count)


class Constraints(eqx.Module):
    parts: tuple[Callable[[Array], Array] | None, ...]
    # The radii, and the box's lengths. They are parameters, so that all sizes share a program.
    sizes: tuple[Array, Array | None]
    structure: Structure  # which `Model` takes from here
    blueprint: Blueprint = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return jnp.concatenate([part(x) for part in self.parts if part] or [jnp.zeros(0)])


class LogDensity(eqx.Module):
    factors: tuple[Callable[[Array, Array], Array] | None, ...]
    of_all: Callable[[Array, Array], Array] | None  # a factor that takes every label
    blueprint: Blueprint = eqx.field(static=True)

    def __call__(self, x: Array, labels: Array) -> Array:
        total, bounds = jnp.zeros((), x.dtype), itertools.pairwise(self.blueprint.bounds)
        for factor, (start, stop) in zip(self.factors, bounds, strict=True):
            if factor is not None:
                total += factor(x, labels[start:stop])
        return total if self.of_all is None else total + self.of_all(x, labels)


def blueprint_of(model: Model, shape: tuple[int, ...] | None = None) -> Blueprint | None:
    """None unless the model is still as `build` made it, and fits positions of this shape."""
    values, density = model.constraints, model.log_density
    if not isinstance(values, Constraints) or not isinstance(density, LogDensity):
        return None
    ours, theirs = values.blueprint, density.blueprint
    if not isinstance(strata := model.strata, Rules) or model.measure != "delta":
        return None
    if isinstance(strata.runs, str):
        strata = Rules.of_runs([(strata.runs, ours.bounds[-1])])
    forms = [(each.roles, each.bounds, each.obstacle, each.strata) for each in (ours, theirs)]
    if forms[0] != forms[1] or strata != ours.strata or shape not in (None, ours.shape):
        return None
    most = min(max(ours.most_equalities, model.max_equalities or 0), max(ours.bounds[-1], 1))
    return replace(ours, most_equalities=most)


def contacts_of(model: Model, shape: tuple[int, ...] | None = None) -> Contacts | None:
    blueprint = blueprint_of(model, shape)
    return None if blueprint is None else blueprint.contacts(model)
