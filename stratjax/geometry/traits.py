"""What a model's traced program shows about its shape, at every point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from scipy import sparse

from stratjax.geometry.interface import Function
from stratjax.geometry.rows import Rows
from stratjax.model.arguments import EitherArray, as_array
from stratjax.tracing.jumps import find_jumps
from stratjax.tracing.slopes import push
from stratjax.tracing.sparsity import dependencies

Indices = tuple[tuple[int, ...], ...]


class Backend(NamedTuple):
    """How the program will be run."""

    is_cpu: bool = True
    plain_vmap: bool = False  # use `jax.vmap`, and none of the rewriting in `tracing/`
    has_lanes: bool = False  # chains are vectorised by `map_lanes`, with their axis last
    trusts_sparsity: bool = True
    is_serial: bool = False  # one chain at a time, so that work can be skipped

    def push(self, function: Function, point: Array, directions: Array) -> Array:
        return push(function, point, directions, plain=self.plain_vmap)


class Traits(NamedTuple):
    backend: Backend
    num_variables: int
    is_flat: bool = False  # every function is linear
    # `pins[k][v]` is the k-th function that depends on variable v alone, or -1 if there is none.
    pins: tuple[tuple[int, ...], ...] = ()
    is_stiff: bool = False  # gradients can be too nearly dependent for a solve in float32
    # The integer parameters that each function's own formula (`Singles`) needs as constants. None
    # if the functions have no such formulas.
    indices: Indices | None = None

    def solving_type(self, point: Array, *, rough: bool) -> DTypeLike:
        """The dtype for a solve. float32 is twice as fast, and Newton's method mends its errors."""
        return jnp.float32 if rough and not self.is_stiff else point.dtype


def find_traits(
    function: Function, point: Array, pattern: sparse.csr_array, rows: Rows, backend: Backend
) -> Traits:
    """Read the `Traits` of `function`. `pattern` marks the variables of each row."""
    held: list[list[int]] = [[] for _ in range(point.size)]
    for row, number in enumerate(rows.functions):
        variables = pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]]
        if len(variables) == 1:
            held[variables[0]].append(number)
    # Two functions for each variable are enough for a lower and an upper bound.
    rounds = range(min(max(map(len, held)), 2))
    pins = tuple(tuple(its[k] if k < len(its) else -1 for its in held) for k in rounds)
    return Traits(backend, point.size, is_linear(function, point), pins)


def is_linear(function: Function, point: EitherArray) -> bool:
    def slopes(both: Array) -> Array:
        return jax.jvp(function, (both[: point.size],), (both[point.size :],))[1]

    try:
        pattern = dependencies(slopes, as_array(np.zeros(2 * point.size), point.dtype))
    except (TypeError, ValueError):  # no forward derivative
        return False
    return not np.any(pattern.indices < point.size) and not find_jumps(function, point)
