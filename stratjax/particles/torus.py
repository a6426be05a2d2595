"""Makes a user's functions periodic, so that a system in a periodic box lives on its torus.

Such a function sees each centre wrapped into the box. The exception is a tether: a function of
the plain difference between two centres, which wrapping would tear at the side of the box. Spheres
that are joined in this way are seen as they are, and are wrapped together as one molecule. If they
belong to bodies or have permanent bonds, the function sees each of those whole, whichever images
of their spheres the position holds.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, PyTree
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, dijkstra

from stratjax.model.arguments import EitherArray, is_traced
from stratjax.model.closures import hoist
from stratjax.model.parameters import fingerprint, jit_once
from stratjax.particles.periodic import nearest_image, wrap
from stratjax.particles.poses import centres_of, with_centres
from stratjax.particles.spheres import Scene, held_fixed
from stratjax.tracing.sparsity import dependencies

Tethers = Bool[Array, "spheres axes"]

_ULPS = 16  # the rounding that a shift by a period may cause, in a coordinate and in a value


def wrap_molecule(periods: Array, tethers: Tethers, x: Array) -> Array:
    """The centres wrapped into the box, with all tethered spheres shifted as the first one is."""
    shifts = wrap(periods, x) - x
    first = jnp.take_along_axis(shifts, jnp.argmax(tethers, axis=0)[None], axis=0)
    return jnp.where(tethers, x + first, wrap(periods, x))


class OnTorus(eqx.Module):
    """A function of one point or of all centres, which sees them wrapped unless tethered."""

    function: Callable[[Array], PyTree]
    periods: Array
    tethers: Tethers | None = None
    parents: tuple[int, ...] = eqx.field(static=True, default=())  # see `_spanning_forest`

    def __call__(self, position: PyTree) -> PyTree:
        x = centres_of(position)
        seen = wrap(self.periods, x)
        if self.tethers is not None:
            seen = jnp.where(self.tethers, self._whole(x), seen)
        return self.function(with_centres(position, seen))

    def _whole(self, x: Array) -> Array:
        """The centres, with each sphere of a molecule at the image that is nearest its parent."""
        if not self.parents:
            return x
        parents = np.array(self.parents, np.int32)
        shifts = nearest_image(self.periods, x - x[parents]) - (x - x[parents])
        while (parents != parents[parents]).any():  # sums the shifts up to the root, by doubling
            shifts, parents = shifts + shifts[parents], parents[parents]
        return x + shifts


def on_torus(
    scene: Scene, function: Callable[[PyTree], PyTree], example: PyTree
) -> Callable[[PyTree], PyTree]:
    """The periodic form of a function of positions like `example`, or itself if it needs none."""
    x = centres_of(example)
    of_centres = function if x is example else eqx.Partial(_of_centres, function, example)
    if scene.periods is None or not scene.is_periodic[axes_read(of_centres, x)].any():
        return function
    if x.ndim == 1:
        return OnTorus(function, scene.periods)
    fixed, periods = held_fixed((hoist(of_centres, x), scene.periods))
    tethers = _find_tethers(fingerprint(fixed, x), periods, x.shape)
    links = np.concatenate([np.array(scene.bonded, np.int32).reshape(-1, 2), scene.bodies.links])
    if not len(links) or not (is_traced(tethers) or tethers.any()):
        return OnTorus(function, scene.periods, tethers)
    # A sum over many molecules may hide the change of a few, so all are treated alike.
    is_linked = np.isin(np.arange(len(x)), links)[:, None]
    tethers |= is_linked & (tethers & is_linked).any(axis=0, keepdims=True)
    return OnTorus(function, scene.periods, tethers, _spanning_forest(len(x), links))


def _spanning_forest(count: int, links: np.ndarray) -> tuple[int, ...]:
    """Each sphere's neighbour on the way to the first of its molecule, which is its own parent."""
    graph = coo_array((np.ones(len(links)), tuple(links.T)), (count, count)).tocsr()
    roots = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
    parents = dijkstra(graph, False, roots, return_predecessors=True, min_only=True)[1]
    return tuple(np.where(parents < 0, np.arange(count), parents).tolist())


def axes_read(function: Callable[[Array], PyTree], x: EitherArray) -> np.ndarray:
    """The axes of space on which a function of one point or of all centres may depend."""
    read = dependencies(lambda flat: _entries(function, flat.reshape(x.shape)), x.ravel()).indices
    return np.unique(read % x.shape[-1])


def _of_centres(function: Callable[[PyTree], PyTree], position: PyTree, x: Array) -> PyTree:
    return function(with_centres(position, x))


def _entries(function: Callable[[Array], PyTree], x: Array) -> Array:
    return jnp.ravel(jnp.asarray(function(x), x.dtype))


@jit_once
def _find_tethers(
    function: Callable[[Array], PyTree], periods: Array, shape: tuple[int, int]
) -> Tethers:
    """Marks the coordinates that cannot shift by a period alone, though all can shift together."""
    (count, dimension), rng = shape, np.random.default_rng(0)
    # A tether may be slack in a tight cluster, and infinite in a scattered one, so both are tried.
    spreads = np.array([0.05, 1])[:, None, None] * rng.uniform(-1, 1, (1, *shape))
    points = periods.max() * ((1 + spreads) / 2).astype(periods.dtype)
    # Row i marks sphere i, and the last row marks all.
    rows, axes = np.divmod(np.arange((count + 1) * dimension, dtype=np.int32), dimension)

    def at(shift: Array) -> Array:
        return lax.map(lambda x: _entries(function, x + shift), points)

    before, slack = at(jnp.zeros(shape, periods.dtype)), _ULPS * float(jnp.finfo(periods.dtype).eps)
    jitter = slack * periods.max() * rng.choice([-1, 1], shape).astype(periods.dtype)
    rounding = 4 * abs(at(jitter) - before) + slack * abs(before)

    def changes(which: tuple[Array, Array]) -> Array:
        row, axis = which
        is_own = (jnp.arange(count, dtype=jnp.int32) == row) | (row == count)
        along = jnp.where(jnp.arange(dimension, dtype=jnp.int32) == axis, periods, 0)
        after = at(jnp.where(is_own[:, None], along[None], 0))
        is_large = ~jnp.isclose(after, before, rtol=0.01, atol=0, equal_nan=True)
        # Rounding can take a pair across a step, so a small change must show at both points.
        return is_large.any() | (abs(after - before) > rounding).all(axis=0).any()

    found = lax.map(changes, (rows, axes)).reshape(count + 1, dimension)
    return found[:-1] & ~found[-1:]
