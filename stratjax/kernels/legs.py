"""A move and its reverse, as two passes through one function.

The reverse check then runs the very same instructions, and XLA compiles them once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stratjax.geometry.interface import Gradients
from stratjax.geometry.projection import Projection
from stratjax.geometry.space import Space
from stratjax.kernels.proposal import Landing
from stratjax.model.labels import INEQUALITY


class Leg(NamedTuple):
    """Where one pass ends, and what it found at its start. All zeros fail the reverse check."""

    end: Projection
    labels: Array  # at the end
    level: Array  # of the switched function
    log_target: Array
    log_proposal: Array
    is_singular: Array


class Trip(NamedTuple):
    out: Leg
    back: Leg
    landing: Landing
    is_hopeless: Array  # the landing is rejected whatever its weight, and the way back may be zeros
    rest: Any  # all else that the two passes return, stacked


# From the gradients at its start, the pass before it and whether it is the way back.
Pass = Callable[[Gradients, Leg, Array], tuple[Leg, Any]]


def out_and_back(space: Space, labels: Array, go: Pass) -> Trip:
    def take_leg(before: Leg, is_back: Array) -> tuple[Leg, Any]:
        gradients = space.gradients(before.end.point)
        is_outside = ((before.labels == INEQUALITY) & (gradients.values < 0)).any()
        is_hopeless = is_back & (~before.end.converged | is_outside)
        leg, rest = space.unless(is_hopeless, lambda: go(gradients, before, is_back))
        landing = Landing(gradients.point, gradients.values, gradients.norms)
        return leg, (leg, landing, is_hopeless, rest)

    zero, no = jnp.zeros((), space.start.dtype), jnp.asarray(False)
    first = Leg(Projection(space.start, no), labels, zero, zero, zero, no)
    legs, landings, are_hopeless, rest = lax.scan(take_leg, first, jnp.array([False, True]))[1]
    return Trip(_row(legs, 0), _row(legs, 1), _row(landings, 1), are_hopeless[1], rest)


def log_ratio(out: Leg, back: Leg) -> Array:
    """Of Metropolis and Hastings. The targets are subtracted first, since they may be large."""
    # Rounding can put a step just outside the range it was drawn from.
    proposals = jnp.where(
        jnp.isfinite(out.log_proposal), back.log_proposal - out.log_proposal, -jnp.inf
    )
    return (back.log_target - out.log_target) + proposals


def _row(tree: Any, number: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[number], tree)
