"""Effective samples a second of a fluid's bonds or energy, beside HOOMD-blue's Monte Carlo.

micromamba create -p ./hoomd -c conda-forge "hoomd=*=cpu*"
taskset -c 0 python benchmarks/against_hoomd.py ./hoomd/bin/python [dilute | dense | well | liquid]

HOOMD has no sticky limit, so it gets a well of 1% with the same second virial coefficient.
Neither side's warm-up or compilation is counted. HOOMD's figure is that of its best step size.
"""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from timing import autocorrelation_time

import stratjax as sj
from stratjax.particles import Box, PairPotential, Spheres, build

COUNT, SECONDS = 216, 25


class Case(NamedTuple):
    system: sj.particles.System
    length: float
    energy: object  # of one distance, or None to count bonds
    job: dict


def well_depth(tau: float, well: float) -> float:
    return float(np.log1p(1 / (4 * tau * (well**3 - 1))))


def side(packing_fraction: float) -> float:
    return (COUNT * np.pi / 6 / packing_fraction) ** (1 / 3)


def sticky(packing_fraction: float, tau: float, **job: object) -> Case:
    system = sj.systems.sticky_fluid(COUNT, packing_fraction, tau)
    job |= {"well": 1.01, "depth": well_depth(tau, 1.01)}
    return Case(system, side(packing_fraction), None, job)


def with_potential(energy: object, cutoff: float, length: float, **job: object) -> Case:
    blocks = PairPotential(energy, cutoff), Box(length, periodic=True)
    return Case(build(Spheres(COUNT), *blocks), length, energy, job | {"cutoff": cutoff})


def square_well() -> Case:
    depth = well_depth(0.5, 1.05)
    return with_potential(
        lambda r: jnp.where(r < 1, jnp.inf, jnp.where(r < 1.05, -depth, 0)),
        1.05,
        side(0.1),
        well=1.05,
        depth=depth,
        steps=[0.5, 1.5, 4.0],
        sweeps_per_draw=4,
        warmup=500,
    )


def liquid() -> Case:
    """The state point of NIST's tables that is nearest to the triple point."""
    depth = 1 / 0.85
    return with_potential(
        lambda r: jnp.where(r < 3, 4 * depth * (r**-12 - r**-6), 0),
        3.0,
        (COUNT / 0.776) ** (1 / 3),
        depth=depth,
        steps=[0.12, 0.2],
        sweeps_per_draw=4,
        warmup=600,
    )


CASES = {
    "dilute": lambda: sticky(0.1, 0.5, steps=[0.3, 1.0, 4.0], sweeps_per_draw=16, warmup=2000),
    # A dense well mixes so slowly that it needs far longer to be measured.
    "dense": lambda: sticky(
        0.3, 0.2, steps=[0.15, 0.4], sweeps_per_draw=64, warmup=10_000, seconds=4 * SECONDS
    ),
    "well": square_well,
    "liquid": liquid,
}


def series_of(case: Case, run: sj.Run) -> np.ndarray:
    if case.energy is None:
        return (case.system.bonds(run)[..., 0] >= 0).sum(axis=2)
    one, other = np.triu_indices(COUNT, 1)

    def energy(x: jax.Array) -> jax.Array:
        apart = x[one] - x[other]
        distances = jnp.linalg.norm(apart - case.length * jnp.round(apart / case.length), axis=1)
        return jnp.nan_to_num(case.energy(distances), posinf=0).sum()

    return np.array([jax.lax.map(energy, chain) for chain in run.positions])


def rate(series: np.ndarray, seconds: float) -> tuple[float, float]:
    """Effective samples a second, and in all."""
    effective = series.size / max(autocorrelation_time(series), 1)
    return effective / seconds, effective


def ours(case: Case) -> tuple[float, float]:
    system, began = case.system, time.process_time()
    draws = 1000 if case.energy is None else 100
    run = sj.sample(jax.random.key(0), system.model, system.position, num_draws=draws)
    print(f"  default call: {time.process_time() - began:.0f} CPU s, {run.summary().warnings}")
    draws = 100
    for seed in (1, 2, 3):  # the first may compile, and the second finds a length
        began = time.process_time()
        run = sj.sample(jax.random.key(seed), run.kernel, run.state, num_warmup=0, num_draws=draws)
        seconds = time.process_time() - began
        draws = draws if seed == 1 else round(draws * SECONDS / seconds)
    series = series_of(case, run)
    print(f"  mean for a sphere: {series.mean() / COUNT:.4f}")
    return rate(series, seconds)


def hoomd(case: Case, python: str) -> tuple[float, float]:
    start = {"position": np.asarray(case.system.position).tolist(), "length": case.length}
    job = {"seconds": SECONDS} | case.job | start
    script, text = Path(__file__).with_name("hoomd_fluid.py"), json.dumps(job)
    found = subprocess.run(
        [python, script], input=text, stdout=subprocess.PIPE, text=True, check=True
    )
    rates = [rate(np.array([r["series"]]), r["seconds"]) for r in json.loads(found.stdout)]
    print("  HOOMD by step:", {s: round(r[0], 2) for s, r in zip(job["steps"], rates, strict=True)})
    return max(rates)


if __name__ == "__main__":
    for name in sys.argv[2:] or CASES:
        print(name, flush=True)
        case = CASES[name]()
        (mine, my_count), (theirs, their_count) = ours(case), hoomd(case, sys.argv[1])
        print(
            f"  stratjax {mine:.3g}/s (from {my_count:.0f}), HOOMD {theirs:.3g}/s "
            f"(from {their_count:.0f}): {mine / theirs:.1f} times",
            flush=True,
        )
