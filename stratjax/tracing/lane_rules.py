"""How single operations act on arrays whose last axis runs over chains.

A rule returns None for a case that it leaves to `jax.vmap`.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.tracing.compat import Equation, aval, bind
from stratjax.tracing.primitives import COMBINERS, ELEMENTWISE, SEARCHES, at

# XLA's own sums are not vectorised across chains, so they are unrolled. Past this many terms
# they become loops, which are vectorised too and compile faster.
_LONGEST_UNROLLED_SUM = 6
# XLA's own `any` and `all` are vectorised up to this length. It splits longer ones into a tree.
_LONGEST_NATIVE_TEST = 32
# Rounding errors pile up along a sum. Beyond these lengths it is taken in blocks.
_LONGEST_RUN = {"float32": 128, "complex64": 128, "float64": 4096, "complex128": 4096}
_BLOCK = 32


class Value(NamedTuple):
    array: Array  # a constant may be NumPy's
    is_batched: bool  # whether the last axis runs over chains
    # The operands, if this is a product. Summing it term by term spares XLA from storing it whole.
    factors: tuple[Array, ...] = ()


Result = Value | Array | list[Array] | None
Term = Callable[[Array | int], Array]
Combine = Callable[[Array, Array], Array]


def with_batch_axis(value: Value, size: int) -> Array:
    if value.is_batched:
        return value.array
    shape = jnp.shape(value.array)
    return lax.broadcast_in_dim(value.array, (*shape, size), tuple(range(len(shape))))


def _elementwise(eqn: Equation, inputs: list[Value], size: int) -> Result:
    shape = (*aval(eqn.outvars[0]).shape, size)

    def expand(value: Value) -> Array:
        rank = jnp.ndim(value.array) - value.is_batched
        axes = (*range(rank), *[len(shape) - 1] * value.is_batched)
        return lax.broadcast_in_dim(value.array, shape, axes)

    operands = tuple(map(expand, inputs))
    if eqn.primitive.name == "mul" and operands[0].dtype == aval(eqn.outvars[0]).dtype:
        return Value(lax.mul(*operands), True, operands)
    return bind(eqn, *operands)


def _broadcast(eqn: Equation, inputs: list[Value], size: int) -> Result:
    shape, axes = eqn.params["shape"], eqn.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(inputs[0].array, (*shape, size), (*axes, len(shape)))


def _reshape(eqn: Equation, inputs: list[Value], size: int) -> Result:
    if eqn.params.get("dimensions") is not None and eqn.primitive.name == "reshape":
        return None
    return inputs[0].array.reshape(*aval(eqn.outvars[0]).shape, size)


def _transpose(eqn: Equation, inputs: list[Value], size: int) -> Result:
    order = eqn.params["permutation"]
    return inputs[0].array.transpose(*order, len(order))


def _join(eqn: Equation, inputs: list[Value], size: int) -> Result:
    return bind(eqn, *(with_batch_axis(value, size) for value in inputs))


def _gather(eqn: Equation, inputs: list[Value], size: int) -> Result:
    operand, indices = inputs
    numbers, params = eqn.params["dimension_numbers"], dict(eqn.params)
    if not indices.is_batched:
        offsets = (*numbers.offset_dims, aval(eqn.outvars[0]).ndim)
        params["dimension_numbers"] = numbers._replace(offset_dims=offsets)
        params["slice_sizes"] = (*params["slice_sizes"], size)
        return bind(eqn.replace(params=params), operand.array, indices.array)
    # The chains become the last batch axis of the indices, and so the last axis of the result.
    if operand.is_batched:
        source, place = operand.array.ndim - 1, indices.array.ndim - 2
        params["dimension_numbers"] = numbers._replace(
            operand_batching_dims=(*numbers.operand_batching_dims, source),
            start_indices_batching_dims=(*numbers.start_indices_batching_dims, place),
        )
        params["slice_sizes"] = (*params["slice_sizes"], 1)
    params["indices_are_sorted"] = params["unique_indices"] = False
    return bind(eqn.replace(params=params), operand.array, jnp.swapaxes(indices.array, -1, -2))


def _window(eqn: Equation, inputs: list[Value], size: int) -> Result:
    """Reads and writes of a window whose corner is the same for all chains."""
    count = 1 if eqn.primitive.name == "dynamic_slice" else 2
    if any(value.is_batched for value in inputs[count:]) or len(inputs) == count:
        return None
    corner = [value.array for value in inputs[count:]]
    corner.append(jnp.zeros_like(corner[0]))
    arrays = [with_batch_axis(value, size) for value in inputs[:count]]
    # `lax.dynamic_slice` would wrap a negative corner, which the primitive clamps.
    if count == 1:
        eqn = eqn.replace(params={**eqn.params, "slice_sizes": (*eqn.params["slice_sizes"], size)})
    return bind(eqn, *arrays, *corner)


def _reduce(eqn: Equation, inputs: list[Value], size: int) -> Result:
    combine, array = COMBINERS[eqn.primitive.name], inputs[0].array
    if _is_half(array.dtype):
        return None
    longest = max((array.shape[axis] for axis in eqn.params["axes"]), default=0)
    if array.size == 0 or (array.dtype == bool and longest <= _LONGEST_NATIVE_TEST):
        return bind(eqn, array)
    factors = inputs[0].factors if longest <= _LONGEST_UNROLLED_SUM else ()
    for axis in sorted(eqn.params["axes"], reverse=True):
        term = functools.partial(_term, factors or (array,), axis)
        array, factors = _fold_in_blocks(combine, term, array.shape[axis], array.dtype), ()
    return array


def _search(eqn: Equation, inputs: list[Value], size: int) -> Result:
    """The first place of the extreme, or of a NaN if there is one."""
    array, (axis,), dtype = inputs[0].array, eqn.params["axes"], eqn.params["index_dtype"]
    length = array.shape[axis]
    if length > np.iinfo(dtype).max or jnp.iscomplexobj(array):
        return None
    term = functools.partial(at, array, axis=axis)
    extreme = _fold(lax.max if eqn.primitive.name == "argmax" else lax.min, term, length)

    def place(index: Array | int) -> Array:
        entry = term(index)
        is_found = (entry == extreme) | (entry != entry)
        return jnp.where(is_found, jnp.asarray(index, dtype), np.asarray(length - 1, dtype))

    return _fold(lax.min, place, length)


def _term(factors: tuple[Array, ...], axis: int, index: Array | int) -> Array:
    return functools.reduce(lax.mul, [at(factor, index, axis) for factor in factors])


def _is_half(dtype: np.dtype) -> bool:
    """Whether this is a float of under 32 bits, which XLA sums in a wider type."""
    return jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4


def _is_long(length: int, dtype: np.dtype) -> bool:
    return length > _LONGEST_RUN.get(dtype.name, math.inf)


def _fold_in_blocks(combine: Combine, term: Term, length: int, dtype: np.dtype) -> Array:
    """Combine the terms in nested blocks, so that rounding grows as the log of the length."""
    if not _is_long(length, dtype):
        return _fold(combine, term, length)
    block = _BLOCK
    while block * _BLOCK < length:
        block *= _BLOCK
    whole = (length - 1) // block

    def part(start: Array | int, count: int) -> Array:
        return _fold_in_blocks(combine, lambda index: term(start + index), count, dtype)

    def add_block(index: Array, total: Array) -> Array:
        return combine(total, part(index * block, block))

    return lax.fori_loop(0, whole, add_block, part(whole * block, length - whole * block))


def _fold(combine: Combine, term: Term, length: int) -> Array:
    if length <= _LONGEST_UNROLLED_SUM:
        return functools.reduce(combine, map(term, range(length)))
    # Two terms in each pass halve the loads and stores of the total.
    first = 2 - length % 2

    def add_two(count: Array, total: Array) -> Array:
        return combine(combine(total, term(first + 2 * count)), term(first + 2 * count + 1))

    return lax.fori_loop(0, (length - first) // 2, add_two, _fold(combine, term, first))


def _running_sum(eqn: Equation, inputs: list[Value], size: int) -> Result:
    array = jnp.moveaxis(inputs[0].array, eqn.params["axis"], 0)
    if _is_half(array.dtype) or _is_long(len(array), array.dtype):
        return None

    def add(total: Array, term: Array) -> tuple[Array, Array]:
        return total + term, total + term

    start = jnp.zeros(array.shape[1:], array.dtype)
    sums = lax.scan(add, start, array, reverse=eqn.params["reverse"])[1]
    return jnp.moveaxis(sums, 0, eqn.params["axis"])


def _product(eqn: Equation, inputs: list[Value], size: int) -> Result:
    """A matrix product as a sum of outer products."""
    contracted, batch = eqn.params["dimension_numbers"]
    result = aval(eqn.outvars[0])
    # Other products have their own ways to convert and to round.
    is_uniform = all(aval(atom).dtype == result.dtype for atom in eqn.invars)
    has_algorithm = not isinstance(eqn.params["precision"], tuple | None)
    if not is_uniform or has_algorithm or result.dtype == bool or _is_half(result.dtype):
        return None
    shape, length = (
        (*result.shape, size),
        math.prod(aval(eqn.invars[0]).shape[a] for a in contracted[0]),
    )
    if length == 0:
        return jnp.zeros(shape, result.dtype)

    def factor(side: int, first_free: int) -> Term:
        array, inner = jnp.asarray(inputs[side].array, result.dtype), contracted[side]
        rank = aval(eqn.invars[side]).ndim
        free = [axis for axis in range(rank) if axis not in (*inner, *batch[side])]
        chains = [rank] * inputs[side].is_batched
        kept = [*batch[side], *free, *chains]
        places = (
            *range(len(batch[side])),
            *range(first_free, first_free + len(free)),
            *[len(shape) - 1] * len(chains),
        )
        if len(inner) == 1:
            order = [axis - (axis > inner[0]) for axis in kept]
            return lambda index: lax.broadcast_in_dim(
                at(array, index, inner[0]).transpose(order), shape, places
            )
        terms = array.transpose([*inner, *kept]).reshape(length, *(array.shape[a] for a in kept))
        return lambda index: lax.broadcast_in_dim(at(terms, index), shape, places)

    left = factor(0, len(batch[0]))
    right = factor(1, aval(eqn.invars[0]).ndim - len(contracted[0]))
    return _fold_in_blocks(lax.add, lambda index: left(index) * right(index), length, result.dtype)


Rules = dict[str, Callable[[Equation, list[Value], int], Result]]

# These rules only keep the batch axis last, and suit any device.
LAYOUT_RULES: Rules = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(["reshape", "squeeze"], _reshape),
    **dict.fromkeys(["concatenate", "stack", "unstack", "split", "rev"], _join),
    **dict.fromkeys(["dynamic_slice", "dynamic_update_slice"], _window),
    "broadcast_in_dim": _broadcast,
    "transpose": _transpose,
    "gather": _gather,
}

SUM_RULES: Rules = {
    **dict.fromkeys(COMBINERS, _reduce),
    **dict.fromkeys(SEARCHES, _search),
    "cumsum": _running_sum,
    "dot_general": _product,
}

CPU_RULES: Rules = LAYOUT_RULES | SUM_RULES
