"""What is measured on a fluid or a gel, each from every draw of a run and with its error."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from stratjax.analysis.doubts import announce, checked_mean
from stratjax.analysis.draws import Draws
from stratjax.analysis.estimate import Estimate
from stratjax.model.arguments import check_count, check_positive
from stratjax.model.cell import Cell
from stratjax.model.contacts import ball_volume
from stratjax.model.labels import EQUALITY
from stratjax.particles.pairs import pair_array
from stratjax.particles.spheres import Pair

_WAVES_IN_A_SHELL = 16


class Curve(NamedTuple):
    """A function of a distance or a wave number."""

    at: np.ndarray
    estimate: Estimate


class Frames:
    """A run's draws as positions and lists of bonds."""

    def __init__(self, run: Draws, pairs: tuple[Pair | None, ...], count: int, cell: Cell | None):
        if not isinstance(run, Draws) or run._require_labels().shape[2] != len(pairs):
            raise ValueError(f"run is {run!r}. Pass a run of this system's model.")
        self.run, self.count, self.cell = run, count, cell
        self.pairs = pair_array(pairs)

    @property
    def positions(self) -> np.ndarray:
        if not isinstance(self.run.positions, np.ndarray):
            raise ValueError("This run kept no positions. Sample without observe.")
        return self.run.positions

    def periods(self, *, everywhere: bool) -> np.ndarray:
        """0 along an axis that is not periodic."""
        found = np.array([length * is_periodic for length, is_periodic in self.cell or ()])
        if not found.any() or (everywhere and not found.all()):
            along = "every axis" if everywhere else "some axis"
            raise ValueError(f"This needs a period along {along}. Add Box(length, periodic=True).")
        return found

    def mean(
        self,
        measure: Callable[[tuple[int, int], np.ndarray], np.ndarray],
        among: np.ndarray | bool = True,
    ) -> Estimate:
        """`measure` takes a chain and a draw, and that draw's bonds `among` the functions."""
        labels, found = self.run._require_labels(), []
        for index in np.ndindex(labels.shape[:2]):
            bonds = self.pairs[(labels[index] == EQUALITY) & among]
            found.append(measure(index, bonds[bonds[:, 0] >= 0]))  # type: ignore[arg-type]
        draws = np.reshape(found, (*labels.shape[:2], *np.shape(found[0])))
        return announce(checked_mean(draws, self.run._background), stacklevel=6)


def contacts(frames: Frames) -> Estimate:
    return frames.mean(lambda _, bonds: np.asarray(bonds.size / frames.count))


def cluster_sizes(frames: Frames) -> Estimate:
    def shares(_: tuple[int, int], bonds: np.ndarray) -> np.ndarray:
        clusters = _clusters(bonds, frames.count)
        return (
            np.bincount(np.bincount(clusters)[clusters], minlength=frames.count + 1) / frames.count
        )

    return frames.mean(shares)


def percolation(frames: Frames) -> Estimate:
    periods, positions = frames.periods(everywhere=False), frames.positions
    return frames.mean(lambda index, bonds: _wraps(positions[index], bonds, periods))


def pair_correlation(frames: Frames, is_sharp: np.ndarray, most: float | None, bins: int) -> Curve:
    """`is_sharp` marks the functions whose bonds have one length, and are left out."""
    from scipy.spatial import KDTree  # slow to import

    periods, positions = frames.periods(everywhere=True), frames.positions
    most = periods.min() / 2 if most is None else most
    check_positive(most=most)
    if most > periods.min() / 2:
        raise ValueError(f"most is {most}. Pass no more than half a period, {periods.min() / 2:g}.")
    edges = np.linspace(0, most, check_count("bins", bins) + 1)
    shells = np.diff(ball_volume(len(periods)) * edges ** len(periods))
    ideal = shells / periods.prod() * frames.count * (frames.count - 1) / 2

    def histogram(index: tuple[int, int], bonds: np.ndarray) -> np.ndarray:
        x = np.asarray(positions[index], float)
        # The second `%` is for a coordinate that the first rounds up to the period.
        near = KDTree(x % periods % periods, boxsize=periods).query_pairs(
            most, output_type="ndarray"
        )
        every, bonded = (np.linalg.norm(_links(x, p, periods)[0], axis=1) for p in (near, bonds))
        return (np.histogram(every, edges)[0] - np.histogram(bonded, edges)[0]) / ideal

    return Curve((edges[1:] + edges[:-1]) / 2, frames.mean(histogram, is_sharp))


def structure_factor(frames: Frames, most: float, bins: int) -> Curve:
    periods, _ = frames.periods(everywhere=True), frames.positions
    check_positive(most=most)
    waves = _shells(periods, most, check_count("bins", bins))

    def intensities(x: Array, labels: Array) -> Array:
        def shell(vectors: Array) -> Array:
            phases = jnp.matmul(x, vectors.T, precision="highest")
            return (jnp.cos(phases).sum(axis=0) ** 2 + jnp.sin(phases).sum(axis=0) ** 2).mean()

        return lax.map(shell, waves.astype(x.dtype)) / len(x)

    return Curve(np.linalg.norm(waves, axis=2).mean(axis=1), frames.run.estimate(intensities))


def _shells(periods: np.ndarray, most: float, bins: int) -> np.ndarray:
    """For each shell that has any, some of the waves that fit the box: (shell, wave, axis)."""
    rng, units, shells = np.random.default_rng(0), 2 * np.pi / periods, []
    for low in np.arange(bins) * most / bins:
        directions = rng.normal(size=(64 * _WAVES_IN_A_SHELL, len(periods)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        waves = np.unique(np.round(directions * (low + most / bins / 2) / units), axis=0) * units
        sizes = np.linalg.norm(waves, axis=1)
        waves = rng.permutation(waves[(sizes > low) & (sizes <= low + most / bins)])
        if len(waves):
            shells.append(np.resize(waves, (_WAVES_IN_A_SHELL, len(periods))))
    if not shells:
        raise ValueError(
            f"most is {most}, and no wave that long fits the box. Pass over {units.min():.3g}."
        )
    return np.array(shells)


def _links(x: np.ndarray, pairs: np.ndarray, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each pair's first sphere to the nearest image of its second, and that image."""
    apart = x[pairs[:, 1]] - x[pairs[:, 0]]
    images = -np.round(apart / np.where(periods > 0, periods, np.inf))
    return apart + images * periods, images


def _graph(bonds: np.ndarray, count: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(bonds)), bonds.T.astype(np.int32)), (count, count))


def _clusters(bonds: np.ndarray, count: int) -> np.ndarray:
    return connected_components(_graph(bonds, count), directed=False)[1]


def _wraps(x: np.ndarray, bonds: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Whether some loop of bonds ends on another image than it began."""
    count = len(x)
    # Lay each cluster out along a tree, with one more vertex as the root of all.
    firsts = np.unique(_clusters(bonds, count), return_index=True)[1]
    joined = np.concatenate([bonds, np.column_stack([firsts, np.full_like(firsts, count)])])
    parents = breadth_first_order(_graph(joined, count + 1), count, directed=False)[1][:count]
    parents[firsts] = firsts
    images = _links(x, np.column_stack([parents, np.arange(count)]), periods)[1]
    for _ in range(count.bit_length()):
        images, parents = images + images[parents], parents[parents]
    return (images[bonds[:, 1]] - images[bonds[:, 0]] != _links(x, bonds, periods)[1]).any()
