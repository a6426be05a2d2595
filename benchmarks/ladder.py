"""Free sticky spheres on a ladder of κ from 3 to 1,000, with exchange: their rigid clusters.

python benchmarks/ladder.py [SPHERES ...]
"""

import sys
import time

import jax
import numpy as np

import stratjax as sj

KAPPAS = np.array([3, 4.5, 7, 12, 25, 80, 1000.0])
# Among the rigid clusters of seven spheres, with mirror images merged.
SHARES_OF_SEVEN = np.array([0.48714, 0.24357, 0.16238, 0.08119, 0.02571])


def climb(n: int, **options: object) -> tuple[sj.particles.System, list[sj.Run]]:
    systems = [sj.systems.free_cluster(n, kappa) for kappa in KAPPAS]
    runs = sj.sweep(
        jax.random.key(0),
        [system.model for system in systems],
        systems[0].position,
        exchange=True,
        **{"num_chains": 64, "num_draws": 200, "thin": 48} | options,
    )
    return systems[0], runs


def rigid_shares(system: sj.particles.System, run: sj.Run) -> sj.Estimate:
    """Of the contact graphs with 3n − 6 bonds, commonest first, among the draws with so many."""
    is_rigid = system.count(run.labels) == 3 * len(system.position) - 6
    rows, row = np.unique(run.labels[is_rigid], axis=0, return_inverse=True)
    graphs: dict[object, int] = {}
    numbers = [graphs.setdefault(system.contact_graph(each), len(graphs)) for each in rows]
    visits = np.zeros((len(run.labels), len(graphs)))
    np.add.at(visits, (np.nonzero(is_rigid)[0], np.array(numbers)[row.ravel()]), 1)
    visits = visits[:, np.argsort(-visits.sum(axis=0))]
    shares = visits.sum(axis=0) / visits.sum()
    # The error of a ratio, from the spread between the independent ladders.
    residuals = (visits - shares * visits.sum(axis=1, keepdims=True)) / visits.sum(axis=1).mean()
    stderr = residuals.std(axis=0, ddof=1) / np.sqrt(len(visits))
    return sj.Estimate(shares, stderr, shares * (1 - shares) / stderr**2, np.nan)


if __name__ == "__main__":
    for n in map(int, sys.argv[1:] or (7, 8)):
        began = time.process_time()
        system, runs = climb(n)
        shares, summary = rigid_shares(system, runs[-1]), runs[-1].summary()
        seconds, exchange = time.process_time() - began, summary.data["exchange"]
        print(f"{n} spheres: {seconds:.0f} CPU s, warm-up {summary.data['num_warmup']:,}")
        print(f"  swap rates {np.round(exchange['swap_rates'], 2)}")
        print(f"  {exchange['round_trips']:,} round trips, warnings: {summary.warnings}")
        print(f"  {len(shares.value)} rigid clusters: {shares:.4f}")
        if n == 7:
            print(f"  z = {np.round((shares.value - SHARES_OF_SEVEN) / shares.stderr, 1)}")
