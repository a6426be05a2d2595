"""Readies a user's functions for the derivatives of an expectation.

The traced values that a function closes over become its parameters, and a function that
has reverse mode alone gains forward mode.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
from jax import Array
from jaxtyping import PyTree

from stratjax.model.arguments import is_traced, trace_user_function
from stratjax.model.label_lists import LabelList, padded, takes_lists
from stratjax.model.model import (
    Model,
    labels_shape,
    log_weight,
    position_shape,
    recentred,
    values,
)
from stratjax.model.state import State
from stratjax.model.strata import Rules
from stratjax.tracing import compat
from stratjax.tracing.slopes import forward_differentiable
from stratjax.tracing.walk import all_equations


class _Form(NamedTuple):
    """A function, as it was traced for one form of its arguments."""

    arguments: jax.tree_util.PyTreeDef
    program: compat.Program
    constants: tuple[int, ...]  # indices into `_Hoisted.constants`
    result: jax.tree_util.PyTreeDef


class _Hoisted(eqx.Module):
    constants: list[Array]
    forms: tuple[_Form, ...] = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        leaves, arguments = jax.tree.flatten(args)
        form = next((each for each in self.forms if each.arguments == arguments), self.forms[0])
        if any(isinstance(arg, LabelList) for arg in args):
            length = compat.aval(form.program.invars[-1]).size
            if form.arguments != arguments or len(leaves[-1]) > length:
                raise TypeError("This function was not traced with such a list of labels.")
            leaves[-1] = padded(leaves[-1], length)
        constants = (self.constants[place] for place in form.constants)
        return jax.tree.unflatten(form.result, compat.evaluate(form.program, *constants, *leaves))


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
    return _hoisted((both_modes, args))


def _hoisted(*calls: tuple[Callable[..., PyTree], tuple[PyTree, ...]]) -> _Hoisted:
    """One function that replays whichever of `calls` was traced with arguments of the same form."""
    constants: dict[int, Array] = {}
    forms = []
    for function, args in calls:
        with jax.default_matmul_precision("highest"):
            traced, result = compat.trace(function, *args)
        constants |= {id(each): each for each in compat.constants(traced)}
        places = {identity: place for place, identity in enumerate(constants)}
        own = tuple(places[id(each)] for each in compat.constants(traced))
        program = compat.without_constants(traced)
        forms.append(_Form(jax.tree.structure(args), program, own, jax.tree.structure(result)))
    return _Hoisted(list(constants.values()), tuple(forms))


def captured(model: Model, state: State) -> list[Array]:
    """The arrays that the model's functions close over, which are not its leaves."""
    return list(compat.constants(_traced(model, state)))


def stands_alone(model: Model, state: State) -> bool:
    """Whether the model's functions close over no traced value, and have no effect or callback."""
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
    model: Model, fn: Callable[..., PyTree], point: Array, fn_input: PyTree, list_length: int = 0
) -> tuple[Model, PyTree]:
    """The same model and function, with every traced value that they use as a leaf.

    `list_length` is the length of a `LabelList` that `fn` may get as its labels, or 0 for none.
    """
    x, strata = position_shape(model, point), cast(Rules, model.strata)
    labels = labels_shape(model, point)
    trace_user_function("fn", fn, fn_input, labels)
    hoisted = model.replace(
        constraints=hoist(model.constraints, x),
        log_density=hoist(model.log_density, x, labels),
        recentre=hoist(model.recentre, x),
    )
    own = hoist(fn, fn_input, labels)
    view = LabelList(jax.ShapeDtypeStruct((list_length,), "int32"), strata)  # type: ignore[arg-type]
    if own is fn or not list_length or not takes_lists(fn, fn_input, view):
        return hoisted, own
    on_lists = forward_differentiable(fn, fn_input, view)
    return hoisted, _hoisted((own, (fn_input, labels)), (on_lists, (fn_input, view)))
