"""Projects a start onto its stratum, and finds all that is wrong with it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry.projection import largest, tolerance
from stratjax.geometry.space import Layout, Space
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import Model, log_weight, values
from stratjax.model.state import State

_MOST_ITERATIONS = 50
# Coordinates rounded to four decimals leave a contact open by less than this.
_GAP = 5e-4
# An overlap of up to this share of the system's size is taken for a contact.
_OVERLAP = 0.02
# A start is recentred if that shrinks its coordinates by this factor.
_FAR = 8


class Findings(NamedTuple):
    """A projected start, and all that can be wrong with it."""

    state: State
    values: Array
    is_unsolved: Array
    is_violated: Array
    is_dependent: Array
    log_weight: Array
    is_symmetric: Array

    @property
    def is_valid(self) -> Array:
        faults = self.is_unsolved | self.is_violated | self.is_dependent
        return ~faults.any(axis=-1) & jnp.isfinite(self.log_weight) & self.is_symmetric


def _read_labels(space: Space, point: Array) -> Array:
    gradients = space.gradients(point)
    distances, size = gradients.distances, largest(point)
    gap = _GAP * jnp.minimum(size, 1) + tolerance(point, size * 0)
    can_bound = (space.model.strata.choices(distances.size) == INEQUALITY).any(axis=0)
    overlap = jnp.where(can_bound, _OVERLAP * jnp.maximum(size, 1), gap)
    touches = ((-overlap <= distances) & (distances <= gap)) | (gradients.values == 0)
    return space.model.strata.read(touches, distances)


def _examine(model: Model, layout: Layout, position: Array, labels: Array | None) -> Findings:
    space, start = Space(model, position, layout), position.ravel()
    labels = _read_labels(space, start) if labels is None else labels
    active, is_symmetric = labels == EQUALITY, _is_symmetric(model, position, labels)
    if model.recentre is not None:
        # A first move made far away would be recentred with errors that no later reverse
        # check forgives, and its chain would never move again.
        centred = model.recentre(position).astype(start.dtype)
        is_far = is_symmetric & (largest(start) > _FAR * largest(centred))
        position = jnp.where(is_far, centred, position)
        start = position.ravel()

    def improve(carry: tuple[Array, Findings]) -> tuple[Array, Findings]:
        """Judge the point, and unless it is solved take a Gauss-Newton step."""
        count, previous = carry
        point = previous.state.position.ravel()
        frame = space.frame(point, active)
        gradients = frame.gradients
        allowed = tolerance(point, jnp.minimum(largest(start), 1)) * gradients.norms
        is_unsolved = active & ~(jnp.abs(gradients.values) <= allowed)
        moved = point - frame.normal_step(gradients.distances)
        # Go on to the limit of rounding: the reverse check of a tiny step asks for that.
        is_rough = active & (
            jnp.abs(gradients.distances) > tolerance(point, jnp.zeros((), point.dtype))
        )
        can_move = is_rough.any() & frame.is_regular & jnp.isfinite(moved).all()
        can_move &= count < _MOST_ITERATIONS - 1
        findings = Findings(
            State(jnp.where(can_move, moved, point).reshape(position.shape), labels),
            gradients.values,
            is_unsolved,
            (labels == INEQUALITY) & ~(gradients.values > 0),
            frame.is_dependent | (active & (space.overflows(active) | (frame.dimension < 0))),
            jnp.where(jnp.isfinite(point).all(), space.log_weight(point, labels), jnp.nan),
            is_symmetric,
        )
        return jnp.where(can_move, count + 1, _MOST_ITERATIONS), findings

    nothing = jnp.zeros(labels.shape, start.dtype)
    blank = Findings(
        State(position, labels),
        nothing,
        active,
        active,
        active,
        nothing.sum(),
        is_symmetric,
    )
    return lax.while_loop(
        lambda carry: carry[0] < _MOST_ITERATIONS, improve, (jnp.int32(0), blank)
    )[1]


def _is_symmetric(model: Model, position: Array, labels: Array) -> Array:
    """Whether `recentre` leaves the model's functions unchanged, tried far away."""
    if model.recentre is None:
        return jnp.asarray(True)

    def describe(x: Array) -> Array:
        return jnp.append(values(model, x), log_weight(model, x, labels))

    size = jnp.where(largest(position) > 0, largest(position), 1)
    ripple = np.sin(1.0 + np.arange(position.size)).reshape(position.shape).astype(position.dtype)
    far = position + size * (9 + 0.05 * ripple)
    before, after, nearby = (
        describe(far),
        describe(model.recentre(far)),
        describe(position + 9 * size),
    )
    return ~(jnp.abs(after - before) > 0.01 * (jnp.abs(nearby - before) + jnp.abs(before))).any()


examine_one = eqx.filter_jit(_examine)


@eqx.filter_jit
def examine_each(model: Model, layout: Layout, positions: Array, labels: Array | None) -> Findings:
    # One at a time, so that memory does not grow with the number of chains.
    return lax.map(lambda one: _examine(model, layout, *one), (positions, labels))
