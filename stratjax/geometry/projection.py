"""Projectors, and the tolerances that judge them.

Any deterministic projector gives an exact sampler, provided that the reverse check
runs the same one. Fewer iterations only reject more moves.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stratjax.geometry.interface import Chart, Function, Gradients
from stratjax.geometry.space import Space

# Residuals grow into errors of position where gradients meet at a small angle.
_RETURN_SLACK = 100


class Projection(NamedTuple):
    point: Array
    converged: Array


def largest(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector), initial=0)


def tolerance(point: Array, length: Array) -> Array:
    """The distance that counts as zero, for moves of about `length` near `point`.

    A distance, so that no choice of units matters, and never below the spacing of
    floats at `point`.
    """
    eps = float(jnp.finfo(point.dtype).eps)
    return eps ** (2 / 3) * length + 8 * eps * largest(point)


def newton(
    space: Space,
    chart: Chart,
    start: Array,
    iterations: int,
    length: Array,
    levels: Array | None = None,
    scales: Array | float = 1.0,
) -> Array:
    """Bring the functions to `levels`, or zero, along a chart of the variables x / scales."""
    if space.is_serial:
        return _until_still(
            lambda point: chart.improver(space.values, point, levels, scales),
            start,
            iterations,
            tolerance(start, length),
        )

    def iterate(point: Array, _: None) -> tuple[Array, None]:
        miss = chart.improver(space.values, point, levels, scales)
        return lax.fori_loop(0, chart.corrections, lambda _, x: x - miss(x), point), None

    return lax.scan(iterate, start, length=iterations)[0]


def _until_still(
    improver: Callable[[Array], Function], start: Array, iterations: int, allowed: Array
) -> Array:
    """Newton's method for one chain, which stops once a correction is within `allowed`, or NaN."""

    def at_most(
        most: int, body: Callable[[Array], tuple[Array, Array]], x: Array
    ) -> tuple[Array, Array]:
        return lax.while_loop(
            lambda carry: carry[2] & (carry[0] < most),
            lambda carry: (carry[0] + 1, *body(carry[1])),
            (jnp.int32(0), x, jnp.asarray(True)),
        )[1:]

    def iterate(point: Array) -> tuple[Array, Array]:
        miss = improver(point)

        def improve(x: Array) -> tuple[Array, Array]:
            step = miss(x)
            return x - step, (jnp.abs(step) > allowed).any()

        return at_most(Chart.corrections, improve, point)

    return at_most(iterations, iterate, start)[0]


def judge(
    point: Array, residual: Array, origin: Gradients, equations: Array, length: Array
) -> Projection:
    """Whether a projection that set out from `origin` has solved its equations."""
    allowed = tolerance(jnp.maximum(jnp.abs(point), jnp.abs(origin.point)), length)
    is_solved = (jnp.abs(residual) <= allowed * origin.norms) | ~equations
    return Projection(point, is_solved.all() & jnp.isfinite(point).all())


def has_returned(back: Projection, start: Array, via: Array, length: Array) -> Array:
    """The reverse check: whether the projection from `via` found `start` again."""
    allowed = tolerance(jnp.maximum(jnp.abs(start), jnp.abs(via)), length)
    return back.converged & (largest(back.point - start) <= _RETURN_SLACK * allowed)
