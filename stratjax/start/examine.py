"""Projects a start onto its stratum, and finds all that is wrong with it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry.interface import are_dependent
from stratjax.geometry.layout import Layout
from stratjax.geometry.projection import largest, tolerance
from stratjax.geometry.space import Space
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import Model, log_weight, recentred, values
from stratjax.model.parameters import jit, jit_once
from stratjax.model.state import State
from stratjax.model.strata import binding
from stratjax.start.touching import read_labels

UNKNOWN = -1  # a label that is to be read off the position

_MOST_ITERATIONS = 50
_BALANCINGS = 8
# A start is recentred if that shrinks its coordinates by this factor.
FAR = 8


class Findings(NamedTuple):
    """A projected start, and all that can be wrong with it."""

    state: State
    values: Array
    is_unsolved: Array
    is_violated: Array
    is_dependent: Array
    log_weight: Array
    is_symmetric: Array
    is_far_out: Array  # outside by more than rounding explains, and moved onto the boundary
    scales: Array  # the units in which it was projected
    # The function that each entry above belongs to, if they cover only a few. `values` is then
    # taken before the projection.
    functions: Array | None = None

    @property
    def is_valid(self) -> Array:
        faults = self.is_unsolved | self.is_violated | self.is_dependent
        return ~faults.any(axis=-1) & (abs(self.log_weight) < np.inf) & self.is_symmetric


@functools.singledispatch
def examine(layout: Layout, model: Model, position: Array, labels: Array) -> Findings:
    """Project a start and find its faults. Labels that are `UNKNOWN` are read off the position.

    A layout may register its own way.
    """

    def attempt(carry: tuple[Array, Findings]) -> tuple[Array, Findings]:
        # The second attempt reads labels strictly, as a thin region needs, and the third
        # balances the variables' units.
        number, first = carry
        space = Space(model, position, layout)
        read, is_far_out = read_labels(space, number == 1)
        chosen = jnp.where(labels == UNKNOWN, read, labels).astype(jnp.int32)
        held = binding(model.strata, chosen) == EQUALITY
        scales = _balance(space, held, jnp.where(number == 2, _BALANCINGS, 0))
        found = _project(space, chosen, scales)
        found = found._replace(is_far_out=is_far_out & (labels == UNKNOWN) & held)
        is_kept = (number == 0) | found.is_valid
        kept = jax.tree.map(lambda new, old: jnp.where(is_kept, new, old), found, first)
        return jnp.where(found.is_valid, 3, number + 1), kept

    blank = _blank(position, labels, jnp.ones(position.size, position.dtype), jnp.asarray(True))
    return lax.while_loop(lambda carry: carry[0] < 3, attempt, (jnp.int32(0), blank))[1]


def _blank(position: Array, labels: Array, scales: Array, is_symmetric: Array) -> Findings:
    nothing, none = jnp.zeros(labels.shape, position.dtype), jnp.zeros(labels.shape, bool)
    return Findings(
        State(position, labels),
        nothing,
        none,
        none,
        none,
        nothing.sum(),
        is_symmetric,
        none,
        scales,
    )


def _balance(space: Space, active: Array, rounds: Array) -> Array:
    """A power of two for each variable: units in which all weigh alike in the active gradients."""
    point, layout = space.start, space.layout
    # With units further apart than this, rounding errors would pass for independence.
    limit = -0.45 * float(np.log2(np.finfo(point.dtype).eps))

    def improve(_: Array, scales: Array) -> Array:
        gradients = layout.gradients(lambda z: space.values(z * scales), point / scales)
        weights = gradients.absolute().combine(active.astype(point.dtype))
        octaves = jnp.log2(scales) - jnp.log2(jnp.where(weights > 0, weights, 1))
        return 2 ** jnp.round(jnp.minimum(octaves - octaves.min(), limit))

    return lax.fori_loop(0, rounds, improve, jnp.ones_like(point))


def _project(space: Space, labels: Array, scales: Array) -> Findings:
    model, position, start = space.model, space.origin, space.start
    bound = binding(model.strata, labels)
    active, is_symmetric = bound == EQUALITY, _is_symmetric(model, position, labels)

    def scaled(point: Array) -> Array:
        return space.values(point * scales)

    if model.recentre is not None:
        # Recentring after a first move far from the origin would leave rounding errors that fail
        # every later reverse check, and the chain would never move again.
        centred = recentred(model, position)
        is_far = is_symmetric & (largest(start) > FAR * largest(centred))
        position = jnp.where(is_far, centred, position)
        start = position.ravel()

    def improve(carry: tuple[Array, Findings]) -> tuple[Array, Findings]:
        """Judge the point, and unless it is solved take a Gauss-Newton step."""
        count, previous = carry
        point = previous.state.position.ravel() / scales
        gradients = space.layout.gradients(scaled, point)
        step, pivots = gradients.gauss_newton(scaled, active)
        is_crowded = active.sum() - space.layout.rows.redundancy.size > point.size
        is_dependent = are_dependent(pivots) | (active & is_crowded)
        allowed = tolerance(point, jnp.minimum(largest(start), 1)) * gradients.norms
        is_unsolved = active & ~(jnp.abs(gradients.values) <= allowed)
        moved = point - step
        # Go on to the limit of rounding: the reverse check of a tiny step asks for that.
        is_rough = active & (
            jnp.abs(gradients.distances) > tolerance(point, jnp.zeros((), point.dtype))
        )
        can_move = is_rough.any() & ~is_dependent.any() & jnp.isfinite(moved).all()
        can_move &= count < _MOST_ITERATIONS - 1
        findings = Findings(
            State((scales * jnp.where(can_move, moved, point)).reshape(position.shape), labels),
            gradients.values,
            is_unsolved,
            (bound == INEQUALITY) & ~(gradients.values > 0),
            is_dependent | (active & space.overflows(active)),
            jnp.where(
                jnp.isfinite(point).all(),
                log_weight(model, previous.state.position, labels),
                jnp.nan,
            ),
            is_symmetric,
            previous.is_far_out,
            scales,
        )
        return jnp.where(can_move, count + 1, _MOST_ITERATIONS), findings

    blank = _blank(position, labels, scales, is_symmetric)
    return lax.while_loop(
        lambda carry: carry[0] < _MOST_ITERATIONS, improve, (jnp.int32(0), blank)
    )[1]


def _is_symmetric(model: Model, position: Array, labels: Array) -> Array:
    """Whether `recentre` leaves the model's functions unchanged, tried far away."""
    if model.recentre is None:
        return jnp.asarray(True)

    def describe(x: Array) -> Array:
        return jnp.append(values(model, x), log_weight(model, x, labels))

    far = _far_from(position, 0.05)
    before, after, nearby = (
        describe(far),
        describe(recentred(model, far)),
        describe(_far_from(position, 0)),
    )
    differs = jnp.abs(after - before) > 0.01 * (jnp.abs(nearby - before) + jnp.abs(before))
    return ~differs.any() & ~changes_when_scattered(
        model, lambda x: log_weight(model, x, labels), position
    )


def _far_from(position: Array, scatter: float) -> Array:
    """The position with each entry shifted by 9 ± `scatter` times the largest entry."""
    size = jnp.where(largest(position) > 0, largest(position), 1)
    ripple = np.sin(1.0 + np.arange(position.size)).reshape(position.shape).astype(position.dtype)
    return position + size * (9 + scatter * ripple)


def changes_when_scattered(
    model: Model, function: Callable[[Array], Array], position: Array
) -> Array:
    """Whether `recentre` changes `function` at a point whose entries lie periods apart."""
    far = _far_from(position, 9)
    before, after = function(far), function(recentred(model, far))
    return jnp.abs(after - before) > 0.01 * (1 + jnp.abs(before))


@jit_once
def examine_one(model: Model, layout: Layout, position: Array, labels: Array) -> Findings:
    return examine(layout, model, position, labels)


@jit
def examine_each(model: Model, layout: Layout, positions: Array, labels: Array) -> Findings:
    # One at a time, so that memory does not grow with the number of chains.
    return lax.map(lambda one: examine(layout, model, *one), (positions, labels))
