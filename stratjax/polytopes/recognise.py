"""Recognises a model as a polytope, and gives it round coordinates and a start inside."""

import warnings
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree
from scipy import linalg, sparse

from stratjax.geometry.expansion import expansion_of
from stratjax.geometry.traits import is_linear
from stratjax.kernels.base import Kernel
from stratjax.model.arguments import as_array, is_traced, replaced
from stratjax.model.coordinates import Packing, entry_names, pack
from stratjax.model.labels import EQUALITY, FREE, INEQUALITY
from stratjax.model.model import Model, count_functions, function_name, values
from stratjax.model.state import State
from stratjax.model.strata import Rules, Table, switchable
from stratjax.model.structure import Task
from stratjax.polytopes.coordinates import RoundCoordinates
from stratjax.polytopes.kernel import PolytopeBilliards
from stratjax.polytopes.matrices import SparseFunctions
from stratjax.polytopes.programs import Linear, balance, linear_functions
from stratjax.polytopes.reduction import (
    NoDistribution,
    reduce,
    refusal_of_ray,
    warn_of_gaps,
    way_out,
)
from stratjax.polytopes.structure import Readings, Reduced, Variables
from stratjax.running.plan import model_of, with_model
from stratjax.tuning.choice import read_density

Target = Model | Kernel


def as_polytope(
    target: Target, position: PyTree, batched: bool | None, *, always: bool = False
) -> tuple[Target, PyTree]:
    """The target with its model reduced and a start inside it, or else the arguments unchanged.

    A model is reduced (see `reduction.py`) if its functions are linear and none switches. Unless
    `always`, one whose start is inside and whose equalities are independent is left alone. The
    model of any kernel but `PolytopeBilliards` is left alone too.
    """
    if isinstance(target, PolytopeBilliards) and target.model is not None:
        model, position = _recognise(target.model, position, batched, True)
        return target.replace(model=model), position
    if isinstance(target, Model):
        return _recognise(target, position, batched, always)
    return target, position


def as_polytopes(tasks: Sequence[Task], batched: bool | None) -> Sequence[Task]:
    """Apply `as_polytope` to each task of a sweep.

    The tasks share one program, so all are reduced or none, and padded to equally many slabs.
    """
    if len(tasks) == 1:
        return [as_polytope(*tasks[0], batched)]

    def reduce_each(always: bool) -> list[tuple[Target, PyTree]]:
        found = []
        for number, (target, position) in enumerate(tasks):
            try:
                found.append(as_polytope(target, position, batched, always=always))
            except ValueError as error:
                raise ValueError(f"Model {number}: {error}") from error
        return found

    def structures(found: list[tuple[Target, PyTree]]) -> list[Reduced]:
        known = (model_of(target).structure for target, _ in found)
        return [structure for structure in known if isinstance(structure, Reduced)]

    if not structures(found := reduce_each(False)):
        return found
    reduced = structures(found := reduce_each(True))
    is_ready = any(isinstance(model_of(each).structure, Variables) for each, _ in tasks)
    if len(reduced) < len(found) and not is_ready:
        return tasks
    forms = {(each.hidden, each.rounded.basis.shape) for each in reduced}
    if len(reduced) < len(found) or len(forms) > 1:
        raise ValueError(
            "The polytopes differ in their dimension, or in the inequalities that can only be 0, "
            "so they cannot share a program. Call sample for each of them."
        )
    most = max(len(each.rounded.slabs.lower) for each in reduced)

    def padded(target: Target, own: Reduced) -> Target:
        structure = replaced(own, rounded=own.rounded.with_slabs(most))
        return with_model(target, model_of(target).replace(structure=structure))

    return [
        (padded(target, own), start) for (target, start), own in zip(found, reduced, strict=True)
    ]


def _recognise(
    model: Model, position: PyTree, batched: bool | None, always: bool
) -> tuple[Model, PyTree]:
    are_states = isinstance(position, State)
    if model.recentre is not None:
        return model, position
    if model.constraints is None or (are_states and np.ndim(position.labels) != 2):
        return model, position
    is_batch = are_states or bool(batched)
    with jax.ensure_compile_time_eval():  # so that a start stays known under a caller's jit
        entries, packing = pack(position.position if are_states else position, batched=is_batch)
        point = as_array(np.zeros(entries.shape[is_batch:], entries.dtype))
    starts = (entries if is_traced(entries) else np.asarray(entries)).reshape(-1, point.size)
    if not is_traced(starts) and not np.isfinite(starts).all():
        return model, position
    model = model.structure.completed(model)
    # A model that was reduced before is read again, in case its parameters have been replaced.
    is_optional = not (always or is_traced(starts) or isinstance(model.structure, Variables))
    # A model that does not fit the start gets its error here, and not as a failed reduction.
    count = count_functions(model.replace(coordinates=packing), point)
    if not count or switchable(model.strata, count).any():
        return model, position
    try:
        model = _reduced(model, count, packing, point, np.asarray(starts) if is_optional else None)
    except Exception as error:
        if isinstance(error, NoDistribution) or isinstance(model.structure, Variables):
            raise
        # A plain model needs no reduction, so it goes on to the general kernels.
        warnings.warn(f"The model could not be examined as a polytope. {error}", stacklevel=7)
    if not isinstance(found := model.structure, Reduced):
        return model, position
    starts, at_centre = found.rounded.enter(starts, are_states=are_states)
    position = packing.to_user(starts.reshape(entries.shape))
    if are_states:
        position = State(position, as_array(np.tile(found.labels(model), (len(starts), 1))))
    return model.replace(structure=replaced(found, at_centre=at_centre)), position


def _reduced(
    model: Model, count: int, packing: Packing, point: Array, starts: np.ndarray | None
) -> Model:
    """The reduced model, or the given one if it is no polytope or `starts` suit it as it is."""
    packed = model.replace(coordinates=packing)
    known = model.structure if isinstance(model.structure, Variables) else Variables()
    labels = model.strata.choices(count)[0].copy()
    labels[list(known.hidden)] = INEQUALITY
    written = _matrix_form(packed, point)
    if written is None or (linear := _binding(written, labels)) is None:
        if isinstance(known, Reduced) and not _is_linear(packed, point):
            return model.replace(structure=Variables(known.names, known.hidden, known.budgets))
        return model  # Traced constraints keep an earlier reduction, which `Reduced.faults` checks.
    is_needed = starts is None or not _is_regular(linear, starts)
    functions = [function_name(model, k) for k in range(count)]
    found = reduce(linear, functions) if is_needed else None
    is_flat = read_density(packed, State(point, as_array(labels))).is_flat
    if is_flat and (ray := found.ray if found else _ray_if_found(linear)).any():
        raise refusal_of_ray(ray, known.names or entry_names(packing.to_user(point), "x"))
    if found is None:
        return model
    kinds = Rules(np.where(found.is_tight, "equality", "inequality"))
    row = np.where(found.is_tight, EQUALITY, labels)
    rounded = RoundCoordinates(found, packing, jax.ShapeDtypeStruct(point.shape, point.dtype))
    structure = Reduced(
        known.names,
        tuple(np.flatnonzero(found.is_tight & ~linear.is_equality).tolist()),
        known.budgets,
        rounded=rounded,
        readings=Readings.of(written, rounded),
        num_redundant=np.asarray(found.num_redundant, np.int32),
        at_centre=np.zeros((), point.dtype),
    )
    if not isinstance(model.structure, Variables):  # or else the user has been told already
        warn_of_gaps(found, functions)
    strata = Table([row]) if isinstance(model.strata, Table) else kinds
    return model.replace(strata=strata, structure=structure)


def _is_linear(model: Model, point: Array) -> bool:
    if isinstance(model.constraints, SparseFunctions):
        return True
    return is_linear(lambda x: values(model, x.reshape(point.shape)), point.ravel())


def _ray_if_found(linear: Linear) -> np.ndarray:
    """A direction in which the polytope is unbounded, or zeros if the solver finds none."""
    balanced, units = balance(linear)
    try:
        return units * way_out(balanced)
    except ValueError:
        return 0 * units


def _matrix_form(model: Model, point: Array) -> Linear | None:
    """The model's functions as they were written, or None if they are nonlinear or traced."""
    if isinstance(model.constraints, SparseFunctions):
        found = None if is_traced(model.constraints) else model.constraints.as_matrix()
        is_single = model.constraints.is_single
    elif _is_linear(model, point):
        found, is_single = _expand_at_zero(model, point), np.asarray(point.dtype != np.float64)
    else:
        return None
    return None if found is None else Linear(*found, np.asarray(False), is_single)


def _binding(written: Linear, labels: np.ndarray) -> Linear | None:
    """The functions in canonical form under these labels, or None if they are not finite."""
    if not np.isfinite(written.matrix.data).all():
        return None
    # A free function binds as little as an infinite bound does.
    offset = np.where(labels == FREE, np.inf, written.offset)
    linear = linear_functions(written.matrix, offset, labels == EQUALITY, written.is_single)
    return linear if np.isfinite(linear.offset).all() else None


def _expand_at_zero(model: Model, point: Array) -> tuple[sparse.csr_array, np.ndarray] | None:
    """The functions' Jacobian and values at 0, or None if they cannot be worked out.

    The start's own dtype is used, since JAX mixes up the arrays of a closure traced in two dtypes.
    """
    if (expand := expansion_of(model, point)) is None:
        return None
    offset, matrix = expand(np.zeros(point.size))
    return sparse.csr_array(matrix), offset


def _is_regular(linear: Linear, starts: np.ndarray) -> bool:
    """Whether the equalities are independent, and the nearest points on them are inside."""
    eps, rows = np.finfo(starts.dtype).eps, linear.matrix[linear.is_equality]
    if rows.shape[0] > rows.shape[1]:
        return False
    gram, points = (rows @ rows.T).toarray(), starts.T.astype(float)
    try:
        factor = linalg.cholesky(gram, lower=True)
    except linalg.LinAlgError:
        return False
    if (np.diagonal(factor) ** 2 <= 4 * eps**0.75 * np.diagonal(gram)).any():
        return False
    misses = rows @ points + linear.offset[linear.is_equality, None]
    points -= rows.T @ linalg.cho_solve((factor, True), misses)
    walls = linear.take(~linear.is_equality)
    rounding = 8 * eps * (abs(walls.matrix) @ abs(points) + abs(walls.offset[:, None]))
    return bool((walls.matrix @ points + walls.offset[:, None] > rounding).all())
