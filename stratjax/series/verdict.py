"""Whether chains have converged: the tests, their limits, and the warnings with their cures.

The tests read only summary statistics, as arrays of NumPy or of JAX, and each driver supplies those
that it can afford. Stored draws give ranks. A run that keeps none gives each chain's moments, and a
traced run gives means over blocks of draws.

The spread between chains gives a true error only if they have forgotten their start. Either warm-up
has shown that, and the chains may then be short, or the draws must show it themselves, by R-hat. In
both cases the mean over chains must not drift.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri, ndtri, stdtrit

from stratjax.model.arguments import EitherArray, array_module
from stratjax.series import rhat
from stratjax.series.autocorrelation import Mixing, informative, share_between
from stratjax.series.rhat import MANY_CHAINS, Spread

# The chance that a healthy run fails a test, over all the entries that are tested. The chance for
# a traced run is lower, since an optimiser makes thousands.
_FALSE_ALARMS, FALSE_ALARMS_IF_TRACED = 0.002, 1e-4
_HIGH_RHAT, _HIGH_NESTED_RHAT = 1.05, 1.01
# Hundreds of quantities are watched, so the highest of their R-hats is raised by chance.
HIGH_WATCHED_RHAT = 1.1
# Without ranks, the correlation must fall to about 1/e over a quarter of warm-up. Over half of the
# run it must be gone, or some chains are stuck apart from the others.
HIGH_CORRELATIONS = 0.4, 0.25
# The R-hat of blocks needs this many. Their correlation may widen their spread by this factor.
FEWEST_BLOCKS, _BLOCKS_SLACK = 8, 1.5
# With few chains the error comes from their autocorrelation, which needs this many to estimate.
_FEWEST_EFFECTIVE_DRAWS = 50

_RUN_LONGER = "Pass target_ess=400 and leave num_warmup out, or raise num_warmup and thin."
_FAR_MODES = "If the chains stay apart in far modes, use sj.anneal, which weighs those."
RUN_LONGER_IF_TRACED = (
    "Raise num_warmup and thin. Or pass the bare model, and for the position the chains of "
    "sj.warm_up(key, model, position), which outside jit tunes them until they have converged."
)
TOO_FEW_DRAWS = "There are too few draws to tell whether the chains have mixed."
START_UNTESTED = (
    "Warm-up did not show that the chains forgot their start, and no draws were kept to tell. "
    "Leave num_warmup out, with 32 chains or more."
)

_UNMEASURED = np.full((), np.nan)


class Background(NamedTuple):
    """What is known of a run apart from the quantity at hand. Times are in draws."""

    warmup: float = 0
    autocorrelation_time: float | None = None  # None unless warm-up found the chains settled
    groups: np.ndarray | None = None  # equal for chains that started alike, if starts differed
    warning: str | None = None  # a convergence warning about the run as a whole
    cure: str | None = None  # advice for chains that disagree, in place of "run longer"

    def rhat_limit(self, num_chains: int, length: int, least: float) -> float:
        """The highest R-hat that passes, which is never below `least`.

        Short chains differ even at equilibrium, so they get a higher limit if warm-up was long
        beside their autocorrelation time.
        """
        if self.autocorrelation_time is None or num_chains < MANY_CHAINS:
            return least
        if length < max(self.autocorrelation_time, 4):
            return np.inf
        share = share_between(self.warmup, length // 2) - 1 / (length // 2)
        return max(float(1 - share) ** -0.5, least)

    def disagreement(self, name: str, value: float) -> str:
        """The warning that a run on the host has an R-hat of `value`."""
        return not_mixed(name, self.cure or f"{_RUN_LONGER} {_FAR_MODES}", value)


class Correlation(NamedTuple):
    """The correlation across chains between earlier and later values of each entry."""

    value: EitherArray
    freedom: EitherArray  # of Fisher's z-test: the number of independent pairs, less 3
    expected: float = 0  # in a healthy run
    harmless: EitherArray = -1  # a correlation that passes however sure it is; by default none


class Evidence(NamedTuple):
    """What a driver measured of a quantity, for each of its entries. A NaN fails no test.

    Attributes:
        num_chains: The chains that were measured.
        num_tests: The entries that are tested at once, of this quantity and of others.
        drift: The change of the mean over chains, in standard errors.
        correlation: How far chains that were apart have stayed apart.
        spread: The variance between groups of chains that started alike, or between the halves
            of a traced run's chains.
        rhat: The split R-hat.
        nested_rhat: The R-hat of the groups of chains that started alike.
        ess: The effective sample size.
        false_alarms: The chance that any entry of a healthy run fails a test.
    """

    num_chains: int
    num_tests: int
    drift: EitherArray = _UNMEASURED
    correlation: Correlation | None = None
    spread: Spread | None = None
    rhat: EitherArray = _UNMEASURED
    nested_rhat: EitherArray = _UNMEASURED
    ess: EitherArray = _UNMEASURED
    false_alarms: float = _FALSE_ALARMS

    @property
    def _level(self) -> float:
        return 1 - self.false_alarms / max(self.num_tests, 1)

    def drifts(self) -> EitherArray:
        """Whether chance cannot explain the drift, by Student's test."""
        limit = float(stdtrit(self.num_chains - 1, (1 + self._level) / 2))
        return (self.drift > limit) & (self.num_chains >= MANY_CHAINS)

    def persists(self) -> EitherArray:
        """Whether the correlation is surely above the expected one, by Fisher's z-test."""
        if self.correlation is None:
            return np.False_
        value, freedom, expected, harmless = self.correlation
        xp = array_module(value)
        limit = xp.tanh(math.atanh(expected) + float(ndtri(self._level)) / xp.sqrt(freedom))
        return value > xp.maximum(limit, harmless)

    def differs(self, slack: float = 1) -> EitherArray:
        """Whether the spread is surely above `slack` times that of chance, by the F-test."""
        if self.spread is None:
            return np.False_
        return self.spread.ratio > slack * float(fdtri(*self.spread.freedoms, self._level))

    def has_mixed_in_blocks(self) -> EitherArray:
        """Whether a traced run shows that its chains have mixed, or have forgotten their start."""
        agrees = self.spread is not None and ~self.differs(_BLOCKS_SLACK).any()
        return agrees | (self.correlation is not None and ~self.persists().any())

    def start_warning(self, name: str, background: Background) -> str | None:
        """The warning that chains still drift, show where they began, or stay apart; or None."""
        if self.drifts().any():
            return drifting(name, background.cure or _RUN_LONGER, np.nanmax(self.drift))
        if (nested := _highest(self.nested_rhat, self.differs())) > _HIGH_NESTED_RHAT:
            return (
                f"Nested R-hat is {nested:.3f} for {name}: chains still show where they began. "
                f"{_RUN_LONGER} {_FAR_MODES}"
            )
        worst = _highest(self.rhat, self.persists())
        return background.disagreement(name, worst) if worst > _HIGH_RHAT else None

    def stderr_warning(self, name: str, background: Background, length: int) -> str | None:
        """The warning that chains of `length` draws cannot tell the error of a mean, or None."""
        cure, are_few = background.cure or _RUN_LONGER, self.num_chains < MANY_CHAINS
        if length < 4 and (background.autocorrelation_time is None or are_few):
            return f"{TOO_FEW_DRAWS} {cure}"
        worst = _highest(self.rhat)
        if worst > background.rhat_limit(self.num_chains, length, _HIGH_RHAT):
            return background.disagreement(name, worst)
        if are_few and np.any(self.ess < _FEWEST_EFFECTIVE_DRAWS):
            return (
                f"There are only about {np.nanmin(self.ess):.0f} effective samples, too few to "
                f"tell the error. {cure}"
            )
        return None


def _highest(rhats: EitherArray, is_counted: EitherArray = True) -> float:
    return np.nanmax(np.where(is_counted, rhats, 1), initial=1)


def evidence_from(
    draws: np.ndarray, num_tests: int, time: float | None, groups: np.ndarray | None = None
) -> Evidence:
    """What stored draws show of the chains' memory, if they should forget within `time` draws."""
    (num_chains, length), third = draws.shape[:2], draws.shape[1] // 3
    found = Evidence(num_chains, num_tests)
    if num_chains >= MANY_CHAINS and length > 1:
        found = found._replace(drift=rhat.drift(draws))
    if num_chains >= MANY_CHAINS and third and time is not None:
        # This is the correlation that twice the autocorrelation time would leave.
        expected = min(math.exp(-third / max(time, 1e-9)), 0.999)
        value = rhat.persistence(draws, third)
        found = found._replace(correlation=Correlation(value, num_chains - 3, expected))
    if groups is None:
        return found
    found = found._replace(spread=rhat.spread_of_groups(draws.mean(axis=1, dtype=float), groups))
    # Nested R-hat takes another pass over the draws, and matters only if the groups differ.
    if found.differs().any():
        found = found._replace(nested_rhat=rhat.nested_rhat(draws, groups))
    return found


def waiting_for(mixing: Mixing, num_chains: int) -> str:
    """What a warm-up of `num_chains` chains must still wait for, or "" if they have settled."""
    count = sum(each.shape[2] for each in mixing.scores.values())
    for name, each in mixing.scores.items():
        if evidence_from(each, count, None).drifts().any():
            return f"{name} to stop drifting"
    for name, each in mixing.scores.items():
        common = informative(each, fewest=MANY_CHAINS)
        if evidence_from(common, count, mixing.time).persists().any():
            return f"the chains to agree on {name}"
    # More chains give a smaller error, so less bias from the start can be tolerated.
    margin = max(1.3, math.log(num_chains) / 3.7)
    is_short = mixing.length < margin * mixing.time or mixing.num_stretches < MANY_CHAINS
    return f"the chains to agree on {mixing.slowest}" if is_short else ""


def drifting(name: str, cure: str, errors: float) -> str:
    return (
        f"The mean of {name} over all chains still drifts from the start, by {errors:.3g} "
        f"standard errors. {cure}"
    )


def not_mixed(name: str, cure: str, value: float, statistic: str = "R-hat") -> str:
    return f"{statistic} is {value:.2f} for {name}: the chains have not mixed. {cure}"


def never_changed(name: str, unknown: str) -> str:
    return (
        f"{name} never changed, so {unknown}. Unless it is a constant, run longer or weight the "
        "states in which it differs."
    )


def not_finite(name: str, place: str, kinds: str = "NaN or infinite") -> str:
    return (
        f"{name} is {kinds} {place}, so it has no mean. Define it wherever the chains go, as with "
        "jnp.where, and mind the strata on which a function or a variable is exactly 0."
    )
