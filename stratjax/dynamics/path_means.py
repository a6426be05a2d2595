"""Means over sticky Brownian paths that work under `jit`, `vmap` and `grad`.

The derivative of such a mean is the covariance of `fn` with the path's score, plus the mean of
`fn`'s own derivative. `score.py` gives the score.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stratjax.analysis.derivatives.chains import TRACED_OPTIONS, read_flags
from stratjax.analysis.derivatives.convergence import announce
from stratjax.analysis.derivatives.expectation import pooled
from stratjax.analysis.derivatives.gradient_guards import faults_of_run, refuse, varied_leaves
from stratjax.analysis.derivatives.sensitivity import Varied, vary
from stratjax.dynamics import path_diagnostics
from stratjax.dynamics.clocked import check_has_clock, check_one_boolean
from stratjax.dynamics.following import Course, follow
from stratjax.dynamics.path_diagnostics import PathDiagnostics
from stratjax.dynamics.path_guards import refuse_fixed, refuse_jumps
from stratjax.dynamics.protocols import Protocol, Scheduled, first_model, scheduled_density
from stratjax.geometry.interface import dot
from stratjax.kernels.batching import in_turn
from stratjax.kernels.brownian import StickyBrownian
from stratjax.kernels.clock import is_coarse
from stratjax.kernels.no_gradient import refuse_gradient
from stratjax.model.arguments import (
    check_number,
    check_positive,
    is_traced,
    replaced,
    trace_user_function,
)
from stratjax.model.closures import hoist
from stratjax.model.coordinates import pack
from stratjax.model.model import Quantity, labels_shape, position_shape
from stratjax.model.parameters import fingerprint, jit
from stratjax.model.state import State
from stratjax.running.devices import block_size, default_device
from stratjax.running.plan import Call, Options, enter
from stratjax.running.starts import positions_in

# A function of a path's last position, its labels and the time at which it ended.
PathQuantity = Callable[[PyTree, Array, Array], PyTree]

# A path gives only one value, so the default is above the 128 chains of `sample`.
_DEFAULT_PATHS = 1024
_SETTINGS = "time_step", "diffusivity", "newton_iterations"
_MOST_STEPS = 10**8
_ONCE_ONLY = "dynamics.expectation has first derivatives only. Take finite differences of those."


def expectation(
    key: Array,
    kernel: StickyBrownian,
    fn: PathQuantity,
    position: PyTree,
    *,
    duration: ArrayLike,
    until: Quantity | None = None,
    protocol: Protocol | None = None,
    per_chain: bool = False,
    return_diagnostics: bool = False,
    **options: Any,
) -> PyTree:
    """The differentiable mean of `fn(x, labels, t)` at the ends of paths from `position`.

    First derivatives reach the parameters of the density, of `protocol` and of `fn`, whether
    leaves or closed over. Memory does not grow with the path. It warns, under `jit`, `grad` and
    `vmap` too, if the error swamps a derivative, if unfinished paths bias the mean, or if the
    time step is too long or too short.

    Args:
        key: A JAX random key.
        kernel: A `StickyBrownian`. Its time step is shortened, if need be, to divide `duration`.
        fn: `(x, labels, t) -> pytree`, where `t` is the time at which the path ended.
        position: A start, or a batch of states. The derivative holds them fixed.
        duration: The time at which a path ends, at the latest.
        until: `(x, labels) -> bool`. A path ends at the first step after which this holds.
        protocol: `t -> Model`, in place of the kernel's model. Only its density may change.
        per_chain: Keep a leading axis over paths, for `gradient_estimate`.
        return_diagnostics: Return `(mean, diagnostics)`. `diagnostics.is_trusted` and
            `.unfinished` are arrays, and `.warning` gives the text outside `jit`.
        **options: `num_chains`, the number of paths, which is 1,024 by default. `labels`,
            `batched`, `devices`, `plain_vmap`, `assume_smooth` and `callbacks` as for
            `sj.expectation`.

    Returns:
        The mean, with the structure of `fn`'s result.

    Example:
        ```python
        def folding_time(kappa):
            system = sj.systems.trimer(kappa)
            kernel = sj.StickyBrownian(system.model, time_step=0.002)
            is_closed = lambda x, labels: system.count(labels) == 3
            time = lambda x, labels, t: t
            return sj.dynamics.expectation(
                key, kernel, time, system.position, duration=20.0, until=is_closed
            )
        ```
    """
    check_has_clock(kernel)
    check_positive(duration=duration)
    if not callable(fn):
        raise ValueError(f"fn is {fn!r}. Pass a function of (x, labels, t).")
    if until is not None and not callable(until):
        raise ValueError(f"until is {until!r}. Pass a function of (x, labels), or None.")
    note = "Each path gives one value, and has no warm-up."
    shared = Options.of_keywords("A mean over paths", options, TRACED_OPTIONS, note)
    if protocol is not None:
        settings = {name: getattr(kernel, name) for name in _SETTINGS}
        dtype = pack(positions_in(position))[0].dtype
        kernel = StickyBrownian(first_model(protocol, dtype), **settings)
    (call,) = enter(key, [(kernel, position)], shared)
    model, point, start = call.in_coordinates()
    model = model.replace(recentre=None)
    x, t = position_shape(model, point), jax.ShapeDtypeStruct((), point.dtype)
    labels = labels_shape(model, point)
    shapes = trace_user_function("fn", fn, x, labels, t)
    if until is not None:
        check_one_boolean("until", trace_user_function("until", until, x, labels))
    model = model.replace(
        constraints=hoist(model.constraints, x),
        log_density=hoist(model.log_density, x, labels)
        if protocol is None
        else scheduled_density(protocol, model, point),
    )
    # A method such as `system.percolates` holds all parameters of its system. The lambda hides
    # them, so that `hoist` finds only those that it reads.
    stop = (lambda *state: until(*state)) if until and is_traced(until) else until
    request = _Request(
        call.key, start, duration, hoist(stop, x, labels), _for_paths(call), *read_flags(options)
    )
    values, diagnostics = _path_values(
        kernel.replace(model=model), hoist(fn, x, labels, t), request
    )

    leaves, structure = jax.tree.flatten(shapes)
    each = [c.reshape(len(c), *a.shape) for c, a in zip(values, leaves, strict=True)]
    value = pooled(jax.tree.unflatten(structure, each), per_chain)
    return (value, diagnostics) if return_diagnostics else value


class _Request(NamedTuple):
    """The arguments that are never differentiated."""

    key: Array
    start: PyTree | State
    duration: ArrayLike
    until: Quantity | None
    options: Options
    assume_smooth: bool
    callbacks: bool


def _for_paths(call: Call) -> Options:
    """The call's options, with the defaults of a mean over paths."""
    devices = call.options.devices or [default_device()]
    options = call.options._replace(num_warmup=0, devices=devices)
    has_count = options.num_chains or options.batched or isinstance(call.start, State)
    return options if has_count else options._replace(num_chains=_DEFAULT_PATHS)


@eqx.filter_custom_jvp
def _path_values(
    kernel: StickyBrownian, fn: PathQuantity, request: _Request
) -> tuple[list[Array], PathDiagnostics]:
    """The values of `fn`: a matrix for each leaf of its result, with one row for each path."""
    unmarked = (jax.tree.leaves(each) for each in (kernel.model.log_density, fn))
    values, _, diagnostics = _simulate(
        kernel, fn, request, Varied((), *((False,) * len(each) for each in unmarked))
    )
    return values, diagnostics


@_path_values.def_jvp
def _path_values_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    (kernel, fn, request), (kernel_rates, fn_rates, request_rates) = primals, tangents
    refuse_fixed(kernel_rates, request_rates.start, request_rates.duration, request_rates.until)
    varied, (_, *rates) = varied_leaves(kernel.model, fn, kernel_rates.model, fn_rates)
    parameters, rest = eqx.partition((kernel, fn, request), eqx.is_inexact_array)
    kernel, fn, request = eqx.combine(refuse_gradient(parameters, _ONCE_ONLY), rest)
    values, slopes, diagnostics = _simulate(kernel, fn, request, varied)
    direction = ravel_pytree(rates)[0]
    changes = [dot(each, direction.astype(each.dtype)) for each in slopes]
    return (values, diagnostics), (changes, jax.tree.map(lambda _: None, diagnostics))


def _simulate(
    kernel: StickyBrownian, fn: PathQuantity, request: _Request, varied: Varied
) -> tuple[list[Array], list[Array], PathDiagnostics]:
    """Simulate the paths, and return their values, their derivative terms and the diagnostics."""
    plan = Call(request.key, kernel, request.start, request.options).plan(request.until)
    assert isinstance(plan.kernel, StickyBrownian)
    model, (point, labels) = plan.kernel.model, plan.first_state
    arguments = position_shape(model, point), labels, np.zeros((), point.dtype)
    if not request.assume_smooth:
        refuse_jumps(model, fn, varied.log_density, varied.fn, arguments)
    check_number(
        "duration / time_step",
        request.duration / kernel.time_step,
        lambda steps: steps < _MOST_STEPS,
        f"a duration of fewer than {_MOST_STEPS:.0e} steps",
    )
    block, devices = block_size(plan.num_chains, plan.devices, plan.layout), tuple(plan.devices)
    course = Course(plan.key, plan.kernel, plan.observe, varied.log_density, block, devices)
    duration = jnp.asarray(request.duration, point.dtype)
    ends, *results, diagnostics = _run(
        course, fingerprint(fn, *arguments), plan.start, duration, varied.fn
    )

    # Under a protocol, paths end under different densities, so the check of the ends uses none.
    is_scheduled = isinstance(model.log_density, Scheduled)
    judge = (
        plan.kernel.replace(model=model.replace(log_density=None)) if is_scheduled else plan.kernel
    )
    faults = faults_of_run(judge, ends, diagnostics.counts, any(varied.log_density))
    faults |= model.structure.faults(model) if is_traced(model) else {}
    is_refused = jnp.stack(list(faults.values())).any()
    diagnostics = diagnostics._replace(is_refused=is_refused)
    if request.callbacks:
        results = refuse(faults, results)
        announce(diagnostics, "this mean over paths", is_loop=is_traced(diagnostics))  # type: ignore[arg-type]
    else:
        results = jax.tree.map(lambda a: jnp.where(is_refused, jnp.nan, a), results)
    return results[0], results[1], diagnostics


@jit
def _run(*args: PyTree) -> PyTree:
    return in_turn(_estimate, *args)


def _estimate(
    course: Course, fn: PathQuantity, start: State, duration: Array, marks: tuple[bool, ...]
) -> tuple[State, list[Array], list[Array], PathDiagnostics]:
    kernel, dtype = course.kernel, duration.dtype
    # A duration that is a whole number of steps, up to rounding, takes that number.
    num_steps = jnp.ceil(duration / kernel.time_step * (1 - 1e-6))
    kernel = kernel.replace(time_step=duration / num_steps)
    course = replaced(course, kernel=kernel)
    ends, has_arrived, counts, scores = follow(course, num_steps.astype(jnp.int32), start)
    steps = counts.sum(axis=(1, 2)) // kernel.num_ticks
    times = jnp.where(has_arrived, steps.astype(dtype) * kernel.time_step, duration)
    theta, function = vary(fn, marks)

    def evaluate(theta: Array, state: State, t: Array) -> list[Array]:
        with jax.default_matmul_precision("highest"):
            result = function(theta)(
                kernel.model.coordinates.to_user(state.position), state.labels, t
            )
        return [jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in jax.tree.leaves(result)]

    def at_ends(quantity: Callable[..., list[Array]], times: Array) -> list[Array]:
        return jax.vmap(quantity, (None, 0, 0))(theta, ends, times)

    values = at_ends(evaluate, times)
    slopes = [_by_score(each, scores) for each in values]
    if any(marks):
        by_fn = at_ends(jax.jacrev(evaluate), times)
        slopes = [jnp.dstack([a, b.astype(dtype)]) for a, b in zip(slopes, by_fn, strict=True)]

    is_unfinished = ~has_arrived & (course.until is not None)
    later = at_ends(evaluate, jnp.where(is_unfinished, 2 * times, times))

    def in_any(flags: Iterable[Array]) -> Array:
        return jnp.any(jnp.array(list(flags), bool))

    is_scored = any(course.marks)
    diagnostics = PathDiagnostics(
        unfinished=is_unfinished.mean(dtype=dtype),
        is_censored=in_any(map(path_diagnostics.is_censored, values, later)),
        is_swamped=in_any(
            path_diagnostics.is_swamped(s.reshape(len(s), s.size // len(s))) for s in slopes
        ),
        has_changed=in_any((each != each[:1]).any() for each in values) | (not is_scored),
        is_finite=~in_any(~jnp.isfinite(each).all() for each in values),
        is_resolved=~is_coarse(kernel.length, ends.position),
        is_refused=jnp.asarray(False),
        time_step=jnp.asarray(kernel.time_step),
        counts=counts.sum(axis=0, dtype=dtype),
    )
    return ends, values, slopes, diagnostics


def _by_score(values: Array, scores: Array) -> Array:
    """Terms whose mean is the covariance of each value with each score, on axes 1 and 2.

    A baseline is subtracted from the values. The baseline of least variance weights each path by
    its squared score. A path's baseline uses only the other paths, so that it adds no bias.
    """
    squares = scores**2 / (scores**2).mean(axis=0, keepdims=True)
    weights = 1e-3 + jnp.where(jnp.isfinite(squares), squares, 0).sum(axis=1, keepdims=True)
    shares = weights / weights.sum()
    centred = values - values.mean(axis=0, keepdims=True)
    centred -= (shares * centred).sum(axis=0, keepdims=True)
    centred /= jnp.maximum(1 - shares, jnp.finfo(shares.dtype).eps)
    return centred[:, :, None] * scores[:, None, :]
