"""Errors for the parameters whose derivative the score of a path would get wrong."""

from collections.abc import Callable

import jax
from jax import Array
from jaxtyping import PyTree

from stratjax.analysis.derivatives.sensitivity import vary
from stratjax.dynamics.protocols import at_time
from stratjax.kernels.brownian import StickyBrownian
from stratjax.model.model import Model
from stratjax.tracing.jumps import CORNERS, find_jumps

_THETA, _X, _LABELS, _T = range(4)


def refuse_fixed(kernel: StickyBrownian, start: PyTree, duration: PyTree, until: PyTree) -> None:
    """Raise if a part that must be fixed is differentiated. The arguments are its tangents."""
    parts = {
        "moves a constraint": (kernel.model.constraints, kernel.model.coordinates),
        "sets the time step or the diffusivity": kernel.replace(model=None),
        "moves the start": start,
        "sets the duration": duration,
        "enters `until`, and so moves the boundary at which paths end": until,
    }
    for effect, rates in parts.items():
        if jax.tree.leaves(rates):
            raise ValueError(
                f"A differentiated parameter {effect}. Along paths, only the density and fn can "
                "be differentiated: stickinesses and energies, but no radius, length or wall. "
                "Hold that parameter fixed with jax.lax.stop_gradient."
            )


def refuse_jumps(
    model: Model,
    fn: Callable[..., PyTree],
    density_marks: tuple[bool, ...],
    fn_marks: tuple[bool, ...],
    arguments: tuple[PyTree, Array, PyTree],
) -> None:
    """Raise if a parameter moves a discontinuity in x or t, since the score misses that term."""

    def density(function: PyTree, x: PyTree, labels: Array, t: Array) -> PyTree:
        return at_time(model.replace(log_density=function), t).log_density(x, labels)  # type: ignore[misc]

    for role, call, function, marks in [
        ("log_density", density, model.log_density, density_marks),
        ("fn", lambda function, *args: function(*args), fn, fn_marks),
    ]:
        for operation in _moved_jumps(call, function, marks, arguments)[:1]:
            raise ValueError(
                f"{role} may jump as x or t changes (it applies `{operation}`), and a "
                "differentiated parameter moves that jump, so the gradient would be wrong. Smooth "
                f"it, as with a sigmoid. If {role} is in fact continuous, pass assume_smooth=True."
            )


def _moved_jumps(
    call: Callable[..., PyTree], function: PyTree, marks: tuple[bool, ...], arguments: PyTree
) -> list[str]:
    if not any(marks):
        return []
    theta, rebuild = vary(function, marks)
    found = find_jumps(lambda theta, *args: call(rebuild(theta), *args), theta, *arguments)
    return [
        operation
        for operation, sources in found
        if operation not in CORNERS and _THETA in sources and sources & {_X, _T}
    ]
