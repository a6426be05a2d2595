"""Large systems: sticky fluids from the default call, and pivots.

python benchmarks/fluid.py [default | large | pivots]
"""

import resource
import sys
import time

import jax
import jax.numpy as jnp

import stratjax as sj
from stratjax.kernels.compose import MixedWalk

KEY = jax.random.key(0)
VIRIAL_CONTACTS = 0.4367  # at η = 0.1 and τ = 0.5, to the fourth coefficient


def cpu_seconds(*args, **options):
    began = time.process_time()
    run = sj.sample(KEY, *args, **options)
    return time.process_time() - began, run


def from_build_to_contacts(count: int, num_chains: int) -> None:
    began, system = time.process_time(), sj.systems.sticky_fluid(count, 0.1, 0.5)
    print(f"{count:,} spheres: built in {time.process_time() - began:.0f} CPU s", flush=True)
    seconds, run = cpu_seconds(system.model, system.position, num_chains=num_chains, num_draws=100)
    print(
        f"sampled in {seconds:.0f} CPU s, with {run.summary().data['num_warmup']} steps of warm-up"
    )
    print(f"contacts: {system.contacts(run)}, against {VIRIAL_CONTACTS * (1 - 1 / count):.4f}")
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"in all {time.process_time() - began:.0f} CPU s, {memory:.1f} GB", flush=True)


def default() -> None:
    from_build_to_contacts(500, 8)


def large() -> None:
    from_build_to_contacts(10_000, 4)


def pivots() -> None:
    system = sj.systems.wall_polymer(80, 2.0)
    options = {"observe": lambda x, labels: jnp.linalg.norm(x[-1] - x[0]), "num_chains": 64}
    tuned = sj.sample(KEY, system.model, system.position, num_warmup=2000, num_draws=1, **options)
    without = MixedWalk(*tuned.kernel.replace(metric=None).members()[1:])
    kernels = {"with pivots": tuned.kernel, "without": without.replace(metric=tuned.kernel.metric)}
    for name, kernel in kernels.items():
        cpu_seconds(kernel, tuned.state, num_warmup=0, num_draws=1, **options)
        seconds, run = cpu_seconds(
            kernel, tuned.state, num_warmup=0, num_draws=250, thin=10, **options
        )
        found = run.estimate()
        print(f"{name}: {found}, {found.ess / seconds:.3g} effective samples a second")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["default", "large", "pivots"]:
        {"default": default, "large": large, "pivots": pivots}[part]()
