"""Which functions a start touches, whatever the unit of each variable."""

import jax.numpy as jnp
from jax import Array

from stratjax.geometry.pairwise import PairGradients
from stratjax.geometry.projection import largest, tolerance
from stratjax.geometry.space import Space
from stratjax.model.contacts import contacts_of
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.strata import wells

# Rounding leaves a contact open by up to this share of the function's own length,
_RELATIVE_GAP = 2e-4
# and coordinates with four decimals by up to this distance.
_GAP = 5e-4
# An overlap of up to this share of that length is taken for a contact.
_OVERLAP = 0.02


def read_labels(space: Space, is_strict: Array) -> tuple[Array, Array]:
    """The labels, and the functions that are touched only by the benefit of a doubt.

    A strict reading forgives no gap and no overlap.
    """
    point, shape = space.start, space.origin.shape
    gradients = space.layout.gradients(space.values, point)
    distances, size = gradients.distances, largest(point)
    rounded = _GAP * jnp.minimum(size, 1)
    if isinstance(gradients, PairGradients) or (
        len(shape) == 2 and shape[1] <= 3
    ):  # particles, which share one unit
        gap = jnp.maximum(_RELATIVE_GAP * jnp.abs(gradients.slopes(point)), rounded)
        overlap = doubtful = _OVERLAP * size
    else:
        lengths = gradients.absolute().slopes(jnp.abs(point))
        gap = _RELATIVE_GAP * lengths
        # A function such as x > 0 has no length of its own, so the others' must serve.
        has_length = jnp.abs(distances - gradients.slopes(point)) > tolerance(point * 0, lengths)
        overlap = jnp.maximum(_OVERLAP * lengths, jnp.where(has_length, 0, rounded))
        doubtful = jnp.maximum(overlap, jnp.where(has_length, 0, _OVERLAP * size))
    gap += tolerance(point, 0 * size)
    can_bound = (space.model.strata.choices(distances.size) == INEQUALITY).any(axis=0)
    is_near = (-jnp.where(can_bound, jnp.maximum(doubtful, gap), gap) <= distances) & (
        distances <= gap
    )
    is_near &= ~is_strict
    labels = space.model.strata.read(is_near | (gradients.values == 0), distances)
    contacts = contacts_of(space.model, shape)
    if contacts is not None and contacts.well is not None:
        bonded, loose = contacts.well.log_weights(gradients.values, contacts.kappa)
        likelier = jnp.where(bonded > loose, EQUALITY, INEQUALITY)
        labels = jnp.where(wells(space.model.strata), likelier, labels)
    return labels, is_near & (distances < -jnp.maximum(overlap, gap))
