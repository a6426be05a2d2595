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
from stratjax.particles.functions import blueprint_of
from stratjax.particles.interaction import Coupling, Interaction


def can_sum(model: Model, shape: tuple[int, ...]) -> bool:
    """Whether the model has wells whose labels are independent. `shape` is a position's."""
    blueprint = blueprint_of(model, shape) if has_wells(model.strata) else None
    if blueprint is None:
        return False
    return not (blueprint.must_join or blueprint.is_replaced or blueprint.has_orientations)


def log_parts(interaction: Interaction, pair: Coupling, gaps: Array) -> tuple[Array, Array]:
    """The bonded and the loose part of a well's Boltzmann factor, where κ may be 0."""
    can_bond = pair.kappa > 0
    bonded, loose = interaction.log_parts(
        pair._replace(kappa=jnp.where(can_bond, pair.kappa, 1)), gaps
    )
    return jnp.where(can_bond, bonded, -jnp.inf), loose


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


def _log_odds(model: Model, x: Array) -> tuple[Array, Array]:
    """For each function: the odds of bonded against loose, with 1 in the place of a κ of 0; and κ.

    The gaps are the density's and not the constraints', since a score differentiates the former.
    """
    blueprint = blueprint_of(model)
    assert blueprint is not None
    ((_, factor, functions),) = blueprint.blocks(model, "pairs")
    kappa, padding = (
        factor.kappa.astype(x.dtype),
        (functions.start, blueprint.bounds[-1] - functions.stop),
    )
    pairs = factor.pairs._replace(kappa=jnp.where(kappa > 0, kappa, 1))
    bonded, loose = factor.interaction.log_parts(pairs, factor.gaps(x))
    log_odds = jnp.where(bonded > -np.inf, bonded - loose, -np.inf)
    return jnp.pad(log_odds, padding, constant_values=-np.inf), jnp.pad(kappa, padding)
