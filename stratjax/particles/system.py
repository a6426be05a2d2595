"""A model with a start, and ways to read its labels by name."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from stratjax.analysis.draws import Draws
from stratjax.analysis.estimate import Estimate
from stratjax.kernels.random_walk import RandomWalk
from stratjax.model.cell import cell_of
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model
from stratjax.model.strata import wells
from stratjax.particles import structure
from stratjax.particles.graphs import Edges, canonical_edges
from stratjax.particles.pairs import adjacency
from stratjax.particles.spheres import Pair
from stratjax.particles.structure import Curve


class System(eqx.Module):
    """A model and a valid start.

    Attributes:
        model, position, labels: The arguments of `sample`.
        radii: The spheres' radii, or None if it is not a system of spheres.
        pairs: For each function, the two spheres whose contact it is, or None.
        settings: The paper's settings of `RandomWalk`, where it gives any.
    """

    model: Model
    position: Array
    labels: np.ndarray
    radii: Array | None = None
    pairs: tuple[Pair | None, ...] = eqx.field(static=True, default=())
    settings: dict[str, Any] = eqx.field(default_factory=dict)

    def paper_kernel(self, **changes: Any) -> RandomWalk:
        """`RandomWalk` with the paper's settings, or with `changes` to them."""
        return RandomWalk(self.model, **self.settings | changes)

    def count(self, labels: Any, name: str = "bond") -> Any:
        """How many equalities are called `name`, or start with that word.

        "bond" counts all bonds, and "bond 2-5" is 1 where that one is formed.
        `labels` may be traced, and may have leading axes.
        """
        names = self.model.names or ()
        named = [i for i, each in enumerate(names) if f"{each} ".startswith(f"{name} ")]
        if not named:
            raise ValueError(f"No function is called {name!r}. Use one of {names[:30]}.")
        return (labels[..., np.array(named)] == EQUALITY).sum(axis=-1)

    def adjacency(self, labels: Any) -> Any:
        """Which spheres are bonded, as a boolean matrix. `labels` is as for `count`."""
        self._require_pairs()
        return adjacency(self.pairs, len(self.position), labels)

    def contact_graph(self, labels: Any) -> Edges:
        """The bonds, renumbered so that isomorphic graphs are equal.

        For `run.probabilities(system.contact_graph)`.
        """
        return canonical_edges(self.adjacency(np.asarray(labels)))

    def contacts(self, run: Draws) -> Estimate:
        """The mean number of bonds that a sphere has."""
        return structure.contacts(self._frames(run))

    def cluster_sizes(self, run: Draws) -> Estimate:
        """Entry s is the share of the spheres that lie in clusters of s."""
        return structure.cluster_sizes(self._frames(run))

    def percolation(self, run: Draws) -> Estimate:
        """The probability that a cluster joins its own periodic image, along any axis."""
        return structure.percolation(self._frames(run))

    def pair_correlation(self, run: Draws, *, most: float | None = None, bins: int = 50) -> Curve:
        """Distances up to `most`, by default half a period, and the estimate of g(r).

        Bonds of one length are left out, since their peak is a delta function of `contacts`
        neighbours. Bonds of finite range are part of the curve.
        """
        return structure.pair_correlation(self._frames(run), ~wells(self.model.strata), most, bins)

    def structure_factor(self, run: Draws, *, most: float = 15.0, bins: int = 40) -> Curve:
        """Wave numbers up to `most`, and the estimate of S(q), from waves that fit the box."""
        return structure.structure_factor(self._frames(run), most, bins)

    def _frames(self, run: Draws) -> structure.Frames:
        self._require_pairs()
        return structure.Frames(run, self.pairs, len(self.position), cell_of(self.model))

    def _require_pairs(self) -> None:
        if not any(self.pairs):
            raise ValueError("This system has no pairs of spheres. Add Bonds or StickyPairs.")
