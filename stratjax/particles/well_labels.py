"""Sums the labels of wells out of a density, and draws them again.

Such a label only says which part of a pair's Boltzmann factor was sampled. Given the position
the labels are independent, unless a rule such as `Connected` reads them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, PyTree

from stratjax.model.arguments import is_traced
from stratjax.model.label_lists import NONE, compact, is_listed
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import Model, log_weight
from stratjax.model.strata import has_wells, wells
from stratjax.particles.functions import built_topology, topology_of
from stratjax.particles.interaction import Coupling, Interaction, Well
from stratjax.particles.near_pairs import NearPairs, list_near_pairs, sum_near_pairs
from stratjax.particles.spheres import held_fixed
from stratjax.particles.wells import GaussianWell

_NODES = 2**14  # the distances at which the signs of two potentials are compared


def can_sum(model: Model, shape: tuple[int, ...] | None = None) -> bool:
    """Whether the model has wells whose labels are independent. `shape` is a position's."""
    topology = topology_of(model, shape) if has_wells(model.strata) else None
    if topology is None:
        return False
    is_read = topology.must_join or topology.has_valence
    return not (is_read or topology.is_replaced or topology.has_poses)


def log_parts(interaction: Interaction, pair: Coupling, gaps: Array) -> tuple[Array, Array]:
    """The bonded and the loose part of a well's Boltzmann factor, where κ may be 0."""
    can_bond = pair.kappa > 0
    bonded, loose = interaction.log_parts(
        pair._replace(kappa=jnp.where(can_bond, pair.kappa, 1)), gaps
    )
    return jnp.where(can_bond, bonded, -jnp.inf), loose


def log_marginal(model: Model, x: Array, labels: Array) -> Array:
    """log f, summed over the labels of the wells. Those in `labels` are ignored."""
    if is_listed(model.strata, labels):
        terms = built_topology(model).terms(model)

        def gain(near: NearPairs) -> Array:
            log_odds = _log_odds(terms.interaction, near.pair, near.gaps)
            is_bonded, rest = _split(log_odds, near.pair.kappa)
            return jnp.where(is_bonded, log_odds, 0) + rest

        loose = jnp.where(terms.bonded_pairs(labels)[1], NONE, labels)
        return log_weight(model, x, loose) + sum_near_pairs(terms, x, gain)
    is_bonded, rest = _split(*_all_log_odds(model, x))
    return log_weight(model, x, _relabel(model, labels, is_bonded)) + rest.sum()


def likeliest(model: Model, x: Array, labels: Array) -> Array:
    """`labels`, with each well given its more probable label, as far as a list has room."""
    return redraw(model, x, labels, None)[0]


def redraw(model: Model, x: Array, labels: Array, key: Array | None) -> tuple[Array, Array]:
    """`labels` with those of the wells drawn given `x`, and whether a list holds them all.

    With no key, each well gets its more probable label.
    """
    if not is_listed(model.strata, labels):
        uniforms = 0.5 if key is None else jax.random.uniform(key, labels.shape, x.dtype)
        is_bonded = uniforms < _chance(*_all_log_odds(model, x))
        return _relabel(model, labels, is_bonded), jnp.asarray(True)
    terms = built_topology(model).terms(held_fixed(model))

    def is_drawn(near: NearPairs) -> Array:
        log_odds = _log_odds(terms.interaction, near.pair, near.gaps)
        uniforms = 0.5 if key is None else uniforms_of(key, near.functions)
        return uniforms < _chance(log_odds, near.pair.kappa)

    pairs, fits = list_near_pairs(terms, x, is_drawn, len(labels))
    both = jnp.concatenate([jnp.where(terms.bonded_pairs(labels)[1], NONE, labels), pairs])
    functions, is_whole = compact(both, both != NONE, len(labels))
    return functions, fits & is_whole


def without_seams(density: PyTree, do_seams_matter: bool) -> PyTree:
    """The density without the corners that cancel from a mean, for the check of smoothness.

    A Gaussian well's pieces join smoothly. A potential's bonded and loose parts have corners
    (*seams*) where the energy changes sign. Those matter only if they move and `fn` reads labels.
    """

    def stand_in(node: PyTree) -> PyTree:
        is_smooth = isinstance(node, GaussianWell)
        if isinstance(node, Well) and (is_smooth or not do_seams_matter):
            return _Seamless(node.centre, node.width, node)
        return node

    return jax.tree.map(stand_in, density, is_leaf=lambda node: isinstance(node, Well))


def seams_may_move(model: Model, nudged: PyTree) -> bool:
    """Whether some potential changes sign elsewhere under a `nudged` density. True if traced."""
    topology, signs = built_topology(model), []
    spheres = jnp.asarray(topology.one_of_each_type)
    for each in (model, model.replace(log_density=nudged)):
        terms = topology.terms(held_fixed(each))
        pair = terms.pairs.couple(spheres[:, None, None], spheres[None, :, None])  # type: ignore[union-attr]
        gaps = terms.pair_reach * jnp.linspace(0, 1, _NODES)[None, None] - pair.contact
        signs.append(terms.interaction.log_parts(pair, gaps)[0] > -jnp.inf)
    return is_traced(signs) or bool((signs[0] != signs[1]).any())


class _Seamless(Well):
    """A stand-in for a well, with the corners of its whole Boltzmann factor but not its values."""

    well: Well

    def reach(self, contact: Array) -> Array:
        return self.well.reach(contact)

    def log_weights(self, gaps: Array, pair: Coupling) -> tuple[Array, Array]:
        whole = gaps if isinstance(self.well, GaussianWell) else self.well.log_factor(gaps, pair)
        return whole, whole


def uniforms_of(key: Array, numbers: Array) -> Array:
    """A uniform for each number, which depends on that number and not on its place in the array."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers.ravel())
    words = jax.random.key_data(keys)[:, 0].reshape(numbers.shape)
    return (words >> 8).astype(float) / 2**24


def _relabel(model: Model, labels: Array, is_bonded: Bool[Array, " functions"]) -> Array:
    new = jnp.where(is_bonded, EQUALITY, INEQUALITY).astype(labels.dtype)
    return jnp.where(wells(model.strata), new, labels)


def _split(log_odds: Array, kappa: Array) -> tuple[Array, Array]:
    """Whether the likelier label is bonded, and what the other adds to the log weight."""
    is_bonded = (log_odds > 0) & (kappa > 0)
    # The odds of the less likely label, written so that the slope in κ is right at κ = 0.
    odds = jnp.exp(jnp.where(is_bonded, -log_odds, log_odds)) * jnp.where(kappa > 0, 1, kappa)
    return is_bonded, jnp.log1p(odds)


def _chance(log_odds: Array, kappa: Array) -> Array:
    return jnp.where(kappa > 0, 1 / (1 + jnp.exp(-log_odds)), 0)


def _log_odds(interaction: Interaction, pair: Coupling, gaps: Array) -> Array:
    """The log odds of bonded against loose, with 1 in the place of a κ of 0."""
    pair = pair._replace(kappa=jnp.where(pair.kappa > 0, pair.kappa, 1))
    bonded, loose = interaction.log_parts(pair, gaps)
    return jnp.where(bonded > -np.inf, bonded - loose, -np.inf)


def _all_log_odds(model: Model, x: Array) -> tuple[Array, Array]:
    """`_log_odds` and κ for each function.

    The gaps are the density's and not the constraints', since a score differentiates the former.
    """
    topology = built_topology(model)
    ((_, factor, functions),) = topology.blocks(model, "pairs")
    pairs = factor.pairs._replace(kappa=factor.kappa.astype(x.dtype))
    log_odds = _log_odds(factor.interaction, pairs, factor.gaps(x))
    padding = functions.start, topology.bounds[-1] - functions.stop
    return jnp.pad(log_odds, padding, constant_values=-np.inf), jnp.pad(pairs.kappa, padding)
