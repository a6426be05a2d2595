"""The paper's Same move: a Gaussian step in the tangent space."""

from jax import Array

from stratjax.geometry.interface import dot
from stratjax.model.arguments import Scalar


def propose(tangent_noise: Array, sigma: Scalar) -> Array:
    return sigma * tangent_noise


def log_density(step: Array, sigma: Scalar) -> Array:
    """The log density of a Same step, up to terms that the reverse move shares."""
    return -dot(step, step) / (2 * sigma**2)
