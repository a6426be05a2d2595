"""Sums the labels of wells out of a density, and draws them again.

Such a label only says which part of a pair's Boltzmann factor was sampled. Given the position
the labels are independent, unless a rule such as `Connected` reads them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import Model, log_weight
from stratjax.model.strata import has_wells, wells
from stratjax.particles.functions import blueprint_of, contacts_of
from stratjax.particles.interaction import Well


def can_sum(model: Model, shape: tuple[int, ...]) -> bool:
    """Whether the model has wells whose labels are independent. `shape` is a position's."""
    contacts = contacts_of(model, shape) if has_wells(model.strata) else None
    return contacts is not None and getattr(model.log_density, "of_all", None) is None


def log_parts(well: Well, gaps: Array, kappa: Array) -> tuple[Array, Array]:
    """The bonded and the loose part of the Boltzmann factor, where κ may be 0."""
    bonded, loose = well.log_weights(gaps, jnp.where(kappa > 0, kappa, 1))
    return jnp.where(kappa > 0, bonded, -jnp.inf), loose


def log_marginal(model: Model, x: Array, labels: Array) -> Array:
    """log f, summed over the labels of the wells. Those in `labels` are ignored."""
    log_odds, kappa = _log_odds(model, x)
    is_bonded = (log_odds > 0) & (kappa > 0)
    # The odds of the less likely label. Their slope in κ is right even where κ is 0.
    odds = jnp.exp(jnp.where(is_bonded, -log_odds, log_odds)) * jnp.where(kappa > 0, 1, kappa)
    return log_weight(model, x, _relabel(model, labels, is_bonded)) + jnp.log1p(odds).sum()


def likeliest(model: Model, x: Array, labels: Array) -> Array:
    """`labels`, with each well given its more probable label."""
    return redraw(model, x, labels, jnp.full(labels.shape, 0.5, x.dtype))


def bond_probabilities(model: Model, x: Array) -> Float[Array, " functions"]:
    """For each well, given the position. Other functions have 0."""
    log_odds, kappa = _log_odds(model, x)
    return jnp.where(kappa > 0, 1 / (1 + jnp.exp(-log_odds)), 0)


def redraw(model: Model, x: Array, labels: Array, uniforms: Float[Array, " functions"]) -> Array:
    """`labels`, with those of the wells drawn from their distribution given `x`."""
    return _relabel(model, labels, uniforms < bond_probabilities(model, x))


def _relabel(model: Model, labels: Array, is_bonded: Bool[Array, " functions"]) -> Array:
    new = jnp.where(is_bonded, EQUALITY, INEQUALITY).astype(labels.dtype)
    return jnp.where(wells(model.strata), new, labels)


def _gaps(model: Model, x: Array) -> Float[Array, " functions"]:
    """From the density and not the constraints, since a score differentiates the density alone."""
    blueprint = blueprint_of(model)
    assert blueprint is not None
    ((_, factor, functions),) = blueprint.blocks(model, "pairs")
    return jnp.pad(factor.gaps(x), (functions.start, blueprint.bounds[-1] - functions.stop))


def _log_odds(model: Model, x: Array) -> tuple[Array, Array]:
    """Of bonded against loose, with 1 in the place of a κ of 0; and κ."""
    contacts, is_well = contacts_of(model, x.shape), wells(model.strata)
    assert contacts is not None and contacts.well is not None
    kappa = jnp.where(is_well, contacts.kappa, 0).astype(x.dtype)
    gaps = jnp.where(is_well, _gaps(model, x), contacts.well.reach.astype(x.dtype))
    bonded, loose = contacts.well.log_weights(gaps, jnp.where(kappa > 0, kappa, 1))
    return jnp.where(is_well & (bonded > -np.inf), bonded - loose, -np.inf), kappa
