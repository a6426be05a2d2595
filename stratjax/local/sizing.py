"""An untuned `LocalWalk`, with cell lists that suit the spheres."""

import math

import jax.numpy as jnp
import numpy as np

from stratjax.local.checkerboard import cell_sizes
from stratjax.local.patch import NUM_FREE
from stratjax.local.walk import LocalWalk
from stratjax.model.arguments import is_traced
from stratjax.model.contacts import Contacts, ball_volume
from stratjax.model.model import Model

# A cell has room for this packing fraction, which is more than a fluid's or a gel's.
_CROWDED = {1: 1.0, 2: 0.9, 3: 0.58}
# Half of the spheres are listed a second time, where they ask to go.
_TWICE_LISTED = 1.4
# A period holds a whole number of cells, which stretches them.
_STRETCH = 1.2
# Capacities fix the program's shape. Rounding them up lets similar models share one.
_GRAIN = 16


def local_walk(model: Model, contacts: Contacts, shape: tuple[int, ...]) -> LocalWalk:
    (count, dimension), pairs = shape, contacts.pairs
    assert pairs is not None
    core, pitch = cell_sizes(contacts, dimension, True)
    diameters = 2 * (pairs.radii - pairs.radii.mean()) + contacts.diameter
    periods = jnp.zeros(dimension) if contacts.periods is None else contacts.periods
    # In diameters. Where `jit` hides them, a typical model stands in.
    sizes = [each / contacts.diameter for each in (diameters, contacts.reach, core, periods)]
    typical = [np.ones(count), 1 + 0.3 * (pairs.well is not None), 2.0, np.zeros(dimension)]
    widths, reach, side, box = (np.asarray(a) for a in (typical if is_traced(sizes) else sizes))

    def capacity(side: np.ndarray, share: float, most: int) -> int:
        room = _within(np.full(dimension, side), float(reach))
        volumes = np.sort(ball_volume(dimension) * (widths / 2) ** dimension)
        packed = np.searchsorted(np.cumsum(volumes), _CROWDED.get(dimension, 0.5) * room) + 1
        # Soft spheres can be denser than any packing.
        mean = room * count / box.prod() if box.all() else 0
        needed = share * max(packed, mean + 2 * mean**0.5)
        return max(min(math.ceil(needed / _GRAIN) * _GRAIN, most), NUM_FREE)

    return LocalWalk(
        model,
        rounds=jnp.ceil((pitch / core) ** dimension - 0.1),
        near_patch=capacity(side, 1, count),
        near_sphere=capacity(_STRETCH * 2 * reach, _TWICE_LISTED, 2 * count),
    )


def _within(sides: np.ndarray, reach: float) -> float:
    """The volume within `reach` of a box, by Steiner's formula."""
    return float(
        sum(faces * ball_volume(k) * reach**k for k, faces in enumerate(np.poly(-sides)[::-1]))
    )
