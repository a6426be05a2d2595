"""Checks that a sweep's models differ only in their parameters, and names what else does."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.kernels.base import Kernel
from stratjax.model.model import Model, recentred, values
from stratjax.running.plan import Plan, model_of, with_model
from stratjax.tracing.sparsity import dependencies

Target = Model | Kernel

_FUNCTIONS = ("constraints", "log_density", "recentre")  # in the order of a model's digest
_SAMPLE_APART = "Call sample for each of them"
# A Python number such as 1.0 becomes part of a NumPyro model's program; see `bayes/lifted.py`.
_AS_ARRAYS = "To a NumPyro model, pass each number that varies as jnp.asarray(number)"


def as_family(targets: Sequence[Target]) -> list[Target]:
    """The models or kernels, with each parameter in one type, such as [1, 2.5] as floats."""
    if not isinstance(targets, Sequence) or not targets:
        found = "empty" if isinstance(targets, Sequence) else f"a {type(targets).__name__}"
        raise ValueError(f"models is {found}. Pass a list with one Model for each run.")
    models = [model_of(target) for target in targets]
    for number, (target, model) in enumerate(zip(targets, models, strict=True)):
        if type(target) is not type(targets[0]):
            kinds = f"one is a {type(targets[0]).__name__} and one a {type(target).__name__}"
            raise _differ(number, kinds, "Pass models, or kernels of one kind")
        _check_fields(number, models[0], model)
    columns = [_in_one_type(each) for each in zip(*map(jax.tree.leaves, models), strict=True)]
    models = [
        jax.tree.unflatten(jax.tree.structure(model), [column[k] for column in columns])
        for k, model in enumerate(models)
    ]
    return list(map(with_model, targets, models))


def check_program(number: int, first: Plan, other: Plan) -> None:
    """Raise if two models differ in their starts' shapes or in their traced programs."""
    starts = [f"{each.start.position.dtype}{each.start.position.shape}" for each in (first, other)]
    forms = [jax.tree.structure(each.kernel.model.coordinates) for each in (first, other)]
    if starts[0] != starts[1]:
        what = f"the chains' starts differ in shape or type, with {' and '.join(starts)}"
        raise _differ(number, what, "Give every model starts of one form")
    if len(set(forms)) > 1:
        what = "their positions have other parts, or those are computed otherwise"
        raise _differ(number, what, f"Give every model starts of one form. {_AS_ARRAYS}")
    digests = [np.array_split(list(plan.kernel.model._digest), 3) for plan in (first, other)]
    for role, ours, theirs in zip(_FUNCTIONS, *digests, strict=True):
        if not np.array_equal(ours, theirs):
            raise _differ(
                number,
                f"{role} has other code, or reads another value from a closure or a global",
                "Pass each value that varies as a parameter, with jax.tree_util.Partial. "
                + _AS_ARRAYS,
            )


def check_exchange(plans: Sequence[Plan]) -> None:
    """Raise unless the models can swap states: a state of one must be a state of all."""
    if len(plans) < 2:
        raise ValueError("exchange=True needs at least two models. Add one, or call sample.")
    if plans[0].kernel.step_duration() is not None:
        raise ValueError("A swap would break each path of StickyBrownian. Pass exchange=False.")
    model, position = plans[0].kernel.model, plans[0].first_state.position
    tables = [_parameters(plan.kernel.model) for plan in plans]
    is_varied = np.array([~np.isclose(each, tables[0], 0, 0, equal_nan=True) for each in tables])

    def describe(both: Array) -> Array:
        x = both[: position.size].reshape(position.shape)
        changed = _with_parameters(model, both[position.size :])
        moved = [recentred(changed, x).ravel()] if changed.recentre else []
        return jnp.concatenate([values(changed, x), *moved])

    if not is_varied.any():
        return
    # One object may hold the parameters of all three functions, so ask which are read.
    both = jnp.zeros(position.size + tables[0].size, position.dtype)
    is_read = dependencies(describe, both)[:, position.size :].sum(axis=0) > 0
    if is_moved := np.flatnonzero((is_varied & is_read).any(axis=1)).tolist():
        raise ValueError(
            f"Models 0 and {is_moved[0]} differ in a parameter of their constraints or of "
            "recentre, such as a radius or a length, so a state of one is not a state of the "
            "other. Sweep them with exchange=False, or vary only parameters of log_density."
        )


def _parameters(model: Model) -> np.ndarray:
    """All entries of the arrays that `constraints` and `recentre` hold."""
    arrays = filter(eqx.is_array, jax.tree.leaves((model.constraints, model.recentre)))
    return np.concatenate([np.zeros(0), *map(np.ravel, arrays)])


def _with_parameters(model: Model, entries: Array) -> Model:
    arrays, rest = eqx.partition((model.constraints, model.recentre), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    parts = jnp.split(entries, list(itertools.accumulate(leaf.size for leaf in leaves)))
    leaves = [p.reshape(a.shape).astype(a.dtype) for p, a in zip(parts, leaves, strict=False)]
    constraints, recentre = eqx.combine(jax.tree.unflatten(structure, leaves), rest)
    return model.replace(constraints=constraints, recentre=recentre)


def _check_fields(number: int, first: Model, other: Model) -> None:
    sizes = [model.strata.num_functions for model in (first, other)]
    if None not in sizes and sizes[0] != sizes[1]:
        raise _differ(number, f"they have {sizes[0]} and {sizes[1]} functions", _SAMPLE_APART)
    for name in ("strata", "measure", "names", "max_equalities"):
        if getattr(first, name) != getattr(other, name):
            raise _differ(number, f"they do not agree on {name}", _SAMPLE_APART)
    for role in _FUNCTIONS:
        ours, theirs = (
            [np.shape(leaf) if eqx.is_array_like(leaf) else "no array" for leaf in leaves]
            for leaves in (jax.tree.leaves(getattr(model, role)) for model in (first, other))
        )
        if ours != theirs:
            what = f"{role} holds values of the shapes {ours} in one and {theirs} in the other"
            cure = f"Build them with one function. Or {_SAMPLE_APART.lower()}. {_AS_ARRAYS}"
            raise _differ(number, what, cure)


def _in_one_type(leaves: Sequence[object]) -> Sequence[object]:
    if not all(map(eqx.is_array_like, leaves)):
        return leaves
    types = {(eqx.is_array(leaf), type(leaf) is int, jax.typeof(leaf)) for leaf in leaves}
    # An integer that never varies may be a size, and stays in Python.
    if len(types) == 1 and (not isinstance(leaves[0], int) or len(set(leaves)) == 1):
        return leaves
    dtype = jnp.result_type(*leaves)
    return [jnp.asarray(leaf, dtype) for leaf in leaves]


def _differ(number: int, what: str, cure: str) -> ValueError:
    return ValueError(
        f"Models 0 and {number} differ in more than their parameters: {what}. {cure}."
    )
