"""What each default kernel asks of a GPU, and with one, how fast it runs there.

python benchmarks/gpu.py [--time] [--only NAME ...] [--chains N ...] [--float64]

The first table needs no GPU, since it only lowers programs for CUDA.
"""

import argparse
import re
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import hard_models
import jax
import jax.numpy as jnp
import numpy as np

import stratjax as sj
from stratjax.model.parameters import prepare
from stratjax.particles import Bonds, PairPotential, Spheres, System, build
from stratjax.running.block import Job, advance_block, make_chunk, with_static_bounds
from stratjax.start.backend import Platform
from stratjax.start.problem import Problem, default_layout
from stratjax.tuning.choice import default_kernel

CHAINS, DRAWS, THIN = 128, 10, 5
STEPS_IN_A_SWEEP = 50  # roughly, in cost
CALLBACK = re.compile(r"custom_call\W+\w*callback|stablehlo\.(?:send|recv|infeed|outfeed)\b")
NOTES = f"""
Each program makes {DRAWS} draws of {CHAINS} chains, with the kernel that warm-up begins with.
Operations and loops are counted in its StableHLO, before XLA optimises it.
"In and out" is exact: a chain's share of the states that go in, and of all that comes out.
"Working" is not measured: it is the formula by which `sample` sizes its blocks on a GPU."""


def morse_chain() -> System:
    potential = jax.tree_util.Partial(sj.dynamics.morse, depth=5.0)
    return build(Spheres(6), Bonds(), PairPotential(potential, 1.3))


def hard(make: Callable[..., Any], size: int) -> System:
    model, start, *_ = make(size)
    return System(model, start, None)


# For each system, the kernel that it gets by default.
CASES = {
    "six": ("TurnWalk", lambda: sj.systems.polymer(6)),
    "thirty": ("TurnWalk", lambda: sj.systems.polymer(30, 0.5)),
    "rods": ("MixedWalk", lambda: hard(hard_models.rods, 100)),
    "wall": ("PivotWalk", lambda: sj.systems.wall_polymer(40)),
    "ring": ("Reflecting", lambda: hard(hard_models.ring, 100)),
    "simplex": ("Billiards", lambda: hard(hard_models.simplex, 50)),
    "morse": ("WellWalk", morse_chain),
    "fluid": ("LocalWalk", lambda: sj.systems.sticky_fluid(100)),
}


class Chunk(NamedTuple):
    """One that is lowered for CUDA."""

    kernel: str
    text: str
    passed_bytes: int  # for each chain
    working_bytes: int

    @property
    def callbacks(self) -> int:
        return len(CALLBACK.findall(self.text))

    @property
    def operations(self) -> int:
        return len(re.findall(r'^\s*%\S+ = "?(?!stablehlo\.constant)\w', self.text, re.MULTILINE))

    @property
    def loops(self) -> int:
        return self.text.count("stablehlo.while")

    @property
    def open_loops(self) -> int:
        """Those whose test is anything but a counter against a constant."""
        fixed = r"cond \{\s*(%\w+) = stablehlo.constant.*\n.*compare +LT, \S+, \1\b.*\n.*return"
        return self.loops - len(re.findall(fixed, self.text))


def lower_for_cuda(system: System) -> Chunk:
    """What `sample` would compile on a GPU."""
    position = jnp.asarray(system.position, float)
    model = prepare(system.model, position)
    problem = Problem(model, default_layout(model, position, Platform("gpu")))
    if system.labels is None or problem.layout.pace.is_sweep:
        state = problem.start(position, None)
    else:
        state = sj.State(position, jnp.asarray(system.labels, jnp.int32))
    kernel = default_kernel(problem, state)
    job = Job(kernel, None, jax.random.key(0), DRAWS)
    arrays, rest = eqx.partition(with_static_bounds(job, make_chunk(0, DRAWS, THIN)), eqx.is_array)
    states = jax.tree.map(lambda a: jax.ShapeDtypeStruct((CHAINS, *a.shape), a.dtype), state)
    advance = jax.jit(lambda arrays, *each: advance_block(*eqx.combine(arrays, rest), *each))
    traced = advance.trace(arrays, np.arange(CHAINS, dtype=np.int32), states)
    try:
        lowered = traced.lower(lowering_platforms=("cuda",))
    except ValueError:
        # JAX lowers a callback only for a device that it has, so they are counted there.
        lowered = traced.lower()
        if not CALLBACK.search(lowered.as_text()):
            raise
    passed = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves((states, lowered.out_info)))
    working = kernel.layout.working_bytes(position.dtype.itemsize)
    return Chunk(type(kernel).__name__, lowered.as_text(), passed // CHAINS, working)


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def table(*headings: str) -> None:
    print()
    row(*headings)
    print("|---" * len(headings) + "|")


def describe(names: list[str]) -> int:
    """Prints the first table, and returns the number of host callbacks."""
    counts = ["host callbacks", "operations", "loops", "of which bound by data"]
    table("system", "kernel", *counts, "in and out, kB a chain", "working, kB a chain")
    total = 0
    for name in names:
        chunk = lower_for_cuda(CASES[name][1]())
        sizes = (f"{size / 1e3:,.1f}" for size in (chunk.passed_bytes, chunk.working_bytes))
        counts = [chunk.callbacks, f"{chunk.operations:,}", chunk.loops, chunk.open_loops]
        row(name, f"`{chunk.kernel}`", *counts, *sizes)
        total += chunk.callbacks
    print(NOTES)
    return total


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
        system = CASES[name][1]()
        options = {"num_chains": 64, "num_warmup": 64, "num_draws": 1, "devices": [device]}
        run = sj.sample(jax.random.key(0), system.model, system.position, progress=False, **options)
        thin = max(steps // DRAWS // (STEPS_IN_A_SWEEP if name == "fluid" else 1), 1)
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
    callbacks, has_gpu = describe(args.only), jax.default_backend() == "gpu"
    if has_gpu or args.time:
        counts = args.chains or ([256, 2048, 16_384] if has_gpu else [64, 256])
        time_all(args.only, counts, args.steps)
    else:
        print("\nJAX has no GPU here, so nothing is timed. --time times this machine.")
    if callbacks:
        raise SystemExit("A default kernel calls back to the host.")


if __name__ == "__main__":
    main()
