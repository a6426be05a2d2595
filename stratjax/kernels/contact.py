"""What one tick of sticky Brownian motion does to the level of each function.

A function's *level* is its value. A free level a takes a Gaussian step of width σ, and *aims* at ℓ.
Its Brownian bridge has met zero with probability exp(−2aℓ/σ²), or for certain if ℓ < 0. It then
sticks with probability 1 / (1 + r), where r = √(2/π) σ/κ. If it does not stick, it ends at |ℓ|. A
stuck level leaves with probability r / (1 + r), by the reverse of such a path. On a half-line these
moves are in detailed balance, so no tick is rejected.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Levels = Float[Array, " functions"]
Mask = Bool[Array, " functions"]


class Outcome(NamedTuple):
    """What one tick does to each function."""

    switches: Mask  # it sticks or leaves
    touches: Mask  # it switches, or bounces off its boundary
    levels: Levels  # where those that touch end
    aims_back: Levels  # and where those that end free aim on the way back


class StickyLevels(NamedTuple):
    """The functions at one point. Only those that can stick or leave take part."""

    can_stick: Mask
    can_leave: Mask
    levels: Levels
    widths: Levels  # σ
    log_kappas: Levels  # in units of the level

    def draw(self, aims: Levels, uniforms: Float[Array, "3 functions"]) -> Outcome:
        for_switch, for_length, for_share = uniforms
        switches = jnp.log(for_switch) < self._log_switch(aims)
        bounces = self.can_stick & ~switches & (aims < 0)
        # A path that leaves has a Rayleigh length, which its level and aim share evenly.
        length, share = self.widths * jnp.sqrt(-2 * jnp.log(for_length)), 2 * for_share - 1
        levels = jnp.where(self.can_leave, length * (1 - jnp.abs(share)), -aims)
        return Outcome(
            switches,
            switches | bounces,
            jnp.where(bounces | (switches & self.can_leave), levels, 0),
            jnp.where(self.can_leave, length * share, -self.levels),
        )

    def undo(self, outcome: Outcome, aims: Levels) -> Outcome:
        """The outcome that leads back here, from where `outcome` has led."""
        levels = jnp.where(outcome.touches & self.can_stick, self.levels, 0)
        return outcome._replace(levels=levels, aims_back=aims)

    def log_density(self, aims: Levels, outcome: Outcome) -> Float[Array, ""]:
        """The log density with which `draw` gives `outcome`."""
        log_switch = self._log_switch(aims)
        length = (outcome.levels + jnp.abs(outcome.aims_back)) / self.widths
        log_path = jnp.where(self.can_leave, -(length**2) / 2 - jnp.log(2 * self.widths**2), 0)
        terms = jnp.where(outcome.switches, log_switch + log_path, jnp.log(-jnp.expm1(log_switch)))
        bounces = outcome.touches & ~outcome.switches
        is_possible = outcome.switches | (bounces == (self.can_stick & (aims < 0)))
        return jnp.where(is_possible, terms, -jnp.inf).sum()

    def log_density_slopes(self, aims: Levels, outcome: Outcome) -> Levels:
        """The derivative of `log_density` in each of `log_kappas`."""
        of_switch = jnp.where(self.can_leave, 1, -1).astype(aims.dtype) * jnp.expm1(
            self._log_share()
        )
        log_switch = self._log_switch(aims)
        slopes = jnp.where(outcome.switches, of_switch, -of_switch / jnp.expm1(-log_switch))
        return jnp.where((self.can_stick | self.can_leave) & jnp.isfinite(slopes), slopes, 0)

    def _log_share(self) -> Levels:
        """The log probability that a level at zero switches."""
        log_r = jnp.log(float(np.sqrt(2 / np.pi)) * self.widths) - self.log_kappas
        return -jax.nn.softplus(jnp.where(self.can_leave, -log_r, log_r))

    def _log_switch(self, aims: Levels) -> Levels:
        log_share = self._log_share()
        log_meets = jnp.where(self.can_leave, 0, _log_meets(self.levels, aims, self.widths))
        return jnp.where(self.can_stick | self.can_leave, log_share + log_meets, -jnp.inf)


def _log_meets(levels: Levels, aims: Levels, widths: Levels) -> Levels:
    return -2 * levels * jnp.maximum(aims, 0) / widths**2
