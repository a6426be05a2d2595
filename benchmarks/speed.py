"""Makes the tables and the plot of docs/speed.md, in float64. Run it on an idle machine."""

import argparse
import functools
import os
import resource
import subprocess
import sys
from pathlib import Path

# Before JAX starts, so that its threads inherit the one core.
CORES = sorted(os.sched_getaffinity(0))
if __name__ == "__main__" and "--worker" not in sys.argv:
    os.sched_setaffinity(0, CORES[:1])

import cases  # noqa: E402
import equinox as eqx  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
from peer import run_peer  # noqa: E402
from timing import Chains, OwnLoop, alternate, autocorrelation_time, nothing, timed  # noqa: E402

import stratjax as sj  # noqa: E402
from stratjax.running.block import advance_block, make_chunk  # noqa: E402
from stratjax.running.plan import Options, make_plan  # noqa: E402


def cell(value):
    if not isinstance(value, float):
        return str(value)
    return f"{value:.3g}" if value < 999 else f"{value:,.0f}"


def row(*cells):
    print("|", " | ".join(map(cell, cells)), "|", flush=True)


def table(*titles):
    print()
    row(*titles)
    print("|---" * len(titles) + "|")


def paper_chains(case, num_chains, num_warmup):
    system = case.make()
    return Chains(case.kernel(system), system.position, num_chains, num_warmup)


def working_bytes(chains):
    """XLA's scratch space for a block of 64 chains."""
    plan = make_plan(jax.random.key(0), chains.run.kernel, chains.run.state, Options(), nothing)
    arguments = (plan.job(), make_chunk(0, 1, 1), np.arange(64, dtype=np.int32), plan.start)
    return (
        eqx.filter_jit(advance_block)
        .lower(*arguments)
        .compile()
        .compiled.memory_analysis()
        .temp_size_in_bytes
    )


def peer_timer(args, case):
    if not args.peer:
        return lambda: np.nan
    return lambda: run_peer(args.peer, case, case.peer_steps, 10)[0] / case.peer_steps


def compare(args, name, case, timer, first_call):
    """Prints a row, and returns the C++ program's time and ours."""
    ours, theirs = 1e6 * alternate(timer, peer_timer(args, case))
    ratios = theirs / ours
    spread = f"{ratios.min():.3g} to {ratios.max():.3g}"
    row(name, *np.median([theirs, ours, ratios], axis=1), spread, first_call)
    return np.median(theirs), np.median(ours)


def compare_sample(args, case, num_chains, name=None):
    # A polymer's step costs more once its bonds have formed.
    chains = paper_chains(case, num_chains, 3000 if case.kind == "polymer" else 100)
    timer = functools.partial(chains.advance, 10, chains.thin_for(2.0))
    return compare(args, name or case.name, case, timer, chains.compile_seconds)


def steps_table():
    table("`RandomWalk`", "C++, µs a step", "stratjax", "ratio", "its range", "first call, s")


def spheres(args):
    steps_table()
    for case in [cases.PLAIN_SIX, cases.SIX, *cases.POLYMERS]:
        compare_sample(args, case, args.chains)
        if case is cases.PLAIN_SIX:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"\nPeak memory of the process after the first row: {peak:.2f} GB.")


def calls(args):
    steps_table()
    compare_sample(args, cases.SIX, 1, "six spheres, one chain")
    for case, num_steps in [(cases.SIX, 1000), (cases.POLYMERS[2], 60)]:
        chains = paper_chains(case, args.chains, 3000)
        loop = OwnLoop(case.kernel(case.make()), chains.run.state, num_steps)
        compare(args, f"{case.name}, your own `vmap`", case, loop.advance, loop.compile_seconds)


def others(args):
    steps_table()
    for case in cases.OTHERS:
        compare_sample(args, case, args.chains)


def walls(args):
    steps_table()
    curve = [(case.size, *compare_sample(args, case, args.chains)) for case in cases.WALLS]
    table("wall", "µs a step", "scratch kB a chain", "first call, s")
    both = [paper_chains(case, 64, 10) for case in (cases.WALLS[-1], cases.LONG_WALL)]
    times = np.median(
        1e6 * alternate(lambda: both[0].advance(10, 20), lambda: both[1].advance(10, 2)), axis=1
    )
    sizes = [working_bytes(chains) / 64e3 for chains in both]
    row("N = 80", times[0], sizes[0], "")  # compiled for the table above
    row("N = 800", times[1], sizes[1], both[1].compile_seconds)
    row("exponent", np.log10(times[1] / times[0]), np.log10(sizes[1] / sizes[0]), "")
    if args.peer:
        plot_scaling([*curve, (800, np.nan, times[1])], args.plot)


def plot_scaling(curve, path):
    from matplotlib.figure import Figure

    figure = Figure((5.5, 3.8), layout="constrained")
    ax, (sizes, theirs, ours) = figure.add_subplot(), np.transpose(curve)
    ax.loglog(sizes, theirs, "s-", label="C++")
    ax.loglog(sizes, ours, "o-", label="stratjax")
    ax.loglog(sizes, ours[3] * sizes / sizes[3], "k:", label="linear")
    ax.set(xlabel="spheres on the wall, N", ylabel="µs a step, one core")
    ax.legend()
    figure.savefig(path, dpi=110)


def seconds_for_a_sample(args, case, thin):
    """The C++ program's and ours, for each effective sample of the number of equalities."""
    system = case.make()
    chains, found = Chains(system.model, system.position, args.chains, 2000), []

    def timer():
        seconds = chains.advance(250, thin)
        found.append((chains.run.labels == sj.EQUALITY).sum(axis=-1))
        return seconds

    ours, theirs = alternate(timer, peer_timer(args, case))
    their_draws = run_peer(args.peer, case, args.peer_steps, 10)[1][None, 200:-1]
    return theirs * 10 * autocorrelation_time(their_draws), ours * thin * autocorrelation_time(
        np.hstack(found)
    )


def mixing(args):
    table("ms an effective sample", "other program", "stratjax, default kernel", "ratio")
    for case, thin in [(cases.SIX, 8), (cases.WALLS[0], 16)] if args.peer else []:
        theirs, ours = seconds_for_a_sample(args, case, thin)
        row(f"{case.name}, C++", *np.median([1e3 * theirs, 1e3 * ours, theirs / ours], axis=1))
    import against_mici

    for name, theirs, ours in against_mici.compare():
        row(f"{name}, Mici", 1e3 * theirs, 1e3 * ours, theirs / ours)


def worker():
    """Times six spheres, on the cores that it was started on, whenever it is asked to."""
    chains = paper_chains(cases.SIX, 256, 100)
    print("ready", flush=True)
    for _ in sys.stdin:
        print(chains.advance(10, 200), flush=True)


def scaling(args):
    table("six spheres, `RandomWalk`", "µs a step", "µs a step", "ratio")
    few, many = (paper_chains(cases.SIX, count, 4) for count in (256, 16_384))
    times = 1e6 * alternate(lambda: few.advance(1, 4096), lambda: many.advance(1, 64))
    row("256 chains, and 16,384", *np.median(times, axis=1), np.median(times[0] / times[1]))

    def start(cores):
        command = ["taskset", "-c", ",".join(map(str, cores)), sys.executable, __file__, "--worker"]
        child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        child.stdout.readline()
        return child

    def ask(child):
        print(file=child.stdin, flush=True)
        return float(child.stdout.readline())

    with start(CORES[:1]) as one, start(CORES[:2]) as two:
        times = 1e6 * alternate(lambda: ask(one), lambda: ask(two))
    row("one core, and two", *np.median(times, axis=1), np.median(times[0] / times[1]))


def gradients(args):
    table("six spheres, `expectation`", "value, s", "with its gradient, s", "ratio")
    parts = sj.particles

    def bonds(kappa, radius):
        system = parts.build(
            parts.Spheres(6, radius=radius), parts.Bonds(), parts.StickyPairs(kappa)
        )
        size = {"num_chains": 64, "num_warmup": 100, "num_draws": 500}
        return sj.expectation(
            jax.random.key(0),
            system.model,
            lambda x, labels: system.count(labels),
            system.position,
            **size,
        )

    value = jax.jit(bonds)
    for number, name in enumerate(["stickiness", "radius"]):
        both = jax.jit(jax.value_and_grad(bonds, number))
        jax.block_until_ready([value(2.0, 0.5), both(2.0, 0.5)])
        times = alternate(*(lambda f=f: timed(lambda: f(2.0, 0.5))[0] for f in (value, both)))
        row(name, *np.median(times, axis=1), np.median(times[1] / times[0]))


def main():
    parts = {
        part.__name__: part for part in (spheres, calls, others, walls, mixing, scaling, gradients)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", help="the command that runs the C++ program")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--chains", type=int, default=64, help="raise it for a GPU")
    parser.add_argument("--peer-steps", type=int, default=600_000, help="for its autocorrelation")
    parser.add_argument("--plot", type=Path, default=Path("docs/scaling.png"))
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.worker:
        return worker()
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
