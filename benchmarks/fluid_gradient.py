"""The cost of a fluid's derivative in κ beside that of its value, and of reweighting its draws.

taskset -c 0 python benchmarks/fluid_gradient.py [spheres]

The runs are too short for an estimate. Each time is that of a second call, which compiles nothing.
"""

import resource
import sys
import time
import warnings

import jax
import numpy as np

import stratjax as sj
from stratjax.particles import Box, Spheres, StickyPairs, build

KEY, KAPPA = jax.random.key(0), 1 / 6


def second_call(function) -> float:
    for _ in range(2):
        began = time.process_time()
        jax.block_until_ready(function(KAPPA))
    return time.process_time() - began


def measure(count: int) -> None:
    box = Box((count * np.pi / 6 / 0.1) ** (1 / 3), periodic=True)
    system = build(Spheres(count), StickyPairs(KAPPA), box)
    run = sj.sample(KEY, system.model, system.position, num_chains=2, num_warmup=30, num_draws=30)

    def model(kappa):
        return build(Spheres(count), StickyPairs(kappa), box, position=system.position).model

    def bonds(x, labels):
        return system.count(labels)

    def mean(kappa):
        kernel = run.kernel.replace(model=model(kappa))
        return sj.expectation(KEY, kernel, bonds, run.state, num_warmup=0, num_draws=64)

    value, slope = second_call(jax.jit(mean)), second_call(jax.jit(jax.grad(mean)))
    print(f"value {value:.2f} s, derivative {slope:.2f} s: {slope / value:.2f} times", flush=True)
    reweighter = sj.Reweighter(run)
    seconds = second_call(jax.jit(jax.grad(lambda kappa: reweighter.mean(model(kappa), bonds))))
    print(f"a reweighted derivative: {1e9 * seconds / (60 * count):.1f} ns a sphere and draw")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{time.process_time():.0f} CPU s in all, and {peak:.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    measure(int(sys.argv[1]) if sys.argv[1:] else 4000)
