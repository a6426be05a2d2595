"""Swaps of states between neighbouring models, and the record of how far states travel.

A model is a *rung*. Chain c of every rung forms one ladder, which is independent of the others.
Even and odd pairs take turns, so a state that has begun to climb goes on until a swap fails.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from stratjax.kernels.proposal import loses_draw
from stratjax.model.model import Model, log_weight
from stratjax.model.parameters import jit
from stratjax.model.state import State
from stratjax.running.devices import block_size
from stratjax.running.plan import Plan
from stratjax.running.stack import stack

# Stored with a sweep, so these values never change.
NEW, CLIMBING, DESCENDING = HEADINGS = range(3)

# A pair that swaps less often than this is a gap, once there were proposals enough to tell.
_LEAST_RATE, _FEWEST_PROPOSALS = 0.05, 100


class Swaps(NamedTuple):
    """The record of a sweep's swaps. Its counts begin again with the first draw."""

    rounds: int
    headings: Int[np.ndarray, "rung chain"]  # of the state that is there now
    proposed: Int[np.ndarray, " pair"]
    accepted: Int[np.ndarray, " pair"]
    trips: Int[np.ndarray, " chain"]  # from the first rung to the last, and back
    warmup_trips: int

    @property
    def rates(self) -> Float[np.ndarray, " pair"]:
        """The share of swaps that each pair accepted, or NaN if it has not had its turn."""
        return self.accepted / np.where(self.proposed, self.proposed, np.nan)

    @property
    def gaps(self) -> list[int]:
        is_known = self.proposed >= _FEWEST_PROPOSALS
        return np.flatnonzero(is_known & (self.rates < _LEAST_RATE)).tolist()

    def recounted(self) -> "Swaps":
        fresh = no_swaps(*self.headings.shape)
        trips = self.warmup_trips + int(self.trips.sum())
        return fresh._replace(rounds=self.rounds, headings=self.headings, warmup_trips=trips)


class Rung(NamedTuple):
    """A run's place in a ladder."""

    number: int
    swaps: Swaps


def no_swaps(num_rungs: int, num_chains: int) -> Swaps:
    headings = np.full((num_rungs, num_chains), NEW, np.int8)
    headings[0] = CLIMBING
    pairs = np.zeros(num_rungs - 1, np.int64)
    return Swaps(0, headings, pairs, pairs, np.zeros(num_chains, np.int64), 0)


class Exchange:
    def __init__(self, plans: Sequence[Plan]):
        first = plans[0]
        self._models = stack([plan.kernel.model for plan in plans])
        # No chain has this number, so the swaps get a random stream of their own.
        self._key = jax.random.fold_in(first.key, 2**32 - 1)
        # Every host weighs all swaps, and comes to the same verdicts.
        local = (each for each in first.devices if each.process_index == jax.process_index())
        self._device = next(local, None)
        # On a CPU one at a time: a user's density may call LAPACK, whose batches can deadlock.
        block = block_size(first.num_chains, first.devices, first.layout)
        self._batch = None if first.layout.backend.is_cpu else block

    def swap(self, states: Sequence[State], swaps: Swaps) -> tuple[list[State], Swaps]:
        """One round, in which every other pair of neighbours may swap in each ladder."""
        num_rungs, num_chains = swaps.headings.shape
        rungs, lower = np.arange(num_rungs), np.arange(swaps.rounds % 2, num_rungs - 1, 2)
        partners = rungs.copy()
        partners[lower], partners[lower + 1] = lower + 1, lower
        ladders = jax.tree.map(lambda *rungs: np.stack(rungs), *states)
        number = np.asarray(swaps.rounds % 2**32, np.uint32)
        with jax.default_device(self._device):
            verdicts = _judge(self._models, ladders, partners, self._key, number, self._batch)
        is_swapped = np.asarray(verdicts) & (partners != rungs)[:, None]

        source = np.where(is_swapped, partners[:, None], rungs[:, None]), np.arange(num_chains)
        headings = swaps.headings[source]
        is_home = headings[0] == DESCENDING
        headings[0] = CLIMBING
        headings[-1] = np.where(headings[-1] == NEW, NEW, DESCENDING)
        is_tried = partners[:-1] > rungs[:-1]
        swaps = swaps._replace(
            rounds=swaps.rounds + 1,
            headings=headings,
            proposed=swaps.proposed + is_tried * num_chains,
            accepted=swaps.accepted + is_tried * is_swapped[:-1].sum(axis=1),
            trips=swaps.trips + is_home,
        )
        return list(map(State, *(leaf[source] for leaf in ladders))), swaps


@jit
def _judge(
    models: Model, ladders: State, partners: Array, key: Array, number: Array, batch: int | None
) -> Bool[Array, "rung chain"]:
    """Whether each rung swaps with its partner. The models share a measure, which cancels."""

    def weigh(rung: Array) -> Array:
        model = jax.tree.map(lambda a: a[rung] if isinstance(a, Array) else a, models)

        def gain(pair: tuple[State, State]) -> Array:
            return log_weight(model, *pair[1]) - log_weight(model, *pair[0])

        own, other = (State(*(a[each] for a in ladders)) for each in (rung, partners[rung]))
        return lax.map(gain, (own, other), batch_size=batch)

    rungs = jnp.arange(len(partners))
    gains = lax.map(weigh, rungs)
    log_ratio = _log_ratio(gains, gains[partners])
    uniform = jax.random.uniform(jax.random.fold_in(key, number), gains.shape, gains.dtype)
    # As in a step, a point whose density is NaN or infinite is left out.
    is_accepted = jnp.isfinite(log_ratio) & ~loses_draw(uniform, log_ratio)
    return is_accepted[jnp.minimum(rungs, partners)]


def _log_ratio(ours: Array, theirs: Array) -> Array:
    return ours + theirs


def blockages(swaps: Swaps) -> Iterator[str]:
    """The warnings of a ladder along which states do not travel."""
    for pair in swaps.gaps:
        yield (
            f"The ladder has a gap: models {pair} and {pair + 1} accept only "
            f"{swaps.rates[pair]:.1%} of their swaps, so the models on one side are of little "
            "help to those on the other. Add a model between them."
        )
    trips, num_chains = swaps.warmup_trips + swaps.trips.sum(), len(swaps.trips)
    if not swaps.gaps and trips < num_chains:
        yield (
            f"States made only {trips:,} round trips on {num_chains:,} ladders, so the first "
            "and the last model have hardly shared any. Run longer, or pass models with no "
            "num_warmup."
        )
