"""Makes a user's functions periodic, so that a system in a periodic box lives on its torus.

Such a function sees each centre wrapped into the box. The exception is a tether: a function of
the plain difference between two centres, which wrapping would tear at the side of the box. Spheres
that are joined in this way are seen as they are, and are wrapped together as one molecule.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, PyTree

from stratjax.model.arguments import is_traced
from stratjax.model.closures import hoist
from stratjax.model.parameters import fingerprint, jit_once
from stratjax.particles.spheres import Scene
from stratjax.tracing.sparsity import dependencies

Tethers = Bool[Array, "spheres axes"]


def wrap(periods: Array, x: Array) -> Array:
    """The image of each point that lies in the box."""
    periods = jnp.expand_dims(periods, range(x.ndim - 1))
    return x - periods * jnp.floor(x / jnp.where(periods > 0, periods, 1))


def wrap_molecule(periods: Array, tethers: Tethers, x: Array) -> Array:
    """`wrap`, except that tethered spheres shift as the first of them does."""
    shifts = wrap(periods, x) - x
    first = jnp.take_along_axis(shifts, jnp.argmax(tethers, axis=0)[None], axis=0)
    return jnp.where(tethers, x + first, wrap(periods, x))


class OnTorus(eqx.Module):
    """A function of one point or of all centres, which sees them wrapped unless tethered."""

    function: Callable[[Array], PyTree]
    periods: Array
    tethers: Tethers | None = None

    def __call__(self, x: Array) -> PyTree:
        wrapped = wrap(self.periods.astype(x.dtype), x)
        seen = wrapped if self.tethers is None else jnp.where(self.tethers, x, wrapped)
        return self.function(seen)


def on_torus(
    scene: Scene, function: Callable[[Array], PyTree], shape: tuple[int, ...]
) -> Callable[[Array], PyTree]:
    """The periodic form of a function of positions with this shape. Most need no other."""
    if scene.periods is None:
        return function
    x = np.zeros(shape, scene.spheres.radii.dtype)
    read = dependencies(lambda flat: _entries(function, flat.reshape(shape)), x.ravel()).indices
    if not scene.is_periodic[read % shape[-1]].any():
        return function
    if len(shape) == 1:
        return OnTorus(function, scene.periods)
    fixed, periods = jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf,
        (hoist(function, x), scene.periods),
    )
    return OnTorus(function, scene.periods, _find_tethers(fingerprint(fixed, x), periods, shape))


def _entries(function: Callable[[Array], PyTree], x: Array) -> Array:
    return jnp.ravel(jnp.asarray(function(x), x.dtype))


@jit_once
def _find_tethers(
    function: Callable[[Array], PyTree], periods: Array, shape: tuple[int, int]
) -> Tethers:
    """Where shifting all spheres changes nothing, but shifting one by a period does."""
    count, dimension = shape
    # A tether may be slack in a tight cluster, and infinite in a scattered one, so both are tried.
    spreads = np.array([0.05, 1])[:, None, None] * np.random.default_rng(0).uniform(-1, 1, shape)
    points = periods.max() * ((1 + spreads) / 2).astype(periods.dtype)
    # Row i marks sphere i, and the last row marks all, which shift by no whole period.
    rows, axes = np.divmod(np.arange((count + 1) * dimension, dtype=np.int32), dimension)

    def at(shift: Array) -> Array:
        return lax.map(lambda x: _entries(function, x + shift), points)

    def changes(which: tuple[Array, Array]) -> Array:
        row, axis = which
        sizes = jnp.where(row == count, 1.37, jnp.arange(count, dtype=jnp.int32) == row)
        along = jnp.where(jnp.arange(dimension, dtype=jnp.int32) == axis, periods, 0)
        after = at(jnp.outer(sizes.astype(periods.dtype), along))
        return ~jnp.isclose(after, before, rtol=0.01, atol=0, equal_nan=True).all()

    before = at(jnp.zeros(shape, periods.dtype))
    found = lax.map(changes, (rows, axes)).reshape(count + 1, dimension)
    return found[:-1] & ~found[-1:]
