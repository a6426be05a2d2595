"""Lists of neighbours that serve many sweeps, and the batches of spheres that move at once.

A step first draws an *anchor* for each sphere, uniformly in a ball about it. Given the anchors,
each sphere stays within that ball, so one list of neighbours serves all the sweeps of the step.
Whether a list is full, and which spheres may move together, depend on the anchors alone. The
anchors are a Gibbs variable, so neither biases the draws.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from stratjax.geometry.projection import tolerance
from stratjax.geometry.traits import Backend
from stratjax.particles.interaction import Coupling
from stratjax.particles.moves.local_kernel import mirrored
from stratjax.particles.moves.slide import dot
from stratjax.particles.neighbours import neighbour_list
from stratjax.particles.terms import Terms

# On a CPU, a larger batch of spheres leaves the cache.
_MOST_IN_A_BATCH = 128
# A GPU's time grows with the number of batches and hardly with their size, so it gets wider ones.
_WIDER_ON_A_GPU = 5
# Moving sphere i bends three joints, which involve the spheres i − 2 to i + 2.
CHAIN = np.arange(-2, 3, dtype=np.int32)[None]


class Site(NamedTuple):
    """What is fixed about one sphere during a step.

    Its *slots* are its neighbours, then its ties, and then the walls.
    """

    sphere: Int[Array, ""]
    anchor: Float[Array, " axes"]
    margin: Float[Array, ""]  # the least gap of a loose pair, which rounding cannot close
    tolerance: Float[Array, ""]  # the usual error of a bond
    others: Int[Array, " neighbours+ties"]  # -1 for none
    contact: Float[Array, " neighbours+ties"]
    standoffs: Float[Array, " walls"]
    kappa: Float[Array, " slots"]
    stiffness: Float[Array, " 3"] | None  # of the joints that it bends
    is_live: Bool[Array, ""]

    def neighbours(self, capacity: int) -> Coupling:
        """The pairs in the first `capacity` slots."""
        slots = (each[..., :capacity] for each in (self.others, self.contact, self.kappa))
        return Coupling(self.sphere[..., None], *slots)


def draw_sites(
    key: Array, terms: Terms, x: Array, radius: Array, capacity: int, length: Array
) -> Site:
    """Draw each sphere's anchor and list its neighbours. `is_live` marks the complete lists."""
    (count, dimension), spheres = x.shape, jnp.arange(len(x), dtype=jnp.int32)
    # Dropping two coordinates of a uniform point on a sphere leaves a uniform point in a ball.
    normals = jax.random.normal(key, (dimension + 2, count), x.dtype)
    anchors = x + radius * (normals[:dimension] * lax.rsqrt(dot(normals, normals))[None]).T
    ties, partners = terms.tie_table
    others, lengths = jnp.asarray(partners), terms.ties.lengths[ties]
    kappa, is_listed = jnp.zeros(ties.shape), jnp.ones(count, bool)
    if terms.pairs is not None:
        reach = (1.001 * (terms.pair_reach + 2 * radius)).astype(x.dtype)
        near, is_listed = neighbour_list(
            terms.periods, anchors, reach, capacity, terms.is_present, at_once=terms.has_fixed_loops
        )
        for partner in partners.T:
            near = jnp.where(near == partner[:, None], -1, near)
        if terms.bodies:
            near = jnp.where(terms.bodies.are_inside(spheres[:, None], near), -1, near)
        pair = terms.pairs.couple(spheres[:, None], near)
        others, lengths = jnp.hstack([near, others]), jnp.hstack([pair.contact, lengths])
        kappa = jnp.hstack([pair.kappa, kappa])
    kappa = jnp.hstack([kappa, terms.walls.kappa.T]).astype(x.dtype)
    stiffness = terms.stiffness
    if stiffness is not None:  # joint j lies at sphere j + 1
        stiffness = jnp.pad(stiffness.astype(x.dtype), 2)[spheres[:, None] + CHAIN[:, 2:]]
    # The margin acts like a larger hard core, so it covers only the rounding of one periodic wrap.
    margin, error = (jnp.full(count, tolerance(each, length)) for each in (anchors / 8, anchors))
    standoffs = terms.walls.standoffs.T.astype(x.dtype)
    lengths = lengths.astype(x.dtype)
    return Site(
        spheres, anchors, margin, error, others, lengths, standoffs, kappa, stiffness, is_listed
    )


def in_batches(
    key: Array, terms: Terms, sites: PyTree, backend: Backend, is_due: Array | None, crowd: int = 0
) -> PyTree:
    """The spheres in random batches. One that has a neighbour earlier in its batch sits out.

    `sites` needs only the fields `sphere`, `others` and `is_live`. `crowd` is the most different
    neighbours that one has, if that is fewer than its slots.
    """
    count, others = len(sites.sphere), sites.others
    size = max(count // max(crowd or others.shape[1], 1), 1)
    size = min(size, _MOST_IN_A_BATCH) if backend.is_cpu else min(_WIDER_ON_A_GPU * size, count)
    order = jnp.argsort(jax.random.bits(key, (count,), jnp.uint32)).astype(jnp.int32)
    places = jnp.zeros(count, jnp.int32).at[order].set(sites.sphere)
    if terms.stiffness is not None:  # a joint ties spheres that are two links apart
        second = sites.sphere[:, None] + np.array([[-2, 2]], np.int32)
        others = jnp.hstack([others, jnp.where(second < count, second, -1)])
    ahead = places[:, None] - places[others]
    clashes = (others >= 0) & (ahead > 0) & (ahead <= places[:, None] % size)
    sites = sites._replace(is_live=sites.is_live & ~clashes.any(axis=1))
    members = jnp.pad(order, (0, -count % size)).reshape(-1, size)
    batches = jax.tree.map(lambda leaf: leaf[members], sites)
    is_live = batches.is_live & (np.arange(members.size) < count).reshape(-1, size)
    return mirrored(jax.random.fold_in(key, 1), batches._replace(is_live=is_live), is_due)


def coordinates_of(x: Array, others: Array) -> tuple[Array, ...]:
    """The coordinates of these spheres, along each axis."""
    return tuple(
        x[:, axis].at[others].get(mode="clip", wrap_negative_indices=False)
        for axis in range(x.shape[1])
    )
