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
import numpy as np

from stratjax import plot
from stratjax.analysis.diagnostics.health import warnings_for
from stratjax.analysis.diagnostics.summary import render_table
from stratjax.analysis.estimate import estimate_mean, with_error
from stratjax.cli.models import find_system, split_target
from stratjax.cli.parser import make_parser
from stratjax.io import folder as files
from stratjax.io.extras import import_extra
from stratjax.io.start_files import read_start
from stratjax.model.labels import EQUALITY
from stratjax.run import Run
from stratjax.sampling import load, sample

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    args = make_parser().parse_args(argv)
    commands = {"run": _run, "resume": _resume, "summary": _summary, "plot": _plot}
    try:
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


def _run(args: argparse.Namespace) -> int:
    if args.float64:
        jax.config.update("jax_enable_x64", True)
    # What a user's file prints must not spoil the JSON.
    with contextlib.redirect_stdout(sys.stderr):
        system = find_system(args.model, args.set)
    position: Any = system.position
    labels: Any = system.labels
    if args.start is not None:
        shape = None if position is None else np.shape(position)
        position, labels = _read_start(args.start, shape, args.frame), None
    elif args.frame != -1:
        raise ValueError("--frame picks a frame of a file. Name the file with --start.")
    if position is None:
        raise ValueError(f"{args.model} gives no start. Define `position` there, or pass --start.")
    with warnings.catch_warnings(record=True) as caught, _remembering(args):
        run = sample(
            jax.random.key(args.seed),
            system.paper_kernel() if args.paper else system.model,
            position,
            labels=labels,
            num_chains=args.chains,
            num_draws=args.draws,
            num_warmup=args.warmup,
            thin=args.thin,
            target_ess=args.target_ess,
            checkpoint=args.out,
            plain_vmap=args.plain_vmap,
        )
    # The summary repeats the others, and the last line tells of an interruption.
    for message in (str(each.message) for each in caught if each.category is UserWarning):
        if message not in warnings_for(run) and not message.startswith("Interrupted"):
            print(f"stratjax: {message}", file=sys.stderr)
    _report(run, args.json)
    if run.num_draws == args.draws:
        return 0
    way_on = f" Go on with: stratjax resume {args.out} --draws {args.draws}" if args.out else ""
    print(f"stratjax: interrupted after {run.num_draws} draws.{way_on}", file=sys.stderr)
    return _INTERRUPTED


def _read_start(path: str, shape: tuple[int, ...] | None, frame: int) -> np.ndarray:
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        position = read_start(path, shape, frame=frame)
    for doubt in doubts:
        print(f"stratjax: {doubt.message}", file=sys.stderr)
    return position if shape else np.squeeze(position)


@contextlib.contextmanager
def _remembering(args: argparse.Namespace) -> Iterator[None]:
    """Leave the arguments in a new folder, with paths that `resume` can follow."""
    folder = Path(args.out or ".")
    if args.out is None or folder.is_file() or not files.is_new(folder):
        yield
        return
    path, name = split_target(args.model)
    path = str(Path(path).resolve()) if path.endswith(".py") else path
    note = {k: v for k, v in vars(args).items() if k not in ("command", "json", "out")}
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
    if not (folder / files.COMMAND).is_file():
        files.read_header(folder)
        raise ValueError(f"{folder} was written from Python. Make the same call of sample again.")
    with files.blaming_damage(folder):
        stored = json.loads((folder / files.COMMAND).read_text(encoding="utf-8"))
    stored = {"frame": -1, "target_ess": None, "plain_vmap": False} | stored  # for older folders
    done = 0 if files.is_new(folder) else files.count_draws(folder)
    draws = max(stored["draws"], done) if args.draws is None else args.draws
    return _run(argparse.Namespace(**stored | {"out": folder, "json": args.json, "draws": draws}))


def _summary(args: argparse.Namespace) -> int:
    _report(load(args.folder), args.json)
    return 0


def _report(run: Run, as_json: bool) -> None:
    summary = run.summary()
    found = {}
    if run.labels is not None:
        sizes = np.array([(chain == EQUALITY).sum(axis=-1, dtype=np.int32) for chain in run.labels])
        found = {size: estimate_mean(sizes == size) for size in np.unique(sizes).tolist()}
    counts = [
        {"count": count, "probability": float(e.value), "stderr": float(e.stderr)}
        for count, e in found.items()
    ]
    if as_json:
        # JSON has no NaN, which is the error of a single draw.
        data = json.loads(
            json.dumps(summary.data | {"equalities": counts}), parse_constant=lambda _: None
        )
        print(json.dumps(data, indent=1))
        return
    print(summary)
    if counts:
        title = (
            "Bonds"
            if run.names and all(name.startswith("bond ") for name in run.names)
            else "Equalities"
        )
        rows = [[str(c["count"]), with_error(c["probability"], c["stderr"])] for c in counts]
        print(f"\n{render_table([[title, 'probability'], *rows])}")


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
