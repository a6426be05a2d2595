"""What rigid bodies cost, in CPU seconds.

taskset -c 0 python benchmarks/bodies.py [wells | sticky | molecule | sizes]
micromamba create -p ./hoomd -c conda-forge "hoomd=*=cpu*"
taskset -c 0 python benchmarks/bodies.py ./hoomd/bin/python

The last compares hard dumbbells with HOOMD-blue's `SphereUnion`, at the best of its step sizes.
The measure is how often a second the dumbbells' axes lose their correlation, by a factor of e.
That is the second Legendre polynomial of their angle, since a half turn changes no dumbbell.
"""

import itertools
import json
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

import stratjax as sj
from stratjax import particles
from stratjax.particles import Box, Rigid, Spheres, StickyPairs, Valence, Wall, build

KEY = jax.random.key(0)
OCTAHEDRON = 0.6 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
STICKY = dict.fromkeys(["CC", "CL", "CR", "LL", "RR"], 0.0)


def report(make) -> None:
    began, system = time.process_time(), make()
    run = sj.sample(KEY, system.model, system.position, target_ess=1000)
    found = run.estimate(lambda x, labels: system.count(labels))
    print(f"{found} bonds, from {found.ess:.0f} effective samples")
    print(f"{time.process_time() - began:.0f} CPU s, with building and compiling", flush=True)


def six_ligands(pairs) -> particles.System:
    """Among 40 receptors that slide on a wall."""
    spheres = Spheres(47, radius=[0.5] + [0.05] * 46, types="C" + "L" * 6 + "R" * 40)
    surface = Box(8.0, periodic=[True, True, False]), Wall(tethered=range(7, 47))
    return build(spheres, Rigid([range(7)], OCTAHEDRON), pairs, Valence(1), *surface)


def wells() -> None:
    report(lambda: six_ligands(particles.PairPotential({"LR": lambda r: 0 * r - 5.0}, 0.2)))


def sticky() -> None:
    report(lambda: six_ligands(StickyPairs(STICKY | {"LR": 30.0})))


def molecule() -> None:
    """A sphere that `Bonds` join to three small ligands, among eight receptors."""
    pairs = list(itertools.combinations(range(4), 2))
    bonds = particles.Bonds(pairs, length=[0.6] * 3 + [0.6 * 2**0.5] * 3)
    spheres = Spheres(12, radius=[0.5] + [0.05] * 11, types="CLLL" + "R" * 8)
    blocks = bonds, StickyPairs(STICKY | {"LR": 30.0}), Box(4.0, periodic=True)
    report(lambda: build(spheres, *blocks))


def dumbbells(count: int, steps: int, **options) -> tuple[sj.Run, float, float]:
    """At a packing fraction of 0.3: a run, its CPU seconds, and the period."""
    length = (count * np.pi / 3 / 0.3) ** (1 / 3)
    rigid = Rigid(np.arange(2 * count).reshape(-1, 2), [[0, 0, 0], [1, 0, 0]])
    system = build(Spheres(2 * count), rigid, StickyPairs(None), Box(length, periodic=True))
    run = sj.sample(KEY, system.model, system.position, num_draws=1, **options)
    for num_draws in (1, steps):
        began = time.process_time()
        run = sj.sample(KEY, run.kernel, run.state, num_warmup=0, num_draws=num_draws)
    return run, time.process_time() - began, length


def sizes() -> None:
    for count in (250, 1000, 4000):
        # The difference of two calls leaves out their checks of the first and the last states.
        run, overhead, _ = dumbbells(count, 1, num_chains=2, num_warmup=40)
        began, thin = time.process_time(), 200_000 // count
        more = sj.sample(KEY, run.kernel, run.state, num_warmup=0, num_draws=1, thin=thin)
        seconds, moves = (
            time.process_time() - began - overhead,
            more.counts.sum() - run.counts.sum(),
        )
        print(f"{count} dumbbells: {1e6 * seconds / moves:.2f} µs a move", flush=True)


def decay_rate(axes: np.ndarray) -> float:
    """For each draw. `axes` has the shape (chain, draw, body, 3)."""
    lags = np.arange(1, axes.shape[1] // 2)
    found = np.array([((axes[:, k:] * axes[:, :-k]).sum(axis=-1) ** 2).mean() for k in lags])
    found = 1.5 * found - 0.5
    last = np.argmax(np.append(found, 0) < np.exp(-1)).clip(max=len(lags) - 1)
    return -np.log(found[last]) / lags[last]


def beside_hoomd(python: str) -> None:
    run, seconds, length = dumbbells(216, 200, num_chains=8)
    axes = np.diff(run.positions.reshape(8, 200, -1, 2, 3), axis=3)[..., 0, :]
    axes -= length * np.round(axes / length)
    ours = decay_rate(axes) * 8 * 200 / seconds
    print(run.kernel, f"{1e6 * seconds / run.counts.sum():.2f} µs a move")
    centres = run.positions[0, -1, ::2] + axes[0, -1] / 2
    job = {"length": length, "centres": centres.tolist(), "axes": axes[0, -1].tolist()}
    command = [python, Path(__file__).with_name("hoomd_dumbbells.py")]
    found = subprocess.run(command, input=json.dumps(job), capture_output=True, text=True)
    found.check_returncode()
    theirs = {
        steps: decay_rate(np.array([series])) * len(series) / spent
        for steps, spent, series in json.loads(found.stdout)
    }
    print("HOOMD by step:", {steps: round(float(rate), 1) for steps, rate in theirs.items()})
    print(f"stratjax {ours:.1f}, which is {ours / max(theirs.values()):.2f} times HOOMD's best")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (wells, sticky, molecule, sizes)}
    for name in sys.argv[1:] or cases:
        cases[name]() if name in cases else beside_hoomd(name)
