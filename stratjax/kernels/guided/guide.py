"""A Gaussian guess at what releasing each variable would gain, from one gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stratjax.geometry.pins import Mask, Vector

# This share of the choices ignores the guess, so that a poor one shuts nothing out.
_BLIND = 0.05
# The scale of a logistic distribution that resembles the standard normal.
_LOGISTIC_SCALE = 0.6
# About a farther peak, rounding would swamp a draw, and so spoil the density of its proposal.
_LARGEST_SCORE = 1e4


class Guide(NamedTuple):
    """Releasing a variable by t is taken to add `offset + (g + tilt) t − (t / scale)² / 2`.

    Here g is the slope of the log density while it is pinned, and the scale is the `Basis`'s.
    """

    offsets: Vector
    tilts: Vector
    # 1 if the density's slope in a pinned variable is always 0, so that g is taken with all
    # released.
    unmasks: Array


class Logistic(NamedTuple):
    """The proposal for a distance from the pin, in scales. It is cut at 0 for a one-sided pin.

    The logistic's tails are heavier than the Gaussian guess's, which forgives a scale that is too
    small.
    """

    centre: Array
    width: Array
    is_cut: Array

    @classmethod
    def near(cls, score: Array, side: Array) -> "Logistic":
        is_cut, score = side != 0, jnp.clip(score, -_LARGEST_SCORE, _LARGEST_SCORE)
        # Against a wall, the guess falls off as an exponential of this rate.
        rate = jnp.where(is_cut, jnp.maximum(-score, 0), 0)
        return cls(score + rate, 1 / (1 / _LOGISTIC_SCALE + rate), is_cut)

    @property
    def _mass(self) -> Array:
        return jnp.where(self.is_cut, jax.nn.sigmoid(self.centre / self.width), 1)

    def draw(self, uniform: Array) -> Array:
        return self.centre - self.width * jax.scipy.special.logit(uniform * self._mass)

    def log_density(self, distance: Array) -> Array:
        log_whole = jax.scipy.stats.logistic.logpdf(distance, self.centre, self.width)
        return log_whole - jnp.log(self._mass)


def scores(guide: Guide, slopes: Vector, scales: Vector, sides: Vector) -> Vector:
    """The peak of each guess, in scales from the pin, and inwards if there is a wall."""
    peaks = (slopes + guide.tilts) * scales
    return jnp.clip(jnp.where(sides < 0, -peaks, peaks), -_LARGEST_SCORE, _LARGEST_SCORE)


def log_masses(guide: Guide, scores: Vector, scales: Vector, sides: Vector) -> Vector:
    """The log of the integral of each guess, up to a common constant."""
    # Within 15% of Φ(z) exp(min(z, 0)² / 2), and far cheaper.
    inside = 1 / (1 + 1.25 * (jnp.sqrt(scores**2 + 0.64) - scores))
    peaks = jnp.where(sides == 0, scores, jnp.maximum(scores, 0))
    return guide.offsets + peaks**2 / 2 + jnp.log(scales * jnp.where(sides == 0, 1, inside))


def chances(log_masses: Vector, is_candidate: Mask) -> Vector:
    """The probability of choosing each variable. All are 0 if there is no candidate."""
    logs = jnp.where(is_candidate, log_masses, -jnp.inf)
    masses = jnp.exp(logs - logs.max())
    blind = _BLIND / is_candidate.sum(dtype=masses.dtype)
    return jnp.where(is_candidate, masses * ((1 - _BLIND) / masses.sum()) + blind, 0)


def choose(weights: Vector, uniforms: Array) -> Array:
    """An index in proportion to `weights`, or -1 if all are 0.

    A row first and then a column, since one float32 cannot resolve thousands of small weights.
    """
    width = int(weights.size**0.5) + 1
    table = jnp.pad(weights, (0, width**2 - weights.size)).reshape(width, width)
    sums = table.sum(axis=1)
    row = _search(sums, uniforms[0])
    return jnp.where(sums[row] > 0, row * width + _search(table[row], uniforms[1]), -1)


def _search(weights: Array, uniform: Array) -> Array:
    totals = jnp.cumsum(weights)
    is_reached = (totals >= uniform * totals[-1]) & (weights > 0)
    return jnp.argmax(is_reached).astype(jnp.int32)
