"""Reads the `Contacts` back from the parts of a model that blocks have made."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from stratjax.model.contacts import Contacts, Pairs, Ties, Walls
from stratjax.model.labels import EQUALITY
from stratjax.model.strata import Rules
from stratjax.particles.pairs import AllGaps, _Gaps, _log_bending
from stratjax.particles.spheres import stickiness_in
from stratjax.particles.walls import Surfaces
from stratjax.particles.wells import WellWeight


class Part(NamedTuple):
    """What is left of one block in a model."""

    values: Callable[[Array], Array] | None
    factor: Callable[[Array, Array], Array] | None
    functions: range


class _Stacked(eqx.Module):
    surfaces: Surfaces

    def __call__(self, points: Array) -> Array:
        return jnp.stack(self.surfaces.heights(points))


def read_contacts(
    parts: list[Part],
    strata: Rules,
    periods: Array | None,
    shape: tuple[int, ...],
    obstacle: str | None,
) -> Contacts:
    kappas, pairs, stiffness, ties, walls = [jnp.zeros(0)], None, None, [], []
    on, off = strata.choices(parts[-1].functions.stop if parts else 0)
    for values, factor, functions in parts:
        its = slice(functions.start, functions.stop)
        kappa = factor.kappa if isinstance(factor, WellWeight) else stickiness_in(factor)
        kappas.append(_mask(on[its] != off[its], 0.0 if kappa is None else kappa))
        if isinstance(values, AllGaps):
            well = factor.well if isinstance(factor, WellWeight) else None
            pairs = Pairs(functions.start, values.radii, well)
        elif isinstance(values, _Gaps) and (off[its] == EQUALITY).all():
            ties.append((values, functions))
        elif isinstance(values, Surfaces):
            walls.append((values, functions))
        elif isinstance(factor, Partial) and factor.func is _log_bending:
            stiffness = factor.args[0] + (0 if stiffness is None else stiffness)
        elif values is not None:
            obstacle = "Functions"
        elif factor is not None and kappa is None:
            obstacle = "Energy"
    joined = _join_ties(ties)
    links = joined.spheres[:, 1] - joined.spheres[:, 0] == 1
    if stiffness is not None and links.sum() < shape[0] - 1:
        obstacle = "Bending, where Bonds do not join the whole chain,"
    found = _join_walls(walls, shape)
    return Contacts(jnp.concatenate(kappas), periods, pairs, joined, found, stiffness, obstacle)


def _mask(switches: np.ndarray, kappa: Array | float) -> Array:
    is_whole = switches.all()  # and then no large constant enters the program
    return jnp.broadcast_to(kappa if is_whole else jnp.where(switches, kappa, 0), switches.shape)


def _join_ties(ties: list[tuple[_Gaps, range]]) -> Ties:
    return Ties(
        np.array([pair for gaps, _ in ties for pair in gaps.pairs], np.int32).reshape(-1, 2),
        np.array([number for _, functions in ties for number in functions], np.int32),
        jnp.concatenate([jnp.zeros(0), *(gaps.contact for gaps, _ in ties)]),
    )


def _join_walls(walls: list[tuple[Surfaces, range]], shape: tuple[int, ...]) -> Walls:
    count, dimension = shape
    each = [(block, axes) for block, _ in walls for axes in block.fixed_axes(dimension)]
    standoffs = [jnp.zeros(count) if b.standoff is None else b.standoff for b, _ in each]
    return Walls(
        tuple(_Stacked(block) for block, _ in walls),
        jnp.array(standoffs).reshape(-1, count),
        np.array([n for _, functions in walls for n in functions], np.int32).reshape(-1, count),
        np.array([np.isin(range(dimension), a) for _, a in each], bool).reshape(-1, dimension),
    )
