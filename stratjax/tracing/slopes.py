"""Directional derivatives of a user's functions."""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from stratjax.tracing import compat
from stratjax.tracing.compat import Equation, Program, bind, shapes_of, trace
from stratjax.tracing.lanes import map_last_axis
from stratjax.tracing.primitives import has_reverse_only

Flat = Callable[..., list[Array]]  # a function from arrays to a list of arrays


def push(
    function: Callable[[Array], Array], point: Array, directions: Array, *, plain: bool = False
) -> Array:
    """The slope of each function along each column of `directions`: (functions, columns).

    Forward mode keeps a NaN in one function's gradient out of the others. With `plain`,
    the columns go through `jax.vmap` alone.
    """
    function = forward_differentiable(function, point)

    def slope(along: Array) -> Array:
        return jax.jvp(function, (point,), (along,))[1]

    return jax.vmap(slope, -1, -1)(directions) if plain else map_last_axis(slope, directions)


def forward_differentiable(function: Callable[..., PyTree], *args: PyTree) -> Callable[..., PyTree]:
    """`function`, given forward mode if it lacks that because it calls a `custom_vjp` function.

    The forward mode is made from reverse mode, to any order, and covers the values that `function`
    closes over too. The result takes arguments of the shapes of `args`.
    """
    traced, result = trace(function, *args)
    if not has_reverse_only(traced):
        return function
    program, constants = compat.without_constants(traced), compat.constants(traced)

    def flat(*arrays: Array) -> list[Array]:
        return compat.evaluate(program, *arrays)

    wrapped = jax.custom_jvp(flat)
    wrapped.defjvp(functools.partial(_jvp_by_reverse_mode, flat), symbolic_zeros=True)

    def call(*args: PyTree) -> PyTree:
        outputs = wrapped(*constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return call


def _jvp_by_reverse_mode(
    flat: Flat, primals: Sequence[Array], tangents: Sequence[Array | SymbolicZero]
) -> tuple[list[Array], list[PyTree]]:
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
    """The slopes along `along`, from a Jacobian built by one reverse pass for each output entry."""
    outputs, pull = jax.vjp(reals, moving)
    vector, unravel = ravel_pytree(outputs)
    seeds = jnp.eye(vector.size, dtype=vector.dtype)
    jacobian = lax.map(lambda seed: ravel_pytree(pull(unravel(seed)))[0], seeds)
    return unravel(jnp.sum(jacobian * ravel_pytree(along)[0][None], 1).astype(vector.dtype))


def is_real(array: Array | jax.ShapeDtypeStruct | jax.core.ShapedArray) -> bool:
    """Whether an array, or the type of one, can have a derivative."""
    return jnp.issubdtype(array.dtype, jnp.inexact)


def of_reals(flat: Flat, arrays: Sequence[Array], moves: Sequence[bool]) -> Flat:
    """The real outputs of `flat`, as a function of a list of the flagged arguments."""

    def partial(moving: list[Array]) -> list[Array]:
        supply = iter(moving)
        whole = [next(supply) if flag else a for a, flag in zip(arrays, moves, strict=True)]
        return list(filter(is_real, flat(*whole)))

    return partial


def slopes_of(flat: Flat, moves: Sequence[bool]) -> Flat:
    """The JVP of `flat`. It takes the arguments, then a tangent for each that is flagged."""

    def slopes(*arrays: Array) -> list[Array]:
        primals, along = arrays[: len(moves)], list(arrays[len(moves) :])
        moving = list(itertools.compress(primals, moves))
        reals = forward_differentiable(of_reals(flat, primals, moves), moving)
        return jax.jvp(reals, (moving,), (along,))[1]

    return slopes


def trace_slopes(eqn: Equation, moves: Sequence[bool]) -> Program:
    """The traced JVP of one equation, which shows what its custom derivative computes."""
    shapes, slopes = shapes_of(eqn.invars), slopes_of(functools.partial(bind, eqn), moves)
    return trace(slopes, *shapes, *itertools.compress(shapes, moves))[0]
