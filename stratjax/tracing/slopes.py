"""Directional derivatives of a user's functions."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.flatten_util import ravel_pytree

from stratjax.tracing.lanes import map_last_axis
from stratjax.tracing.primitives import bind, has_reverse_only
from stratjax.tracing.walk import Equation, aval

Flat = Callable[..., list[Array]]


def push(
    function: Callable[[Array], Array], point: Array, directions: Array, *, plain: bool = False
) -> Array:
    """Each function's slope along each column of `directions`: (functions, columns).

    Forward mode keeps a NaN in one function's gradient out of the others. With `plain`,
    the columns go through `jax.vmap` alone.
    """
    function = forward_differentiable(function, point)

    def slope(along: Array) -> Array:
        return jax.jvp(function, (point,), (along,))[1]

    return jax.vmap(slope, -1, -1)(directions) if plain else map_last_axis(slope, directions)


def forward_differentiable(function: Callable[..., Any], *args: Any) -> Callable[..., Any]:
    """`function` itself, unless it calls a `custom_vjp` function, which has no forward mode.

    The result then has one, of any order, made from reverse mode. It holds for the values
    that `function` closes over too. It takes arguments of the shapes of `args`.
    """
    traced, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    if not has_reverse_only(traced):
        return function
    count = len(traced.consts)

    def flat(*arrays: Array) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, arrays[:count], *arrays[count:])

    wrapped = jax.custom_jvp(flat)
    wrapped.defjvp(functools.partial(_jvp_by_reverse_mode, flat), symbolic_zeros=True)

    def call(*args: Any) -> Any:
        outputs = wrapped(*traced.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return call


def _jvp_by_reverse_mode(
    flat: Flat, primals: Sequence[Array], tangents: Sequence[Array | SymbolicZero]
) -> tuple[list[Array], list[Any]]:
    moves = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
    moving, along = (list(itertools.compress(each, moves)) for each in (primals, tangents))
    reals = of_reals(flat, primals, moves)

    def slopes(moving: list[Array], along: list[Array]) -> list[Array]:
        try:
            outputs, pull = jax.vjp(reals, moving)
            return jax.linear_transpose(pull, outputs)((along,))[0]
        except Exception:
            # A backward rule that JAX cannot transpose, such as a callback.
            return _slopes_by_rows(reals, moving, along)

    # A forward rule usually calls its own function, so the slopes need the same care.
    supply = iter(forward_differentiable(slopes, moving, along)(moving, along))
    outputs = forward_differentiable(flat, *primals)(*primals)
    return outputs, [
        next(supply) if is_real(output) else np.zeros(output.shape, jax.dtypes.float0)
        for output in outputs
    ]


def _slopes_by_rows(reals: Flat, moving: list[Array], along: list[Array]) -> list[Array]:
    """One reverse pass for each output entry gives the whole Jacobian."""
    outputs, pull = jax.vjp(reals, moving)
    vector, unravel = ravel_pytree(outputs)
    seeds = jnp.eye(vector.size, dtype=vector.dtype)
    jacobian = lax.map(lambda seed: ravel_pytree(pull(unravel(seed)))[0], seeds)
    return unravel(jnp.sum(jacobian * ravel_pytree(along)[0][None], 1).astype(vector.dtype))


def is_real(array: Any) -> bool:
    """Whether an array, or the type of one, can have a derivative."""
    return jnp.issubdtype(array.dtype, jnp.inexact)


def of_reals(flat: Flat, arrays: Sequence[Array], moves: Sequence[bool]) -> Flat:
    """The real outputs of `flat`, as a function of a list of the arguments that move."""

    def partial(moving: list[Array]) -> list[Array]:
        supply = iter(moving)
        whole = [next(supply) if flag else a for a, flag in zip(arrays, moves, strict=True)]
        return list(filter(is_real, flat(*whole)))

    return partial


def slopes_of(flat: Flat, moves: Sequence[bool]) -> Flat:
    """From the arguments of `flat`, then rates for those that move, to its real outputs' rates."""

    def slopes(*arrays: Array) -> list[Array]:
        primals, along = arrays[: len(moves)], list(arrays[len(moves) :])
        moving = list(itertools.compress(primals, moves))
        reals = forward_differentiable(of_reals(flat, primals, moves), moving)
        return jax.jvp(reals, (moving,), (along,))[1]

    return slopes


def trace_slopes(eqn: Equation, moves: Sequence[bool]) -> core.ClosedJaxpr:
    """The program of `slopes_of` one equation, which shows what its own derivative does."""
    shapes = [jax.ShapeDtypeStruct(aval(atom).shape, aval(atom).dtype) for atom in eqn.invars]
    slopes = slopes_of(functools.partial(bind, eqn), moves)
    return jax.make_jaxpr(slopes)(*shapes, *itertools.compress(shapes, moves))
