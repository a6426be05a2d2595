"""Families of JAX primitives, for the code that reads traced programs."""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

from stratjax.tracing.walk import Equation, Program, all_equations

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

SEARCHES = frozenset(["argmax", "argmin"])

CHECKPOINTS = frozenset(["remat2", "checkpoint"])

_CALLS = {
    **dict.fromkeys(["jit", *CHECKPOINTS], "jaxpr"),
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
}

_SCATTER = "dimension_numbers indices_are_sorted unique_indices mode update_jaxpr update_consts"
SCATTERS = frozenset(
    ["scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"]
)
CUMULATIVE = frozenset(["cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"])

# The parameters that the rules were written for. Any other may change what is computed.
_PARAMETERS = {
    **dict.fromkeys(ELEMENTWISE, "accuracy"),
    **dict.fromkeys(REDUCTIONS, "axes"),
    **dict.fromkeys(SCATTERS, _SCATTER),
    **dict.fromkeys(CUMULATIVE, "axis reverse"),
    **dict.fromkeys(SEARCHES, "axes index_dtype"),
    **dict.fromkeys(["stack", "unstack"], "axis"),
    **dict.fromkeys(["rev", "squeeze"], "dimensions"),
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "conv_general_dilated": """window_strides padding lhs_dilation rhs_dilation precision
        dimension_numbers feature_group_count batch_group_count preferred_element_type""",
    "convert_element_type": "new_dtype weak_type",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "gather": "dimension_numbers slice_sizes unique_indices indices_are_sorted mode fill_value",
    "integer_pow": "y",
    "mul": "out_dtype",
    "pad": "padding_config",
    "reshape": "new_sizes dimensions",
    "round": "rounding_method",
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out",
    "slice": "start_indices limit_indices strides",
    "split": "sizes axis",
    "tile": "reps",
    "transpose": "permutation",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
}


def is_understood(eqn: Equation) -> bool:
    """Whether every parameter that is set is one that the rules know."""
    known = ["sharding", "out_sharding", *_PARAMETERS.get(eqn.primitive.name, "").split()]
    return all(name in known or value is None for name, value in eqn.params.items())


def called_jaxpr(eqn: Equation) -> Program | None:
    """The program that gives the value of `eqn`, if it is a call, or None."""
    return eqn.params.get(_CALLS.get(eqn.primitive.name, ""))


def has_own_derivative(eqn: Equation) -> bool:
    return eqn.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def is_reverse_only(eqn: Equation) -> bool:
    return eqn.primitive.name.startswith("custom_vjp")


def has_reverse_only(program: Program) -> bool:
    return any(map(is_reverse_only, all_equations(program)))


def merely_called(eqn: Equation) -> Program | None:
    """The program that can stand in the place of `eqn`, in derivatives too, or None."""
    return None if has_own_derivative(eqn) else called_jaxpr(eqn)


def is_branch(eqn: Equation) -> bool:
    """Whether it is a `cond` or `switch` on a value, and not on the kind of device."""
    is_cond = eqn.primitive.name == "cond" and is_understood(eqn)
    return is_cond and eqn.params.get("branches_platforms") is None


def touches_reference(eqn: Equation) -> bool:
    """Whether it makes, reads or writes a mutable array, as `jax.new_ref` gives."""
    atoms = [*eqn.invars, *eqn.outvars]
    return any(isinstance(atom.aval, jax.ref.AbstractRef) for atom in atoms)


def scan_counts(eqn: Equation) -> tuple[int, int]:
    """How many of a scan's inputs are fixed, and how many after those are carried."""
    if "ft_in" in eqn.params:  # newer JAX
        num_fixed, num_carried, _ = map(len, eqn.params["ft_in"].unpack())
        return num_fixed, num_carried
    return eqn.params["num_consts"], eqn.params["num_carry"]


def bind(eqn: Equation, *operands: Any) -> list[Any]:
    """The outputs of `eqn`'s operation on other operands."""
    result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def at(array: Any, index: Array | int, axis: int = 0) -> Array:
    """Indexing by a loop's counter, without the cost of negative indices."""
    if isinstance(index, int):
        return lax.index_in_dim(array, index, axis, False)
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(array: Array, index: Array, entry: Array) -> Array:
    """`array` with `entry` in the place that `at` would read."""
    return lax.dynamic_update_index_in_dim(array, entry, index, 0, allow_negative_indices=False)


def take(array: Any, indices: Any) -> Array:
    """`array[indices]`, for indices that are known to be in bounds."""
    rest = np.shape(array)[1:]
    offsets = tuple(range(indices.ndim, indices.ndim + len(rest)))
    numbers = lax.GatherDimensionNumbers(offsets, (0,), (0,))
    return lax.gather(array, indices[..., None], numbers, (1, *rest), mode="promise_in_bounds")
