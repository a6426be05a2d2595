"""HOOMD-blue's side of `against_hoomd.py`, which starts it in HOOMD's own environment.

It reads a job as JSON, and prints the CPU seconds and the series of one chain for each step size.
"""

import json
import sys
import time

import hoomd
import numpy as np

# In one of HOOMD's steps. With more, it would cut long moves short so that their sum fits the box.
SWEEPS = 2


def simulation(job: dict, step: float) -> tuple[hoomd.Simulation, hoomd.hpmc.integrate.Sphere]:
    snapshot, length = hoomd.Snapshot(), job["length"]
    snapshot.configuration.box = [length] * 3 + [0] * 3
    snapshot.particles.N, snapshot.particles.types = len(job["position"]), ["A"]
    snapshot.particles.position[:] = 0.999999 * (np.array(job["position"]) % length - length / 2)
    moves = hoomd.hpmc.integrate.Sphere(default_d=step, nselect=SWEEPS)
    if "well" in job:
        moves.shape["A"] = {"diameter": 1.0}
        pair = hoomd.hpmc.pair.Step()
        pair.params["A", "A"] = {"epsilon": [-job["depth"]], "r": [job["well"]]}
    else:
        moves.shape["A"] = {"diameter": 0.0}
        pair = hoomd.hpmc.pair.LennardJones(default_r_cut=job["cutoff"])
        pair.params["A", "A"] = {"epsilon": job["depth"], "sigma": 1.0}
    moves.pair_potentials = [pair]
    result = hoomd.Simulation(hoomd.device.CPU(notice_level=0), seed=1)
    result.create_state_from_snapshot(snapshot)
    result.operations.integrator = moves
    return result, moves


def energies(job: dict, step: float) -> dict:
    """Only the moves are timed, and not the reading of the energy."""
    running, moves = simulation(job, step)
    running.run(job["warmup"] // SWEEPS)
    seconds, series = 0.0, []
    while seconds < job["seconds"]:
        began = time.process_time()
        running.run(job["sweeps_per_draw"] // SWEEPS)
        seconds += time.process_time() - began
        series.append(moves.pair_energy)
    return {"seconds": seconds, "series": series}


if __name__ == "__main__":
    job = json.load(sys.stdin)
    print(json.dumps([energies(job, step) for step in job["steps"]]))
