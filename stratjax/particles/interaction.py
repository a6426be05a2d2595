"""What one pair of spheres does. The density, every move and `Reweighter` all ask here."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stratjax.model.pair_index import Indices


class Well(eqx.Module):
    """A pair's Boltzmann factor, as a bonded and a loose part that add up to it.

    `centre` and `width` place the bonded part roughly. They shape proposals alone.
    """

    centre: Array
    width: Array
    reach: Array  # the gap beyond which the factor is 1

    @abc.abstractmethod
    def log_weights(self, gaps: Array, kappa: Array) -> tuple[Array, Array]:
        """Of the bonded part and of the loose part."""

    def log_factor(self, gaps: Array, kappa: Array) -> Array:
        """Of both parts together."""
        return jnp.logaddexp(*self.log_weights(gaps, kappa))


class Interaction(eqx.Module):
    """A hard core with a sticky contact, or else a well."""

    kappa: Float[Array, ""] | Float[Array, "types types"] | None  # None if no pair can bond
    types: tuple[int, ...] | None = eqx.field(static=True, default=None)  # of each sphere
    well: Well | None = None

    def stickiness(self, one: Indices, other: Indices) -> Array:
        shape = np.broadcast_shapes(one.shape, other.shape)
        if self.kappa is None or self.types is None:
            return jnp.broadcast_to(0.0 if self.kappa is None else self.kappa, shape)
        types = (jnp if isinstance(one, Array) else np).asarray(np.array(self.types, np.int32))
        return jnp.asarray(self.kappa)[types[one], types[other]]

    def gap(self, squares: Array, contact: Array) -> Array:
        return gap(squares, contact, is_true=self.well is not None)

    def log_weights(self, gaps: Array, kappa: Array) -> tuple[Array, Array]:
        """Of a bonded and of a loose pair. A core is a constraint, and has no weight here."""
        if self.well is None:
            return jnp.log(kappa), jnp.zeros_like(gaps)
        return self.well.log_weights(gaps, kappa)

    def log_weight(self, gaps: Array, kappa: Array, is_bonded: Array) -> Array:
        # A stickiness of 0 would put NaN in the derivative of a loose pair.
        bonded, loose = self.log_weights(gaps, jnp.where(is_bonded, kappa, 1))
        return jnp.where(is_bonded, bonded, loose)

    def log_loose(self, gaps: Array, margin: Array) -> Array:
        """Of a loose pair, with its core. Within `margin` only rounding would decide on that."""
        if self.well is None:
            return jnp.where(gaps > margin, 0, -jnp.inf).astype(gaps.dtype)
        return self.well.log_weights(gaps, jnp.ones_like(gaps))[1]


def gap(squares: Array, contact: Array, *, is_true: bool = False) -> Array:
    """From squared distances. On contact, the form with no root has the true gradient."""
    return jnp.sqrt(squares) - contact if is_true else (squares - contact**2) * (0.5 / contact)
