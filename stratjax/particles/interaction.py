"""The Boltzmann factor of a pair of spheres, for the density, every move and `Reweighter`.

A pair's Boltzmann factor is the sum of a *bonded* and a *loose* part, and its label says which of
the two was sampled. A sticky contact, or a *well* (a bond of finite range), makes that split. Any
other pair energies are *tails*, which multiply both parts, and patches multiply the bonded part
alone.
"""

import abc
import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from stratjax.model.pair_index import Indices
from stratjax.particles.energies import PairEnergy, lookup, pair_energy
from stratjax.particles.patches.table import Facing
from stratjax.particles.periodic import Components, squared


class Coupling(NamedTuple):
    """The spheres and constants of some pairs. The fields broadcast against each other."""

    one: Array
    other: Array
    contact: Array  # the distance at which the gap is 0
    kappa: Array


class Well(eqx.Module):
    """A bond of finite range. `centre` and `width` place it roughly, and affect only proposals."""

    centre: Array
    width: Array

    @abc.abstractmethod
    def reach(self, contact: Array) -> Array:
        """The distance beyond which the Boltzmann factor is 1."""

    @abc.abstractmethod
    def log_weights(self, gaps: Array, pair: Coupling) -> tuple[Array, Array]:
        """The logs of the bonded part and of the loose part."""

    def log_factor(self, gaps: Array, pair: Coupling) -> Array:
        """The log of both parts together."""
        return jnp.logaddexp(*self.log_weights(gaps, pair))


class Interaction(eqx.Module):
    """A hard core with a sticky contact, or else a well; and the factors that multiply it."""

    kappa: Float[Array, ""] | Float[Array, "types types"] | None  # None if no pair can bond
    types: tuple[int, ...] | None = eqx.field(static=True, default=None)  # of each sphere
    well: Well | None = None
    tails: tuple[PairEnergy, ...] = ()
    # The entries of a traced `kappa` that the user wrote as a constant 0, as flat indices.
    zeros: tuple[int, ...] = eqx.field(static=True, default=())
    # A model leaves the next two as None. A move sets them for its own use.
    facing: Facing | None = None
    log_tilt: Array | None = None  # added to every bond's log weight; see `moves/surrogate.py`

    @property
    def is_bare_contact(self) -> bool:
        """Whether a core and a stickiness are all that there is to a pair."""
        return self.well is None and not self.tails and self.facing is None

    def stickiness(self, one: Indices, other: Indices) -> Array:
        kappa = jnp.asarray(0.0 if self.kappa is None else self.kappa)
        if self.zeros:  # the slope of log κ is NaN there, and forward mode would spread it
            kappa = jnp.where(
                np.isin(np.arange(kappa.size), self.zeros).reshape(kappa.shape), 0, kappa
            )
        if self.log_tilt is not None and self.well is None:
            kappa *= jnp.exp(self.log_tilt).astype(kappa.dtype)
        if self.kappa is None or self.types is None:
            return jnp.broadcast_to(kappa, np.broadcast_shapes(one.shape, other.shape))
        return kappa[lookup(self.types, one), lookup(self.types, other)]

    def gap(self, squares: Array, contact: Array) -> Array:
        return gap(squares, contact, is_true=self.well is not None)

    def bond_reach(self, contact: Array, margin: Array | float = 0) -> Array:
        """The distance beyond which a pair is loose. A contact is known only within `margin`."""
        return contact + margin if self.well is None else self.well.reach(contact)

    def reach(self, contact: Array, margin: Array | float = 0) -> Array:
        """The distance beyond which a pair does not interact."""
        cutoffs = (lax.stop_gradient(tail.reach).astype(contact.dtype) for tail in self.tails)
        return functools.reduce(jnp.maximum, cutoffs, self.bond_reach(contact, margin))

    def log_parts(self, pair: Coupling, gaps: Array) -> tuple[Array, Array]:
        """The logs of the bonded and the loose part, without tails, patches or the hard core."""
        if self.well is None:
            return jnp.log(pair.kappa), jnp.zeros_like(gaps)
        bonded, loose = self.well.log_weights(gaps, pair)
        return bonded if self.log_tilt is None else bonded + self.log_tilt, loose

    def log_tails(self, pair: Coupling, squares: Array) -> Array | float:
        if not self.tails:
            return 0.0
        # A tail may be infinite below contact, and rounding leaves half of all bonds just below it.
        distances, eps = jnp.sqrt(squares), float(jnp.finfo(squares.dtype).eps)
        depth = 0.0 if self.well is None else self.well.reach(0 * pair.contact)
        closest = pair.contact * (1 + 4 * eps) - depth
        distances += lax.stop_gradient(jnp.maximum(closest - distances, 0))
        return -pair_energy(self.tails, distances, pair.one, pair.other)

    def log_facing(self, pair: Coupling, apart: Components) -> Array | float:
        return 0.0 if self.facing is None else self.facing.log_factor(pair.one, pair.other, apart)

    def log_weights(self, pair: Coupling, apart: Components) -> tuple[Array, Array]:
        """The logs of the whole bonded part and the whole loose part, outside any hard core."""
        squares = squared(apart)
        bonded, loose = self.log_parts(pair, self.gap(squares, pair.contact))
        tails = self.log_tails(pair, squares)
        return bonded + tails + self.log_facing(pair, apart), loose + tails

    def log_factor(self, pair: Coupling, apart: Components) -> Array:
        """The log of the sum of both parts, for a well."""
        assert self.well is not None
        if self.facing is not None or self.log_tilt is not None:
            return jnp.logaddexp(*self.log_weights(pair, apart))
        squares = squared(apart)
        gaps = self.gap(squares, pair.contact)
        return self.well.log_factor(gaps, pair) + self.log_tails(pair, squares)

    def as_contacts(self, pair: Coupling, released: Array, normal: Array) -> tuple[Array, Array]:
        """The gap of a new bond in a well, and the stickiness of a contact that weighs the same.

        The gap is that of the bond that is `released`. If that is NaN, it is drawn from a Gaussian,
        whose density then divides the bond's weight.
        """
        assert self.well is not None
        centre, width = self.well.centre.astype(normal.dtype), self.well.width.astype(normal.dtype)
        gap = jnp.where(jnp.isnan(released), centre + width * normal, released)
        log_bonded = self.log_parts(pair, jnp.full((1,) * pair.contact.ndim, gap))[0]
        weights = jnp.exp(jnp.minimum(log_bonded - log_normal(gap, centre, width), 60))
        return gap, jnp.broadcast_to(weights.astype(normal.dtype), pair.contact.shape)

    def log_loose(self, pair: Coupling, squares: Array, margin: Array) -> Array:
        """The log weight of a loose pair, or -inf within the rounding `margin` of a hard core."""
        gaps, pair = self.gap(squares, pair.contact), pair._replace(kappa=jnp.ones_like(squares))
        loose = self.log_parts(pair, gaps)[1] + self.log_tails(pair, squares)
        return jnp.where(gaps > margin, loose, -jnp.inf) if self.well is None else loose


def gap(squares: Array, contact: Array, *, is_true: bool = False) -> Array:
    """The gap of each pair, from its squared distance.

    `is_true` gives distance − contact. The default matches it near contact, with no square root.
    """
    return jnp.sqrt(squares) - contact if is_true else (squares - contact**2) * (0.5 / contact)


def is_drawn_bonded(uniforms: Array, log_bonded: Array, log_loose: Array) -> Array:
    """A label for each pair in a well, from its distribution given the position."""
    return uniforms * (1 + jnp.exp(log_loose - log_bonded)) < 1


def log_normal(value: Array, centre: Array, width: Array) -> Array:
    return -(((value - centre) / width) ** 2) / 2 - jnp.log(float(np.sqrt(2 * np.pi)) * width)
