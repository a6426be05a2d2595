"""Families of JAX primitives, for the code that reads traced programs."""

import numpy as np
from jax import Array, lax

from stratjax.tracing.compat import NEWER_ELEMENTWISE, Equation, Program, called_program, name_of
from stratjax.tracing.walk import Operand, all_equations

ELEMENTWISE = NEWER_ELEMENTWISE | frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1
    floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg
    not or pow rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor
    """.split()  # noqa: SIM905
)

COMBINERS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
REDUCTIONS = frozenset(COMBINERS)

SEARCHES = frozenset(["argmax", "argmin"])

_SCATTER = "dimension_numbers indices_are_sorted unique_indices mode update_jaxpr update_consts"
SCATTERS = frozenset(
    ["scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"]
)
CUMULATIVE = frozenset(["cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"])

# Where these have a corner, the value is continuous and the slope jumps.
CORNERS = frozenset(
    """abs approx_top_k clamp cummax cummin eigh max min reduce_max reduce_min reduce_window_max
    reduce_window_min sort svd top_k
    """.split()  # noqa: SIM905
)

# Operations that only run the programs that they hold.
CONTROL_FLOW = frozenset(
    """checkpoint closed_call cond custom_jvp_call custom_linear_solve custom_vjp_call
    custom_vmap_call jit linear_call reduce reduce_window run_state scan shard_map while
    """.split()  # noqa: SIM905
)

# The other operations whose meaning we know. Their real outputs are smooth in real inputs.
_SMOOTH = frozenset(
    """addupdate bessel_i0e bessel_i1e broadcast_in_dim cholesky complex concatenate conj
    conv_general_dilated custom_lin debug_callback debug_print device_put dot_general
    dynamic_slice dynamic_update_slice empty fft freeze gather get igamma igamma_grad_a igammac
    imag iota name new_ref optimization_barrier pad platform_index polygamma real
    reduce_window_sum regularized_incomplete_beta reshape reshard rev select_if_vmap
    sharding_constraint slice split squeeze stack stage swap tile transpose triangular_solve
    tridiagonal_solve unstack zeta
    """.split()  # noqa: SIM905
)

# Any other operation may compute anything: a callback, a user's own, or one of a later JAX.
KNOWN = ELEMENTWISE.union(
    REDUCTIONS, SEARCHES, SCATTERS, CUMULATIVE, CORNERS, CONTROL_FLOW, _SMOOTH, ["lu"]
)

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
    "polynomial": "unroll",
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


def has_own_derivative(eqn: Equation) -> bool:
    return name_of(eqn) in ("custom_jvp_call", "custom_vjp_call")


def is_reverse_only(eqn: Equation) -> bool:
    return name_of(eqn) == "custom_vjp_call"


def has_reverse_only(program: Program) -> bool:
    return any(map(is_reverse_only, all_equations(program)))


def merely_called(eqn: Equation) -> Program | None:
    """The program that can stand in the place of `eqn`, in derivatives too, or None."""
    return called_program(eqn) if name_of(eqn) in ("jit", "checkpoint", "closed_call") else None


def is_branch(eqn: Equation) -> bool:
    """Whether `eqn` is a `cond` or `switch` on a value, and not on the kind of device."""
    is_cond = eqn.primitive.name == "cond" and is_understood(eqn)
    return is_cond and eqn.params.get("branches_platforms") is None


def at(array: Operand, index: Array | int, axis: int = 0) -> Array:
    """Indexing by a loop's counter, without the cost of negative indices."""
    if isinstance(index, int):
        return lax.index_in_dim(array, index, axis, False)
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(array: Array, index: Array, entry: Array) -> Array:
    """`array` with `entry` in the place that `at` would read."""
    return lax.dynamic_update_index_in_dim(array, entry, index, 0, allow_negative_indices=False)


def take(array: Operand, indices: Operand) -> Array:
    """`array[indices]`, for indices that are known to be in bounds."""
    rest = np.shape(array)[1:]
    offsets = tuple(range(indices.ndim, indices.ndim + len(rest)))
    numbers = lax.GatherDimensionNumbers(offsets, (0,), (0,))
    return lax.gather(array, indices[..., None], numbers, (1, *rest), mode="promise_in_bounds")
