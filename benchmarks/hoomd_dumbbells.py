"""HOOMD-blue's side of `bodies.py`. It reads a start as JSON, and prints the axes of each draw."""

import json
import sys
import time

import hoomd
import numpy as np

STEPS = (0.2, 0.3), (0.2, 0.6), (0.3, 0.9), (0.3, 1.5)  # of a shift, and of a turn
SHARES = 0.5, 0.25  # of shifts among the moves
NUM_DRAWS = 100


def series(job: dict, shift: float, turn: float, share: float) -> tuple[str, float, list]:
    snapshot, length, (x, y, z) = hoomd.Snapshot(), job["length"], np.transpose(job["axes"])
    snapshot.configuration.box = [length] * 3 + [0] * 3
    snapshot.particles.N, snapshot.particles.types = len(x), ["A"]
    snapshot.particles.position[:] = 0.999999 * (np.array(job["centres"]) % length - length / 2)
    turns = np.column_stack([1 + z, -y, x, 0 * z])  # from the z axis to each dumbbell's
    snapshot.particles.orientation[:] = turns / np.linalg.norm(turns, axis=1, keepdims=True)
    moves = hoomd.hpmc.integrate.SphereUnion(shift, turn, translation_move_probability=share)
    moves.shape["A"] = {
        "shapes": [{"diameter": 1.0}] * 2,
        "positions": [(0, 0, -0.5), (0, 0, 0.5)],
    }
    running = hoomd.Simulation(hoomd.device.CPU(notice_level=0), seed=1)
    running.create_state_from_snapshot(snapshot)
    running.operations.integrator, seconds, axes = moves, 0.0, []
    running.run(10)
    for _ in range(NUM_DRAWS):
        began = time.process_time()
        running.run(4)
        seconds += time.process_time() - began
        w, x, y, z = running.state.get_snapshot().particles.orientation.T
        columns = 2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)
        axes.append(np.column_stack(columns).tolist())
    return f"{shift}, {turn}, {share}", seconds, axes


if __name__ == "__main__":
    job = json.load(sys.stdin)
    print(json.dumps([series(job, *steps, share) for steps in STEPS for share in SHARES]))
