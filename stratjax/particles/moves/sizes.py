"""The lengths of a system of spheres on the host, from which its kernels take their shapes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.model.arguments import Scalar, is_traced
from stratjax.model.model import Model
from stratjax.model.parameters import jit_once
from stratjax.particles.functions import built_topology, terms_of
from stratjax.particles.periodic import ball_volume
from stratjax.particles.terms import Terms

# The volume of a region's core, in diameters, which fits four spheres that move together.
_CORE_VOLUME = 5.4
# A list has room for this packing fraction, which is more than a fluid's or a gel's.
_CROWDED = {1: 1.0, 2: 0.9, 3: 0.58}


class Sizes(NamedTuple):
    diameter: Scalar  # the unit of all lengths below
    rounds: Scalar  # the grids of regions whose cores cover space about once
    stickiness: Scalar  # the largest κ
    diameters: np.ndarray
    periods: np.ndarray  # 0 along an axis that is not periodic
    reach: float  # `Terms.reach`
    pair_reach: float  # `Terms.pair_reach`
    core: float  # the side of a wide core; see `cell_sizes`
    well_width: float
    width: float  # `Terms.width`
    density: float  # 0 unless there is a box

    def room_in(self, volume: float) -> float:
        """The most spheres that are to be expected in a volume."""
        dimension = len(self.periods)
        volumes = np.sort(ball_volume(dimension) * (self.diameters / 2) ** dimension)
        packed = np.searchsorted(np.cumsum(volumes), _CROWDED.get(dimension, 0.5) * volume) + 1
        # Soft spheres can be denser than any packing.
        mean = volume * self.density
        return max(float(packed), mean + 2 * mean**0.5)


def sizes_of(model: Model) -> Sizes:
    """The model's sizes. Under `jit`, typical values replace those that set array shapes."""
    found = _measure(model)
    if not is_traced(found):
        return jax.device_get(found)
    interaction = terms_of(model).interaction  # type: ignore[union-attr]
    reach = 2.5 if interaction.tails else 1.0 if interaction.well is None else 1.3
    typical = np.ones(found.diameters.shape), np.zeros(found.periods.shape), reach, reach, 2.0
    return Sizes(found.diameter, found.rounds, found.stickiness, *typical, 0.0, 1.0, 0.0)


@jit_once
def _measure(model: Model) -> Sizes:
    topology, box = built_topology(model), model.constraints.sizes[1]  # type: ignore[union-attr]
    terms, (count, dimension) = topology.terms(model), topology.shape
    assert terms.pairs is not None
    unit, radii = terms.diameter, terms.pairs.radii
    core, pitch = cell_sizes(terms, dimension, True)
    lengths = (
        2 * (radii - radii.mean()) + unit,
        jnp.zeros(dimension) if terms.periods is None else terms.periods,
        terms.reach,
        terms.pair_reach,
        core,
        0 * unit if terms.well is None else terms.well.width,
        terms.width,
    )
    density = 0 * unit if box is None else count / (box / unit).prod()
    rounds = jnp.ceil((pitch / core) ** dimension - 0.1)
    kappa = jnp.max(
        jnp.asarray(0.0 if terms.interaction.kappa is None else terms.interaction.kappa)
    )
    spheres = jnp.asarray(topology.one_of_each_type)
    pair = terms.pairs.couple(spheres[:, None], spheres[None])
    kappa *= jnp.exp(jnp.max(terms.interaction.log_tails(pair, pair.contact**2)))
    return Sizes._make([unit, rounds, kappa / unit, *(each / unit for each in lengths), density])


def cell_sizes(terms: Terms, dimension: int, is_wide: Array | bool) -> tuple[Array, Array]:
    """The side of a core, and the least distance from one cell to the next.

    A wide core fits the largest spheres and bonds, and a narrow one the average sphere.
    """
    assert terms.pairs is not None
    radii, ties = terms.pairs.radii, terms.ties.lengths
    longest = jnp.maximum(terms.diameter + 2 * (radii.max() - radii.mean()), ties.max(initial=0))
    core = _CORE_VOLUME ** (1 / dimension) * jnp.where(is_wide, longest, terms.diameter)
    # A joint ties spheres that are two links apart.
    span = 0 if terms.stiffness is None else 2 * terms.ties.lengths.max()
    return core, core + 1.001 * jnp.maximum(terms.reach, span)
