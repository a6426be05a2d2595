"""Large systems: a sticky fluid from the default call, the cost of a sweep, and pivots.

python benchmarks/fluid.py [default | scaling | pivots]
"""

import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import stratjax as sj
from stratjax.kernels.compose import MixedWalk

KEY = jax.random.key(0)
VIRIAL_CONTACTS = 0.4367  # at η = 0.1 and τ = 0.5, to the fourth coefficient


def cpu_seconds(*args, **options):
    began = time.process_time()
    run = sj.sample(KEY, *args, **options)
    return time.process_time() - began, run


def default() -> None:
    began, system = time.process_time(), sj.systems.sticky_fluid(500, 0.1, 0.5)
    run = sj.sample(KEY, system.model, system.position, num_chains=8, num_draws=100)
    print(f"contacts: {system.contacts(run)}, against {VIRIAL_CONTACTS * 499 / 500:.4f}")
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{time.process_time() - began:.0f} CPU s, {memory:.1f} GB")


def scaling() -> None:
    """Two lengths of run differ by their sweeps alone. Sizes take turns."""
    runs, first_calls = {}, {}
    for n in (100, 1000):
        system = sj.systems.sticky_fluid(n, 0.1, 0.5)
        options = {"num_chains": 8, "num_draws": 1}
        first_calls[n], _ = cpu_seconds(system.model, system.position, num_warmup=0, **options)
        runs[n] = cpu_seconds(system.model, system.position, num_warmup=12, **options)[1]

    def sweep(n: int) -> float:
        short, long = (
            cpu_seconds(runs[n].kernel, runs[n].state, num_warmup=0, num_draws=1, thin=thin)[0]
            for thin in (1, 1 + 6000 // n)
        )
        return (long - short) / (8 * (6000 // n))

    small, large = np.median([[sweep(n) for n in runs] for _ in range(4)][1:], axis=0)
    for n, seconds in zip(runs, (small, large), strict=True):
        print(f"N = {n}: {1e3 * seconds:.0f} ms a sweep, first call {first_calls[n]:.0f} s")
    print(f"exponent: {np.log10(large / small):.2f}")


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
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[1:] or ["default", "scaling", "pivots"]:
        {"default": default, "scaling": scaling, "pivots": pivots}[part]()
