"""Effective samples of a patchy fluid's number of bonds, beside HOOMD-blue's `AngularStep`.

micromamba create -p ./hoomd -c conda-forge "hoomd=*=cpu*"
taskset -c 0 python benchmarks/patchy.py ./hoomd/bin/python

HOOMD has no sticky limit, so it gets a well of 5% with the same second virial coefficient. It
starts from our last draw, and this file runs again in its environment to time it.
"""

import json
import subprocess
import sys
import time

import numpy as np

COUNT, PACKING, COSINE, WELL = 300, 0.15, 0.92, 1.05
LENGTH = (COUNT * np.pi / 6 / PACKING) ** (1 / 3)
DIRECTIONS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
BUDGET, HOOMD_SECONDS, HOOMD_STEPS = 120, 200, (0.1, 0.3)
# About half of the patches are bonded here. Wertheim's theory, which has no rings, would say 57.6.
KAPPA = 50.0


def ours() -> tuple[np.ndarray, float, dict]:
    """The series of each chain, the CPU seconds of those draws alone, and the last draw."""
    import jax

    import stratjax as sj
    from stratjax.particles import Box, Patches, Spheres, StickyPairs, build

    blocks = StickyPairs(KAPPA), Patches(DIRECTIONS, np.arccos(COSINE)), Box(LENGTH, periodic=True)
    system = build(Spheres(COUNT), *blocks)
    options = {"num_chains": 4, "num_warmup": 150, "num_draws": 1, "progress": False}
    run = sj.sample(jax.random.key(0), system.model, system.position, **options)
    print(f"start-up, compilation and warm-up: {time.process_time():.0f} CPU s; {run.kernel}")
    series, began, last = [], time.process_time(), 0.0
    while (now := time.process_time()) + last < BUDGET:
        key, options = jax.random.key(1 + len(series)), {"num_warmup": 0, "num_draws": 100}
        run = sj.sample(key, run.kernel, run.state, progress=False, **options)
        series.append((system.bonds(run)[..., 0] >= 0).sum(axis=2))
        last = time.process_time() - now
    draw = {name: each[0, -1].tolist() for name, each in run.positions.items()}
    return np.hstack(series), time.process_time() - began, draw


def theirs(draw: dict, step: float) -> dict:
    import hoomd

    depth, snapshot = np.log1p(3 * KAPPA / (WELL**3 - 1)), hoomd.Snapshot()
    snapshot.configuration.box = [LENGTH] * 3 + [0] * 3
    snapshot.particles.N, snapshot.particles.types = COUNT, ["A"]
    snapshot.particles.position[:] = 0.999999 * (np.array(draw["centres"]) % LENGTH - LENGTH / 2)
    snapshot.particles.orientation[:] = draw["orientations"]
    well = hoomd.hpmc.pair.Step()
    well.params["A", "A"] = {"epsilon": [-depth], "r": [WELL]}
    patches = hoomd.hpmc.pair.AngularStep(well)
    angles = [np.arccos(COSINE)] * len(DIRECTIONS)
    patches.mask["A"] = {"directors": list(map(tuple, DIRECTIONS)), "deltas": angles}
    moves = hoomd.hpmc.integrate.Sphere(default_d=step, default_a=2 * step, nselect=5)
    # A little under 1, so that rounding makes no bond of the start an overlap.
    moves.shape["A"] = {"diameter": 0.9999, "orientable": True}
    moves.pair_potentials = [patches]
    simulation = hoomd.Simulation(hoomd.device.CPU(notice_level=0), seed=1)
    simulation.create_state_from_snapshot(snapshot)
    simulation.operations.integrator = moves
    simulation.run(0)
    seconds, series = 0.0, [-moves.pair_energy / depth]
    while seconds < HOOMD_SECONDS:
        began = time.process_time()
        simulation.run(20)
        seconds += time.process_time() - began
        series.append(-moves.pair_energy / depth)
    return {"seconds": seconds, "series": series}


def report(name: str, series: np.ndarray, seconds: float) -> float:
    from timing import autocorrelation_time

    try:
        effective = series.size / autocorrelation_time(series)
    except IndexError:
        print(f"{name}: {series.shape[1]} draws a chain are too few to measure their correlation")
        return np.nan
    print(
        f"{name}: {series.mean() / (2 * COUNT):.3f} of the patches bonded; {effective:.0f} "
        f"effective samples in {seconds:.0f} CPU s of draws, or {effective / seconds:.2f} a second"
        + ", which is too few to trust, and likely too high"
        * bool(effective < 50),
        flush=True,
    )
    return effective / seconds


if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(__doc__)
    if sys.argv[1] == "--hoomd":
        draw = json.load(sys.stdin)
        print(json.dumps([theirs(draw, step) for step in HOOMD_STEPS]))
        sys.exit()
    series, seconds, draw = ours()
    mine = report("stratjax", series, seconds)
    command, text = [sys.argv[1], __file__, "--hoomd"], json.dumps(draw)
    answer = subprocess.run(command, input=text, stdout=subprocess.PIPE, text=True, check=True)
    found = json.loads(answer.stdout)
    first = found[0]["series"][0]
    print(f"In our last draw we count {series[0, -1]} bonds, and HOOMD {first:.0f}.")
    rates = [
        report(f"HOOMD, step {step}", np.array([each["series"]]), each["seconds"])
        for step, each in zip(HOOMD_STEPS, found, strict=True)
    ]
    print(f"{mine / np.nanmax(rates):.1f} times")
