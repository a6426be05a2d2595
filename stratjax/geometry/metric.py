"""The units in which a kernel measures its steps."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from stratjax.geometry.interface import dot

Vector = Float[Array, " variables"]


class Metric(NamedTuple):
    """A kernel's step z moves the position by `root @ z`.

    Both fields are vectors for a diagonal metric, which keeps a band.
    """

    root: Float[Array, "variables *columns"]
    inverse: Float[Array, "variables *columns"]

    @property
    def is_dense(self) -> bool:
        return self.root.ndim == 2

    @property
    def scales(self) -> Vector:
        """How far each variable moves in a step of unit noise."""
        with np.errstate(over="ignore"):  # an improper density's scales grow without limit
            return (self.root**2).sum(axis=1) ** 0.5 if self.is_dense else abs(self.root)

    def stretch(self, step: Vector) -> Vector:
        return dot(self.root, step) if self.is_dense else self.root * step

    def pull_back(self, gradient: Vector) -> Vector:
        return dot(gradient, self.root) if self.is_dense else self.root * gradient

    def magnitudes(self, position: Vector) -> Vector:
        """Coordinates that are rounded about as coarsely as `position` is."""
        if self.is_dense:
            return dot(self.inverse**2, position**2) ** 0.5
        return abs(self.inverse * position)
