"""Decides when moves of single spheres fall short, so that regions of several must move too.

A sphere slides only while it has at most d bonds in d dimensions. So slides reach a state only if
its sticky bonds can be peeled off, one such sphere after another. A cluster in which every sphere
has more than d bonds, such as the octahedron, cannot be peeled. Such a *cage* is what graph theory
calls a (d+1)-core. Slides do reach the clusters that lack one bond of a cage. Those count as
*compact*, and show where cages matter.
"""

import collections
from collections.abc import Iterator
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from stratjax.kernels.base import Kernel, info_of_change
from stratjax.kernels.compose import Every
from stratjax.kernels.info import Info, StepCount
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Tally
from stratjax.model.arguments import Scalar, is_traced
from stratjax.model.label_lists import equalities, listed
from stratjax.model.model import Model
from stratjax.model.names import Names
from stratjax.model.parameters import jit_once
from stratjax.model.state import State
from stratjax.particles.clusters import find_clusters
from stratjax.particles.functions import Topology, built_topology, terms_of
from stratjax.particles.moves.sizes import Sizes
from stratjax.particles.periodic import ball_volume
from stratjax.tuning.rules import adapt, with_all_moves
from stratjax.tuning.window import Window

if TYPE_CHECKING:
    from stratjax.analysis.draws import Draws

# The size of the smallest cluster that slides cannot reach, and that region moves cannot.
BEYOND_SLIDES, BEYOND_REGIONS = 6, 8
# A round of regions costs about as much as five steps without them.
LONGEST_PERIOD = 64
# Shares of all bonds that lie in compact clusters. At the first, regions move at every step. At
# the second, the clusters that are out of reach could shift an estimate by its error.
_ALWAYS, _MOST_COMPACT = 0.25, 0.1
# Regions move from the start if κ, in diameters, or κ times a sphere's contacts, exceeds this.
_STRONG = 1.0
_LAST_GAP = 0.3  # closing a cage's last bond multiplies its weight by about κ over this
_MOST_MISSING = 0.01  # the share of bonds that the cages may hold while regions do not move
_SPHERES_EXAMINED = 2**14  # over all chains


def has_sticky_contacts(model: Model, topology: Topology) -> bool:
    """Whether pairs can form bonds of one length."""
    interaction = topology.interaction(model)
    return interaction is not None and interaction.well is None and interaction.kappa is not None


def has_fixed_cages(model: Model, topology: Topology) -> bool:
    """Whether ties or walls can lock a small cluster, or a sphere, against every slide."""
    walls = topology.blocks(model, "walls")
    if any(not wall.is_flat and (factor or wall.tethered) for wall, factor, _ in walls):
        return True
    ends = [
        end for gaps, _, _ in topology.blocks(model, "ties") for pair in gaps.pairs for end in pair
    ]
    ends += [sphere for wall, _, _ in walls for sphere in wall.tethered]
    most = max(collections.Counter(ends).values(), default=0)
    # Patches seldom allow the compact clusters that one tie would bring within a chain's reach.
    is_compact = has_sticky_contacts(model, topology) and not topology.has_orientations
    return most >= (1 if is_compact else topology.shape[1])


@register("AsNeeded")
class AsNeeded(Every):
    """Costly moves that run more often the more compact the clusters are.

    These moves take twice as long to compile as all other moves together. So weak bonds start
    without them, which is safe because a cage is then no more common than the clusters that lack
    one of its bonds. Slides reach those, and warm-up wakes these moves once it has seen enough.

    Attributes:
        waking_share: The share of bonds in compact clusters at which cages begin to matter.
    """

    waking_share: Scalar
    is_awake: bool = eqx.field(static=True)

    def __init__(self, kernel: Kernel, sizes: Sizes):
        """Start awake where warm-up would soon wake the moves, since waking compiles anew."""
        super().__init__(LONGEST_PERIOD, kernel)
        stickiness, dimension = sizes.stickiness, len(sizes.periods)
        # A sphere's mean number of contacts, to first order in the density.
        contacts = dimension * ball_volume(dimension) * stickiness * sizes.density
        self.is_awake = is_traced(stickiness) or bool(stickiness * max(contacts, 1) > _STRONG)
        self.waking_share = _MOST_MISSING / (stickiness / _LAST_GAP + _MOST_MISSING)

    def advance(
        self, key: Array, state: State, count: StepCount | None, tally: tuple[Tally]
    ) -> tuple[State, tuple[Tally]]:
        if not self.is_awake:
            return state, tally
        # The moves run at the end of a period, or every short window of warm-up would pay for them.
        return super().advance(key, state, count and count._replace(shared=count.shared + 1), tally)

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        return super().move(key, state) if self.is_awake else (state, info_of_change(state, state))


@adapt.register
def _adapt(kernel: AsNeeded, window: Window) -> Kernel:
    xp, count = window.xp, window.states.position.shape[1]
    labels = window.states.labels[-max(_SPHERES_EXAMINED // count, 1) :]
    share = xp.asarray(_share_among(kernel.model, labels))
    period = xp.ceil(xp.minimum((_ALWAYS / (share + 1e-3)) ** 2, LONGEST_PERIOD))
    tuned = adapt.dispatch(Every)(kernel, window).replace(period=period)
    # A global term that favours bonds acts like a larger stickiness.
    share = share * xp.exp(xp.maximum(getattr(window.walk, "log_tilt", 0), 0))
    return with_all_moves(tuned) if xp is np and share > kernel.waking_share else tuned


@with_all_moves.register
def _wake(kernel: AsNeeded) -> AsNeeded:
    return kernel.replace(is_awake=True)


@jit_once
def _share_among(model: Model, labels: Array) -> Array:
    topology = built_topology(model)
    terms = topology.terms(model)

    def bonds_of(labels: Array) -> Array:
        functions = listed(model.strata, labels.astype(jnp.int32), topology.most_equalities)[0]
        pairs, is_pair = terms.bonded_pairs(functions)
        return jnp.where(is_pair[:, None], pairs, -1)

    return compact_share(jax.vmap(bonds_of)(labels), *topology.shape, BEYOND_SLIDES)


@jit_once
def compact_share(
    bonds: Int[Array, "states entries 2"], count: int, dimension: int, fewest: int
) -> Array:
    """The share of the bonds that lie in compact clusters of `fewest` spheres or more.

    A compact cluster lacks at most one of the bonds that a cage needs. Rows of -1 are no bonds,
    and the row (i, i) is a contact of sphere i with a wall, which holds it but is no bond.
    """

    def tally(where: Array, marks: Array) -> Array:
        return jnp.zeros(count, jnp.int32).at[where].add(marks.astype(jnp.int32))

    def in_one_state(pairs: Array) -> Array:
        is_end = jnp.ones(pairs.shape, bool).at[:, 1].set(pairs[:, 0] != pairs[:, 1])

        def peel(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            is_left = carry[0]
            degrees = tally(pairs, is_left[:, None] & is_end)
            remains = is_left & (degrees[pairs] >= dimension).all(axis=1)
            return remains, (remains != is_left).any()

        is_left = lax.while_loop(lambda c: c[1], peel, (pairs[:, 0] >= 0, jnp.asarray(True)))[0]
        clusters = find_clusters(pairs, is_left, count)
        sizes = tally(clusters, jnp.ones(count, bool))
        num_bonds = tally(clusters[pairs[:, 0]], is_left & is_end[:, 1])
        num_ends = tally(clusters[pairs], is_left[:, None] & is_end)
        is_compact = (sizes >= fewest) & (num_ends + 2 >= (dimension + 1) * sizes)
        return jnp.where(is_compact, num_bonds, 0).sum()

    total = jnp.maximum((bonds[..., 0] != bonds[..., 1]).sum(), 1)
    return lax.map(in_one_state, bonds).sum().astype(float) / total.astype(float)


def out_of_reach(run: "Draws", fewest: int, most: Scalar = _MOST_COMPACT) -> Iterator[str]:
    """The warning that chains hold clusters like those that the moves cannot make or break."""
    count, dimension = jax.tree.leaves(run.state.position)[0].shape[1:]
    if dimension == 1 or count < fewest:
        return
    names, rows = Names.of(run.names), run._flat_state.labels[: max(_SPHERES_EXAMINED // count, 1)]
    terms = run.kernel.model and terms_of(run.kernel.model)  # a loaded run has no model
    walls = np.asarray(terms.walls.functions) if terms else np.zeros(0, int)
    bonds = np.full((len(rows), dimension * count, 2), -1, np.int32)
    for found, labels in zip(bonds, np.asarray(rows), strict=True):
        numbers = equalities(run._metadata.kinds, labels)[: len(found)]
        found[: len(numbers)] = names.pairs("bond", numbers)
        _, on_walls, at = np.intersect1d(numbers, walls, return_indices=True)
        found[on_walls] = at[:, None] % count
    if (share := compact_share(bonds, count, dimension, fewest)) > most:
        yield (
            f"{share:.0%} of the bonds lie in compact clusters of {fewest} or more spheres. The "
            f"local moves cannot make or break every such cluster in which each sphere has over "
            f"{dimension} bonds, so some are missing. Give the bonds a width, as in "
            "StickyPairs(kappa, width=0.01). For a few dozen spheres without patches, "
            "LevelSetWalk(model) reaches them too."
            + " Or go on from run.state with the model, whose warm-up adds moves for the smallest."
            * (most is not _MOST_COMPACT)
        )
