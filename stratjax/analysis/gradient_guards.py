"""Errors for the cases in which the identities would give a wrong gradient."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.analysis.sensitivity import Varied, vary
from stratjax.kernels.state import Cause, State
from stratjax.model.arguments import is_traced
from stratjax.model.model import Model, function_name
from stratjax.tracing.jumps import find_jumps

_THETA, _X = 0, 1


def refuse_jumps(model: Model, fn: Callable[..., Any], varied: Varied, state: State) -> None:
    """A step in φ or f that moves relative to the draws has a term that none can see."""
    parts = {"log_density": (model.log_density, varied.log_density), "fn": (fn, varied.fn)}
    for role, (function, marks) in parts.items():
        if function is None:
            continue
        theta, rebuild = vary(function, marks)
        jumps = find_jumps(lambda t, x, labels, f=rebuild: f(t)(x, labels), theta, *state)
        for operation, sources in jumps:
            if _X in sources and (_THETA in sources or any(varied.constraints)):
                raise ValueError(
                    f"{role} may jump as x changes (it applies `{operation}` to it), and a "
                    "differentiated parameter moves that hard boundary or the draws across "
                    "it, so the gradient would be wrong. Make the boundary a one-sided "
                    f"function of the model, or smooth it. If {role} is in fact continuous, "
                    "pass assume_smooth=True."
                )


def refuse_moving_symmetry(is_varied: bool) -> None:
    if is_varied:
        raise ValueError(
            "A differentiated parameter enters recentre, as the period of a box does, and "
            "so changes the space itself. Hold it fixed with jax.lax.stop_gradient."
        )


def refuse_unsampled(model: Model, unsampled: Array, result: Array) -> Array:
    named = "a function"
    if not is_traced(unsampled):
        named = ", ".join(function_name(model, i) for i in np.flatnonzero(unsampled)[:8])
    return _refuse(
        unsampled.any(),
        result,
        f"A differentiated parameter moves the hard boundary of {named}, which is not a "
        "sampled stratum, so the gradient would miss a term. Make that function one-sided "
        "with a weight above 0, or hold the parameter fixed with jax.lax.stop_gradient.",
    )


def refuse_bad_run(model: Model, state: State, counts: Array, result: Array) -> Array:
    result = _refuse(
        ~jnp.isfinite(state.position).all(),
        result,
        "The start is not valid. Call RandomWalk(model).init on it, outside jit, to see why.",
    )
    if model.max_equalities is None:
        return result
    return _refuse(
        counts[..., Cause.CAPACITY].any(),
        result,
        "Some moves exceeded max_equalities, so strata are missing. Raise max_equalities.",
    )


def _refuse(condition: Array, result: Array, message: str) -> Array:
    """Under `jit` the error comes when the program runs."""
    if is_traced(condition):
        return eqx.error_if(result, condition, message)
    if condition:
        raise ValueError(message)
    return result
