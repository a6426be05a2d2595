"""What the chains of an isotherm have found, and how that sets their bias.

A *rise* is ln Z(n + 1) − ln Z(n), less that of an ideal gas. The chains are biased by a guess of
the rises, so that they visit every n. By detailed balance, the mean chance of accepting an
insertion at n, over that of a removal at n + 1, is the exponential of the error in the guess.
Sums count only since the guess last changed, so the draws behind the result are exact.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

TRIALS, CHANCES, FULL = range(3)  # the last axis of the sums
_PULL = 0.5  # on each rise that is not yet known, which draws the chains to more spheres
_MEMORY = 0.7  # of the older measurements, at each change of the guess
_MOST_TILT = 2.0  # of the log of the visits, over all n, before the guess is changed
# The most spheres are taken to be reached when no chain has passed them in this many times the
# steps that it took to get there, and in so many trials from there.
_PATIENCE, _FEWEST_TRIALS = 8, 100_000


class Ledger(NamedTuple):
    guess: Float[np.ndarray, " rises"]
    weights: Float[np.ndarray, " rises"]  # the trials behind the guess; 0 where there are none
    sums: Float[np.ndarray, "chains numbers 2 3"]  # over removals, and over insertions
    headings: Int[np.ndarray, " chains"]  # 1 if it was empty more lately than full, and else -1
    crossings: int = 0  # of the whole range, by any chain, since the guess last changed
    earlier_crossings: int = 0
    steps: int = 0
    warmup: int = 0  # the steps before the guess last changed
    most: int = 0  # the most spheres that any chain has held
    most_since: int = 0  # the step at which they were reached
    blocked: int = 0  # the insertions that were tried from there

    @classmethod
    def empty(cls, count: int, num_chains: int) -> "Ledger":
        sums = np.zeros((num_chains, count + 1, 2, 3))
        return cls(np.full(count, -_PULL), np.zeros(count), sums, np.ones(num_chains, int))

    @property
    def knows_range(self) -> bool:
        """Whether the chains have held all spheres, or else seem to have no room for more."""
        is_stalled = self.steps > _PATIENCE * self.most_since and self.blocked > _FEWEST_TRIALS
        return self.most == len(self.guess) or is_stalled

    def add(self, sums: np.ndarray, num_steps: int) -> "Ledger":
        """With the sums of some more steps. These count as one crossing at most for each chain."""
        is_visited, steps = sums[..., TRIALS].any(axis=2), self.steps + num_steps
        most = max(int(np.flatnonzero(is_visited.any(axis=0))[-1]), self.most)
        blocked = self.blocked * (most == self.most) + int(sums[:, most, 1, TRIALS].sum())
        since = self.most_since if most == self.most else steps
        new = self._replace(
            sums=self.sums + sums, steps=steps, most=most, most_since=since, blocked=blocked
        )
        has_crossed = np.where(self.headings > 0, is_visited[:, most], is_visited[:, 0])
        has_crossed &= new.knows_range
        return new._replace(
            headings=np.where(has_crossed, -self.headings, self.headings),
            crossings=self.crossings + int(has_crossed.sum()),
        )

    def is_settled(self) -> bool:
        """Whether the chains have forgotten how they were filled, and the bias levels all n."""
        if not self.knows_range or 2 * self.earlier_crossings < len(self.headings):
            return False
        errors = np.cumsum((self._better_guess()[0] - self.guess)[: self.most])
        return np.ptp(np.append(0, errors)) < _MOST_TILT

    def with_better_guess(self) -> "Ledger":
        guess, weights = self._better_guess()
        return self._replace(
            guess=guess,
            weights=_MEMORY * weights,
            sums=np.zeros_like(self.sums),
            crossings=0,
            earlier_crossings=self.earlier_crossings + self.crossings,
            warmup=self.steps,
        )

    @np.errstate(divide="ignore", invalid="ignore")
    def _better_guess(self) -> tuple[np.ndarray, np.ndarray]:
        up, down = _both_ways(self.sums.sum(axis=0))
        errors, trials = _errors(up, down), np.minimum(up[:, TRIALS], down[:, TRIALS])
        trials = np.where(np.isfinite(errors), trials, 0)
        weights = self.weights + trials
        guess = self.guess + np.where(trials > 0, errors * trials / weights, 0)
        # Where the bias alone stopped the chains, it is lowered until about one would pass.
        for sign, here, there in ((1, up, down), (-1, down, up)):
            is_stopped = (there[:, TRIALS] == 0) & (here[:, TRIALS] > 16) & (here[:, CHANCES] > 0)
            guess += np.where(is_stopped, sign * np.clip(np.log(here[:, CHANCES]), -8, 0), 0)
        if len(known := np.flatnonzero(weights)):
            guess[known[-1] + 1 :] = guess[known[-1] + 1 : known[-1] + 2].min(
                initial=guess[known[-3:]].mean() - _PULL
            )
        return guess, weights

    def rises(self) -> Float[np.ndarray, "1+chains rises"]:
        """From all chains, and then without each in turn. They end before the first unknown one."""
        total = self.sums.sum(axis=0, keepdims=True)
        found = self.guess[None] + _errors(*_both_ways(np.concatenate([total, total - self.sums])))
        return found[:, : np.argmin(np.append(np.isfinite(found).all(axis=0), False))]

    def first_thin(self) -> int | None:
        """The least n, if any, that under half of the chains have both reached and left."""
        up, down = _both_ways(self.sums)
        chains = ((up[..., CHANCES] > 0) & (down[..., CHANCES] > 0)).sum(axis=0)
        is_thin = chains < max(len(self.sums) / 2, 2)
        return int(is_thin.argmax()) + 1 if is_thin.any() else None


def _both_ways(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each rise: the sums over insertions from below it, and over removals from above it."""
    return sums[..., :-1, 1, :], sums[..., 1:, 0, :]


@np.errstate(divide="ignore", invalid="ignore")
def _errors(up: np.ndarray, down: np.ndarray) -> np.ndarray:
    return np.log(up[..., CHANCES] / up[..., TRIALS] * down[..., TRIALS] / down[..., CHANCES])


def jackknife_error(values: np.ndarray) -> np.ndarray:
    """From a value for all chains, followed by one without each chain."""
    return np.sqrt(len(values) - 2) * values[1:].std(axis=0)
