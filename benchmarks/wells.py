"""Bonds of finite range: the Morse chain beside its Brownian dynamics, and narrow wells.

python benchmarks/wells.py
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import stratjax as sj
from stratjax.particles import Bonds, PairPotential, Spheres, build

KEY, CHAINS = jax.random.key(0), 64
DEPTH, RHO = 5.02205, 60.0
TIME_STEP = 2e-6  # twice the paper's, which favours the dynamics


def morse(depth, rho, distance):
    return sj.dynamics.morse(distance, depth, rho)


def report(name: str, positions: np.ndarray, rho: float, seconds: float) -> float:
    first, second = np.triu_indices(6, 2)
    distances = np.linalg.norm(positions[:, :, first] - positions[:, :, second], axis=-1)
    bonds = 5 + (distances < 1 + 2.5 / rho).sum(axis=-1)
    error = bonds.mean(axis=1).std(ddof=1) / np.sqrt(len(bonds))
    # No chain counts for less than one sample, which favours the slow dynamics.
    rate = bonds.var() / error**2 / seconds
    print(f"{name}: {bonds.mean():.3f} ± {error:.3f} bonds, {rate:.3g} effective samples a second")
    return rate


def sample_chain(rho: float) -> tuple[sj.Run, float]:
    """The well deepens as it narrows, so that the chain stays about as sticky."""
    potential = Partial(morse, jnp.asarray(DEPTH + 1.1 * np.log(rho / RHO)), jnp.asarray(rho))
    system = build(Spheres(6), Bonds(), PairPotential(potential, 1 + 18 / rho))
    run = sj.sample(KEY, system.model, system.position, num_chains=CHAINS, num_draws=1)
    sj.sample(KEY, run.kernel, run.state, num_warmup=0, num_draws=1)
    began = time.process_time()
    run = sj.sample(KEY, run.kernel, run.state, num_warmup=0, thin=5)
    return run, report(f"sampler, ρ = {rho:g}", run.positions, rho, time.process_time() - began)


def main() -> None:
    run, ours = sample_chain(RHO)
    energy, starts = sj.dynamics.chain_energy(DEPTH, RHO), run.state.position
    sj.dynamics.simulate(KEY, energy, starts, time_step=TIME_STEP, num_draws=1, thin=1)
    began = time.process_time()
    paths = sj.dynamics.simulate(
        KEY, energy, starts, time_step=TIME_STEP, num_draws=200, thin=10_000
    )
    print(f"ratio: {ours / report('dynamics', paths, RHO, time.process_time() - began):.0f}")
    for rho in (600.0, 6000.0):
        sample_chain(rho)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
