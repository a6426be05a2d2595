"""A start for patchy spheres that must be `Connected`: a tree of bonds whose patches face."""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.particles.held import Shape, turned_with_bodies
from stratjax.particles.patches.table import NO_PATCH, PatchTable
from stratjax.particles.patches.vectors import Rotation, Vector
from stratjax.particles.periodic import separation
from stratjax.particles.terms import Terms


class Tree(NamedTuple):
    """Some bonds, with the spheres and the patches at the two ends of each."""

    spheres: np.ndarray
    patches: np.ndarray


def grow_tree(terms: Terms, rng: np.random.Generator) -> Tree:
    """Bonds that join as many clusters as they can, with one bond at most on each patch."""
    from scipy.cluster.hierarchy import DisjointSet  # slow to import

    assert terms.patches is not None
    table, spheres = jax.device_get(terms.patches), np.arange(terms.num_spheres)
    is_sticky = np.asarray(terms.interaction.stickiness(spheres[:, None], spheres[None])) > 0
    kinds, is_free = table.kinds[table.types], table.cosines[table.types] < NO_PATCH
    clusters, found = DisjointSet(spheres.tolist()), []
    for pair in [*terms.ties.spheres.tolist(), *terms.bodies.links.tolist()]:
        clusters.merge(*pair)
    # Spheres with many patches go first, since each sphere with one patch ends a branch.
    order = np.lexsort((rng.random(len(spheres)), -is_free.sum(axis=1))).tolist()
    for distance in range(1, len(order)):
        for one, other in zip(order, order[distance:], strict=False):
            if clusters.connected(one, other) or not is_sticky[one, other]:
                continue
            free = (rng.permutation(np.flatnonzero(is_free[each])) for each in (one, other))
            for ours, theirs in itertools.product(*free):
                if table.kappa[kinds[one, ours], kinds[other, theirs]] > 0:
                    is_free[one, ours] = is_free[other, theirs] = False
                    clusters.merge(one, other)
                    found.append([[one, other], [ours, theirs]])
                    break
    return Tree(*np.array(found, np.int32).reshape(-1, 2, 2).swapaxes(0, 1))


@eqx.filter_jit
@eqx.filter_value_and_grad
def misalignment(
    point: Array,
    table: PatchTable,
    periods: Array | None,
    shapes: list[Shape],
    tree: Tree,
    size: Array,
) -> Array:
    """The sum of the squared differences between the tree's bonds and its patches' directions.

    The centres in `point` are in units of `size`.
    """
    x = size * point[:, :-4]
    towards = Vector.of(separation(periods, x, tree.spheres)).unit()
    orientations = turned_with_bodies(shapes, x, point[:, -4:])
    total = jnp.zeros((), point.dtype)
    for spheres, patches, sign in zip(tree.spheres.T, tree.patches.T, (1, -1), strict=True):
        turn = Rotation.of(orientations[spheres]).unit()
        miss = turn.apply(table.direction(spheres, patches)) - towards * sign
        total += miss.dot(miss).sum()
    return total
