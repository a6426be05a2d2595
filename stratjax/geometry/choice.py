"""Picks the storage that suits a model's gradients."""

import functools
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from stratjax.geometry.banded import BandedLayout, banded_layout
from stratjax.geometry.dense import DenseLayout
from stratjax.geometry.layout import Layout
from stratjax.geometry.pivoted import PivotedLayout
from stratjax.geometry.redundancy import find_redundancy
from stratjax.geometry.rows import Rows
from stratjax.geometry.traits import Backend, Indices, Traits, find_traits
from stratjax.geometry.unrolled import MOST_ROWS, MOST_VARIABLES, UnrolledLayout
from stratjax.model.arguments import as_array, is_traced
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model, index_arrays, values
from stratjax.model.strata import wells
from stratjax.tracing.singles import comes_apart
from stratjax.tracing.sparsity import dependencies, hidden_by

# With this few rows a dense solve is as fast as a banded one.
_FEW_ROWS = 16
# A row's elimination is unrolled over the square of the band's half-width.
_WIDEST_BAND = 16
_ANYWHERE = Backend()


def choose_layout(model: Model, position: Array, backend: Backend = _ANYWHERE) -> Layout:
    """A banded layout if some order of the functions makes a narrow band, or else a dense one."""

    def function(point: Array) -> Array:
        return values(model, point.reshape(position.shape))

    point = (
        position.ravel()
        if is_traced(position)
        else as_array(np.ravel(np.asarray(position)), position.dtype)
    )
    count = jax.eval_shape(function, point).size
    is_equality = model.strata.choices(count) == EQUALITY
    pattern = dependencies(function, point) if backend.trusts_sparsity else None
    permanent = np.flatnonzero(is_equality.all(axis=0))
    redundancy = find_redundancy(model, position, permanent, pattern)
    numbers = np.setdiff1d(np.flatnonzero(is_equality.any(axis=0)), redundancy.implied)
    rows = Rows(tuple(numbers.tolist()), count, redundancy)
    if pattern is None or redundancy.pool:
        return dense_layout(model, rows, Traits(backend, point.size))
    pattern = pattern[list(rows.functions)]
    traits = find_traits(function, point, pattern, rows, backend)
    banded = _find_band(pattern, rows, traits) if len(rows) > _FEW_ROWS else None
    if banded is not None and 3 * banded.width <= _most_equalities(model, rows, point.size):
        return banded
    is_sparse = 0 < 2 * pattern.sum(axis=1).max(initial=0) <= point.size
    # The moves of potential wells add variables, and so build a layout of their own.
    if is_sparse and backend.has_lanes and not wells(model.strata).any():
        traits = traits._replace(indices=_indices_for_singles(model, position, rows))
    return dense_layout(model, rows, traits)


def _indices_for_singles(model: Model, position: Array, rows: Rows) -> Indices | None:
    """The integer parameters that must be constants for each function to get its own formula.

    The result is empty if none must be, and None if the functions have no such formulas.
    """
    arrays, rest = eqx.partition(model, eqx.is_array)

    def function(arrays: Model, point: Array) -> Array:
        return values(eqx.combine(arrays, rest), point.reshape(position.shape))

    if comes_apart(function, position.ravel(), rows.functions, arrays):
        return ()
    indices = index_arrays(model)
    if not indices or is_traced(indices):
        return None
    if not comes_apart(functools.partial(function, arrays), position.ravel(), rows.functions):
        return None
    return tuple(tuple(np.ravel(each).tolist()) for each in indices)


def dense_layout(model: Model, rows: Rows, traits: Traits) -> DenseLayout:
    num_slots = _most_equalities(model, rows, traits.num_variables)
    is_small = 0 < len(rows) <= MOST_ROWS and traits.num_variables <= MOST_VARIABLES
    if is_small and not traits.backend.is_cpu and not rows.redundancy.pool:
        return UnrolledLayout(rows, traits, len(rows))
    kind = PivotedLayout if rows.redundancy.pool else DenseLayout
    # Packing the active rows into slots costs gathers, so it pays only if it saves many rows.
    return kind(rows, traits, num_slots if num_slots < 0.8 * len(rows) else len(rows))


def what_hid_a_band(model: Model, position: Array, layout: Layout) -> str | None:
    """The operation that made a large model dense by hiding what its functions depend on."""
    is_read = layout.has_band or layout.traits.indices is not None
    if is_read or len(layout.rows) <= _FEW_ROWS:
        return None
    return hidden_by(lambda point: values(model, point.reshape(position.shape)), position.ravel())


def _most_equalities(model: Model, rows: Rows, size: int) -> int:
    is_equality = model.strata.choices(rows.num_functions) == EQUALITY
    most = int(is_equality.sum(axis=1).max()) - rows.redundancy.size
    return min(most, size, model.max_equalities or size)


def _find_band(pattern: sparse.csr_array, rows: Rows, traits: Traits) -> BandedLayout | None:
    if not 0 < pattern.sum(axis=0).max() <= _WIDEST_BAND + 1:
        return None
    overlaps = (pattern @ pattern.T).tocsr()
    first, second = overlaps.nonzero()

    def width(order: np.ndarray) -> int:
        place = np.argsort(order)
        return int(np.abs(place[first] - place[second]).max())

    # Reverse Cuthill-McKee is a heuristic: two plain orders sometimes beat it.
    centres = (pattern @ np.arange(pattern.shape[1])) / np.maximum(pattern.sum(axis=1), 1)
    orders = [
        np.arange(len(rows)),
        np.argsort(centres, kind="stable"),
        reverse_cuthill_mckee(overlaps, symmetric_mode=True),
    ]
    order = min(orders, key=width)
    if width(order) > _WIDEST_BAND:
        return None
    ordered = replace(rows, functions=tuple(rows.functions[i] for i in order))
    return banded_layout(pattern[order], ordered, width(order), traits)
