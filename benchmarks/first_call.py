"""Times the wait for a first result, each time in a new process.

python benchmarks/first_call.py [--only command|script|sample] [--spheres 6 30] [--beside FOLDER]
"""

import argparse
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent.parent
COMMANDS = ["run polymer", "run wall_polymer --set n=20 --float64"]
SYSTEMS = {6: "polymer(6)", 30: "polymer(30, 0.5)"}
TARGETS = {"`RandomWalk`": "system.paper_kernel()", "the bare model": "system.model"}

# It ends when the first window of warm-up is back, so those few steps count as waiting.
COMMAND = """
import os, sys, time
from stratjax.cli.main import main
from stratjax.running import loop, stack

loop = loop if hasattr(loop, "advance_all") else stack  # an older release has it in `loop`

def advance_once(*args, advance=loop.advance_all):
    advance(*args)
    print(time.time(), flush=True)
    os._exit(0)

loop.advance_all = advance_once
sys.exit(main(sys.argv[1:]) or "No step was seen.")
"""
SAMPLE = """
import time, warnings, jax
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
import stratjax as sj

system = sj.systems.{system}
target, key = {target}, jax.random.key(0)
began = time.perf_counter()
sj.sample(key, target, system.position, num_chains=64, num_warmup=4, num_draws=1, progress=False)
print(time.perf_counter() - began)
"""
# The second process has another stickiness. CPU time counts from the start of the process.
SCRIPT = """
import sys, time, warnings, jax
warnings.simplefilter("ignore")
import stratjax as sj

sj.enable_cache()
value = float(sys.argv[1])
system = sj.systems.{system}
sj.sample(jax.random.key(0), system.model, system.position, num_warmup=24, num_draws=1)
print(time.process_time())
"""
SCRIPTED = ["polymer(6, value)", "sticky_fluid(100, 0.1, value / 4)"]


def run(program: str, checkout: Path, caches: str, *arguments: str) -> float:
    """What `program` prints, with the stratjax of `checkout` and no cache but `caches`."""
    environment = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
    environment |= {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": caches}
    # With -P, the working folder cannot supply another stratjax.
    command = [sys.executable, "-P", "-c", program, *arguments]
    return float(subprocess.check_output(command, env=environment))


def wait_for_step(command: str, caches: str) -> float:
    began = time.time()
    return run(COMMAND, HERE, caches, *shlex.split(command)) - began


def print_table(*headings: str) -> None:
    print(f"\n| {' | '.join(headings)} |\n{'|---' * len(headings)}|", flush=True)


def print_row(name: str, rounds: list[list[float]]) -> None:
    """The median of each column, and of the ratio if there are two."""
    cells = [f"{statistics.median(column):.1f}" for column in zip(*rounds, strict=True)]
    if len(cells) == 2:
        cells.append(f"{statistics.median(second / first for first, second in rounds):.2f}")
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def time_commands(args: argparse.Namespace) -> None:
    print_table("wait for the first step", "first run, s", "second run, s", "ratio")
    for command in args.command or COMMANDS:
        rounds = []
        for _ in range(args.repeats):
            with tempfile.TemporaryDirectory() as caches:
                rounds.append([wait_for_step(command, caches) for _ in range(2)])
        print_row(f"`stratjax {command}`", rounds)


def time_scripts(args: argparse.Namespace) -> None:
    print_table("a script with `enable_cache`", "first, CPU s", "second, CPU s", "ratio")
    for system in SCRIPTED:
        program, rounds = SCRIPT.format(system=system), []
        for _ in range(args.repeats):
            with tempfile.TemporaryDirectory() as caches:
                rounds.append([run(program, HERE, caches, value) for value in ("2", "2.5")])
        print_row(f"`{system}`", rounds)


def time_samples(args: argparse.Namespace) -> None:
    checkouts = [args.beside.resolve(), HERE] if args.beside else [HERE]
    columns = [f"`{args.beside}`, s", "this checkout, s", "ratio"] if args.beside else ["s"]
    print_table("first call of `sample`", *columns)
    for system in (SYSTEMS[count] for count in args.spheres):
        for name, target in TARGETS.items():
            program = SAMPLE.format(system=system, target=target)
            with tempfile.TemporaryDirectory() as caches:
                # In turns, because a machine's speed drifts.
                rounds = [[run(program, c, caches) for c in checkouts] for _ in range(args.repeats)]
            print_row(f"`{system}`, {name}", rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["command", "script", "sample"])
    parser.add_argument("--command", action="append", help="such as 'run trimer'; may be repeated")
    parser.add_argument("--spheres", type=int, nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--beside", type=Path, metavar="FOLDER", help="another checkout")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    if args.beside and not (args.beside / "stratjax" / "__init__.py").is_file():
        parser.error(f"{args.beside} is not a checkout of stratjax.")
    parts = {"command": time_commands, "script": time_scripts, "sample": time_samples}
    for name in [args.only] if args.only else parts:
        parts[name](args)


if __name__ == "__main__":
    main()
