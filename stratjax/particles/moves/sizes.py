"""The lengths of a system of spheres on the host, from which its kernels take their shapes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.model.arguments import Scalar, is_traced
from stratjax.model.model import Model
from stratjax.model.parameters import jit_once
from stratjax.particles.contacts import Contacts, ball_volume
from stratjax.particles.functions import blueprint_of, contacts_of

# In diameters: enough to hold any four spheres that must move together.
_CORE_VOLUME = 5.4
# A list has room for this packing fraction, which is more than a fluid's or a gel's.
_CROWDED = {1: 1.0, 2: 0.9, 3: 0.58}


class Sizes(NamedTuple):
    diameter: Scalar  # the unit of all lengths below
    rounds: Scalar  # the grids of regions whose cores cover space about once
    diameters: np.ndarray
    periods: np.ndarray  # 0 along an axis that is not periodic
    reach: float  # of any function
    pair_reach: float  # of two spheres that are not tied
    core: float  # the side of a wide region
    well_width: float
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
    """Where `jit` hides the lengths that fix shapes, those of a typical model stand in."""
    found = _measure(model)
    if not is_traced(found):
        return jax.device_get(found)
    reach = 1 + 0.3 * (contacts_of(model).well is not None)  # type: ignore[union-attr]
    typical = np.ones(found.diameters.shape), np.zeros(found.periods.shape), reach, reach, 2.0
    return Sizes(found.diameter, found.rounds, *typical, 0.0, 0.0)


@jit_once
def _measure(model: Model) -> Sizes:
    blueprint, box = blueprint_of(model), model.constraints.sizes[1]  # type: ignore[union-attr]
    assert blueprint is not None
    contacts, (count, dimension) = blueprint.contacts(model), blueprint.shape
    assert contacts.pairs is not None
    unit, radii = contacts.diameter, contacts.pairs.radii
    core, pitch = cell_sizes(contacts, dimension, True)
    lengths = (
        2 * (radii - radii.mean()) + unit,
        jnp.zeros(dimension) if contacts.periods is None else contacts.periods,
        contacts.reach,
        contacts.pair_reach,
        core,
        0 * unit if contacts.well is None else contacts.well.width,
    )
    density = 0 * unit if box is None else count / (box / unit).prod()
    rounds = jnp.ceil((pitch / core) ** dimension - 0.1)
    return Sizes._make([unit, rounds, *(each / unit for each in lengths), density])


def cell_sizes(contacts: Contacts, dimension: int, is_wide: Array | bool) -> tuple[Array, Array]:
    """The side of a core, and the least distance from one cell to the next.

    A wide core suits the largest spheres and the longest bonds, and another the usual ones.
    """
    assert contacts.pairs is not None
    radii, ties = contacts.pairs.radii, contacts.ties.lengths
    longest = jnp.maximum(contacts.diameter + 2 * (radii.max() - radii.mean()), ties.max(initial=0))
    core = _CORE_VOLUME ** (1 / dimension) * jnp.where(is_wide, longest, contacts.diameter)
    # A joint ties spheres that are two links apart.
    span = 0 if contacts.stiffness is None else 2 * contacts.ties.lengths.max()
    return core, core + 1.001 * jnp.maximum(contacts.reach, span)
