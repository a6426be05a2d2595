"""The thermodynamics that follows from ln Z(n)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from stratjax.analysis.convergence import announce
from stratjax.analysis.estimate import Estimate
from stratjax.io.extras import import_extra
from stratjax.particles.isotherms.ledger import jackknife_error
from stratjax.particles.reservoir import MOST_FULL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CUT = 0.05  # the limit on P(largest n) / P(the liquid's peak)
_LEAST_DIP = 4  # in standard errors: a valley between two peaks that is not noise


@dataclass(frozen=True, repr=False)
class Isotherm:
    """ln Z(n) and the thermodynamics that follows, with jackknife errors over chains.

    In a mixture, an activity is the sum over the types, whose shares of it are the reservoir's.

    Attributes:
        volume: The volume of the box.
        crossings: How often a chain went from no sphere to the most, or back.
        num_steps: The steps of each chain, warm-up included.

    Example:
        `isotherm(key, system).density(0.1)`
    """

    volume: float
    crossings: int
    num_steps: int
    _log_z: Float[np.ndarray, "1+chains reached"]  # from all chains, and then without each
    _full: Float[np.ndarray, " numbers"]  # the share of the insertions that found no room
    _warning: str | None  # on every estimate
    _doubts: list[tuple[int, str]]  # each is an n, and the warning on whatever reaches it

    @property
    def log_z(self) -> Estimate:
        """An `Estimate` of ln Z(n) for n = 0 … count. Where no chain went it is -inf, and warns."""
        found = self._estimate(self._log_z, " ".join(doubt for _, doubt in self._doubts) or None)
        value, stderr, ess, rhat = (
            np.pad(each, (0, len(self._full) - len(each)), constant_values=rest)
            for each, rest in [
                (found.value, -np.inf),
                (found.stderr, np.inf),
                (found.ess, 0),
                (found.rhat, np.nan),
            ]
        )
        return announce(Estimate(value, stderr, ess, rhat, found.warning))

    def density(self, activity: ArrayLike) -> Estimate:
        """An `Estimate` of the mean number of spheres over the volume.

        Args:
            activity: One number, or an array of them.

        Example:
            `found.density([0.01, 0.1]).value`
        """
        logs, warning = self._at(activity)
        means = softmax(logs, axis=-1) @ np.arange(logs.shape[-1])
        return announce(self._estimate(means / self.volume, warning))

    def pressure(self, activity: ArrayLike) -> Estimate:
        """An `Estimate` of the pressure in kT, which is ln Ξ over the volume.

        Args:
            activity: One number, or an array of them.

        Example:
            `found.pressure(0.1)`
        """
        logs, warning = self._at(activity)
        return announce(self._estimate(logsumexp(logs, axis=-1) / self.volume, warning))

    def coexistence(self) -> Estimate:
        """An `Estimate` of the activity at which two peaks in n weigh alike, and their densities.

        Raises:
            ValueError: If no activity gives two peaks, or the liquid's is cut off.

        Example:
            `activity, vapour, liquid = found.coexistence().value`
        """
        numbers, (low, valley, high) = np.arange(self._log_z.shape[1]), _deepest_dip(self._log_z[0])
        slopes = (self._log_z[:, high] - self._log_z[:, low]) / max(high - low, 1)
        depths = self._log_z[:, low] + slopes * (valley - low) - self._log_z[:, valley]
        if not depths[0] > max(_LEAST_DIP * jackknife_error(depths), 1e-3):
            raise ValueError(
                "The number of spheres has one peak at every activity, within its errors, so no "
                "two phases coexist here. Lower the temperature; or raise the count of Spheres, if "
                "the liquid would need more; or lower target_error, near a critical point."
                + (f" The run may be too short to tell. {self._warning}" if self._warning else "")
            )
        log_activity, is_liquid = -slopes[:, None], numbers[None] > valley
        for _ in range(50):  # Newton's method, in which the slope is the difference of the means
            logs = self._log_z + log_activity * numbers[None]
            phases = np.stack(
                [np.where(is_liquid, -np.inf, logs), np.where(is_liquid, logs, -np.inf)]
            )
            means, weights = softmax(phases, axis=-1) @ numbers, logsumexp(phases, axis=-1)
            log_activity -= (np.diff(weights, axis=0) / np.diff(means, axis=0)).T
        if (cut := np.exp(logs[0, -1] - phases[1, 0].max())) > _MOST_CUT:
            raise ValueError(
                f"The liquid's peak is cut off: {numbers[-1]} spheres, the most that were reached, "
                f"are {cut:.0%} as likely as the likeliest liquid. Raise the count of Spheres."
            )
        values = np.column_stack([np.exp(log_activity), means.T / self.volume])
        return announce(self._estimate(values, self._at(values[0, 0], most=_MOST_CUT)[1]))

    def plot(self, activity: float | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the pressure against the density, with a band of two standard errors.

        Needs the `plot` extra, and returns the Matplotlib axes.

        Args:
            activity: If given, draw the log probability of each n at this activity instead.
            ax: The axes to draw on. By default, those of a new figure.

        Example:
            `found.plot(found.coexistence().value[0])`
        """
        if ax is None:
            ax = (
                import_extra("matplotlib.pyplot", "plot").figure(layout="constrained").add_subplot()
            )
        numbers = np.arange(self._log_z.shape[1])
        if activity is None:
            rises = np.diff(self._log_z[0])
            logs = self._at(np.exp(np.linspace(-rises.max() - 2, -rises.min(), 400)))[0]
            chances = softmax(logs[0], axis=-1)
            is_shown = chances[:, -1] <= max(MOST_FULL, chances[:, -1].min())
            x, y = chances[is_shown] @ numbers, logsumexp(logs[:, is_shown], axis=-1) / self.volume
        else:
            logs = self._at(activity)[0]
            x, y = numbers, logs - logsumexp(logs, axis=-1, keepdims=True)
        (line,), error = ax.plot(x / self.volume, y[0]), 2 * jackknife_error(y)
        ax.fill_between(
            x / self.volume, y[0] - error, y[0] + error, color=line.get_color(), alpha=0.3
        )
        ax.set(xlabel="density", ylabel="pressure / kT" if activity is None else "log probability")
        if self._warning or self._doubts:
            ax.set_title("not all to be trusted: see log_z.warning", fontsize="small")
        return ax

    def __repr__(self) -> str:
        return f"<Isotherm of up to {len(self._full) - 1} spheres, from {self.crossings} crossings>"

    def _at(self, activity: ArrayLike, most: float = MOST_FULL) -> tuple[np.ndarray, str | None]:
        """The log weight of each n, on a last axis, and any warning about these activities."""
        try:
            given = np.asarray(activity, float)
        except (TypeError, ValueError):
            given = np.asarray(np.nan)
        if not np.all((given > 0) & (given < np.inf)):
            raise ValueError(f"activity is {activity!r}. Pass finite numbers above 0.")
        count = self._log_z.shape[1]
        tilts = np.multiply.outer(np.log(given), np.arange(count))
        logs = np.expand_dims(self._log_z, tuple(range(1, tilts.ndim))) + tilts[None]
        chances = softmax(logs[0], axis=-1)
        if (full := np.max(chances @ np.append(self._full[: count - 1], 1), initial=0)) > most:
            return logs, (
                f"At this activity, there is no room for a further sphere {full:.1%} of the time, "
                f"so states with more are missing. The most that were reached is {count - 1}. "
                "Raise the count of Spheres, or lower the activity."
            )
        found = (text for n, text in self._doubts if np.any(chances[..., n:].sum(axis=-1) > most))
        return logs, next(found, None)

    def _estimate(self, values: np.ndarray, warning: str | None) -> Estimate:
        """The jackknife's `Estimate`, with an effective sample for each crossing and no R-hat."""
        ess, rhat = (
            np.full(values.shape[1:], each)[()] for each in (float(self.crossings), np.nan)
        )
        return Estimate(values[0], jackknife_error(values), ess, rhat, self._warning or warning)


def _deepest_dip(log_z: np.ndarray) -> tuple[int, int, int]:
    """The n furthest below the concave hull of ln Z, as (left vertex, that n, right vertex)."""
    hull: list[int] = []
    for n, value in enumerate(log_z):
        while len(hull) > 1 and (value - log_z[hull[-1]]) * (hull[-1] - hull[-2]) >= (
            log_z[hull[-1]] - log_z[hull[-2]]
        ) * (n - hull[-1]):
            hull.pop()
        hull.append(n)
    valley = int(np.argmax(np.interp(np.arange(len(log_z)), hull, log_z[hull]) - log_z))
    edge = int(np.searchsorted(hull, valley))
    return hull[max(edge - 1, 0)], valley, hull[edge]
