"""Families of JAX primitives, for the code that reads traced programs."""

from typing import Any

from jax import Array, lax

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1
    floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg
    not or pow rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor
    """.split()  # noqa: SIM905
)

REDUCTIONS = frozenset(
    ["reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"]
)

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def called_jaxpr(eqn: Any) -> Any:
    """The closed program that `eqn` merely calls, or None."""
    return eqn.params.get(_CALLS.get(eqn.primitive.name))


def bind(eqn: Any, *operands: Any) -> list[Any]:
    """The outputs of `eqn`'s operation on other operands."""
    result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def at(array: Array, index: Array | int, axis: int = 0) -> Array:
    """Indexing by a loop's counter, without the cost of negative indices."""
    if isinstance(index, int):
        return lax.index_in_dim(array, index, axis, False)
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
