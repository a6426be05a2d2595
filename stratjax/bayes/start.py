"""A start for a NumPyro model, and the side of 0 on which each slab lies."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.bayes.density import Density, constrain, parts_of, position_of
from stratjax.bayes.lifted import Lifted
from stratjax.bayes.sites import Latent, Site, is_sample, spike_slab_of
from stratjax.distributions import ends_of, inside, promoting
from stratjax.model.arguments import as_array, is_traced
from stratjax.model.parameters import fingerprint, jit_once

# The half-widths of the boxes in which unconstrained starts are drawn. Stan and NumPyro use 2.
_RADII = np.repeat([0.1, 0.5, 2.0, 4.0, 8.0], [4, 8, 16, 32, 68])


class _Trial(NamedTuple):
    position: dict[str, Array]
    terms: dict[str, Array]  # the log density of each site
    bounds: dict[str, Array]  # the lower and upper ends of each slab's support


def find_start(density: Density) -> tuple[dict[str, Array], np.ndarray]:
    """The best of some random positions, and each slab's sign: 1, -1, or 0 if it has both.

    Every `SpikeSlab` starts at 0, unless the model rules that out.
    """
    size = sum(int(np.prod(latent.unconstrained_shape)) for latent in density.latents)
    noise = np.random.default_rng(0).uniform(-1, 1, (2, len(_RADII), size)) * _RADII[:, None]
    are_zero = np.repeat([True, False], len(_RADII))
    points = as_array(noise.reshape(-1, size))
    one = jax.ShapeDtypeStruct((size,), points.dtype), jax.ShapeDtypeStruct((), bool)
    attempt = fingerprint(Lifted(functools.partial(_try, density), *one), *one)
    # The arguments may be differentiated, but no derivative reaches the start.
    attempt = jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, attempt)
    if is_traced(trials := _try_each(attempt, points, are_zero)):
        raise ValueError(
            "from_numpyro needs the values of its arguments to find a start, so it cannot run "
            "under jit or vmap. Call it outside them; jax.grad alone is fine."
        )
    trials = jax.device_get(trials)
    sides = [_sides(latent.name, trials.bounds[latent.name]) for latent in density.spikes]

    with np.errstate(invalid="ignore"):
        totals = sum(trials.terms.values())
    is_valid = np.isfinite(totals)
    if not is_valid.any():
        name = min(trials.terms, key=lambda name: np.isfinite(trials.terms[name]).sum())
        raise ValueError(
            f"No start was found: the site {name!r} has a log density of {trials.terms[name][0]}. "
            "Check its parameters, and that its data are finite and lie in its support."
        )
    is_valid &= are_zero | ~(is_valid & are_zero).any()
    best = np.argmax(np.where(is_valid, totals, -np.inf))
    position = jax.tree.map(lambda leaf: jax.device_put(leaf[best]), trials.position)
    return position, np.concatenate([np.zeros(0, int), *sides])


@jit_once
def _try_each(attempt: Callable[..., _Trial], points: Array, are_zero: Array) -> _Trial:
    return jax.lax.map(lambda one: attempt(*one), (points, are_zero))


def _try(density: Density, point: Array, is_zero: Array) -> _Trial:
    bounds = {}

    def value_of(site: Site, latent: Latent, part: Array) -> Array:
        if (spike_slab := spike_slab_of(site)) is None:
            return constrain(site, latent, part)
        slab, inclusion = spike_slab.slab, spike_slab.inclusion
        bounds[latent.name] = jnp.stack([end + 0 * part for end in ends_of(slab)])
        is_held = (is_zero & (inclusion < 1)) | (inclusion <= 0)
        return jnp.where(is_held, 0, inside(slab, part))

    with promoting():
        position = position_of(density.trace(parts_of(density.latents, point), value_of))
        terms = density.terms(is_sample, position, density.entries(position) == 0)
    return _Trial(position, jax.tree.map(jnp.sum, terms), bounds)


def _sides(name: str, bounds: np.ndarray) -> np.ndarray:
    lower, upper = bounds.swapaxes(0, 1).reshape(2, len(bounds), -1)
    if np.any((lower > 0) | (upper < 0)):
        raise ValueError(
            f"The site {name!r} has a slab whose support does not reach 0, so a value could not "
            "move between the spike and the slab. Use a slab such as Normal, HalfNormal or Gamma."
        )
    return (lower == 0).all(axis=0).astype(int) - (upper == 0).all(axis=0)
