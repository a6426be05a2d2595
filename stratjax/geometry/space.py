"""A model's functions on flat vectors, with the storage that suits them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from stratjax.geometry.banded import BandedLayout, banded_layout
from stratjax.geometry.dense import DenseLayout
from stratjax.geometry.interface import Frame, Gradients
from stratjax.geometry.rows import Rows
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model, log_weight, values
from stratjax.tracing.sparsity import dependencies

Layout = DenseLayout | BandedLayout

# With this few rows a dense solve is as fast as a banded one.
_FEW_ROWS = 16
# A row's elimination is unrolled over the square of the band's half-width.
_WIDEST_BAND = 16


def choose_layout(model: Model, position: Array, *, by_rows: bool = False) -> Layout:
    """Banded if some order of the functions makes a narrow band, and dense if not."""
    count = jax.eval_shape(lambda x: values(model, x), position).size
    is_equality = model.strata.choices(count) == EQUALITY
    rows = Rows(tuple(np.flatnonzero(is_equality.any(axis=0)).tolist()), count)
    num_slots = min(
        int(is_equality.sum(axis=1).max()),
        position.size,
        model.max_equalities or position.size,
    )
    if len(rows) > _FEW_ROWS:
        banded = find_band(model, position, rows)
        if banded is not None and 3 * banded.width <= num_slots:
            return banded
    # Packing costs gathers, which a few slots fewer do not repay.
    is_packed = num_slots < 0.8 * len(rows)
    return DenseLayout(rows, num_slots if is_packed else len(rows), by_rows)


def find_band(model: Model, position: Array, rows: Rows) -> BandedLayout | None:
    pattern = dependencies(
        lambda point: values(model, point.reshape(position.shape)), position.ravel()
    )[list(rows.functions)]
    if not 0 < pattern.sum(axis=0).max() <= _WIDEST_BAND + 1:
        return None
    overlaps = (pattern @ pattern.T).tocsr()
    first, second = overlaps.nonzero()

    def width(order: np.ndarray) -> int:
        place = np.argsort(order)
        return int(np.abs(place[first] - place[second]).max())

    # Reverse Cuthill-McKee is a heuristic: two plain orders sometimes beat it.
    centres = (pattern @ np.arange(position.size)) / np.maximum(pattern.sum(axis=1), 1)
    orders = [
        np.arange(len(rows)),
        np.argsort(centres, kind="stable"),
        reverse_cuthill_mckee(overlaps, symmetric_mode=True),
    ]
    order = min(orders, key=width)
    if width(order) > _WIDEST_BAND:
        return None
    ordered = Rows(tuple(rows.functions[i] for i in order), rows.num_functions)
    return banded_layout(pattern[order], ordered, width(order))


@dataclass(frozen=True)
class Space:
    model: Model
    shape: tuple[int, ...]
    layout: Layout

    def values(self, point: Array) -> Array:
        return values(self.model, point.reshape(self.shape))

    def log_weight(self, point: Array, labels: Array) -> Array:
        return log_weight(self.model, point.reshape(self.shape), labels)

    def gradients(self, point: Array) -> Gradients:
        return self.layout.gradients(self.values, point)

    def frame(self, point: Array, active: Array) -> Frame:
        return self.gradients(point).frame(self.values, active)

    def log_target(self, frame: Frame, labels: Array) -> Array:
        """The log density with respect to the stratum's surface measure."""
        weight = self.log_weight(frame.gradients.point, labels)
        return weight - frame.log_volume if self.model.measure == "delta" else weight

    def overflows(self, active: Array) -> Array:
        """Whether more functions are active than the model allows."""
        limit = self.model.max_equalities or active.size
        return jnp.sum(active, dtype=jnp.int32) > limit
