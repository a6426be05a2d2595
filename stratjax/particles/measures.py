"""What is measured on a fluid or a gel, each from every draw of a run and with its error."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stratjax.analysis.convergence import announce, checked_mean
from stratjax.analysis.draws import Draws
from stratjax.analysis.estimate import Estimate
from stratjax.model.arguments import EitherArray, check_count, check_positive
from stratjax.model.label_lists import equalities
from stratjax.model.names import Names
from stratjax.particles.bodies import Bodies
from stratjax.particles.clusters import bonds_of, find_clusters, joins_its_image
from stratjax.particles.periodic import ball_volume
from stratjax.particles.poses import CENTRES, ORIENTATIONS, presence_of

_WAVES_IN_A_SHELL = 16
_USUAL_NEIGHBOURS = 1600  # half a period holds this many in a box of 3,000 spheres


class Curve(NamedTuple):
    """A function of a distance or a wave number."""

    at: np.ndarray
    estimate: Estimate


class Frames:
    """A run's draws as spheres: their positions, their bonds, and what the run knows of them."""

    def __init__(self, run: Draws, names: Names | None = None):
        self.run, self.names, known = run, names or Names.of(run.names), run._metadata.system or {}
        self.radii, self.types = known.get("radii"), known.get("types")
        # The box's length along each axis, and whether it is periodic there.
        self.box: list[tuple[float, bool]] | None = known.get("box")
        self.patches = known.get("patches")  # the arrays of a `PatchTable`, as lists
        self.is_open = bool(known.get("has_reservoir"))
        self.permanent = known.get("permanent", []) if self.is_open else slice(None)

    def centres(self, position: PyTree) -> PyTree:
        is_dict = self.is_open or self.patches is not None
        return position[CENTRES] if is_dict and position is not None else position

    @functools.cached_property
    def is_present(self) -> np.ndarray:
        """Whether each sphere is present, as (chain, draw, sphere)."""
        if not self.is_open:
            return np.broadcast_to(
                True, (len(self.run.state.labels), self.run.num_draws, self.count)
            )
        self.positions  # noqa: B018  (it raises if there are none)
        return np.asarray(presence_of(self.run.positions))

    def shown(self, chain: int, draw: int) -> tuple[np.ndarray | slice, np.ndarray]:
        """An index of the spheres that are present, and their bonds as numbered among those."""
        if not self.is_open:
            return slice(None), self.bonds(chain, draw)
        spheres = np.flatnonzero(self.is_present[chain, draw])
        return spheres, np.searchsorted(spheres, self.bonds(chain, draw))

    def orientations(self, chain: int) -> np.ndarray | None:
        """One chain's quaternions, if the spheres have any."""
        return None if self.patches is None else self.run.positions[ORIENTATIONS][chain]

    @property
    def count(self) -> int:
        return jax.tree.leaves(self.run.state.position)[0].shape[1]

    @functools.cached_property
    def bodies(self) -> Bodies:
        return Bodies.restore(self.count, self.run._metadata.system or {})

    def bonds(self, chain: int, draw: int, among: np.ndarray | None = None) -> np.ndarray:
        """The pairs of the equalities that are named like "bond 2-5", or of those `among` them."""
        functions = equalities(self.run._metadata.kinds, self.run._require_draws()[chain, draw])
        pairs = self.names.pairs(
            "bond", functions if among is None else np.intersect1d(functions, among)
        )
        return pairs[pairs[:, 0] >= 0]

    @property
    def positions(self) -> np.ndarray:
        if not isinstance(found := self.centres(self.run.positions), np.ndarray):
            raise ValueError("This run kept no positions. Sample without observe.")
        return found

    def of_chain(self, chain: int) -> np.ndarray:
        """One chain's positions, as (draw, particle, direction), for any run of points."""
        positions = self.centres(self.run.positions)
        if positions is None:
            raise ValueError(
                "This run kept no positions. Sample without observe, and keep the draws."
            )
        if not isinstance(positions, np.ndarray):
            raise ValueError("The positions are pytrees, and this needs one array of particles.")
        if (
            np.ndim(chain)
            or np.asarray(chain).dtype.kind not in "iu"
            or not 0 <= chain < len(positions)
        ):
            raise ValueError(f"chain is {chain!r}. Pass one from 0 to {len(positions) - 1}.")
        found = positions[chain][:, None] if positions.ndim == 3 else positions[chain]
        if found.ndim != 3 or found.shape[2] > 3:
            raise ValueError(
                f"Positions have shape {positions.shape[2:]}, and this needs "
                "(particles, 1 to 3 directions)."
            )
        return found

    def radii_or(self, given: ArrayLike | None, count: int) -> np.ndarray | None:
        """The radii that a user has given, or else the system's own."""
        radii: EitherArray = self.radii if given is None else given
        if np.shape(radii) not in ((), (count,)):
            raise ValueError(f"radii has shape {np.shape(radii)}. Pass one, or {count}.")
        return None if radii is None else np.broadcast_to(radii, count)

    @property
    def periods(self) -> np.ndarray:
        """The box's periods, with 0 where it has none."""
        return np.array([length * is_periodic for length, is_periodic in self.box or ()])

    def required_periods(self, *, everywhere: bool) -> np.ndarray:
        """The periods, for a measure that needs some or all axes to be periodic."""
        found = self.periods
        if not found.any() or (everywhere and not found.all()):
            along = "every axis" if everywhere else "some axis"
            raise ValueError(f"This needs a period along {along}. Add Box(length, periodic=True).")
        return found

    def mean(
        self,
        measure: Callable[[tuple[int, int], np.ndarray], np.ndarray],
        among: np.ndarray | None = None,
        power: int = 1,
        slope: float = 1,
    ) -> Estimate:
        """The estimate of `measure((chain, draw), bonds)`, with the bonds `among` those given."""
        shape = self.run._require_draws().shape[:2]
        found = [measure((c, d), self.bonds(c, d, among)) for c, d in np.ndindex(shape)]
        draws = np.reshape(found, (*shape, *np.shape(found[0])))
        return self.checked(self.per_sphere(draws, power, slope), stacklevel=7)

    def per_sphere(
        self,
        draws: np.ndarray,
        power: int = 1,
        slope: float = 1,
        counted: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """Draws that were divided by count ** power, rescaled to the mean number present.

        The ratio is linearised in both means (the delta method), so its standard error is right.
        `slope` is the derivative of the log of its denominator by the log of that number.
        """
        if not self.is_open:
            return draws
        shares = self.is_present[..., counted].mean(axis=2)
        shares = shares.reshape(*draws.shape[:2], *[1] * (draws.ndim - 2))
        if not (share := shares.mean()):
            raise ValueError("No draw of this run holds a sphere. Raise the activity.")
        draws = draws / share**power
        return draws - slope * draws.mean(axis=(0, 1), keepdims=True) * (shares / share - 1)

    def checked(self, draws: np.ndarray, stacklevel: int = 6) -> Estimate:
        """The mean over the leading axes (chain, draw), with the run's warnings."""
        return announce(checked_mean(draws, self.run._background), stacklevel=stacklevel)


def bonds(frames: Frames) -> np.ndarray:
    shape = frames.run._require_draws().shape[:2]
    found = np.full((*shape, frames.run._num_equalities().max(initial=0), 2), -1, np.int32)
    for chain, draw in np.ndindex(shape):
        pairs = frames.bonds(chain, draw)
        found[chain, draw, : len(pairs)] = pairs
    return found[:, :, : (found[..., 0] >= 0).sum(axis=2).max(initial=0)]


def contacts(frames: Frames) -> Estimate:
    return frames.mean(lambda _, bonds: np.asarray(bonds.size / frames.count))


def cluster_sizes(frames: Frames, in_bodies: bool) -> Estimate:
    everyone = np.arange(frames.count)
    counted = np.flatnonzero(frames.bodies.firsts == everyone) if in_bodies else everyone

    def members(position: PyTree, labels: Array) -> Array:
        count, is_present = frames.count, presence_of(position)
        bonds = frames.bodies.with_links(*bonds_of(frames.names, labels))
        clusters = find_clusters(*bonds, count)[counted]
        sizes = jnp.bincount(clusters, length=count)[clusters]
        sizes = sizes if is_present is None else jnp.where(is_present[counted], sizes, count + 1)
        return jnp.bincount(sizes, length=len(counted) + 1)

    return frames.checked(
        frames.per_sphere(frames.run.evaluate(members) / len(counted), counted=counted)
    )


def percolation(frames: Frames) -> Estimate:
    periods, _ = frames.required_periods(everywhere=False), frames.positions

    def percolates(position: PyTree, labels: Array) -> Array:
        bonds = frames.bodies.with_links(*bonds_of(frames.names, labels))
        return joins_its_image(*bonds, frames.centres(position), jnp.asarray(periods))

    return frames.checked(frames.run.evaluate(percolates))


def pair_correlation(
    frames: Frames, is_sharp: np.ndarray | None, most: float | None, bins: int
) -> Curve:
    """g(r) without the bonds of fixed length: the functions in `is_sharp`, or all if None."""
    periods, positions = frames.required_periods(everywhere=True), frames.positions
    # In a large box the default range is below half a period, which would hold most pairs.
    farthest = (_USUAL_NEIGHBOURS * periods.prod() / frames.count / ball_volume(len(periods))) ** (
        1 / len(periods)
    )
    most = min(periods.min() / 2, farthest) if most is None else most
    check_positive(most=most)
    # The period may have been rounded to float32, and `most` not.
    if most > periods.min() / 2 * (1 + np.finfo(np.float32).eps):
        raise ValueError(f"most is {most}. Pass no more than half a period, {periods.min() / 2:g}.")
    edges = np.linspace(0, most, check_count("bins", bins) + 1)
    shells = np.diff(ball_volume(len(periods)) * edges ** len(periods))
    owners = frames.bodies.owners
    # An ideal gas has as many ordered pairs as the square of its mean number of spheres, less those
    # within the bodies that never leave. `Frames.mean` scales both terms by the share present.
    share = frames.is_present.mean() or 1
    inside = (np.bincount(owners[frames.permanent]) ** 2).sum() / share**2
    ideal = shells / periods.prod() * (frames.count**2 - inside) / 2

    def histogram(index: tuple[int, int], bonds: np.ndarray) -> np.ndarray:
        x = np.asarray(positions[index], float)
        spheres = np.flatnonzero(frames.is_present[index])
        near = spheres[pairs_within(x[spheres], periods, most)] if len(spheres) else bonds
        near = near[np.diff(owners[near]).ravel() != 0]
        every, bonded = (np.linalg.norm(links(x, p, periods)[0], axis=1) for p in (near, bonds))
        return (np.histogram(every, edges)[0] - np.histogram(bonded, edges)[0]) / ideal

    slope = 2 * frames.count**2 / max(frames.count**2 - inside, np.finfo(float).eps)
    return Curve((edges[1:] + edges[:-1]) / 2, frames.mean(histogram, is_sharp, 2, slope))


def structure_factor(frames: Frames, most: float, bins: int) -> Curve:
    periods, _ = frames.required_periods(everywhere=True), frames.positions
    check_positive(most=most)
    waves = _shells(periods, most, check_count("bins", bins))

    def intensities(position: PyTree, labels: Array) -> Array:
        x, is_present = frames.centres(position), presence_of(position)
        is_counted = True if is_present is None else is_present[:, None]

        def shell(vectors: Array) -> Array:
            phases = jnp.matmul(x, vectors.T, precision="highest")
            real, imaginary = (f(phases).sum(axis=0, where=is_counted) for f in (jnp.cos, jnp.sin))
            return (real**2 + imaginary**2).mean()

        return lax.map(shell, waves.astype(x.dtype)) / len(x)

    draws = frames.per_sphere(frames.run.evaluate(intensities))
    return Curve(np.linalg.norm(waves, axis=2).mean(axis=1), frames.checked(draws))


def _shells(periods: np.ndarray, most: float, bins: int) -> np.ndarray:
    """A sample of the waves that fit the box, as (shell, wave, axis), without empty shells."""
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


def pairs_within(x: np.ndarray, periods: np.ndarray, distance: float) -> np.ndarray:
    """The pairs of points within a distance. `periods` is 0 along an axis that is not periodic."""
    from scipy.spatial import KDTree  # slow to import

    # An open axis gets a period that is too long to matter.
    x = x - x.min(axis=0)
    sizes = np.where(periods > 0, periods, x.max(axis=0) + 2 * distance)
    # The second `%` is for a coordinate that the first rounds up to the period.
    return KDTree(x % sizes % sizes, boxsize=sizes).query_pairs(distance, output_type="ndarray")


def links(x: np.ndarray, pairs: np.ndarray, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vector from each pair's first sphere to its second's nearest image, and that image."""
    apart = x[pairs[:, 1]] - x[pairs[:, 0]]
    images = -np.round(apart / np.where(periods > 0, periods, np.inf))
    return apart + images * periods, images
