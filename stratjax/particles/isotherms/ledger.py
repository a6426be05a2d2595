"""What the chains of an isotherm have found, and how that sets their bias.

A *rise* is ln Z(n + 1) − ln Z(n), less that of an ideal gas. The chains are biased by a guess of
the rises, so that they visit every n. By detailed balance, the mean chance of accepting an
insertion at n, over that of a removal at n + 1, is the exponential of the biased rise.
The bias also holds the chains longer where few trials succeed, since errors arise there.
Sums count only since the guess last changed, so the draws behind the result are exact.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# on the last axis of the sums: trials, their chances of acceptance, and those with no room
TRIALS, CHANCES, FULL = range(3)
_LURE = 0.5  # added to the bias of each unknown rise, to draw the chains to more spheres
_MEMORY = 0.6  # the weight that older measurements keep at each change of the guess
_MOST_TILT = 3.0  # the guess is revised while its error in ln Z exceeds this plus the noise
# The allowance for noise ends once the sums span `_GRACE` of warm-up, and `_LATE_TILT` is then the
# limit. A bad guess can keep chains out of the liquid, where the noise then never falls.
_GRACE, _LATE_TILT = 0.5, 2.0
# Once the box has been filled, chains are pulled to random n for a few chunks. Diffusion alone
# would take as long to spread them over a wide range as the whole run needs.
_PULLS = 3.0, 1.0, 0.3, 0.1
_LEAST_CHANCE = 1e-3  # the bias treats any lower chance of acceptance as this one
# The box counts as full once the run is `_PATIENCE` times as long as when it reached its most
# spheres, and `_FEWEST_TRIALS` insertions from there have failed.
_PATIENCE, _FEWEST_TRIALS = 8, 100_000


class Ledger(NamedTuple):
    guess: Float[np.ndarray, " rises"]
    # The measurements behind the guess: their weight, and weighted sums of the chances up and down.
    pooled: Float[np.ndarray, "3 rises"]
    sums: Float[np.ndarray, "chains numbers 2 3"]  # axis 2: removals, then insertions
    headings: Int[np.ndarray, " chains"]  # 1 if a chain was last empty, -1 if last full, or else 0
    crossings: int = 0  # of the whole range, by any chain, since the guess last changed
    num_spread: int = 0  # the chunks of warm-up since the range was known
    steps: int = 0
    warmup: int = 0  # the steps before the guess last changed
    most: int = 0  # the most spheres that any chain has held
    most_since: int = 0  # the step at which they were reached
    blocked: int = 0  # the insertions that were tried from there

    @classmethod
    def empty(cls, count: int, num_chains: int) -> "Ledger":
        sums = np.zeros((num_chains, count + 1, 2, 3))
        return cls(np.full(count, -_LURE), np.zeros((3, count)), sums, np.ones(num_chains, int))

    @property
    def knows_range(self) -> bool:
        """Whether the chains have held all spheres, or else seem to have no room for more."""
        is_stalled = self.steps > _PATIENCE * self.most_since and self.blocked > _FEWEST_TRIALS
        return self.most == len(self.guess) or is_stalled

    @property
    def bias(self) -> Float[np.ndarray, " rises"]:
        """The bias on each rise, under which n is visited in proportion to 1 / √acceptance."""
        known, numbers = np.flatnonzero(self.pooled.all(axis=0)), np.arange(len(self.guess) + 1)
        if not len(known):
            return -self.guess
        weights, up, down = np.log(self.pooled[:, known])
        logs = np.interp(numbers, known + 0.5, (up + down) / 2 - weights)
        width = 2 * (len(numbers) // 32) + 1
        smooth = np.convolve(np.pad(logs, width // 2, "edge"), np.ones(width) / width, "valid")
        return -self.guess - np.diff(np.maximum(smooth, np.log(_LEAST_CHANCE))) / 2

    @property
    def pull(self) -> float:
        return _PULLS[self.num_spread - 1] if 0 < self.num_spread <= len(_PULLS) else 0.0

    def add(self, sums: np.ndarray, num_steps: int) -> "Ledger":
        """The ledger after more steps, in which each chain counts for at most one crossing."""
        is_visited, steps = sums[..., TRIALS].sum(axis=2) > 0, self.steps + num_steps
        most = max(int(np.flatnonzero(is_visited.any(axis=0))[-1]), self.most)
        blocked = self.blocked * (most == self.most) + int(sums[:, most, 1, TRIALS].sum())
        since = self.most_since if most == self.most else steps
        new = self._replace(
            sums=self.sums + sums, steps=steps, most=most, most_since=since, blocked=blocked
        )
        is_full, is_empty = is_visited[:, most], is_visited[:, 0]
        has_crossed = np.where(self.headings > 0, is_full, is_empty) & (self.headings != 0)
        headings = np.where(is_full & ((self.headings > 0) | ~is_empty), -1, 1)
        return new._replace(
            headings=np.where(is_full | is_empty, headings, self.headings),
            crossings=self.crossings + int(has_crossed.sum()),
        )

    def is_settled(self) -> bool:
        """Whether the pulls of warm-up are over, and the guess is close to the measured rises."""
        if not self.knows_range or self.num_spread <= len(_PULLS) + 1:
            return False
        rises, noise = self.rises(), self.error()
        if rises.shape[1] < self.most:
            rises, noise = self._better_guess()[0][None], 0
        errors = np.cumsum(rises[0, : self.most] - self.guess[: self.most])
        is_young = self.steps - self.warmup < _GRACE * self.warmup
        return np.ptp(np.append(0, errors)) < (_MOST_TILT + 2 * noise if is_young else _LATE_TILT)

    def error(self) -> float:
        """The largest standard error of any ln Z(n) that is known."""
        return float(jackknife_error(self.rises().cumsum(axis=1)).max(initial=0))

    def with_better_guess(self) -> "Ledger":
        from scipy.ndimage import gaussian_filter1d  # slow to import

        guess, pooled = self._better_guess()
        is_hurried = self.knows_range and self.num_spread <= len(_PULLS)
        if is_hurried:  # smooth by weight, since pulled chains measure some n poorly
            weights, width = pooled[0] ** 2 + 1e-9, len(guess) / 64
            guess = gaussian_filter1d(weights * guess, width) / gaussian_filter1d(weights, width)
        return self._replace(
            guess=guess,
            pooled=_MEMORY ** (3 if is_hurried else 1) * pooled,
            sums=np.zeros_like(self.sums),
            headings=self.headings * (self.num_spread > len(_PULLS)),
            crossings=0,
            num_spread=self.num_spread + self.knows_range,
            warmup=self.steps,
        )

    @np.errstate(divide="ignore", invalid="ignore")
    def _better_guess(self) -> tuple[np.ndarray, np.ndarray]:
        """The `guess` and `pooled`, updated with the sums since the guess last changed."""
        up, down = _both_ways(self.sums.sum(axis=0))
        weights, half = np.minimum(up[:, TRIALS], down[:, TRIALS]), self.bias / 2
        # Half of the bias is taken out of each chance, so that all biases measure one ratio.
        logs = np.stack([0 * half, _log_chance(up) - half, _log_chance(down) + half])
        pooled = self.pooled + np.where(weights[None] > 0, weights[None] * np.exp(logs), 0)
        is_known = pooled.all(axis=0)
        guess = np.where(is_known, np.log(pooled[1] / pooled[2]), self.guess)
        # Where insertions were possible but too unlikely, raise the bias until about one passes.
        is_stopped = ~is_known & (up[:, TRIALS] > 16) & (up[:, CHANCES] > 0)
        guess += np.where(is_stopped, np.clip(np.log(up[:, CHANCES]), -8, 0), 0)
        if len(known := np.flatnonzero(is_known)):
            beyond = guess[known[-1] + 1 :]
            beyond[:] = beyond[:1].min(initial=guess[known[-3:]].mean() - _LURE)
        # A hastily filled liquid leaves a poor guess, which can keep all chains out of a wide range
        # of n. Forget the measurements there, and bias the chains towards that range.
        seen = np.flatnonzero(is_known & (weights > 0))
        if self.num_spread > len(_PULLS) and len(seen):
            low, high = seen[0], seen[-1] + 1
            if low > self.most / 4:
                guess[:low], pooled[:, :low] = np.median(guess[seen[:9]]) + _LURE, 0
            if high < 3 * self.most / 4:
                guess[high:], pooled[:, high:] = np.median(guess[seen[-9:]]) - _LURE, 0
        return guess, pooled

    def rises(self) -> Float[np.ndarray, "1+chains rises"]:
        """The rises up to the first unknown one: from all chains, and then without each in turn."""
        total = self.sums.sum(axis=0, keepdims=True)
        up, down = _both_ways(np.concatenate([total, total - self.sums]))
        with np.errstate(invalid="ignore"):
            found = _log_chance(up) - _log_chance(down) - self.bias[None]
        return found[:, : np.argmin(np.append(np.isfinite(found).all(axis=0), False))]

    def first_thin(self) -> int | None:
        """The least n, if any, that under half of the chains have both reached and left."""
        up, down = _both_ways(self.sums)
        chains = ((up[..., CHANCES] > 0) & (down[..., CHANCES] > 0)).sum(axis=0)
        is_thin = chains < max(len(self.sums) / 2, 2)
        return int(is_thin.argmax()) + 1 if is_thin.any() else None


def _both_ways(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sums behind each rise: over insertions from below it, and removals from above it."""
    return sums[..., :-1, 1, :], sums[..., 1:, 0, :]


@np.errstate(divide="ignore", invalid="ignore")
def _log_chance(sums: np.ndarray) -> np.ndarray:
    return np.log(sums[..., CHANCES] / sums[..., TRIALS])


def jackknife_error(values: np.ndarray) -> np.ndarray:
    """The jackknife's standard error, from a value for all chains and then one without each."""
    return np.sqrt(len(values) - 2) * values[1:].std(axis=0)
