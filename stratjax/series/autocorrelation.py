"""Autocorrelation times, from a few snapshots of many chains.

The variance between chains' means, as a share of all the variance, is 1 for chains that
are frozen and falls as they mix. Times here are integrated autocorrelation times: the
steps that one effective sample takes.
"""

from typing import NamedTuple

import numpy as np

from stratjax.series.rhat import MANY_CHAINS, normal_scores

# With fewer chains than this, each is cut into stretches that are treated as chains.
_FEWEST_STRETCHES = 32
# An entry that varies in fewer stretches than this gives no autocorrelation time.
_FEWEST_THAT_VARY = 3

Series = dict[str, np.ndarray]  # by name; axes (chain, snapshot, entry)


class Mixing(NamedTuple):
    slowest: str
    time: float  # of the slowest, in snapshots
    length: int  # the snapshots in a stretch
    num_stretches: int
    scores: Series  # the normal scores of the entries that vary


def stretches_per_chain(num_chains: int) -> int:
    return -(-_FEWEST_STRETCHES // num_chains)


def share_between(time: float | np.ndarray, length: int) -> np.ndarray:
    """The share of the variance that lies between the means of chains of `length` draws, if
    their autocorrelation decays exponentially.
    """
    decay = np.minimum(2 / np.asarray(time, float), 50)
    kept, lost = np.exp(-decay), -np.expm1(-decay)
    return ((1 + kept) * lost * length + 2 * kept * np.expm1(-decay * length)) / (
        lost * length
    ) ** 2


def time_of(share: float, length: int) -> float:
    """The inverse of `share_between`."""
    times = np.geomspace(0.2, 1000 * length, 200)
    return float(np.interp(share, share_between(times, length), times))


def measure_mixing(series: Series) -> Mixing:
    num_chains, num_snapshots = next(iter(series.values())).shape[:2]
    cuts = max(min(stretches_per_chain(num_chains), num_snapshots // 8), 1)
    length = num_snapshots // cuts
    num_stretches = num_chains * (num_snapshots // length)
    scores = {name: normal_scores(informative(each, cuts)) for name, each in series.items()}
    scores = {name: each for name, each in scores.items() if each.size}
    if not scores:
        return Mixing("", 0, length, num_stretches, scores)
    count = sum(each.shape[2] for each in scores.values())
    cut = {name: _cut(each, cuts) for name, each in scores.items()}
    shares = {name: _share(each).max() for name, each in cut.items()}
    if count > 1 and num_chains * cuts >= MANY_CHAINS:
        together = slowest_direction(np.concatenate(list(cut.values()), axis=2))
        shares["the slowest direction"] = _share(together).max()
    slowest = max(shares, key=shares.__getitem__)
    return Mixing(slowest, time_of(shares[slowest], length), length, num_stretches, scores)


def correlation_within_modes(series: Series) -> float:
    """The autocorrelation from one snapshot to the next, of the slowest kind of quantity.

    The mean squared change over two snapshots is 1 + ρ times that over one. Unlike a covariance,
    this is blind to the differences between modes, which no number of steps would remove.
    """
    found = []
    for each in series.values():
        scores = normal_scores(each) if each.size else each.astype(float)
        one, two = (((scores[:, k:] - scores[:, :-k]) ** 2).mean(axis=(0, 1)) for k in (1, 2))
        if (one > 0).any():
            found.append(np.mean(two[one > 0] / one[one > 0]) - 1)
    return float(max(found, default=0))


def with_sides(series: Series) -> Series:
    """`series`, and for each real entry a series of whether it is above its mean.

    Ranks blur the gap between two modes, so a slow passage between them shows better in this.
    """
    reals = {name: each for name, each in series.items() if each.dtype.kind == "f"}
    sides = {f"the side of {name}": a > a.mean(axis=(0, 1)) for name, a in reals.items()}
    return series | sides


def informative(draws: np.ndarray, cuts: int = 1, fewest: int = _FEWEST_THAT_VARY) -> np.ndarray:
    """The entries that differ from their usual value in at least `fewest` stretches."""
    cut = _cut(draws, cuts)
    usual = usual_value(cut)
    num_varying = (cut != usual).any(axis=1).sum(axis=0)
    return draws[..., (num_varying >= min(fewest, -(-len(cut) // 2))) & np.isfinite(usual)]


def usual_value(draws: np.ndarray) -> np.ndarray:
    """For each entry, a value that it takes: the commonest, if one is in the majority."""
    return np.sort(draws[:, -1], axis=0)[len(draws) // 2]


def slowest_direction(scores: np.ndarray) -> np.ndarray:
    """The combination of entries that changes least within chains, as one more entry.

    The combination is found from half of the chains and applied to the others, or chance would
    always supply a direction that looks frozen.
    """
    scores = scores - scores.mean(axis=(0, 1))
    scores = scores / np.maximum(scores.std(axis=(0, 1)), 1e-300)
    result, half = np.empty((*scores.shape[:2], 1)), len(scores) // 2
    for fitted, tested in [(slice(half), slice(half, None)), (slice(half, None), slice(half))]:
        means, flat = scores[fitted].mean(axis=1), scores[fitted].reshape(-1, scores.shape[2])
        ridge = (0.01 + scores.shape[2] / half) * np.eye(scores.shape[2])
        weights = np.linalg.solve(flat.T @ flat / len(flat) + ridge, means.T)
        applied = scores[tested] @ (weights @ np.linalg.eigh(means @ weights)[1][:, -1])
        result[tested, :, 0] = (applied - applied.mean()) / max(applied.std(), 1e-300)
    return result


def group_starts(starts: np.ndarray) -> np.ndarray | None:
    """A group for each chain, for nested R-hat: those that start at one point, or close by."""
    starts = starts.reshape(len(starts), -1).astype(float)
    distinct, groups = np.unique(starts, axis=0, return_inverse=True)
    if len(distinct) == 1 or len(starts) < MANY_CHAINS:
        return None
    if np.bincount(groups.ravel()).min() > 1:
        return groups.ravel()
    scaled = (starts - starts.mean(axis=0)) / np.maximum(starts.std(axis=0), 1e-300)
    direction = scaled[np.argmax((scaled**2).sum(axis=1))]
    for _ in range(8):
        direction = scaled @ direction @ scaled
        direction /= np.linalg.norm(direction)
    return np.argsort(np.argsort(scaled @ direction, kind="stable")) * 4 // len(starts)


def _cut(draws: np.ndarray, cuts: int) -> np.ndarray:
    length = draws.shape[1] // cuts
    return draws[:, -length * cuts :].reshape(len(draws) * cuts, length, draws.shape[2])


def _share(draws: np.ndarray) -> np.ndarray:
    between = draws.mean(axis=1).var(axis=0, ddof=min(len(draws) - 1, 1))
    return between / np.maximum(between + draws.var(axis=1).mean(axis=0), 1e-300)
