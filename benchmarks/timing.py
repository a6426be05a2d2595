"""Times stratjax through `sample`, as a user would meet it."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import stratjax as sj

REPEATS = 5


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def nothing(x: Any, labels: Any) -> tuple[()]:
    return ()


class Chains:
    """Chains that are compiled and warmed up, and go on from where they were."""

    def __init__(
        self, target: Any, position: Any, num_chains: int, num_warmup: int, observe: Any = nothing
    ):
        self.num_chains, self._observe, self._calls = num_chains, observe, 0
        first, self.run = timed(lambda: self._sample(target, position, num_warmup=4, num_draws=1))
        self.compile_seconds = first
        self.run = self._sample(target, position, num_warmup=num_warmup, num_draws=1)
        self.advance(1, 1)

    def _sample(self, target: Any, start: Any, **options: Any) -> sj.Run:
        self._calls += 1
        key = jax.random.key(self._calls)
        return sj.sample(
            key,
            target,
            start,
            num_chains=self.num_chains,
            observe=self._observe,
            progress=False,
            **options,
        )

    def advance(self, num_draws: int, thin: int) -> float:
        """The seconds for each step of each chain, with all of `sample`'s overhead."""
        run = self.run
        seconds, self.run = timed(
            lambda: self._sample(
                run.kernel, run.state, num_warmup=0, num_draws=num_draws, thin=thin
            )
        )
        return seconds / (self.num_chains * num_draws * thin)

    def thin_for(self, seconds: float) -> int:
        """The thinning at which 10 draws take about that long."""
        thin = 1
        while (each := self.advance(10, thin) * self.num_chains * 10) * thin < seconds / 3:
            thin *= 4
        return max(round(seconds / each), 1)


class OwnLoop:
    """A user's `jax.vmap(kernel.step)` in a `scan`, which keeps each step's labels."""

    def __init__(self, kernel: Any, states: sj.State, num_steps: int):
        def step(states: sj.State, key: jax.Array) -> Any:
            states, _ = jax.vmap(kernel.step)(jax.random.split(key, len(states.labels)), states)
            return states, states.labels

        self._run = jax.jit(lambda key, s: jax.lax.scan(step, s, jax.random.split(key, num_steps)))
        self._states, self._calls, self._steps = states, 0, num_steps * len(states.labels)
        self.compile_seconds = (self.advance() - self.advance()) * self._steps

    def advance(self) -> float:
        """The seconds for each step of each chain."""
        self._calls += 1
        key = jax.random.key(self._calls)
        seconds, (self._states, _) = timed(lambda: self._run(key, self._states))
        return seconds / self._steps


def alternate(*timers: Callable[[], float]) -> np.ndarray:
    """Each timer's results, taken in turns because a machine's speed drifts."""
    return np.array([[timer() for timer in timers] for _ in range(REPEATS)]).T


def autocorrelation_time(draws: np.ndarray) -> float:
    """Of draws with axes (chain, draw), by one estimator for every program."""
    draws = draws - draws.mean()
    length = draws.shape[1]
    power = (np.abs(np.fft.rfft(draws, 2 * length)) ** 2).mean(axis=0)
    covariance = np.fft.irfft(power)[:length] / np.arange(length, 0, -1)
    times = 2 * np.cumsum(covariance / covariance[0]) - 1
    # Sokal's window: the first lag that exceeds six times the sum so far.
    return float(times[np.flatnonzero(np.arange(length) >= 6 * np.maximum(times, 1))[0]])
