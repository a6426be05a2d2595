"""The error of a kinetic gradient for each CPU second: sticky paths against narrow wells.

The quantity is the mean number of bonds that an open chain has gained at t = 0.5, and the
derivative is in log κ. The alternative differentiates through Euler-Maruyama steps in Morse wells
of the same κ, with a sigmoid for each bond. It is given forward mode, which for one parameter is
the same estimator as backpropagation and is cheaper, and the best of several time steps and
widths of the sigmoid. Rare paths carry most of that derivative, so its spread can understate its
error by far. A finite difference in the same wells, with shared noise, shows by how much.
Compilation is not timed. The whole takes about three minutes on one core.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import stratjax as sj
from stratjax.tracing.lanes import map_lanes

KAPPA, DURATION, BLOCK = 2.2885, 0.5, 64
STICKY_STEPS = 0.005, 0.00125
# In units of 1/ρ². Longer steps throw spheres out of their wells.
WELL_STEPS = 0.02, 0.005
# The sigmoid's, in units of 1/ρ. A wider one would count a bond as well under 1.
WIDTHS = np.array([0.25, 0.5, 1.0], np.float32)

# From a key, a duration and a time step, to each path's value and derivative.
Paths = Callable[[jax.Array, float, float], tuple[jax.Array, jax.Array]]


def sticky(n: int) -> Paths:
    start = sj.systems.polymer(n).position

    def bonds(log_kappa: jax.Array, key: jax.Array, duration: float, step: float) -> jax.Array:
        system = sj.systems.polymer(n, jnp.exp(log_kappa))
        return sj.dynamics.expectation(
            key,
            sj.StickyBrownian(system.model, time_step=step),
            lambda x, labels, t: (system.count(labels) - (n - 1))[None],
            start,
            duration=duration,
            num_chains=4 * BLOCK,
            per_chain=True,
            callbacks=False,
        )

    return jax.jit(lambda *args: jax.jvp(lambda k: bonds(k, *args), (np.log(KAPPA),), (1.0,)))


def wells(n: int, rho: float) -> tuple[Paths, Paths]:
    """By differentiating the steps, and by a central difference over 1 in log κ."""
    start, (first, second) = sj.systems.polymer(n).position, np.triu_indices(n, 2)
    cutoff = 1 + 2.5 / rho

    def log_kappa(depth: float) -> jax.Array:
        return jnp.log(sj.dynamics.stickiness(lambda r: sj.dynamics.morse(r, depth, rho), cutoff))

    depth = brentq(lambda depth: log_kappa(depth) - np.log(KAPPA), 1, 10, xtol=1e-4)
    rate = float(1 / jax.grad(log_kappa)(depth))

    def bonds(depth: jax.Array, key: jax.Array, duration: float, step: float) -> jax.Array:
        force = jax.grad(sj.dynamics.chain_energy(depth, rho))

        def advance(index: jax.Array, x: jax.Array) -> jax.Array:
            noise = jax.random.normal(jax.random.fold_in(key, index), x.shape)
            return x - step * force(x) + jnp.sqrt(2 * step) * noise

        x = jax.lax.fori_loop(0, jnp.round(duration / step).astype(int), advance, start)
        gaps = cutoff - jnp.linalg.norm(x[first] - x[second], axis=1)
        return jax.nn.sigmoid(rho * gaps / WIDTHS[:, None]).sum(axis=1)

    def through_steps(*args: Any) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda depth: bonds(depth, *args), (depth,), (rate,))

    def by_difference(*args: Any) -> tuple[jax.Array, jax.Array]:
        high, low = bonds(depth + rate / 2, *args), bonds(depth - rate / 2, *args)
        return (high + low) / 2, high - low

    def in_a_block(one: Paths) -> Paths:
        # The batching of `dynamics.simulate`, which is faster on a CPU than `vmap`.
        return jax.jit(
            lambda key, *args: map_lanes(lambda own: one(own, *args))(jax.random.split(key, BLOCK))
        )

    return in_a_block(through_steps), in_a_block(by_difference)


def measure(name: str, paths: Paths, step: float, seconds: float) -> None:
    """Print the estimate, and its standard error after one CPU second, at the best width."""
    jax.block_until_ready(paths(jax.random.key(0), step, step))
    found, begun = [], time.process_time()
    while (spent := time.process_time() - begun) < seconds:
        found.append(np.array(paths(jax.random.key(len(found)), DURATION, step), float))
    values, slopes = np.concatenate(found, axis=1)
    # Paths whose derivative overflowed are left out, which flatters the wells.
    is_finite = np.isfinite(slopes).all(axis=1)
    if is_finite.sum() < 2:
        print(f"{name}, step {step:.2g}: all {len(slopes)} derivatives overflowed", flush=True)
        return
    values, slopes = values[is_finite], slopes[is_finite]
    errors = slopes.std(axis=0, ddof=1) / np.sqrt(len(slopes))
    best = errors.argmin()
    print(
        f"{name}, step {step:.2g}: {len(is_finite)} paths in {spent:.1f} s, "
        f"{np.sum(~is_finite)} overflowed; bonds {values[:, best].mean():.2f}, derivative "
        f"{slopes[:, best].mean():.3g} ± {errors[best]:.2g}; "
        f"error after 1 s: {errors[best] * np.sqrt(spent):.2g}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spheres", type=int, nargs="+", default=[3, 6])
    parser.add_argument("--rho", type=float, nargs="+", default=[20.0, 60.0])
    parser.add_argument("--seconds", type=float, default=4.0, help="at least, for each setting")
    args = parser.parse_args()
    for n in args.spheres:
        paths = sticky(n)
        for step in STICKY_STEPS:
            measure(f"{n} spheres, sticky", paths, step, args.seconds)
        for rho in args.rho:
            name, (paths, differences) = f"{n} spheres, ρ = {rho:g}", wells(n, rho)
            for step in WELL_STEPS:
                measure(name, paths, step / rho**2, args.seconds)
            measure(f"{name}, by difference", differences, WELL_STEPS[0] / rho**2, args.seconds)


if __name__ == "__main__":
    main()
