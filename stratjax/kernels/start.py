"""From what a user hands over to a valid state, or to an error that says why not."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry.projection import largest, tolerance
from stratjax.geometry.space import Layout, Space, choose_layout
from stratjax.kernels.state import State
from stratjax.model.arguments import as_position, is_traced
from stratjax.model.labels import EQUALITY, INEQUALITY, LABEL_NAMES
from stratjax.model.model import Model, function_name, log_weight, values
from stratjax.model.parameters import prepare
from stratjax.model.strata import Rules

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


def make_start(model: Model, position: Any, labels: Any) -> State:
    """Under `jit` or `vmap` nothing can be raised, and a bad start becomes NaN."""
    position = as_position(position)
    layout = choose_layout(model, position)
    if labels is not None:
        labels = _as_labels(model, labels, layout.rows.num_functions)
    model = prepare(model, position)
    findings = _examine_one(model, layout, position, labels)
    if is_traced(findings):
        start = jnp.where(findings.is_valid, findings.state.position, jnp.nan)
        return State(start, findings.state.labels)
    if not findings.is_valid:
        raise ValueError(_explain(model, position, findings))
    return findings.state


def adopt_states(model: Model, states: State) -> State:
    """A batch of states, projected again in case the constraints have moved."""
    findings = _examine_states(model, states)
    if not is_traced(findings) and not findings.is_valid.all():
        chain = int(np.argmin(findings.is_valid))
        theirs = jax.tree.map(lambda leaf: leaf[chain], findings)
        given = as_position(states.position)[chain]
        raise ValueError(f"Chain {chain}: {_explain(model, given, theirs)}")
    return findings.state


def mend_states(model: Model, states: State) -> State:
    """The same, but a chain that no longer fits becomes a copy of one that does."""
    findings = _examine_states(model, states)
    is_valid, numbers = findings.is_valid, jnp.arange(len(states.labels))
    valid_first = jnp.argsort(~is_valid)
    source = jnp.where(is_valid, numbers, valid_first[numbers % jnp.maximum(is_valid.sum(), 1)])
    position, labels = (leaf[source] for leaf in findings.state)
    return State(jnp.where(is_valid.any(), position, jnp.nan), labels)


def _examine_states(model: Model, states: State) -> Findings:
    positions, labels = as_position(states.position), jnp.asarray(states.labels)
    layout = choose_layout(model, positions[0])
    count = layout.rows.num_functions
    if labels.shape != (len(positions), count):
        raise ValueError(
            f"The states have labels of shape {labels.shape}, but {len(positions)} "
            f"chains of this model need {(len(positions), count)}. "
            "Pass the states of a run of the same model."
        )
    if not is_traced(labels):
        for row in np.unique(np.asarray(labels), axis=0):
            _as_labels(model, row, count)
    model = prepare(model, positions[0])
    return _examine_each(model, layout, positions, labels.astype(jnp.int32))


def _as_labels(model: Model, labels: Any, count: int) -> Array:
    if np.shape(labels) != (count,):
        raise ValueError(
            f"labels has shape {np.shape(labels)}, but constraints returns {count} "
            "values. Pass one label for each."
        )
    if not is_traced(labels) and not model.strata.contains(np.asarray(labels)):
        cure = "Pass one of its rows"
        if isinstance(model.strata, Rules):
            choices = model.strata.choices(count)
            index = int(np.argmin((choices == np.asarray(labels)).any(axis=0)))
            allowed = " or ".join({LABEL_NAMES[c]: 0 for c in choices[:, index]})
            cure = f"Label {function_name(model, index)} as {allowed}"
        raise ValueError(
            f"labels {np.asarray(labels).tolist()} is not a stratum of the model's "
            f"{type(model.strata).__name__}. {cure}, or leave labels out."
        )
    return jnp.asarray(labels, jnp.int32)


def _read_labels(space: Space, point: Array) -> Array:
    gradients = space.gradients(point)
    distances, size = gradients.distances, largest(point)
    gap = _GAP * jnp.minimum(size, 1) + tolerance(point, size * 0)
    can_bound = (space.model.strata.choices(distances.size) == INEQUALITY).any(axis=0)
    overlap = jnp.where(can_bound, _OVERLAP * jnp.maximum(size, 1), gap)
    touches = ((-overlap <= distances) & (distances <= gap)) | (gradients.values == 0)
    return space.model.strata.read(touches, distances)


def _examine(model: Model, layout: Layout, position: Array, labels: Array | None) -> Findings:
    space, start = Space(model, position.shape, layout), position.ravel()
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


_examine_one = eqx.filter_jit(_examine)


@eqx.filter_jit
def _examine_each(model: Model, layout: Layout, positions: Array, labels: Array) -> Findings:
    # One at a time, so that memory does not grow with the number of chains.
    return lax.map(lambda one: _examine(model, layout, *one), (positions, labels))


def _explain(model: Model, given: Array, findings: Findings) -> str:
    def listing(mask: Any, numbers: Any) -> str:
        indices = np.flatnonzero(mask)
        shown = [f"{function_name(model, i)} = {numbers[i]:.6g}" for i in indices[:12]]
        return ", ".join(shown) + (", ..." if len(indices) > 12 else "")

    if not np.isfinite(given).all():
        return (
            "The start holds NaN or infinity. Pass finite coordinates. (A start that "
            "fails under jit or vmap becomes NaN: call kernel.init on it to see why.)"
        )
    if not findings.is_symmetric:
        return (
            "recentre changes the constraints or the density, so it is no symmetry of this "
            "model. Remove it, or give Translations only the axes along which nothing changes."
        )
    initial = np.asarray(values(model, given))
    active = np.asarray(findings.state.labels) == EQUALITY
    if model.max_equalities is not None and active.sum() > model.max_equalities:
        return (
            f"The start has {active.sum()} equalities, but max_equalities is "
            f"{model.max_equalities}. Raise max_equalities."
        )
    starts = [given, model.recentre(given)] if model.recentre else [given]
    is_unmoved = any(np.allclose(x, findings.state.position, atol=0) for x in starts)
    if findings.is_dependent.any() and is_unmoved:
        involved = _dependent_set(model, given, active)
        return (
            f"The equalities at the start are redundant: {listing(involved, initial)} "
            "have gradients that are dependent, zero or not finite. Remove a redundant "
            "function, or start at a point where fewer of them hold."
        )
    if findings.is_unsolved.any() or findings.is_dependent.any():
        return (
            "The start cannot be projected onto its stratum: "
            f"{listing(findings.is_unsolved | findings.is_dependent, initial)} must be 0. "
            "Start closer, and check that the stratum is not empty."
        )
    if findings.is_violated.any():
        return (
            f"The start violates an inequality: "
            f"{listing(findings.is_violated, np.asarray(findings.values))} must be "
            "above 0. Move the start, or label that function as an equality."
        )
    return (
        f"log_density is {findings.log_weight} at the start, with labels "
        f"{np.asarray(findings.state.labels).tolist()}. Start where it is finite."
    )


def _dependent_set(model: Model, position: Array, active: np.ndarray) -> np.ndarray:
    """The equalities that take part in some linear relation among the gradients."""
    jacobian = np.asarray(jax.jacfwd(lambda x: values(model, x))(position), float)
    rows = jacobian.reshape(len(active), -1)[active]
    rows[~np.isfinite(rows).all(axis=1)] = 0
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    sizes, relations = np.linalg.eigh(rows @ rows.T)
    is_null = sizes <= max(sizes[0], np.finfo(position.dtype).eps ** 0.75)
    involved = np.zeros_like(active)
    involved[active] = np.abs(relations[:, is_null]).max(axis=1) > 1e-3
    return involved
