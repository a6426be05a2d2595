"""What each default kernel asks of a GPU, and with one, how fast it runs there.

python benchmarks/gpu.py [--time] [--only NAME ...] [--chains N ...] [--float64]

The counts need no GPU. They come from programs for an H100, and need `pip install ".[h100]"`.
"""

import argparse
import os
import re
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import h100
import hard_models
import jax
import jax.numpy as jnp
import numpy as np

import stratjax as sj
from stratjax.model.model import in_coordinates
from stratjax.model.parameters import prepare
from stratjax.particles import (
    Bonds,
    Box,
    PairPotential,
    Patches,
    Spheres,
    StickyPairs,
    System,
    build,
)
from stratjax.polytopes.recognise import as_polytope
from stratjax.running.block import Job, advance_block, make_chunk, with_static_bounds
from stratjax.start.backend import Platform
from stratjax.start.problem import Problem, default_layout
from stratjax.tuning.choice import default_kernel

DRAWS = 10
STEPS = 10_000  # in a program that is counted, so that all outside its loop rounds to nothing
STEPS_IN_A_SWEEP = 50  # roughly, in cost
NOTES = """
For one step of the kernel that warm-up begins with, in which each occasional move is due.
A loop that data ends counts as one pass and one wait, and a branch as one wait.
Bytes are those of operands and results, with no allowance for a cache."""


def morse_chain() -> System:
    potential = jax.tree_util.Partial(sj.dynamics.morse, depth=5.0)
    return build(Spheres(6), Bonds(), PairPotential(potential, 1.3))


def hard(make: Callable[..., Any], size: int) -> System:
    model, start, *_ = make(size)
    return System(model, start, None)


def tetrahedral() -> System:
    corners = [[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]
    return build(Spheres(300), StickyPairs(50.0), Patches(corners, 0.4), Box(9.0, periodic=True))


def polytope(size: int = 50) -> System:
    normals = np.random.default_rng(0).normal(size=(4 * size, size))
    return sj.systems.polytope(normals, np.ones(4 * size), bounds=(-1, 1))


def selection() -> System:
    import numpyro
    import numpyro.distributions as dist

    def regression(x: np.ndarray, y: np.ndarray) -> None:
        slab = dist.Normal().expand([x.shape[1]])
        beta = numpyro.sample("beta", sj.distributions.SpikeSlab(slab, 0.1))
        noise = numpyro.sample("noise", dist.HalfNormal())
        numpyro.sample("y", dist.Normal(x @ beta, noise), obs=y)

    x = np.random.default_rng(0).normal(size=(200, 51))
    return sj.systems.from_numpyro(regression, x[:, 1:], x[:, :3].sum(axis=1))


class Case(NamedTuple):
    kernel: str  # the one that it gets by default
    chains: int
    make: Callable[[], System]


CASES = {
    "six": Case("TurnWalk", 65_536, lambda: sj.systems.polymer(6)),
    "thirty": Case("TurnWalk", 1024, lambda: sj.systems.polymer(30, 0.5)),
    "rods": Case("MixedWalk", 1024, lambda: hard(hard_models.rods, 100)),
    "wall": Case("PivotWalk", 1024, lambda: sj.systems.wall_polymer(40)),
    "ring": Case("Reflecting", 1024, lambda: hard(hard_models.ring, 100)),
    "simplex": Case("Billiards", 1024, lambda: hard(hard_models.simplex, 50)),
    "morse": Case("WellWalk", 1024, morse_chain),
    "fluid": Case("LocalWalk", 1, lambda: sj.systems.sticky_fluid(10_000)),
    "patches": Case("LocalWalk", 8, tetrahedral),
    "polytope": Case("PolytopeBilliards", 1024, polytope),
    "numpyro": Case("GuidedWalk", 1024, selection),
}


class Program(NamedTuple):
    """What `sample` would compile on a GPU."""

    kernel: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def program_for(system: System, chains: int) -> Program:
    model, point = in_coordinates(*as_polytope(system.model, system.position, None))
    model = prepare(model, point)
    problem = Problem(model, default_layout(model, point, Platform("gpu")))
    if getattr(system, "labels", None) is None or problem.layout.pace.is_sweep:
        state = problem.start(point, None)
    else:
        state = sj.State(point, jnp.asarray(system.labels, jnp.int32))
    kernel = default_kernel(problem, state)
    job = Job(kernel, None, jax.random.key(0), 1)
    arrays, rest = eqx.partition(with_static_bounds(job, make_chunk(0, 1, STEPS)), eqx.is_array)
    states = jax.tree.map(lambda a: jax.ShapeDtypeStruct((chains, *a.shape), a.dtype), state)
    return Program(
        type(kernel).__name__,
        lambda arrays, *each: advance_block(*eqx.combine(arrays, rest), *each),
        (arrays, np.arange(chains, dtype=np.int32), states),
    )


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def table(*headings: str) -> None:
    print()
    row(*headings)
    print("|---" * len(headings) + "|")


def describe(names: list[str]) -> None:
    counts = "launches", "kB a chain", "waits for the host", "CPU s to compile"
    table("system", "kernel", "chains", *counts)
    for name in names:
        chains = CASES[name].chains
        program = program_for(CASES[name].make(), chains)
        began = time.process_time()
        costs = h100.costs(h100.finished_program(program.function, *program.arguments))
        launches, moved, waits = (sum(cost[k] // STEPS for cost in costs) for k in range(3))
        cells = chains, launches, moved / chains / 1e3, waits, time.process_time() - began
        row(name, f"`{program.kernel}`", *(f"{cell:,.0f}" for cell in cells))
    print(NOTES)


def seconds_for(function: Callable[[], Any]) -> float:
    """The median of three calls, after one that compiles."""
    times = []
    for _ in range(4):
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return float(np.median(times[1:]))


def time_chains(run: sj.Run, count: int, thin: int) -> list[str]:
    """`count` chains, which go on from those of `run` with its tuned kernel."""
    key, kernel, steps = jax.random.key(1), run.kernel, DRAWS * thin
    states = jax.tree.map(lambda a: jnp.asarray(a)[np.arange(count) % len(a)], run.state)
    options = {"num_warmup": 0, "num_draws": DRAWS, "thin": thin, "devices": jax.devices()[:1]}

    def sample() -> Any:
        return sj.sample(key, kernel, states, progress=False, **options).positions

    def step(states: sj.State, key: jax.Array) -> tuple[sj.State, None]:
        return jax.vmap(kernel.step)(jax.random.split(key, count), states)[0], None

    scan = jax.jit(lambda states, key: jax.lax.scan(step, states, jax.random.split(key, steps))[0])
    compiled = scan.lower(states, key).compile()
    times = seconds_for(sample), seconds_for(lambda: compiled(states, key))
    memory = compiled.memory_analysis()
    scratch = f"{memory.temp_size_in_bytes / count / 1e3:,.1f}" if memory else ""
    return [*(f"{count * steps / seconds:,.0f}" for seconds in times), scratch]


def time_all(names: list[str], counts: list[int], steps: int) -> None:
    device = jax.devices()[0]
    print(f"\nTimed on one {device.device_kind} ({device.platform}), with JAX {jax.__version__}.")
    rates = ["`sample`, steps a second", "`vmap` in `scan`, steps a second"]
    table("system", "kernel", "chains", *rates, "XLA's scratch for the scan, kB a chain")
    for name in names:
        system = CASES[name].make()
        options = {"num_chains": 64, "num_warmup": 64, "num_draws": 1, "devices": [device]}
        run = sj.sample(jax.random.key(0), system.model, system.position, progress=False, **options)
        thin = max(steps // DRAWS // (STEPS_IN_A_SWEEP if run._metadata.sweeps else 1), 1)
        for count in sorted(counts):
            lead = name, f"`{type(run.kernel).__name__}`", f"{count:,}"
            try:
                row(*lead, *time_chains(run, count, thin))
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not re.search("RESOURCE_EXHAUSTED|would need", str(error)):
                    raise
                row(*lead, "out of memory", "", "")
                break
    print(
        "\nSteps are summed over chains, and `sample` includes its checks and copies to the host."
        "\nA step of `LocalWalk` is a sweep. In `step`, a mixed kernel always has a trajectory."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--time", action="store_true", help="time even with no GPU")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--chains", nargs="+", type=int, help="default on a GPU: 256 2048 16384")
    parser.add_argument("--steps", type=int, default=500, help="in each timed call")
    parser.add_argument("--float64", action="store_true")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", args.float64)
    warnings.simplefilter("ignore", UserWarning)  # these runs are too short to settle
    if h100.is_installed():
        # The counts need only the compiler, and JAX would drop it for lack of CUDA's libraries.
        os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")
        describe(args.only)
    else:
        print('For the counts, run pip install ".[h100]".')
    has_gpu = jax.default_backend() == "gpu"
    if has_gpu or args.time:
        counts = args.chains or ([256, 2048, 16_384] if has_gpu else [64, 256])
        time_all(args.only, counts, args.steps)
    else:
        print("\nJAX has no GPU here, so nothing is timed. --time times this machine.")


if __name__ == "__main__":
    main()
