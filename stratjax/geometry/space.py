"""A model's functions on flat vectors, in the coordinates of one step."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.geometry.choice import dense_layout
from stratjax.geometry.dense import DenseLayout
from stratjax.geometry.interface import Frame, Gradients
from stratjax.geometry.layout import MOST_ROWS_IN_LANES, Layout
from stratjax.geometry.metric import Metric
from stratjax.geometry.pattern import PatternGradients
from stratjax.geometry.sparse import SparseGradients
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model, log_weight, values, with_indices
from stratjax.tracing import compat
from stratjax.tracing.singles import Singles, take_apart

T = TypeVar("T")


@dataclass(frozen=True)
class Space:
    """The model as one step sees it, as functions of a flat point z.

    Under a metric, z stands for the position `origin + root @ (z − start)`. Measuring from the
    chain's own position loses no digits, however skewed the metric.
    """

    model: Model
    origin: Array  # the position that the step sets out from
    layout: Layout
    metric: Metric | None = None
    start: Array = field(init=False)  # the point that stands for `origin`
    singles: Singles | None = field(init=False)  # a formula for each function, if they have one

    def __post_init__(self) -> None:
        flat = self.origin.ravel()
        start = flat if self.metric is None else self.metric.magnitudes(flat)
        object.__setattr__(self, "start", start)
        object.__setattr__(self, "singles", self._take_apart())

    def _take_apart(self) -> Singles | None:
        traits, rows = self.layout.traits, self.layout.rows.functions
        fits_lanes = traits.backend.has_lanes and len(rows) <= MOST_ROWS_IN_LANES
        if not self.layout.is_sparse(self.metric) or not (self.is_serial or fits_lanes):
            return None
        model = with_indices(self.model, traits.indices) if traits.indices else self.model
        return take_apart(lambda point: values(model, self._locate(point)), self.start, rows)

    @property
    def is_serial(self) -> bool:
        return self.layout.traits.backend.is_serial

    def unless(self, is_wasted: Array | None, compute: Callable[[], T]) -> T:
        """`compute()`, which an unbatched chain skips if `is_wasted`, and gets zeros instead."""
        if not self.is_serial or is_wasted is None:
            return compute()
        traced, shapes = compat.trace(compute)
        zeros = [jnp.zeros(each.shape, each.dtype) for each in jax.tree.leaves(shapes)]
        # A loop of one pass or none, since XLA cannot merge a branch.
        _, results = jax.lax.while_loop(
            lambda carry: ~carry[0],
            lambda _: (jnp.asarray(True), compat.evaluate(traced)),
            (is_wasted, zeros),
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    @property
    def is_flat(self) -> bool:
        return self.layout.traits.is_flat

    @property
    def is_focused(self) -> bool:
        """Whether a move can be confined to a stretch of a band. A dense metric allows none."""
        return self.layout.has_band and (self.metric is None or not self.metric.is_dense)

    def values(self, point: Array) -> Array:
        return self.layout.rows.without_implied(values(self.model, self._locate(point)))

    def position(self, point: Array, labels: Array) -> Array:
        """The position that `point` stands for. A variable that is held at 0 is exactly 0."""
        position, pins = self._locate(point), np.array(self.layout.traits.pins)
        if not len(pins) or (self.metric is None and not self.is_flat):
            return position
        found, slopes = jax.jvp(
            lambda x: values(self.model, x), (position,), (jnp.ones_like(position),)
        )
        errors = jnp.where(labels == EQUALITY, found / slopes, 0)
        error = sum(jnp.where(each >= 0, errors[np.maximum(each, 0)], 0) for each in pins)
        return position - jax.lax.stop_gradient(jnp.reshape(error, position.shape))

    def log_weight(self, point: Array, labels: Array) -> Array:
        return log_weight(self.model, self.position(point, labels), labels)

    def gradients(self, point: Array) -> Gradients:
        layout = self.layout
        if self.singles is not None:
            kind = SparseGradients if self.is_serial else PatternGradients
            return kind.find(cast(DenseLayout, layout), self.singles, self.values, point)
        if self.metric is not None and self.metric.is_dense:
            layout = dense_layout(self.model, layout.rows, layout.traits)
        return layout.gradients(self.values, point)

    def frame(self, point: Array, active: Array) -> Frame:
        return self.gradients(point).frame(self.values, active)

    def log_target(self, frame: Frame, labels: Array, *, is_stretched: bool = False) -> Array:
        """The log density with respect to the surface measure in `frame`'s coordinates."""
        weight = self.log_weight(frame.gradients.point, labels)
        if self.model.measure == "delta":
            return weight - frame.log_volume
        if self.metric is None and not is_stretched:
            return weight
        # A surface measure is √det G times the delta measure, which no linear map changes.
        plain = self._unstretched(frame)[1]
        is_lost = frame.is_regular & (plain.pivots < 16 * jnp.finfo(weight.dtype).eps).any()
        return jnp.where(is_lost, jnp.nan, weight + plain.log_volume - frame.log_volume)

    def weight_slope(self, point: Array, labels: Array) -> Array:
        """The gradient of `log_weight`, or zero where that is not finite."""
        slope = jax.grad(lambda x: log_weight(self.model, x, labels))(self.position(point, labels))
        slope = jnp.where(jnp.isfinite(slope), slope, 0).ravel()
        return slope if self.metric is None else self.metric.pull_back(slope)

    def volume_force(self, frame: Frame) -> Array:
        """The gradient of `log_target` less `log_weight`, or zero where that is not finite."""
        force = jnp.zeros_like(frame.gradients.point)
        if not len(self.layout.rows):
            return force
        if self.model.measure == "delta":
            force = -frame.volume_slope(self.values)
        elif self.metric is not None:
            space, plain = self._unstretched(frame)
            force = self.metric.pull_back(plain.volume_slope(space.values))
            force -= frame.volume_slope(self.values)
        return jnp.where(jnp.isfinite(force), force, 0)

    def overflows(self, active: Array) -> Array:
        """Whether more functions are active than the model allows."""
        limit = self.model.max_equalities or active.size
        return jnp.sum(active, dtype=jnp.int32) > limit

    def _locate(self, point: Array) -> Array:
        if self.metric is None:
            return point.reshape(self.origin.shape)
        return self.origin + self.metric.stretch(point - self.start).reshape(self.origin.shape)

    def _unstretched(self, frame: Frame) -> tuple["Space", Frame]:
        space = replace(self, metric=None)
        return space, space.frame(self._locate(frame.gradients.point).ravel(), frame.independent)
