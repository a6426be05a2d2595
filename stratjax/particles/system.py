"""A model with a start, and ways to read its labels by name."""

from collections.abc import Iterable, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Int, PyTree

from stratjax.analysis.draws import Draws
from stratjax.analysis.estimate import Estimate
from stratjax.kernels.random_walk import RandomWalk
from stratjax.model.arguments import is_traced
from stratjax.model.label_lists import LabelList, is_among
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model
from stratjax.model.names import Names
from stratjax.model.pair_index import Pair
from stratjax.model.strata import has_wells
from stratjax.particles import measures
from stratjax.particles.bonds import adjacency
from stratjax.particles.clusters import bonds_of, find_clusters, joins_its_image
from stratjax.particles.functions import topology_of
from stratjax.particles.graphs import Edges, canonical_edges
from stratjax.particles.measures import Curve
from stratjax.particles.poses import centres_of, presence_of


class System(eqx.Module):
    """A model and a valid start.

    Attributes:
        model: The target, for `sample`.
        position: A valid start.
        labels: The stratum of that start.
        radii: The spheres' radii, or None if it is not a system of spheres.
        pairs: For each function, the two spheres whose contact it is, or None. By default these
            are read from the names that are like "bond 2-5".
        settings: The paper's settings of `RandomWalk`, where it gives any.

    Example:
        `sj.sample(key, system.model, system.position, labels=system.labels)`
    """

    model: Model
    position: PyTree
    labels: Array | np.ndarray | LabelList | None
    radii: Array | None
    settings: dict[str, PyTree]
    _given_pairs: Names | None = eqx.field(static=True, repr=False)  # as names

    def __init__(
        self,
        model: Model,
        position: PyTree,
        labels: Array | np.ndarray | LabelList | None,
        radii: Array | None = None,
        pairs: Iterable[Pair | None] = (),
        settings: Mapping[str, PyTree] | None = None,
        _given_pairs: Names | None = None,  # for `dataclasses.replace`
    ):
        if isinstance(pairs, Mapping):  # a caller may pass the settings as the fifth argument
            settings, pairs = dict(pairs), []
        names = ["" if pair is None else f"bond {min(pair)}-{max(pair)}" for pair in pairs]
        self.model, self.position, self.labels, self.radii = model, position, labels, radii
        self.settings = dict(settings or {})
        self._given_pairs = Names.of(names) if names else _given_pairs

    @property
    def pairs(self) -> tuple[Pair | None, ...]:
        """For each function, the two spheres whose contact it is, or None."""
        found = self._pair_names.pairs("bond", np.arange(len(self._pair_names))).tolist()
        return tuple(None if i < 0 else (i, j) for i, j in found)

    @property
    def _pair_names(self) -> Names:
        return self._given_pairs or self._names

    @property
    def _names(self) -> Names:
        return Names.of(self.model.names or ())

    def paper_kernel(self, **changes: PyTree) -> RandomWalk:
        """`RandomWalk` with the paper's settings, or with `changes` to them.

        Args:
            **changes: Keyword arguments of `RandomWalk`.

        Example:
            `sj.sample(key, system.paper_kernel(sigma=0.2), system.position)`
        """
        return RandomWalk(self.model, **self.settings | changes)

    def count(self, labels: ArrayLike | LabelList, name: str = "bond") -> Array:
        """How many equalities are called `name`, or start with that word.

        Args:
            labels: A draw's labels. They may be traced, and may have leading axes.
            name: "bond" counts all bonds, and "bond 2-5" is 1 where that one is formed.

        Example:
            `run.estimate(lambda x, labels: system.count(labels))`
        """
        named = self._names.called(name)
        if not named:
            raise ValueError(
                f"No function is called {name!r}. Use one of {tuple(self._names[:30])}."
            )
        if isinstance(labels, LabelList):
            listed = labels.equalities
            found = [
                (listed >= each.start) & (listed < each.stop)
                if isinstance(each, slice)
                else (
                    is_among(jnp.asarray(each), listed)
                    if is_traced(listed)
                    else np.isin(listed, each)
                )
                for each in named
            ]
        else:
            found = [labels[..., each] == EQUALITY for each in named]  # type: ignore[index]
        return sum(each.sum(axis=-1) for each in found)  # type: ignore[return-value]

    def num_spheres(self, x: PyTree, labels: ArrayLike | LabelList | None = None) -> Array:
        """How many spheres are present, which varies only if there is a `Reservoir`.

        Args:
            x: A position. It may be traced, and may have leading axes.
            labels: Unused, but makes this a function of (x, labels).

        Example:
            `run.estimate(system.num_spheres)`
        """
        if (is_present := presence_of(x)) is not None:
            return is_present.sum(axis=-1)
        if self.radii is None or presence_of(self.position) is not None:
            raise ValueError("x is no position of spheres of this system. Sample without observe.")
        return jnp.full(np.shape(centres_of(x))[:-2], len(self.radii))

    def adjacency(self, labels: ArrayLike) -> Array | np.ndarray:
        """Which spheres are bonded, as a boolean matrix.

        Args:
            labels: A draw's labels. They may be traced, and may have leading axes.

        Example:
            `system.adjacency(system.labels).sum(axis=-1)` counts each sphere's bonds.
        """
        self._require_pairs()
        points = self.position if self.radii is None else self.radii
        return adjacency(self._pair_names, len(points), labels)

    def clusters(self, x: PyTree, labels: Array | LabelList) -> Int[Array, " spheres"]:
        """For each sphere of one draw, the lowest sphere that a path of bonds joins it to.

        An absent sphere gets its own number plus the count, which is no sphere's.

        Args:
            x: A draw's position, which may be traced.
            labels: The same draw's labels.

        Example:
            `jnp.bincount(system.clusters(x, labels), length=len(system.radii)).max()` is the size
            of the largest cluster.
        """
        self._require_pairs()
        count = len(self.position if self.radii is None else self.radii)
        found, is_present = (
            find_clusters(*self._joints(labels), count),
            presence_of(x),
        )
        return found if is_present is None else jnp.where(is_present, found, found + count)

    def percolates(self, x: PyTree, labels: Array | LabelList) -> Bool[Array, ""]:
        """Whether a cluster of one draw joins its own periodic image, along any axis.

        Args:
            x: A draw's position, which may be traced.
            labels: The same draw's labels.

        Example:
            `sj.expectation(key, system.model, system.percolates, system.position)`
        """
        self._require_pairs()
        constraints: PyTree = self.model.constraints
        is_periodic = getattr(getattr(constraints, "topology", None), "is_periodic", None)
        if not any(is_periodic or ()):
            raise ValueError("This needs a period along some axis. Add Box(length, periodic=True).")
        periods = jnp.where(np.array(is_periodic), constraints.sizes[1], 0)
        bonds = self._joints(labels)
        return joins_its_image(*bonds, jnp.asarray(centres_of(x)), periods)

    def _joints(self, labels: Array | LabelList) -> tuple[Array, Array]:
        """One draw's bonds, and the links that hold its bodies together."""
        topology = getattr(self.model.constraints, "topology", None)
        bonds = bonds_of(self._pair_names, labels)
        return bonds if topology is None else topology.bodies.with_links(*bonds)

    def contact_graph(self, labels: ArrayLike) -> Edges:
        """The bonds as a tuple of pairs, renumbered so that isomorphic graphs are equal.

        All spheres of a rigid body count as bonded to each other. Types are ignored.

        Args:
            labels: One draw's labels, not traced.

        Example:
            `run.probabilities(system.contact_graph)`
        """
        matrix, topology = np.array(self.adjacency(np.asarray(labels))), topology_of(self.model)
        for group in topology.bodies.groups if topology else ():
            matrix[np.ix_(group, group)] = ~np.eye(len(group), dtype=bool)
        return canonical_edges(matrix)

    def bonds(self, run: Draws) -> Int[np.ndarray, "chains draws bonds 2"]:
        """The bonded pairs (i, j) of each draw, with i < j, as (chain, draw, bond, 2).

        Args:
            run: A run of this system's model.

        Example:
            `system.bonds(run)[0, -1]` lists the first chain's last bonds, padded with rows of -1.
        """
        return measures.bonds(self._frames(run))

    def contacts(self, run: Draws) -> Estimate:
        """An `Estimate` of the mean number of bonds that a sphere has.

        Args:
            run: A run of this system's model.

        Example:
            `system.contacts(run).value`
        """
        return measures.contacts(self._frames(run))

    def cluster_sizes(self, run: Draws, *, bodies: bool = False) -> Estimate:
        """An `Estimate` whose entry s is the share of the spheres that lie in clusters of s.

        Args:
            run: A run of this system's model.
            bodies: Count bodies instead of spheres. A sphere that is in none counts as one.

        Example:
            `system.cluster_sizes(run).value[1]` is the share of the spheres with no bond.
        """
        return measures.cluster_sizes(self._frames(run), bodies)

    def percolation(self, run: Draws) -> Estimate:
        """An `Estimate` of the probability that a cluster joins its own image, along any axis.

        Args:
            run: A run of this system's model, in a periodic box.

        Example:
            `system.percolation(run).value`
        """
        return measures.percolation(self._frames(run))

    def pair_correlation(self, run: Draws, *, most: float | None = None, bins: int = 50) -> Curve:
        """The distances r at the middles of the bins, and an `Estimate` of g(r).

        Bonds of one length are left out, since their peak is a delta function of `contacts`
        neighbours. Bonds of finite range are part of the curve. Pairs within a rigid body, and
        pairs of fixed spheres, are left out of both the count and the ideal gas's.

        Args:
            run: A run of this system's model, in a box that is periodic along every axis.
            most: The largest r. By default half a period, or less among over 3,000 spheres.
            bins: The number of bins.

        Example:
            `r, g = system.pair_correlation(run)`
        """
        model = self.model
        topology, sharp = topology_of(model), None
        if topology is not None and has_wells(self.model.strata):
            sharp = np.array([n for *_, numbers in topology.blocks(model, "ties") for n in numbers])
        return measures.pair_correlation(self._frames(run, has_pairs=False), sharp, most, bins)

    def structure_factor(self, run: Draws, *, most: float = 15.0, bins: int = 40) -> Curve:
        """Wave numbers q, and an `Estimate` of S(q) from the waves that fit the box.

        Args:
            run: A run of this system's model, in a box that is periodic along every axis.
            most: The largest q.
            bins: The number of bins. One in which no wave fits is left out.

        Example:
            `q, s = system.structure_factor(run)`
        """
        return measures.structure_factor(self._frames(run, has_pairs=False), most, bins)

    def _frames(self, run: Draws, *, has_pairs: bool = True) -> measures.Frames:
        if has_pairs or presence_of(self.position) is None:
            self._require_pairs()
        if not isinstance(run, Draws) or len(run.names) != len(self._pair_names):
            raise ValueError(f"run is {run!r}. Pass a run of this system's model.")
        # A system that was built again, with its blocks in another order, numbers them otherwise.
        own = Names.of(run.names)
        is_named = not self._given_pairs and own.called("bond")
        return measures.Frames(run, own if is_named else self._pair_names)

    def _require_pairs(self) -> None:
        if (self.radii is None and not self._given_pairs) or not self._pair_names.called("bond"):
            raise ValueError("This system has no pairs of spheres. Add Bonds or StickyPairs.")
