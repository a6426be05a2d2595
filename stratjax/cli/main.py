"""Carries out the command."""

import argparse
import contextlib
import json
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PyTree

from stratjax import plot
from stratjax.analysis.diagnostics.health import warnings_for
from stratjax.cli.models import find_systems, parse_variations, split_target
from stratjax.cli.parser import make_parser
from stratjax.cli.report import report_run, report_sweep
from stratjax.cli.start import read_position
from stratjax.io import folder as files
from stratjax.io import sweep_folder
from stratjax.io.cache import is_left_to_jax, keeping_programs
from stratjax.io.extras import import_extra
from stratjax.io.store import open_store
from stratjax.kernels.base import Kernel
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.particles import System
from stratjax.polytopes.networks import is_network_file
from stratjax.sampling import load, sample
from stratjax.sweeping import sweep

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    args = make_parser().parse_args(argv)
    commands = {"run": _run, "sweep": _run, "resume": _resume, "summary": _summary, "plot": _plot}
    try:
        with _restoring_settings():
            return commands[args.command](args)
    except KeyboardInterrupt:
        print("stratjax: interrupted.", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        is_ours = isinstance(error, ValueError | OSError | ImportError)
        text = " ".join(str(error).split())
        print(
            f"stratjax: {text if is_ours else f'{type(error).__name__}: {text}'}", file=sys.stderr
        )
        return 1


@contextlib.contextmanager
def _restoring_settings() -> Iterator[None]:
    """Undoes --float64 and what a model's file sets, for a caller whose process goes on."""
    before = dict(jax.config.values)
    try:
        yield
    finally:
        after = jax.config.values
        for name in (name for name in before if after[name] != before[name]):
            with contextlib.suppress(RuntimeError):  # the number of devices is set for good
                jax.config.update(name, before[name])


def _run(args: argparse.Namespace) -> int:
    """Carry out `run` or `sweep`. Only the latter has --over."""
    _check_table(args)
    if args.float64 or is_network_file(args.model):
        jax.config.update("jax_enable_x64", True)
    variations = parse_variations(args.over) if "over" in args else [{}]

    def caching() -> contextlib.AbstractContextManager[None]:
        return keeping_programs(None if args.no_cache or is_left_to_jax() else open_store())

    # What a user's file prints must not spoil the JSON.
    with caching(), contextlib.redirect_stdout(sys.stderr):
        systems = find_systems(args.model, args.set, variations)
    with caching():  # entered anew, since the file may have set up JAX's own cache
        return _sample(args, systems, variations)


def _check_table(args: argparse.Namespace) -> None:
    """Refuse a bad --csv before sampling begins, so that no draws are lost."""
    if args.csv is None:
        return
    path = Path(args.csv)
    if "over" in args:
        raise ValueError("--csv takes one run. Use --out FOLDER, and then summary FOLDER/0 --csv.")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError(f"--csv cannot write {path}. Name a file in a folder that exists.")
    inputs = [Path(each).resolve() for each in (split_target(args.model)[0], args.start) if each]
    if path.resolve() in inputs:
        raise ValueError(f"--csv would overwrite the input {path}. Name another file.")


def _sample(
    args: argparse.Namespace, systems: Sequence[System], variations: list[dict[str, object]]
) -> int:
    is_sweep = "over" in args
    starts = _starts(args, systems)
    models = [each.model for each in systems]
    targets: Sequence[Model] | Sequence[Kernel] = (
        [each.paper_kernel() for each in systems] if args.paper else models
    )
    key = jax.random.key(args.seed)
    options = {
        "num_chains": args.chains,
        "num_draws": args.draws,
        "num_warmup": args.warmup,
        "thin": args.thin,
        "target_ess": args.target_ess,
        "checkpoint": args.out,
        "plain_vmap": args.plain_vmap,
    }
    with warnings.catch_warnings(record=True) as caught, _remembering(args):
        if is_sweep:
            runs = sweep(key, targets, starts, exchange=args.exchange, **options)
        else:
            runs = [sample(key, targets[0], starts[0].position, labels=starts[0].labels, **options)]
    # Print only the warnings that neither the summary nor the note of an interruption will repeat.
    repeated = tuple(text for run in runs for text in warnings_for(run))
    for message in (str(each.message) for each in caught if each.category is UserWarning):
        if not message.endswith(repeated) and not message.startswith("Interrupted"):
            print(f"stratjax: {message}", file=sys.stderr)
    if is_sweep:
        report_sweep(runs, variations, args.json)
    else:
        report_run(runs[0], args.json)
    if args.csv:
        runs[0].to_csv(args.csv)
    done = min(run.num_draws for run in runs)
    if done == args.draws:
        return 0
    way_on = f" Go on with: stratjax resume {args.out} --draws {args.draws}" if args.out else ""
    print(f"stratjax: interrupted after {done} draws.{way_on}", file=sys.stderr)
    return _INTERRUPTED


def _starts(args: argparse.Namespace, systems: Sequence[System]) -> list[State]:
    """A start for each system: its own, which fits its constraints, unless --start names one."""
    if args.start is not None:
        return [State._make((_read_start(args.start, systems[0], args.frame), None))] * len(systems)
    if args.frame != -1:
        raise ValueError("--frame picks a frame of a file. Name the file with --start.")
    if systems[0].position is None:
        raise ValueError(f"{args.model} gives no start. Define `position` there, or pass --start.")
    return [State._make((system.position, system.labels)) for system in systems]


def _read_start(path: str, system: System, frame: int) -> PyTree:
    names = system.model.structure.record(system.model).get("variables")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        position = read_position(Path(path), system.position, frame, names)
    for warning in caught:
        print(f"stratjax: {warning.message}", file=sys.stderr)
    return position


@contextlib.contextmanager
def _remembering(args: argparse.Namespace) -> Iterator[None]:
    """Leave the arguments in a new folder, with paths that `resume` can follow."""
    folder = Path(args.out or ".")
    if args.out is None or folder.is_file() or not files.is_new(folder):
        yield
        return
    path, name = split_target(args.model)
    path = str(Path(path).resolve()) if path.endswith(".py") or is_network_file(path) else path
    unstored = ("command", "json", "no_cache", "out", "csv")
    note = {k: v for k, v in vars(args).items() if k not in unstored}
    note["model"] = f"{path}:{name}" if name else path
    note["start"] = args.start and str(Path(args.start).resolve())
    existed = folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    (folder / files.COMMAND).write_text(json.dumps(note, indent=1), encoding="utf-8")
    try:
        yield
    finally:
        if [entry.name for entry in folder.iterdir()] == [files.COMMAND]:
            (folder / files.COMMAND).unlink()
            if not existed:
                folder.rmdir()


def _resume(args: argparse.Namespace) -> int:
    folder = Path(args.folder)
    is_sweep = sweep_folder.is_sweep(folder)
    if not (folder / files.COMMAND).is_file():
        if not is_sweep:
            files.read_header(folder)
        if sweep_folder.is_sweep(parent := folder.resolve().parent):
            raise ValueError(f"{folder} is one run of a sweep. Resume {parent}.")
        call = "sweep" if is_sweep else "sample"
        call = "anneal" if (folder / files.ANNEALING).is_file() else call
        raise ValueError(f"{folder} was written from Python. Make the same call of {call} again.")
    stored = _stored_arguments(folder)
    stored = {"frame": -1, "target_ess": None, "plain_vmap": False} | stored  # for older folders
    count_draws = sweep_folder.count_draws if is_sweep else files.count_draws
    done = 0 if files.is_new(folder) else count_draws(folder)
    draws = max(stored["draws"], done) if args.draws is None else args.draws
    given = {"out": folder, "json": args.json, "no_cache": args.no_cache, "draws": draws}
    return _run(argparse.Namespace(**stored | given, csv=args.csv))


def _stored_arguments(folder: Path) -> dict[str, Any]:
    """The arguments of the command that made the folder."""
    with files.blaming_damage(folder):
        return json.loads((folder / files.COMMAND).read_text(encoding="utf-8"))


def _summary(args: argparse.Namespace) -> int:
    folder = Path(args.folder)
    if not sweep_folder.is_sweep(folder):
        report_run(run := load(args.folder), args.json)
        if args.csv:
            run.to_csv(args.csv)
        return 0
    if args.csv:
        raise ValueError(f"--csv takes one run, and this is a sweep. Name one: {folder / '0'}.")
    runs = [load(each) for each in sweep_folder.run_folders(folder)]
    variations: list[dict[str, object]] = [{} for _ in runs]
    if (folder / files.COMMAND).is_file():
        variations = parse_variations(_stored_arguments(folder)["over"])
    report_sweep(runs, variations, args.json)
    return 0


def _plot(args: argparse.Namespace) -> int:
    run = load(args.folder)
    figure = import_extra("matplotlib.figure", "plot").Figure((12, 8), layout="constrained")
    plot.occupancy(run, ax=figure.add_subplot(2, 2, 1))
    plot.trace(run, ax=figure.add_subplot(2, 2, 2))
    plot.rejections(run, ax=figure.add_subplot(2, 2, 3))
    shape: tuple[int, ...] = getattr(run.positions, "shape", ())[2:]
    if len(shape) == 2 and shape[1] <= 3:
        plot.configuration(
            run, ax=figure.add_subplot(2, 2, 4, projection="3d" if shape[1] == 3 else None)
        )
    figure.savefig(args.image)
    print(f"Wrote {args.image}")
    return 0
