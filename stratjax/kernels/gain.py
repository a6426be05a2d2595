"""The paper's Gain move: drop an equality and step away from it.

The height above the boundary is uniform, and the step along the boundary is Gaussian
with a width in proportion to that height.
"""

import jax.numpy as jnp
from jax import Array

from stratjax.geometry.face import Face
from stratjax.geometry.interface import dot
from stratjax.model.arguments import Scalar


def propose(
    face: Face, sideways: Array, uniform: Array, sigma_bdy: Scalar, is_two_sided: Array
) -> Array:
    """The tangent step of a Gain. `sideways` is σ_tan times standard noise along the boundary."""
    height = sigma_bdy * jnp.where(is_two_sided, 2 * uniform - 1, uniform)
    return height * (face.normal + sideways)


def log_density(
    face: Face, step: Array, sigma_bdy: Scalar, sigma_tan: Scalar, is_two_sided: Array
) -> Array:
    """The log density of a Gain's step, less the Gaussian's constant, which the Lose shares."""
    height = dot(face.normal, step)
    ratio = step / height - face.normal
    log_p = (
        -jnp.log(jnp.where(is_two_sided, 2 * sigma_bdy, sigma_bdy))
        - face.smaller_dimension.astype(step.dtype) * jnp.log(jnp.abs(height))
        - dot(ratio, ratio) / (2 * sigma_tan**2)
    )
    is_reachable = (jnp.abs(height) < sigma_bdy) & (is_two_sided | (height > 0))
    return jnp.where(is_reachable, log_p, -jnp.inf)
