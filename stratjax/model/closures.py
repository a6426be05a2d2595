"""Readies a user's functions for the derivatives of an expectation.

The traced values that a function closes over become its parameters, and a function that
has reverse mode alone gains forward mode.
"""

from collections.abc import Callable

import equinox as eqx
import jax
from jax import Array
from jaxtyping import PyTree

from stratjax.model.arguments import is_traced, trace_user_function
from stratjax.model.model import (
    Model,
    count_functions,
    log_weight,
    position_shape,
    recentred,
    values,
)
from stratjax.model.state import State
from stratjax.tracing import compat
from stratjax.tracing.slopes import forward_differentiable
from stratjax.tracing.walk import all_equations


class _Hoisted(eqx.Module):
    constants: list[Array]
    program: compat.Program = eqx.field(static=True)
    structure: jax.tree_util.PyTreeDef = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        outputs = compat.evaluate(self.program, *self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.structure, outputs)


def hoist(function: Callable[..., PyTree] | None, *args: PyTree) -> PyTree:
    """`function` for arguments like `args`, with every traced value that it uses as a leaf."""
    if function is None:
        return None
    arrays, rest = eqx.partition(function, eqx.is_array)
    with jax.default_matmul_precision("highest"):
        plain, _ = compat.trace(lambda a, *args: eqx.combine(a, rest)(*args), arrays, *args)
        both_modes = forward_differentiable(function, *args)
        # Left as it is, a function keeps its identity, and its compiled code is reused.
        if both_modes is function and not is_traced(compat.constants(plain)):
            return function
        traced, result = compat.trace(both_modes, *args)
    constants = list(compat.constants(traced))
    return _Hoisted(constants, compat.without_constants(traced), jax.tree.structure(result))


def captured(model: Model, state: State) -> list[Array]:
    """The arrays that the model's functions close over, which are not its leaves."""
    return list(compat.constants(_traced(model, state)))


def stands_alone(model: Model, state: State) -> bool:
    """Whether its functions need nothing of a caller's program, and do nothing but compute."""
    traced = _traced(model, state)
    names = [eqn.primitive.name for eqn in all_equations(traced)]
    calls_out = traced.effects or any("callback" in name for name in names)
    return not calls_out and not is_traced(compat.constants(traced))


def _traced(model: Model, state: State) -> compat.Program:
    arrays, rest = eqx.partition(model, eqx.is_array)

    def use(arrays: Model, x: Array, labels: Array) -> PyTree:
        model = eqx.combine(arrays, rest)
        return values(model, x), log_weight(model, x, labels), recentred(model, x)

    return compat.trace(use, arrays, *state)[0]


def hoist_closures(
    model: Model, fn: Callable[..., PyTree], point: Array, fn_input: PyTree
) -> tuple[Model, PyTree]:
    """The same model and function, with every traced value that they use as a leaf."""
    x = position_shape(model, point)
    labels = jax.ShapeDtypeStruct((count_functions(model, point),), "int32")
    trace_user_function("fn", fn, fn_input, labels)
    hoisted = model.replace(
        constraints=hoist(model.constraints, x),
        log_density=hoist(model.log_density, x, labels),
        recentre=hoist(model.recentre, x),
    )
    return hoisted, hoist(fn, fn_input, labels)
