"""A move and its reverse, as two passes through one function.

As a loop, the two passes compile in about half the time, and run up to a fifth slower.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.geometry.interface import Gradients
from stratjax.geometry.projection import Projection
from stratjax.geometry.space import Space
from stratjax.kernels.proposal import Landing
from stratjax.model.labels import INEQUALITY


class Transit(NamedTuple):
    """Where one pass ends, and what it found at its start. All zeros fail the reverse check."""

    end: Projection
    labels: Array  # at the end
    level: Array  # of the switched function
    log_target: Array
    log_proposal: Array
    is_singular: Array


class Trip(NamedTuple):
    out: Transit
    back: Transit
    landing: Landing
    is_hopeless: Array  # the proposal fails whatever its weight, so `back` may be all zeros
    rest: tuple[PyTree, PyTree]  # all else that each pass returns


Flag = Array | bool
# A pass takes the gradients at its start, the pass before it, and whether it is the way back.
Pass = Callable[[Gradients, Transit, Flag], tuple[Transit, PyTree]]


def forward_and_reverse(space: Space, labels: Array, go: Pass, *, as_loop: bool) -> Trip:
    def take_pass(before: Transit, is_back: Flag) -> tuple[Transit, PyTree]:
        gradients = space.gradients(before.end.point)
        is_outside = ((before.labels == INEQUALITY) & (gradients.values < 0)).any()
        is_hopeless = is_back & (~before.end.converged | is_outside)
        is_wasted = None if is_back is False else is_hopeless
        transit, rest = space.unless(is_wasted, lambda: go(gradients, before, is_back))
        landing = Landing(gradients.point, gradients.values, gradients.norms)
        return transit, (transit, landing, is_hopeless, rest)

    zero, no = jnp.zeros((), space.start.dtype), jnp.asarray(False)
    first = Transit(Projection(space.start, no), labels, zero, zero, zero, no)
    if as_loop:
        both = lax.scan(take_pass, first, jnp.array([False, True]))[1]
        out, back = _row(both, 0), _row(both, 1)
    else:
        transit, out = take_pass(first, False)
        back = take_pass(transit, True)[1]
    return Trip(out[0], back[0], back[1], back[2], (out[3], back[3]))


def by_direction(is_back: Flag, on_way_back: PyTree, on_way_out: PyTree) -> PyTree:
    """Choose by direction. Outside a loop that happens in Python, so XLA drops the other value."""
    if isinstance(is_back, bool):
        return on_way_back if is_back else on_way_out
    return jnp.where(is_back, on_way_back, on_way_out)


def log_ratio(out: Transit, back: Transit) -> Array:
    """The Metropolis-Hastings log ratio. The targets may be large, so they are subtracted first."""
    # Rounding can put a step just outside the range it was drawn from.
    proposals = jnp.where(
        jnp.isfinite(out.log_proposal), back.log_proposal - out.log_proposal, -jnp.inf
    )
    return (back.log_target - out.log_target) + proposals


def _row(tree: PyTree, number: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[number], tree)
