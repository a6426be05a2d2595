"""The CPU seconds, with compilation, in which `isotherm` reaches an error of 0.2 in ln Z.

taskset -c 0 python benchmarks/isotherms.py lennard_jones
taskset -c 0 python benchmarks/isotherms.py baxter

The first table is from NIST's Standard Reference Simulation Website (public domain), less its tail
correction. The second is from a program that forms no cluster in which every sphere has four bonds.
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np

from stratjax.particles import Box, PairPotential, Reservoir, Spheres, StickyPairs, build, isotherm

CASES = {
    "lennard_jones": (300, 8.0, lambda: PairPotential(lambda r: 4 / 1.5 * (r**-12 - r**-6), 3.0)),
    "baxter": (80, 5.0, lambda: StickyPairs(1 / (12 * 0.1133))),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    count, length, pairs = CASES[sys.argv[1]]
    system = build(Spheres(count), pairs(), Box(length, periodic=True), Reservoir(1.0))
    found = isotherm(jax.random.key(0), system, target_error=0.2)
    print(f"{found} in {found.num_steps:,} steps and {time.process_time():.0f} CPU s")
    path = Path(__file__).parent.parent / f"tests/data/{sys.argv[1]}.csv"
    table, log_z = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1], found.log_z
    for n in range(count // 4, count + 1, count // 4):
        print(f"ln Z({n}) = {log_z.value[n]:.2f} ± {log_z.stderr[n]:.2f}; the table has {table[n]}")
