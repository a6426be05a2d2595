"""Brownian dynamics with real potentials, to compare with the sticky limit.

Energies are in units of kT.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stratjax.analysis.convergence import Background, announce, checked_mean
from stratjax.analysis.estimate import Estimate
from stratjax.model.arguments import as_key, as_position, check_count, check_positive
from stratjax.model.parameters import fingerprint
from stratjax.tracing.lanes import map_lanes


def morse(
    distance: ArrayLike, depth: ArrayLike, rho: ArrayLike = 60.0, contact: ArrayLike = 1.0
) -> Array:
    """The Morse potential at `distance`: a well of `depth` at `contact`, about 1/`rho` wide.

    Example:
        `sj.dynamics.morse(1.0, depth=5.0)` is −5.
    """
    return ((1 - jnp.exp(rho * (contact - jnp.asarray(distance)))) ** 2 - 1) * depth


def spring(distance: ArrayLike, stiffness: ArrayLike, contact: ArrayLike = 1.0) -> Array:
    """The harmonic potential `stiffness` × (`distance` − `contact`)² / 2.

    Example:
        `sj.dynamics.spring(1.5, stiffness=8.0)` is 1.
    """
    return (jnp.asarray(distance) - contact) ** 2 * stiffness / 2


def stickiness(potential: Callable[[Array], Array], cutoff: ArrayLike) -> Array:
    """The stickiness of a pair potential: κ = ∫ exp(−potential(r)) dr, from 0 to `cutoff`.

    Args:
        potential: `distance -> energy`, in JAX.
        cutoff: The distance at which a bond counts as broken.

    Example:
        The paper's κ(E) is `stickiness(lambda r: morse(r, E), 1 + 2.5 / 60)`.
    """
    check_positive(cutoff=cutoff)
    # The well lies just below the cutoff, so the nodes crowd there.
    nodes = (np.arange(20_000) + 0.5) / 20_000
    distances = jnp.asarray(1 - nodes**2, float) * cutoff
    with jax.default_matmul_precision("highest"):
        # At short distances the potential may overflow, which would make a derivative NaN.
        has_weight = jnp.exp(-jax.vmap(potential)(distances)) != 0
        weights = jnp.exp(-jax.vmap(potential)(jnp.where(has_weight, distances, cutoff)))
        return jnp.mean(2 * nodes * jnp.where(has_weight, weights, 0)) * cutoff


def _chain_energy(depth: Array, rho: Array, x: Array) -> Array:
    energy = jnp.zeros((), x.dtype)
    for offset in range(1, len(x)):
        distances = jnp.sqrt(jnp.sum((x[offset:] - x[:-offset]) ** 2, axis=1))
        pairs = spring(distances, 6 * rho**2) if offset == 1 else morse(distances, depth, rho)
        energy += pairs.sum()
    return energy


def chain_energy(depth: ArrayLike, rho: ArrayLike = 60.0) -> Callable[[Array], Array]:
    """The energy function `x -> U` of the paper's polymer, where x has a row for each sphere.

    Springs of stiffness 6 `rho`² join neighbours, and all other pairs have a `morse` well of this
    `depth` and `rho`.

    Example:
        `sj.dynamics.chain_energy(5.0)(system.position)`
    """
    return Partial(_chain_energy, jnp.asarray(depth, float), jnp.asarray(rho, float))


def simulate(
    key: Array,
    energy: Callable[[Array], Array],
    positions: ArrayLike,
    *,
    time_step: float,
    num_draws: int,
    thin: int,
) -> np.ndarray:
    """Take Euler-Maruyama steps of dx = −∇U dt + √2 dW, for many chains side by side.

    Args:
        key: A JAX random key.
        energy: `x -> U`, for one chain.
        time_step: The length dt of a step.
        num_draws: The positions kept from each chain.
        thin: The steps from one draw to the next.
        positions: A start for each chain, along the first axis.

    Returns:
        Positions `thin` steps apart, with leading axes (chain, draw).

    Example:
        `simulate(key, lambda x: x @ x, jnp.zeros((8, 2)), time_step=0.01, num_draws=50, thin=5)`
    """
    check_positive(time_step=time_step)
    key, positions = as_key(key), as_position(positions)
    step, count = jnp.asarray(time_step, positions.dtype), jnp.asarray(check_count("thin", thin))
    energy, draws = fingerprint(energy, positions[0]), []
    for draw in range(check_count("num_draws", num_draws)):
        keys = jax.random.split(jax.random.fold_in(key, draw), len(positions))
        positions = _advance(energy, step, count, keys, positions)
        if not jnp.isfinite(positions).all():
            raise ValueError(
                f"The dynamics diverged with time_step={time_step}. Use a smaller one."
            )
        draws.append(np.asarray(positions))
    return np.stack(draws, axis=1)


@eqx.filter_jit
def _advance(
    energy: Callable[[Array], Array], time_step: Array, count: Array, keys: Array, positions: Array
) -> Array:
    def advance(key: Array, start: Array) -> Array:
        def step(index: Array, x: Array) -> Array:
            noise = jax.random.normal(jax.random.fold_in(key, index), x.shape, x.dtype)
            with jax.default_matmul_precision("highest"):
                slope = jax.grad(energy)(x)
            return x - time_step * slope + jnp.sqrt(2 * time_step) * noise

        return lax.fori_loop(0, count, step, start)

    return (map_lanes if jax.default_backend() == "cpu" else jax.vmap)(advance)(keys, positions)


def estimate_mean(draws: PyTree) -> Estimate:
    """The `Estimate` of the mean of `draws`, an array or a pytree with leading axes (chain, draw).

    Example:
        `sj.dynamics.estimate_mean(positions[..., 0] ** 2)`, for the result of `simulate`
    """
    return announce(checked_mean(jax.tree.map(np.asarray, draws), Background()))
