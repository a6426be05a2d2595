"""The paper's Lose move: aim at a nearby boundary and follow that line to it.

Only the direction is random. The distance α along it is solved for.
"""

import jax.numpy as jnp
from jax import Array

from stratjax.geometry.face import Face
from stratjax.geometry.interface import dot, norm
from stratjax.model.arguments import Scalar


def towards(face: Face) -> Array:
    """The paper's v_opt: the unit tangent that points straight at the boundary."""
    return -jnp.sign(face.value) * face.normal


def propose(face: Face, sideways: Array) -> Array:
    """The direction of a Lose, not normalised. `sideways` is as for a Gain."""
    return towards(face) + sideways


def first_guess(face: Face, direction: Array) -> Array:
    """The step along `direction` to the linearised boundary."""
    return -face.value / (face.slope * dot(face.normal, direction)) * direction


def log_direction_density(face: Face, step: Array, sigma_tan: Scalar) -> Array:
    """The log density of a Lose's direction, less the Gaussian's constant, which a Gain shares."""
    depth = dot(towards(face), step)
    ratio = step / depth - towards(face)
    dimension = face.smaller_dimension.astype(step.dtype)
    cosine = depth / norm(step)
    log_p = -dot(ratio, ratio) / (2 * sigma_tan**2) - (dimension + 1) * jnp.log(cosine)
    return jnp.where(depth > 0, log_p, -jnp.inf)


def log_spread(face: Face, alpha: Array) -> Array:
    """The log of α^−d, as directions fan out. α is the tangent step's length, not |y − x|."""
    return -face.smaller_dimension.astype(alpha.dtype) * jnp.log(alpha)
