"""What a field, a global term and patches cost a fluid, in CPU seconds.

taskset -c 0 python benchmarks/terms.py [gravity | umbrella | patches]
"""

import sys
import time

import jax
import numpy as np

import stratjax as sj
from stratjax.particles import Box, Field, Patches, Spheres, StickyPairs, build

KEY = jax.random.key(0)


def from_build_to_estimate(make, **options) -> None:
    began, (model, position, quantity) = time.process_time(), make()
    run = sj.sample(KEY, model, position, **options)
    found, warmup = run.estimate(quantity), run.summary().data["num_warmup"]
    print(f"{found}, from {found.ess:.0f} effective samples, after {warmup} steps of warm-up")
    print(f"{time.process_time() - began:.0f} CPU s, with building and compiling", flush=True)


def gravity() -> None:
    """500 sticky spheres settle to a packing fraction of about 0.3 at the floor."""

    def make():
        box = Box([12.0, 12.0, 30.0], periodic=[True, True, False])
        system = build(Spheres(500), StickyPairs(0.1), Field(lambda p: 0.3 * p[2]), box)
        return system.model, system.position, lambda x, labels: x[:, 2].mean()

    from_build_to_estimate(make)


def umbrella() -> None:
    """300 spheres, which alone would have 65 bonds, are held near 110."""

    def make():
        system = sj.systems.sticky_fluid(300, packing_fraction=0.1, tau=0.5)

        def log_density(x, labels):
            return system.model.log_density(x, labels) - (system.count(labels) - 110) ** 2 / 18

        model = system.model.replace(log_density=log_density)
        return model, system.position, lambda x, labels: system.count(labels)

    from_build_to_estimate(make, num_draws=300)


def patches() -> None:
    """The time of one move, which should not grow with the number of spheres."""
    block = Patches([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], np.arccos(0.92))
    for count in (1000, 8000):
        box = Box((count * np.pi / 6 / 0.15) ** (1 / 3), periodic=True)
        system = build(Spheres(count), StickyPairs(50.0), block, box)
        sizes = {"num_chains": 1, "num_draws": 1, "thin": 40_000 // count}
        run = sj.sample(KEY, system.model, system.position, num_warmup=4, **sizes)
        seconds = []
        for _ in range(2):  # the first call compiles
            began = time.process_time()
            sj.sample(KEY, run.kernel, run.state, num_warmup=0, **sizes)
            seconds.append(time.process_time() - began)
        moves = count * sizes["thin"] * run.kernel.num_sweeps
        print(f"{count:,} spheres: {1e6 * seconds[1] / moves:.1f} µs a move", flush=True)


if __name__ == "__main__":
    for each in (gravity, umbrella, patches):
        if each.__name__ in (sys.argv[1:] or [each.__name__]):
            each()
