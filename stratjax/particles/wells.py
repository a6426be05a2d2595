"""Bonds of finite range: a Gaussian well, and the well of any short-ranged potential."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from stratjax.model.arguments import is_traced, trace_user_function
from stratjax.model.closures import hoist
from stratjax.model.contacts import Well
from stratjax.model.labels import EQUALITY
from stratjax.model.parameters import jit_once, pin
from stratjax.particles.spheres import as_numbers

# So many widths out, a Gaussian is lost in rounding even if κ is 10⁵ widths.
_TAIL = 10
_COARSE_NODES, _FINE_NODES = 2**18, 2**12
# The share of a well's weight that a single Gaussian must cover, for jumps to find it.
_LEAST_COVER = 0.4


class GaussianWell(Well):
    def __init__(self, width: Array):
        self.centre, self.width = jnp.zeros_like(width), width
        self.reach = _TAIL * lax.stop_gradient(width)

    def log_weights(self, gaps: Array, kappa: Array) -> tuple[Array, Array]:
        z = gaps / self.width
        bonded = jnp.log(kappa) - jnp.log(float(np.sqrt(2 * np.pi)) * self.width) - z**2 / 2
        # Deep in the core Φ would underflow. Its log goes on as a parabola instead.
        shallow = jnp.maximum(z, -_TAIL)
        return bonded, jnp.log(erfc(-shallow * float(np.sqrt(0.5))) / 2) + (shallow**2 - z**2) / 2


class PotentialWell(Well):
    """Mayer's function is the bonded part, where it is positive. A gap is a distance."""

    potential: Callable[[Array], Array]

    def log_weights(self, gaps: Array, kappa: Array) -> tuple[Array, Array]:
        inside = jnp.minimum(gaps, self.reach).ravel()
        energy = jax.vmap(self.potential)(inside).reshape(gaps.shape).astype(gaps.dtype)
        energy = jnp.where(gaps < self.reach, energy, 0)
        depth = jnp.maximum(-energy, 0)
        # The second `where` keeps NaN out of the derivative. `!=` marks no step.
        safe = jnp.where(depth != 0, depth, 1)
        bonded = jnp.where(depth != 0, safe + jnp.log(-jnp.expm1(-safe)), -jnp.inf)
        return bonded, jnp.minimum(-energy, 0)


class WellWeight(eqx.Module):
    """The factor of the density that wells make. It is a density in all the variables."""

    gaps: Callable[[Array], Array]
    well: Well
    kappa: Array

    def __call__(self, x: Array, labels: Array) -> Array:
        is_bonded = labels == EQUALITY
        # A stickiness of 0 would put NaN in the derivative of a loose pair.
        bonded, loose = self.well.log_weights(self.gaps(x), jnp.where(is_bonded, self.kappa, 1))
        return jnp.sum(jnp.where(is_bonded, bonded, loose))


class _Survey(NamedTuple):
    kappa: Array
    centre: Array
    width: Array
    is_split: Array
    undefined_at: Array  # a distance, or 0
    bottomless_at: Array


def find_well(potential: Callable[[Array], Array], cutoff: Any) -> tuple[PotentialWell, Array]:
    """The potential's well, and about its stickiness."""
    cutoff = as_numbers("cutoff", cutoff, (), allow_zero=False)
    if not callable(potential):
        raise ValueError(f"potential is {potential!r}. Pass a function of one distance.")
    distance = jax.ShapeDtypeStruct((), cutoff.dtype)
    result = trace_user_function("potential", potential, distance)
    if getattr(result, "size", None) != 1:
        raise ValueError(f"potential returns {result}. Return one energy for one distance.")
    potential = hoist(potential, distance)
    fixed, reach = jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, (potential, cutoff)
    )
    survey = _survey(pin(fixed, distance), reach)
    if not is_traced(survey):
        _check(survey)
    return PotentialWell(survey.centre, survey.width, cutoff, potential), survey.kappa


@jit_once
def _survey(potential: Callable[[Array], Array], cutoff: Array) -> _Survey:
    def look(low: Array, high: Array, count: int) -> tuple[Array, Array, Array]:
        nodes = low + (high - low) * (jnp.arange(count, dtype=cutoff.dtype) + 0.5) / count
        energies = jax.vmap(potential)(nodes).reshape(count).astype(cutoff.dtype)
        return nodes, energies, jnp.where(energies < 0, jnp.expm1(-jnp.maximum(energies, -70)), 0)

    def quantiles(nodes: Array, weights: Array, *shares: float) -> Array:
        totals = jnp.cumsum(weights)
        return nodes[jnp.searchsorted(totals, jnp.array(shares, totals.dtype) * totals[-1])]

    coarse, energies, weights = look(0 * cutoff, cutoff, _COARSE_NODES)
    spacing = cutoff / _COARSE_NODES
    low, high = quantiles(coarse, weights, 0.01, 0.99)
    low, high = jnp.maximum(low - 2 * spacing, 0), jnp.minimum(high + 2 * spacing, cutoff)
    nodes, _, weights = look(low, high, _FINE_NODES)
    first, centre, third = quantiles(nodes, weights, 0.25, 0.5, 0.75)
    width = jnp.maximum((third - first) / 1.35, (high - low) / _FINE_NODES)
    fit = jnp.exp(-(((nodes - centre) / width) ** 2) / 2) / (float(np.sqrt(2 * np.pi)) * width)
    kappa = weights.mean() * (high - low)
    cover = jnp.minimum(weights / kappa, fit).mean() * (high - low)
    # A long tail spoils the fit too, but a walk reaches that from the well.
    has_valley = (
        weights < 0.05 * jnp.minimum(lax.cummax(weights), lax.cummax(weights, reverse=True))
    ).any()

    # Nothing comes far into a core, where sums such as r⁻¹² − r⁻⁶ overflow.
    core = jnp.max(jnp.where(energies > 1, coarse, 0))
    is_shielded = coarse < jnp.max(jnp.where(energies > 1e4, coarse, 0))
    is_bottomless = (energies < -70) | ((coarse < spacing) & (energies < -10))
    return _Survey(
        kappa,
        jnp.where(kappa > 0, centre, jnp.maximum(core, cutoff / 4)),
        jnp.where(kappa > 0, width, cutoff / 20),
        has_valley & (cover < _LEAST_COVER),
        jnp.max(jnp.where(jnp.isnan(energies) & ~is_shielded, coarse, 0)),
        jnp.max(jnp.where(is_bottomless, coarse, 0)),
    )


def _check(survey: _Survey) -> None:
    if survey.undefined_at:
        raise ValueError(
            f"potential is NaN at the distance {survey.undefined_at:.4g}. Define it from 0 to "
            "the cutoff, and return inf inside a hard core."
        )
    if survey.bottomless_at:
        raise ValueError(
            f"potential falls too far at the distance {survey.bottomless_at:.4g}, so spheres "
            "would collapse and never part. Give it a repulsive core, or use Bonds."
        )
    if survey.is_split:
        raise ValueError(
            "potential has separate narrow wells, and jumps can find only one. Set the cutoff "
            "after the first, and pass the others as an Energy."
        )
