"""The paper's Same move: a Gaussian step in the tangent space."""

from jax import Array

from stratjax.geometry.interface import dot


def propose(tangent_noise: Array, sigma: Array) -> Array:
    return sigma * tangent_noise


def log_density(step: Array, sigma: Array) -> Array:
    """Up to factors that the reverse move shares."""
    return -dot(step, step) / (2 * sigma**2)
