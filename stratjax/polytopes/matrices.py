"""Linear functions from matrices, in the form that `scipy.optimize.linprog` takes."""

from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import sparse

from stratjax.polytopes.programs import Linear, linear_functions

Matrix: TypeAlias = ArrayLike | Sequence[Sequence[float]] | sparse.sparray | sparse.spmatrix
Vector = ArrayLike | Sequence[float]
Bounds = ArrayLike | Sequence[float | None] | Sequence[Sequence[float | None]]


class SparseFunctions(eqx.Module):
    """The functions `matrix @ x + offset`, whose numbers stay in float64 until they are used."""

    entries: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    offset: np.ndarray
    is_single: np.ndarray
    size: int = eqx.field(static=True)

    def __init__(self, linear: Linear):
        matrix = linear.matrix.tocoo()
        self.rows, self.columns = matrix.row.astype(np.int32), matrix.col.astype(np.int32)
        self.entries, self.offset, self.size = matrix.data, linear.offset, matrix.shape[1]
        self.is_single = linear.is_single

    def __call__(self, x: Array) -> Array:
        if jnp.shape(x) != (self.size,):
            raise ValueError(f"x has shape {jnp.shape(x)}, but there are {self.size} variables.")
        x = jnp.asarray(x)
        terms = jnp.asarray(self.entries, x.dtype) * x[self.columns]
        sums = jax.ops.segment_sum(terms, self.rows, len(self.offset), indices_are_sorted=True)
        return sums + jnp.asarray(self.offset, x.dtype)

    def as_matrix(self) -> tuple[sparse.csr_array, np.ndarray]:
        places = np.asarray(self.rows), np.asarray(self.columns)
        shape = len(self.offset), self.size
        matrix = sparse.csr_array((np.asarray(self.entries, float), places), shape)
        return matrix, np.asarray(self.offset, float)


def read_matrices(
    A_ub: Matrix | None,
    b_ub: Vector | None,
    A_eq: Matrix | None,
    b_eq: Vector | None,
    bounds: Bounds | None,
    names: Sequence[str] | None,
) -> tuple[Linear, list[str]]:
    """The equalities, the inequalities, and the finite lower and upper bounds, and their names."""
    blocks = {"eq": _read_block("eq", A_eq, b_eq), "ub": _read_block("ub", A_ub, b_ub)}
    limits, are_single = _read_bounds(bounds)
    sizes = {f"A_{kind}": block[0].shape[1] for kind, block in blocks.items() if block}
    sizes |= {} if names is None else {"names": len(names)}
    sizes |= (
        {"bounds": len(limits)}
        if len(limits) > 1 or (np.array(bounds, object).ndim > 1 and not sizes)
        else {}
    )
    if len(set(sizes.values())) != 1 or 0 in sizes.values():
        raise ValueError(
            f"The arguments give the numbers of variables {sizes}. Make them agree."
            if sizes
            else "Nothing gives the number of variables. Pass a matrix, or bounds for each."
        )
    size = max(sizes.values())
    names = names or [f"x[{k}]" for k in range(size)]
    parts, titles = [], []
    for kind, block in blocks.items():
        if block:
            parts.append(linear_functions(-block[0], block[1], kind == "eq", block[2]))
            titles += [f"row {k} of A_{kind}" for k in range(len(block[1]))]
    axes = sparse.eye_array(size, format="csr")
    for column, (side, sign) in enumerate([("lower", 1), ("upper", -1)]):
        limit, is_single = (np.broadcast_to(each[:, column], size) for each in (limits, are_single))
        bound = np.flatnonzero(np.isfinite(limit))
        rows = linear_functions(sign * axes, -sign * limit, is_single=is_single)
        parts.append(rows.take(bound))
        titles += [f"the {side} bound of {names[k]}" for k in bound.tolist()]
    if not titles:
        raise ValueError("There is no constraint. Pass a matrix or a finite bound.")
    return Linear.stack(parts), titles


def _read_block(
    kind: str, matrix: Matrix | None, vector: Vector | None
) -> tuple[sparse.csr_array, np.ndarray, bool] | None:
    """The matrix, the vector, and whether either was given in float32."""
    if matrix is None and vector is None:
        return None
    if matrix is None or vector is None:
        raise ValueError(f"Only one of A_{kind} and b_{kind} was given. Pass both, or neither.")
    entries: sparse.sparray = matrix if sparse.issparse(matrix) else _numbers(f"A_{kind}", matrix)
    limits = np.atleast_1d(_numbers(f"b_{kind}", vector).squeeze())
    if entries.ndim != 2 or limits.shape != entries.shape[:1]:
        raise ValueError(
            f"A_{kind} has shape {entries.shape} and b_{kind} has shape {limits.shape}. Pass a "
            "matrix, and one number for each of its rows."
        )
    entries = sparse.csr_array(entries, dtype=float, copy=True)
    entries.sum_duplicates()
    if not (np.isfinite(entries.data).all() and np.isfinite(limits).all()):
        raise ValueError(f"A_{kind} or b_{kind} holds NaN or infinity. Leave those rows out.")
    return entries, limits, _is_single(matrix) or _is_single(vector)


def _read_bounds(bounds: Bounds | None) -> tuple[np.ndarray, np.ndarray]:
    """Rows of (lower, upper), one for each variable or for all, and which were in float32."""
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))  # type: ignore[union-attr]
    given = np.array((None, None) if bounds is None else bounds, object, ndmin=2)
    if given.ndim != 2 or given.shape[1] != 2:
        raise ValueError(
            f"bounds has shape {given.shape}. Pass one pair (lower, upper) for all variables, or "
            "one for each, with None where there is no bound."
        )
    limits = _numbers("bounds", np.where(np.equal(given, None), [-np.inf, np.inf], given))  # type: ignore[call-overload]
    if not ((limits[:, 0] < np.inf) & (limits[:, 1] > -np.inf)).all():
        raise ValueError(
            "bounds holds NaN, a lower bound of +inf or an upper bound of -inf. Pass None where "
            "there is no bound."
        )
    pairs = [bounds] if len(given) == 1 or hasattr(bounds, "shape") else bounds
    return limits, np.broadcast_to([[_is_single(pair)] for pair in pairs], limits.shape)  # type: ignore[union-attr]


def _is_single(given: object) -> bool:
    """Whether an array, or any entry of a nested list, has a floating type below float64."""
    if isinstance(given, list | tuple):
        return any(map(_is_single, given))
    dtype = given.dtype if hasattr(given, "dtype") else np.asarray(given).dtype
    return dtype in (np.float32, np.float16)


def _numbers(name: str, given: object) -> np.ndarray:
    try:
        return np.asarray(given, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} is not an array of numbers. Pass a concrete one, outside jit and grad."
        ) from None
