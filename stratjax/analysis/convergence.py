"""Whether an estimate can be trusted. Each warning ends with its cure.

This module measures the draws or the moments of a finished run, and `series/verdict.py` judges its
convergence. Rare events and heavy tails, which only the host can see, are judged here.
"""

import dataclasses
import warnings

import jax
import numpy as np
from jaxtyping import PyTree

from stratjax.analysis.estimate import Estimate, estimate_mean, from_moments, gather
from stratjax.running.moments import Moments
from stratjax.series import autocorrelation, rhat, tails, verdict
from stratjax.series.autocorrelation import Series
from stratjax.series.verdict import Background, Evidence, evidence_from

# If fewer chains than this have seen an event, their spread understates its error.
_FEWEST_THAT_VARY = 10
# A rare event gets a warning if its effective sample size is below the first share of that of the
# common quantities, and it fills more than the second share of some chain.
_SLOW_VISITS, _LONG_VISIT = 0.05, 0.05

_LINGERS = (
    "The quantity changed in only a few chains, and then for long, so those states are entered "
    "too seldom to tell their weight. Raise thin, or pass the bare model so that it is tuned."
)
# The chains of an annealed run are groups of particles, which differ if there are too few.
MORE_PARTICLES = "Pass a larger num_draws to anneal, with no more than the default num_chains."
_NEVER_CHANGED = verdict.never_changed("The quantity", "its error is unknown")


def checked_mean(draws: PyTree, background: Background, num_tests: int = 1) -> Estimate:
    """`estimate_mean`, with its warning. `num_tests` counts the estimates made beside it."""
    leaves = jax.tree.leaves(draws)
    estimate = estimate_mean(draws)
    if not all(np.isfinite(value).all() for value in jax.tree.leaves(estimate.value)):
        return dataclasses.replace(estimate, warning=not_finite_warning(leaves))
    num_varying = jax.tree.map(_count_varying, draws)
    num_tests *= max(sum(leaf[0, 0].size for leaf in leaves), 1)
    fields = [jax.tree.leaves(tree) for tree in (num_varying, estimate.rhat, estimate.ess)]
    found = [
        _convergence_warning(leaf, background, num_tests, *its)
        for leaf, *its in zip(leaves, *fields, strict=True)
    ]
    deviations = jax.tree.map(lambda e, n: e * np.sqrt(n), estimate.stderr, estimate.ess)
    heavy = map(tail_warning, leaves, *map(jax.tree.leaves, (estimate.value, deviations)))
    # A heavy tail can fail the other tests too, and is then the cause to name.
    warning = next(filter(None, [background.warning, *heavy, *found]), None)
    if not any(np.any(count) for count in fields[0]) and any(leaf.size for leaf in leaves):
        return dataclasses.replace(estimate, warning=warning or _NEVER_CHANGED)

    # The error of a rare event is at least that of one occurrence among the effective samples.
    seen = [ess[count >= _FEWEST_THAT_VARY] for count, _, ess in zip(*fields, strict=True)]
    num_chains, length = leaves[0].shape[:2] if leaves else (1, 1)
    fallback = num_chains * max(length / max(background.autocorrelation_time or length, 1), 1)
    least = min((np.min(ess) for ess in seen if ess.size), default=fallback)

    def widen(leaf: np.ndarray, count: np.ndarray, stderr: np.ndarray) -> np.ndarray:
        is_rare = count < _FEWEST_THAT_VARY
        if not np.any(is_rare):
            return stderr
        sizes = np.max(leaf, axis=(0, 1)).astype(float) - np.min(leaf, axis=(0, 1))
        # An entry that never changed may be a constant. It is taken for an event that was never
        # seen if the array holds integers, or only zeros and ones.
        is_counting = leaf.dtype.kind in "biu" or (
            sizes.max() == 1 and np.isin(leaf[:, -1], (0, 1)).all()
        )
        return np.where(is_rare, np.hypot(stderr, np.maximum(sizes, is_counting) / least), stderr)[
            ()
        ]

    for leaf, count, _, ess in zip(leaves, *fields, strict=True):
        is_slow = (count > 0) & (count < _FEWEST_THAT_VARY) & (ess < _SLOW_VISITS * least)
        if warning is None and np.any(is_slow) and _longest_visit(leaf[..., is_slow]) > _LONG_VISIT:
            warning = _LINGERS
    stderr = jax.tree.map(widen, draws, num_varying, estimate.stderr)
    return dataclasses.replace(estimate, stderr=stderr, warning=warning)


def checked_stream(moments: Moments, length: int, background: Background) -> Estimate:
    """`checked_mean` for a run that kept only each chain's moments, in which no drift shows."""

    def estimate(means: np.ndarray, squares: np.ndarray) -> Estimate:
        found = from_moments(means, squares, length)
        if not np.isfinite(found.value).all():
            return dataclasses.replace(found, warning=not_finite_warning([means], "chains"))
        if k := tails.heavy_tail_of_chains(squares, found.ess):
            return dataclasses.replace(found, warning=_heavy_tail(k))
        evidence = Evidence(len(means), means[0].size, rhat=found.rhat, ess=found.ess)
        warning = evidence.stderr_warning("the quantity", background, length)
        if warning is None and background.autocorrelation_time is None:
            groups = background.groups
            spread = None if groups is None else rhat.spread_of_groups(means, groups)
            if spread is None or evidence._replace(spread=spread).differs().any():
                warning = verdict.START_UNTESTED
        return dataclasses.replace(found, warning=background.warning or warning)

    found = gather(estimate, *moments)
    is_constant = [not each.any() for each in jax.tree.leaves(moments.squares) if each.size]
    if is_constant and all(is_constant) and length > 1:
        return dataclasses.replace(found, warning=background.warning or _NEVER_CHANGED)
    varies = [squares.any(axis=0) for squares in jax.tree.leaves(moments.squares)]
    sizes = zip(jax.tree.leaves(found.ess), varies, strict=True)
    least = min((np.min(ess, where=own, initial=np.inf) for ess, own in sizes), default=np.inf)

    def widen(means: np.ndarray, squares: np.ndarray, stderr: np.ndarray) -> np.ndarray:
        """Among zeros and ones, an entry that never changed is an event that was never seen."""
        is_counting = np.allclose(squares, length * means * (1 - means), 1e-3, 0)
        return np.hypot(stderr, (is_counting & ~squares.any(axis=0)) / least)

    return dataclasses.replace(found, stderr=jax.tree.map(widen, *moments, found.stderr))


def not_finite_warning(leaves: list[np.ndarray], unit: str = "draws") -> str:
    """The warning for arrays whose mean is not finite. Their leading axis is over chains."""
    nans, infinities = (
        sum(int(test(chain).sum()) for leaf in leaves for chain in leaf)
        for test in (np.isnan, np.isinf)
    )
    kinds = " or ".join(["NaN"] * bool(nans) + ["infinite"] * bool(infinities)) or "too large"
    place = f"in some {unit} ({nans + infinities:,} values)"
    return verdict.not_finite("The quantity", place, kinds)


def tail_warning(draws: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> str | None:
    k = tails.heavy_tail(draws, mean, deviation)
    return None if k is None else _heavy_tail(k)


def _heavy_tail(k: float) -> str:
    return (
        f"The quantity has a heavy tail (Pareto k is {k:.2f}), so its variance may be infinite "
        "and the error far too small. Estimate a bounded function of it, its log or a quantile; "
        "or give the tail more weight in log_density, and reweight."
    )


def _longest_visit(draws: np.ndarray) -> float:
    """The largest share of one chain that is spent away from the usual value."""
    return float((draws != autocorrelation.usual_value(draws)).mean(axis=1).max())


def _count_varying(draws: np.ndarray) -> np.ndarray:
    """For each entry, the number of stretches of chains in which it leaves its usual value."""
    usual = autocorrelation.usual_value(draws)
    cuts = min(autocorrelation.stretches_per_chain(len(draws)), draws.shape[1])
    stretches = (part for chain in draws for part in np.array_split(chain, cuts))
    return np.sum([(part != usual).any(axis=0) for part in stretches], axis=0)


def _convergence_warning(
    draws: np.ndarray, background: Background, num_tests: int, *found: np.ndarray
) -> str | None:
    (num_chains, length), (num_varying, rhats, ess) = draws.shape[:2], map(np.asarray, found)
    is_judged = num_varying >= min(_FEWEST_THAT_VARY, num_chains * length // 2)
    rhats, ess = np.where(is_judged, [rhats, ess], np.nan)
    evidence = evidence_from(draws, num_tests, background.autocorrelation_time, background.groups)
    evidence, name = evidence._replace(rhat=rhats, ess=ess), "the quantity"
    warning = evidence.start_warning(name, background)
    return warning or evidence.stderr_warning(name, background, length)


def convergence_warning(series: Series, background: Background, length: int) -> str | None:
    """The warning that some watched quantity has not mixed, or None.

    One slow quantity biases the others, though they may look well mixed. `series` holds evenly
    spaced snapshots of `length` draws.
    """
    num_chains, num_snapshots = next(iter(series.values())).shape[:2]
    cuts = min(autocorrelation.stretches_per_chain(num_chains), num_snapshots)
    series = {name: autocorrelation.informative(each, cuts, 16) for name, each in series.items()}
    scores = {name: rhat.normal_scores(each) for name, each in series.items() if each.size}
    count = sum(each.shape[2] for each in scores.values())
    rhats = {name: np.nanmax(rhat.rank_rhat(series[name]), initial=1) for name in scores}
    limit = background.rhat_limit(num_chains, length, verdict.HIGH_WATCHED_RHAT)
    if count > 1 and num_chains >= rhat.MANY_CHAINS and max(rhats.values()) <= limit:
        slowest = autocorrelation.slowest_direction(np.concatenate(list(scores.values()), axis=2))
        # The two halves of the chains are projected on different directions, so they are ranked
        # apart. Otherwise a value that most draws share, as on a boundary, would set them apart.
        halves = np.split(slowest, [num_chains // 2])
        found = [np.nanmax(rhat.rank_rhat(half), initial=1) for half in halves]
        rhats["the slowest direction"] = np.mean(found)
    worst = max(rhats, key=rhats.__getitem__, default="")
    if worst and rhats[worst] > limit:
        return background.disagreement(worst, rhats[worst])
    time = background.autocorrelation_time
    time = time and time * num_snapshots / length
    for name, each in scores.items():
        evidence = evidence_from(each, count, time, background.groups)._replace(rhat=rhats[name])
        if warning := evidence.start_warning(name, background):
            return warning
    return None


def announce(estimate: Estimate, stacklevel: int = 3) -> Estimate:
    """Issue the estimate's warning, if it has one, and return the estimate."""
    if estimate.warning is not None:
        warnings.warn(
            f"This estimate is not to be trusted. {estimate.warning}", stacklevel=stacklevel
        )
    return estimate
