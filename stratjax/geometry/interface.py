"""What a kernel may ask of the constraints, however their gradients are stored.

Points are flat vectors. Masks and values have one entry for each of the model's
functions. Q holds the active gradients as columns, and G = QᵀQ.
"""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

Function = Callable[[Array], Array]


def dot(left: Array, right: Array) -> Array:
    # A GPU's default precision, TF32, would break the projections.
    return jnp.matmul(left, right, precision="highest")


def norm(vector: Array) -> Array:
    return jnp.sqrt(dot(vector, vector))


def pick(mask: Array, entries: Array) -> Array:
    """The entry that `mask` marks, or zero. Other entries may be NaN."""
    return jnp.sum(jnp.where(mask, entries, 0), dtype=entries.dtype)


def reciprocal(norms: Array) -> Array:
    return jnp.where(norms > 0, 1 / norms, 0)


def normalise(jacobian: Array, axis: int = 1) -> tuple[Array, Array]:
    """Norms and unit vectors along `axis`. A gradient that is not finite becomes zero."""
    norms = jnp.sqrt(jnp.sum(jacobian**2, axis=axis))
    norms = jnp.where(jnp.isfinite(norms), norms, 0)
    scales = jnp.expand_dims(reciprocal(norms), axis)
    return norms, jnp.where(scales > 0, jacobian * scales, 0)


def are_dependent(pivots: Array) -> Array:
    return ~(pivots > jnp.finfo(pivots.dtype).eps ** 0.75)


class Chart(eqx.Module):
    """The directions along which a projection moves, one for each equation."""

    # A factorisation costs several solves, so each Newton iteration reuses one for this many
    # corrections. With fewer, three iterations reject 1% more moves than the paper's solver.
    corrections: ClassVar[int] = 4

    @abc.abstractmethod
    def corrector(self, function: Function, point: Array, *, rough: bool) -> Function:
        """The map from a change of the equations to the step that makes it.

        It is linearised at `point`. If `rough`, a few digits are enough.
        """

    def improver(
        self, function: Function, point: Array, levels: Array | None, scales: Array | float
    ) -> Function:
        """A function that gives the Newton correction to subtract from x, to reach `levels`.

        It is linearised at `point`, and the chart is in the variables x / scales.
        """
        correct = self.corrector(lambda z: function(z * scales), point / scales, rough=True)
        return lambda x: scales * correct(function(x) if levels is None else function(x) - levels)


class Gradients(eqx.Module):
    """The functions' values and unit gradients at a point."""

    point: Array
    values: Array
    # Zero for a gradient that is not finite, or whose function has no row.
    norms: Array

    @property
    def distances(self) -> Array:
        """Signed distance to each function's zero set, to first order."""
        return self.values / self.norms

    def absolute(self) -> "Gradients":
        """A copy without signs, so that `slopes` and `combine` add up magnitudes."""
        return jax.tree.map(jnp.abs, self)

    def gauss_newton(self, function: Function, active: Array) -> tuple[Array, Array]:
        """The Gauss-Newton step to subtract to zero the active functions, and their pivots."""
        frame = self.frame(function, active)
        return frame.normal_step(self.distances), frame.pivots

    def stretch(self, scales: Array) -> "Gradients":
        """The gradients in the variables x / scales. Only a banded layout has them."""
        raise NotImplementedError

    @abc.abstractmethod
    def slopes(self, vector: Array) -> Array:
        """The dot product of each unit gradient with `vector`."""

    @abc.abstractmethod
    def combine(self, weights: Array) -> Array:
        """The weighted sum of the unit gradients."""

    @abc.abstractmethod
    def frame(self, function: Function, active: Array) -> "Frame":
        """Factorise the Gram matrix of the `active` gradients."""

    @abc.abstractmethod
    def chart(self, equations: Array, swap: tuple[Array, Array] | None = None) -> Chart:
        """The chart that projects along the gradients of the functions marked in `equations`.

        `swap` holds a mask of at most one of them, and a unit vector to replace its gradient.
        """


class Frame(eqx.Module):
    """The split of space at a point, into normal and tangent to the active set."""

    gradients: Gradients
    active: Array
    # Squared sine of the angle from each active gradient to those before it; else 1.
    pivots: Array

    @abc.abstractmethod
    def solve(self, right: Array) -> Array:
        """Apply the inverse Gram matrix of the active unit gradients."""

    @abc.abstractmethod
    def tangent_shares(self, wanted: Array | None = None) -> Array:
        """|P g|² / |g|² for each inactive gradient g, with P the tangent projector.

        Those outside the mask `wanted` may be given as 0.
        """

    @abc.abstractmethod
    def inverse_diagonal(self) -> Array:
        """The diagonal of the matrix that `solve` applies; 1 for inactive functions."""

    @abc.abstractmethod
    def volume_slope(self, function: Function) -> Array:
        """The gradient of `log_volume`: Σ ∇²q times its column of Q G⁻¹."""

    def is_within(self, reach: Array | float) -> Array:
        """Which inactive functions can come to zero by a tangent step of that length."""
        distances = jnp.abs(self.gradients.distances)
        is_close = distances < reach
        return is_close & (distances < reach * jnp.sqrt(self.tangent_shares(is_close)))

    def normal_step(self, distances: Array) -> Array:
        """The shortest step that moves each active function by its distance."""
        return self.gradients.combine(self.solve(distances))

    def tangent(self, vector: Array) -> Array:
        return vector - self.normal_step(self.gradients.slopes(vector))

    @property
    def independent(self) -> Array:
        """The active functions, without those that are known to follow from the others."""
        return self.active & (self.gradients.norms > 0)

    @property
    def dimension(self) -> Array:
        return self.gradients.point.size - jnp.sum(self.independent, dtype=jnp.int32)

    @property
    def log_volume(self) -> Array:
        """log √det G."""
        norms = jnp.where(self.independent, self.gradients.norms, 1)
        return jnp.sum(jnp.log(jnp.sqrt(self.pivots) * norms))

    @property
    def is_dependent(self) -> Array:
        """The active gradients that the others span, as far as the dtype can tell."""
        return are_dependent(self.pivots)

    @property
    def is_regular(self) -> Array:
        return ~self.is_dependent.any() & (self.dimension >= 0)
