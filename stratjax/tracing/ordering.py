"""Makes the sums of a program come out the same in every run on a GPU.

A scatter adds there by atomic operations, in whatever order its threads arrive, and a sum of
floats depends on the order. Every gradient of an indexing is such a scatter. A sum of integers
does not, so the terms are added as digits.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.tracing import compat
from stratjax.tracing.compat import Equation, Program
from stratjax.tracing.walk import Operand, all_equations, walk


def in_fixed_order(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, with each scatter that adds floats replaced. No gradient passes them."""
    traced, result = compat.trace(function, *args)
    return jax.tree.unflatten(jax.tree.structure(result), _run(traced, *jax.tree.leaves(args)))


def adds_in_any_order(eqn: Equation) -> bool:
    if eqn.primitive.name != "scatter-add" or eqn.params["unique_indices"]:
        return False
    terms = compat.aval(eqn.invars[2])
    return terms.size > 1 and jnp.issubdtype(terms.dtype, jnp.floating)


def _run(program: Program, *inputs: Operand) -> list[Operand]:
    return walk(program, inputs, lambda constant: constant, _apply)


def _apply(eqn: Equation, inputs: list[Operand]) -> list[Operand]:
    if adds_in_any_order(eqn):
        return [_add_digits(eqn, *map(jnp.asarray, inputs))]
    if not any(map(_needs_order, compat.inner_programs(eqn))):
        return list(compat.bind(eqn, *inputs))
    if (called := compat.called_program(eqn)) is not None:
        return _run(called, *inputs)

    def ordered(value: object) -> object:
        """Rewrite a parameter that holds a loop's body or a branch, keeping its signature."""
        if not isinstance(value, Program):
            return tuple(map(ordered, value)) if type(value) is tuple else value
        return compat.trace(functools.partial(_run, value), *map(compat.aval, value.invars))[0]

    params = {name: ordered(value) for name, value in eqn.params.items()}
    return list(compat.bind(eqn.replace(params=params), *inputs))


def _needs_order(program: Program) -> bool:
    return any(map(adds_in_any_order, all_equations(program)))


def _add_digits(eqn: Equation, totals: Array, indices: Array, terms: Array) -> Array:
    """A scatter-add in fixed point, relative to the largest term that goes to each place."""

    def scatter(how: Callable[..., Array], blank: Array, updates: Array) -> Array:
        return how(
            blank, indices, updates, eqn.params["dimension_numbers"], mode=eqn.params["mode"]
        )

    kind, zeros = jnp.finfo(terms.dtype), jnp.zeros_like(totals)
    # Sums that are not finite follow from the highest and the lowest of their terms.
    signed = jnp.where(jnp.isnan(terms)[None], jnp.inf, jnp.stack([terms, -terms]))
    high, low = jax.vmap(lambda each: scatter(lax.scatter_max, zeros, each))(signed)
    largest = jnp.maximum(high, low)
    scales = jnp.where(largest < jnp.inf, jnp.maximum(largest, kind.tiny), 1)
    gather = jax.linear_transpose(lambda each: scatter(lax.scatter_add, zeros, each), terms)
    (own,) = gather(scales)  # 0 for a term that is dropped
    rest, digits = jnp.where(jnp.isfinite(terms) & (own > 0), terms / own, 0), []
    bits = max(30 - terms.size.bit_length(), 1)  # so that no sum of digits overflows
    for _ in range(-(-(kind.nmant + 5) // bits)):
        digits.append(jnp.round(rest * 2**bits))
        rest = rest * 2**bits - digits[-1]
    add = functools.partial(scatter, lax.scatter_add, jnp.zeros(totals.shape, jnp.int32))
    sums = jax.vmap(add)(jnp.stack(digits).astype(jnp.int32)).astype(terms.dtype)
    shares = functools.reduce(lambda lower, each: (each + lower) / 2**bits, sums[::-1], zeros)
    return totals + jnp.where(largest < jnp.inf, shares * scales, high - low)
