"""The cost of folding six spheres: sticky dynamics against Brownian dynamics in Morse wells.

Each method finds the mean time to first become rigid at several time steps. A line through
those means gives the method's own limit, and the step at which it is 5% off. The cost of a
unit of time at that step is then timed side by side. Where the wells' error is not resolved
they are given their longest usable step, and the gain is a lower bound. It takes about six
minutes on one core.
"""

import argparse
import functools
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import brentq
from timing import alternate

import stratjax as sj

KAPPA, ERROR, MAX_TIME, BLOCK = 2.2885, 0.05, 50.0, 64
SYSTEM = sj.systems.polymer(6, KAPPA)
KEY = jax.random.key(0)

# Each time step has its number of paths. A well's steps are in units of 1/ρ², and longer
# ones than these keep throwing spheres out of their wells.
STICKY_STEPS = {0.01: 4096, 0.005: 4096, 0.0025: 4096, 0.00125: 2048}
WELL_STEPS = {20.0: {0.02: 768, 0.01: 384}, 60.0: {0.02: 128}}


def is_rigid(x: jax.Array, labels: jax.Array) -> jax.Array:
    return SYSTEM.count(labels) == 12


def sticky_passages(key: jax.Array, step: float, count: int) -> np.ndarray:
    kernel = sj.StickyBrownian(SYSTEM.model, time_step=step)
    found = sj.dynamics.first_passage(
        key, kernel, SYSTEM.position, is_rigid, max_time=MAX_TIME, num_chains=count
    )
    assert found.arrived.all()
    return found.times


@functools.cache
def energy_at(rho: float) -> Callable[[jax.Array], jax.Array]:
    """The chain whose wells have the range 1/ρ and the stickiness KAPPA."""

    def excess(depth: float) -> float:
        well = functools.partial(sj.dynamics.morse, depth=depth, rho=rho)
        return float(sj.dynamics.stickiness(well, 1 + 2.5 / rho)) - KAPPA

    return sj.dynamics.chain_energy(brentq(excess, 1, 10, xtol=1e-5), rho)


def calm_paths(
    key: jax.Array, rho: float, starts: np.ndarray, step: float, thin: int
) -> np.ndarray | None:
    """Sixteen draws, or None if a sphere was thrown a whole diameter between two of them."""
    try:
        paths = sj.dynamics.simulate(
            key, energy_at(rho), starts, time_step=step, num_draws=16, thin=thin
        )
    except ValueError:
        return None
    return paths if np.abs(np.diff(paths, axis=1, prepend=starts[:, None])).max() < 1 else None


def well_passages(rho: float, key: jax.Array, step: float, count: int) -> np.ndarray:
    """Paths take turns in one block, and are looked at every 0.002 units of time.

    Long steps throw a path out of its well now and then. That turn is repeated at no charge.
    """
    thin, (first, second) = round(0.002 / step), np.triu_indices(6, 2)
    positions = np.tile(SYSTEM.position, (count, 1, 1))
    times, arrived = np.zeros(count), np.zeros(count, bool)
    failures = []
    while not arrived.all():
        key, subkey = jax.random.split(key)
        turn = np.lexsort((times, arrived))[:BLOCK]
        paths = calm_paths(subkey, rho, positions[turn], step, thin)
        if paths is None:
            failures.append(times.sum())
            assert failures.count(times.sum()) < 20, f"the step {step} is unstable"
            continue
        distances = np.linalg.norm(paths[..., first, :] - paths[..., second, :], axis=-1)
        rigid = (distances < 1 + 2.5 / rho).sum(axis=-1) >= 7
        draws = np.where(rigid.any(axis=1), rigid.argmax(axis=1) + 1, 16)
        times[turn] += np.where(arrived[turn], 0, draws * thin * step)
        positions[turn] = paths[:, -1]
        arrived[turn] |= rigid.any(axis=1)
    print(f"{len(failures)} turns diverged")
    return times


def allowed_step(
    name: str, passages: Callable[..., np.ndarray], steps: dict[float, int], store: Path | None
) -> tuple[float, float]:
    """The step at which the mean is off by ERROR, and that step's relative error."""
    known = json.loads(store.read_text()) if store and store.exists() else {}
    rows = []
    for step, count in steps.items():
        label = f"{name}, step {step:.3g}, {count} paths"
        if label not in known:
            times = passages(jax.random.fold_in(KEY, round(step * 1e9)), step, count)
            known[label] = [times.mean(), times.std(ddof=1) / np.sqrt(count)]
            if store:
                store.write_text(json.dumps(known))
        rows.append(known[label])
        print("{}: {:.3f} ± {:.3f}".format(label, *known[label]), flush=True)
    if len(steps) == 1:
        return max(steps), 0
    means, errors = np.transpose(rows)
    line, covariance = np.polyfit(list(steps), means, 1, w=1 / errors, cov="unscaled")
    step, slopes = ERROR * line[1] / abs(line[0]), np.array([-1, 1]) / line
    error = np.sqrt(slopes @ covariance @ slopes)
    print(f"{name}: limit {line[1]:.3f} ± {covariance[1, 1] ** 0.5:.3f}", end=", ")
    print(f"{ERROR:.0%} off at step {step:.2e} ± {error:.0%}", flush=True)
    # Where the means cannot tell that step from the longest, the method is given the longest.
    return (step, error) if step * (1 + 2 * error) < max(steps) else (max(steps), 0)


def cpu_per_step(advance: Callable[[int], object], steps: int) -> float:
    start = time.process_time()
    advance(steps)
    return (time.process_time() - start) / (BLOCK * steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--store", type=Path, help="a JSON file that keeps the means, to resume")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".*is too long")
    ours, our_error = allowed_step("sticky", sticky_passages, STICKY_STEPS, args.store)
    kernel = sj.StickyBrownian(SYSTEM.model, time_step=ours)

    def stick(steps: int) -> object:
        size = {"num_chains": BLOCK, "num_warmup": 0, "num_draws": 1, "thin": steps}
        return sj.sample(KEY, kernel, SYSTEM.position, progress=False, **size)

    for rho, scaled in WELL_STEPS.items():
        steps = {step / rho**2: count for step, count in scaled.items()}
        passages = functools.partial(well_passages, rho)
        theirs, error = allowed_step(f"ρ = {rho:g}", passages, steps, args.store)

        def simulate(steps: int, rho: float = rho, step: float = theirs) -> object:
            starts = np.tile(SYSTEM.position, (BLOCK, 1, 1))
            return sj.dynamics.simulate(
                KEY, energy_at(rho), starts, time_step=step, num_draws=1, thin=steps
            )

        stick(1), simulate(1)
        costs = alternate(lambda: cpu_per_step(stick, 1000), lambda: cpu_per_step(simulate, 20_000))
        gain = np.median(costs[1] / costs[0]) * ours / theirs
        print("µs a step: sticky {:.1f}, wells {:.2f}".format(*1e6 * np.median(costs, axis=1)))
        print(f"steps {ours:.2e} and {theirs:.2e}")
        print(f"ρ = {rho:g}: {gain:.1f} ± {gain * np.hypot(our_error, error):.1f} times faster")


if __name__ == "__main__":
    main()
