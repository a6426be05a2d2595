"""Compares the rewriting and the sparsity pattern with plain JAX, on a user's own model."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stratjax.tracing.compat import Equation, bind, called_program, outside_any_trace, trace
from stratjax.tracing.lanes import describe_error, map_lanes, strictly
from stratjax.tracing.options import quick_to_compile
from stratjax.tracing.primitives import take
from stratjax.tracing.singles import comes_apart, take_apart
from stratjax.tracing.slopes import push
from stratjax.tracing.sparsity import dependencies
from stratjax.tracing.walk import Operand, walk

# Up to this many variables the whole Jacobian is compared, and beyond it as many directions.
_MOST_DIRECTIONS = 48
# Operations whose rounding depends on the order of their terms, and loops that may hold some.
_SUMS = frozenset(
    """add add_any cond conv_general_dilated cumsum custom_linear_solve dot_general reduce_prod
    reduce_sum scan scatter-add sub while
    """.split()  # noqa: SIM905
)
_SLOPES = "the Jacobian of the constraints"
_SPARSE_SLOPES = "the Jacobian of the constraints, one function at a time,"

Quantities = dict[str, Array]


def find_disagreement(
    values: Callable[[Array], Array],
    log_weight: Callable[[Array, Array], Array],
    points: ArrayLike,
    labels: ArrayLike,
) -> str | None:
    """Why the rewriting cannot be trusted with these functions, or None if it can.

    Args:
        values: From a flat point to a vector.
        log_weight: From a flat point and labels to a number.
        points: A few concrete points, one to a row.
        labels: One vector, or one for each point.

    Functions that plain JAX cannot run here, as when they hold a caller's traced values,
    give None.
    """
    points, labels = np.asarray(points), np.asarray(labels)
    labels = np.broadcast_to(labels, (len(points), labels.shape[-1]))
    try:
        pattern = dependencies(values, points[0])  # type: ignore[arg-type]
    except Exception as error:
        return f"reading the sparsity pattern failed ({describe_error(error)})"
    directions = _directions(points, pattern.sum(axis=1))
    args = (points, labels, directions)
    has_gradient = _can_trace(jax.grad(log_weight), points[0], labels[0])
    has_singles = comes_apart(values, points[0], range(pattern.shape[0]))

    def compute(plain: bool, points: Array, labels: Array, directions: Array) -> Quantities:
        def at_point(point: Array, labels: Array) -> Quantities:
            found = {
                "the value of the constraints": values(point),
                _SLOPES: push(values, point, directions, plain=plain),
                "the log density": log_weight(point, labels),
            }
            if has_singles:
                slopes = found[_SLOPES] if plain else _by_singles(values, point, directions)
                found[_SPARSE_SLOPES] = jnp.where(
                    jnp.isfinite(slopes).all(1, keepdims=True), slopes, 0
                )
            if has_gradient:
                found["the gradient of the log density"] = jax.grad(log_weight)(point, labels)
            return found

        return (jax.vmap if plain else map_lanes)(at_point)(points, labels)

    reference = functools.partial(compute, True)
    try:
        expected = _compile(reference, *args)(*args)
    except Exception:
        return None  # the model's own fault, which running it will report
    # The pattern is checked first, since the caller distrusts it only if the message says
    # "sparsity".
    may_move = pattern.astype(np.int32) @ (directions != 0).astype(np.int32) > 0
    moves = np.isfinite(expected[_SLOPES]) & (expected[_SLOPES] != 0)
    if (moves & ~may_move).any():
        return "the sparsity pattern misses a variable that a constraint depends on"
    try:
        with strictly():
            found = _compile(functools.partial(compute, False), *args)(*args)
    except Exception as error:
        return f"a rule failed ({describe_error(error)})"
    noise = functools.cache(lambda: _rounding_noise(reference, args, expected))
    for name in expected:
        # Measuring the noise costs a compilation, and most models pass without it.
        if _differs(found[name], expected[name], 0) and _differs(
            found[name], expected[name], noise()[name]
        ):
            return f"{name} differs from that of jax.vmap"
    return None


def _by_singles(values: Callable[[Array], Array], point: Array, directions: Array) -> Array:
    """The slopes from each function's own formula.

    The formulas' values need no check: with wrong ones, projections fail and moves are rejected.
    """
    singles = take_apart(values, point, range(jax.eval_shape(values, point).size))
    assert singles is not None
    terms = singles.slopes(point)[..., None] * take(directions, singles.variables)
    return jnp.sum(terms, axis=0)


def _directions(points: np.ndarray, row_lengths: np.ndarray) -> np.ndarray:
    """Directions to take slopes along, scaled to each variable's spread.

    The directions are sparse, so that most slopes must be zero if the pattern is right.
    """
    size, rng = points.shape[1], np.random.default_rng(0)
    if size <= _MOST_DIRECTIONS:
        return np.eye(size, dtype=points.dtype)
    share = 1 / (2 + np.median(row_lengths)) if row_lengths.size else 1
    is_moved = rng.random((size, _MOST_DIRECTIONS)) < share
    is_moved[:, 0] = True
    spreads = np.ptp(points, axis=0)
    steps = np.where(spreads > 0, spreads, 1)[:, None] * rng.normal(size=is_moved.shape)
    return np.where(is_moved, steps, 0).astype(points.dtype)


def _can_trace(function: Callable[..., Array], *args: ArrayLike) -> bool:
    try:
        jax.eval_shape(function, *args)
    except Exception:
        return False
    return True


def _compile(
    function: Callable[..., Quantities], *args: ArrayLike
) -> Callable[..., dict[str, np.ndarray]]:
    """Compile `function` for a few calls, without optimising. It can be called in a trace."""
    compiled = jax.jit(function).lower(*args).compile(quick_to_compile())

    def call(*args: ArrayLike) -> dict[str, np.ndarray]:
        # Otherwise a user's callback would be handed the tracers of the caller's program.
        with outside_any_trace():
            return jax.device_get(compiled(*args))

    return call


def _differs(found: np.ndarray, expected: np.ndarray, noise: ArrayLike) -> bool:
    """Whether the arrays differ beyond rounding, with each entry judged by its own size."""
    if found.shape != expected.shape or found.dtype != expected.dtype:
        return True
    sizes = np.abs(np.where(np.isfinite(expected), expected, 0)).max(axis=0)
    tolerance = np.finfo(expected.dtype).eps ** (2 / 3) * sizes + 16 * np.asarray(noise)
    with np.errstate(all="ignore"):
        is_near = (found == expected) | (np.abs(found - expected) <= tolerance)
    are_nan = np.isnan(found) & np.isnan(expected)
    return not (is_near | are_nan | np.isinf(tolerance)).all()


def _rounding_noise(
    function: Callable[..., Quantities],
    args: tuple[np.ndarray, ...],
    expected: dict[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """How far each entry moves when the terms of every sum are off by a few roundings.

    Terms that cancel leave an error that the size of their sum says nothing about.
    """
    traced, shapes = trace(function, *args)
    rng = np.random.default_rng(0)

    def perturbed(phase: Array, *args: Operand) -> Quantities:
        def perturb(array: Operand) -> Operand:
            if not jnp.issubdtype(array.dtype, jnp.floating):
                return array
            noise = jnp.sin(phase * rng.uniform(1, 100, array.shape).astype(np.float32))
            return array * (1 + 8 * float(jnp.finfo(array.dtype).eps) * noise.astype(array.dtype))

        def apply(eqn: Equation, inputs: list[Operand]) -> Sequence[Operand]:
            if (called := called_program(eqn)) is not None:
                return walk(called, inputs, lambda constant: constant, apply)
            return bind(eqn, *(map(perturb, inputs) if eqn.primitive.name in _SUMS else inputs))

        outputs = walk(traced, args, lambda constant: constant, apply)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    phases = np.arange(1, 9, dtype=np.float32)
    run = _compile(perturbed, phases[0], *args)

    def spread(exact: np.ndarray, *trials: np.ndarray) -> np.ndarray:
        stacked = np.stack(trials)
        is_same = (stacked == exact) | (np.isnan(stacked) & np.isnan(exact))
        with np.errstate(all="ignore"):
            gaps = np.where(is_same, 0, np.abs(stacked - exact))
        return np.where(np.isnan(gaps), np.inf, gaps).max(axis=0)

    return jax.tree.map(spread, expected, *(run(phase, *args) for phase in phases))
