"""Makes a user's functions periodic, so that a system in a periodic box lives on its torus.

Such a function sees each centre wrapped into the box. The exception is a tether: a function of
the plain difference between two centres, which wrapping would tear at the side of the box. Spheres
that are joined in this way are seen as they are, and are wrapped together as one molecule.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, PyTree

from stratjax.model.arguments import EitherArray
from stratjax.model.closures import hoist
from stratjax.model.parameters import fingerprint, jit_once
from stratjax.particles.periodic import wrap
from stratjax.particles.poses import centres_of, with_centres
from stratjax.particles.spheres import Scene, held_fixed
from stratjax.tracing.sparsity import dependencies

Tethers = Bool[Array, "spheres axes"]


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

    def __call__(self, position: PyTree) -> PyTree:
        x = centres_of(position)
        wrapped = wrap(self.periods, x)
        seen = wrapped if self.tethers is None else jnp.where(self.tethers, x, wrapped)
        return self.function(with_centres(position, seen))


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
    return OnTorus(function, scene.periods, _find_tethers(fingerprint(fixed, x), periods, x.shape))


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
    count, dimension = shape
    # A tether may be slack in a tight cluster, and infinite in a scattered one, so both are tried.
    spreads = np.array([0.05, 1])[:, None, None] * np.random.default_rng(0).uniform(
        -1, 1, (1, *shape)
    )
    points = periods.max() * ((1 + spreads) / 2).astype(periods.dtype)
    # Row i shifts sphere i by a period. The last row shifts all spheres by 1.37 periods.
    rows, axes = np.divmod(np.arange((count + 1) * dimension, dtype=np.int32), dimension)

    def at(shift: Array) -> Array:
        return lax.map(lambda x: _entries(function, x + shift), points)

    def changes(which: tuple[Array, Array]) -> Array:
        row, axis = which
        is_own = jnp.arange(count, dtype=jnp.int32) == row
        sizes = jnp.where(row == count, 1.37, is_own.astype(periods.dtype))
        along = jnp.where(jnp.arange(dimension, dtype=jnp.int32) == axis, periods, 0)
        after = at(jnp.outer(sizes, along))
        return ~jnp.isclose(after, before, rtol=0.01, atol=0, equal_nan=True).all()

    before = at(jnp.zeros(shape, periods.dtype))
    found = lax.map(changes, (rows, axes)).reshape(count + 1, dimension)
    return found[:-1] & ~found[-1:]
