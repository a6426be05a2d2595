"""Gain and Lose moves that ignore where the boundary lies.

These moves are exact, and the paper uses them to show how badly they mix.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from stratjax.geometry.face import Face
from stratjax.geometry.interface import dot
from stratjax.kernels import same
from stratjax.model.arguments import Scalar


def _larger_dimension(face: Face) -> Array:
    return (face.smaller_dimension + 1).astype(face.normal.dtype)


def propose(face: Face, noise: Array, noise_along: Array, sigma: Scalar) -> Array:
    """The step of a Gain, or the direction of a Lose."""
    return sigma * (noise_along + face.normal * dot(face.normal, noise))


def log_gain_density(face: Face, step: Array, sigma: Scalar) -> Array:
    log_constant = _larger_dimension(face) / 2 * jnp.log(2 * jnp.pi * sigma**2)
    return same.log_density(step, sigma) - log_constant


def log_direction_density(face: Face) -> Array:
    """The log density of a uniform direction: one over the area of the unit sphere."""
    half = _larger_dimension(face) / 2
    return gammaln(half) - jnp.log(2.0) - half * jnp.log(jnp.pi)
