"""What all moves share: the noise, and the test that accepts or rejects a proposal."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.geometry.interface import Gradients
from stratjax.geometry.projection import tolerance
from stratjax.geometry.space import Space
from stratjax.kernels.info import Cause, Info, Move
from stratjax.model.arguments import Scalar
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import recentred
from stratjax.model.state import State
from stratjax.model.strata import binding


def as_normals(uniforms: Array) -> Array:
    return float(np.sqrt(2)) * jax.lax.erf_inv(2 * uniforms - 1)


def draw_noise(key: Array, point: Array, count: int) -> tuple[Array, Array]:
    """Normals shaped like `point` and `count` uniforms in (0, 1), from one draw."""
    eps = float(jnp.finfo(point.dtype).eps)
    draws = jax.random.uniform(key, (point.size + count,), point.dtype) + eps / 2
    normals = as_normals(draws[: point.size])
    return normals, draws[point.size :]


def choose(weights: Array, threshold: Array) -> Array:
    """Mark the entry where the running sum of `weights` first passes `threshold`."""
    passed = (jnp.cumsum(weights) > threshold) & (weights > 0)
    return passed & (jnp.cumsum(passed, dtype=jnp.int32) == 1)


def by_move(move: Array, same: Scalar, gain: Scalar, lose: Scalar) -> Array:
    is_same, is_gain = move == Move.SAME.value, move == Move.GAIN.value
    return jnp.where(is_same, same, jnp.where(is_gain, gain, lose))


class Landing(NamedTuple):
    """All that `settle` needs of the gradients at a point."""

    point: Array
    values: Array
    norms: Array


class Proposal(NamedTuple):
    move: Array
    gradients: Gradients | Landing  # at the proposed point
    labels: Array
    log_target: Array
    log_ratio: Array
    failures: dict[Cause, Array]  # of the checks that only the kernel can make


def loses_draw(uniform: Array, log_ratio: Array) -> Array:
    return ~(jnp.log(uniform) < log_ratio)


def first_cause(failures: Iterable[tuple[Cause, Array]]) -> Array:
    cause = jnp.asarray(Cause.ACCEPTED.value, jnp.int32)
    for code, has_failed in sorted(failures, key=lambda pair: -pair[0]):
        cause = jnp.where(has_failed, code.value, cause)
    return cause


def settle(
    space: Space, labels: Array, proposal: Proposal, uniform: Array, length: Array
) -> tuple[State, Info]:
    """Accept `proposal`, or record the first check that it fails."""
    gradients = proposal.gradients
    bound = binding(space.model.strata, proposal.labels)
    is_bound = bound == INEQUALITY
    # Where an inequality is zero too, only rounding would decide whether it holds.
    margin = tolerance(gradients.point, length) * gradients.norms
    touches = is_bound & (jnp.abs(gradients.values) < margin)
    is_lose = proposal.move == Move.LOSE.value
    is_broken = is_bound & (gradients.values <= margin) & ~(touches & is_lose)
    is_undefined = ~(proposal.log_target < jnp.inf)
    failures = [
        (Cause.CAPACITY, space.overflows(bound == EQUALITY)),
        (Cause.INEQUALITY, is_broken.any()),
        (Cause.SINGULAR, touches.any()),
        (Cause.NAN, is_undefined | (is_bound & jnp.isnan(gradients.values)).any()),
        (Cause.METROPOLIS, loses_draw(uniform, proposal.log_ratio)),
        *proposal.failures.items(),
    ]
    cause = first_cause(failures)
    is_accepted = cause == Cause.ACCEPTED.value

    proposed = State(space.position(gradients.point, proposal.labels), proposal.labels)
    state = State(
        jnp.where(is_accepted, recentred(space.model, proposed.position), space.origin),
        jnp.where(is_accepted, proposal.labels, labels),
    )
    move, log_ratio = proposal.move, proposal.log_ratio
    return state, Info(is_accepted, move, cause, log_ratio, labels, proposed)
