"""The command's arguments and its help."""

import argparse
from typing import NoReturn

from stratjax import __version__, systems
from stratjax.running.plan import DEFAULT_DRAWS

_EXAMPLES = """examples:
  stratjax run polymer                          the paper's six spheres
  stratjax run wall_polymer --set n=20 --set kappa=2 --out wall
  stratjax run my_model.py --start start.csv --out mine
  stratjax run e_coli.xml --draws 20 --target-ess 400 --csv fluxes.csv
  stratjax sweep free_cluster --over kappa=3,7,25,1000 --exchange --out ladder
  stratjax resume wall --draws 5000             go on, or extend
  stratjax summary wall --json
  stratjax plot wall wall.png
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"stratjax: {message}\nSee: {self.prog} --help\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="stratjax",
        description="Sample under constraints that form and break.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="command")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        if name not in ("run", "sweep"):
            sub.add_argument("folder", help="the --out of an earlier run")
        if name != "plot":
            sub.add_argument("--json", action="store_true", help="print JSON in place of tables")
            sub.add_argument("--csv", metavar="FILE", help="write one run's draws as a table")
        if name in ("run", "sweep", "resume"):
            sub.add_argument(
                "--no-cache",
                action="store_true",
                help="neither read nor write compiled programs in your cache folder",
            )
        return sub

    _add_sampling(command("run", "sample a ready system, or a model from your own file"))
    sweep = command("sweep", "sample a system at many values of its parameters")
    _add_sampling(sweep)
    sweep.add_argument(
        "--over",
        action="append",
        required=True,
        metavar="NAME=A,B,...",
        help="an argument's value in each run, such as kappa=1,3,10; repeat it to vary several "
        "arguments together",
    )
    sweep.add_argument("--exchange", action="store_true", help="let neighbours swap states")

    resume = command("resume", "go on with a stored run or sweep, or extend it")
    resume.add_argument(
        "--draws",
        type=int,
        help="the total for each chain; default: the one that the run began with",
    )
    command("summary", "report on a stored run or sweep, finished or not")
    plot = command("plot", "draw a stored run's strata, traces and rejections")
    plot.add_argument("image", nargs="?", default="run.png", help="default: %(default)s")
    return parser


def _add_sampling(run: argparse.ArgumentParser) -> None:
    run.add_argument(
        "model",
        help=f"one of {', '.join(systems.__all__)}; or FILE.py, which defines `system`, or "
        "`model` and `position`; or FILE.py:NAME for a system, a model, or a function that "
        "returns one; or a metabolic model that COBRApy reads, as .xml, .json, .yml or .mat",
    )
    run.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an argument of the system or function, such as kappa=2; may be repeated",
    )
    run.add_argument(
        "--start",
        metavar="FILE",
        help="coordinates, as .npy, XYZ, a text table, LAMMPS, PDB, GRO, GSD and more; for a "
        "position that is a dict, also .json or .npz",
    )
    run.add_argument(
        "--frame",
        type=int,
        default=-1,
        metavar="N",
        help="the frame of --start, from 0, or from the end if negative; default: the last",
    )
    run.add_argument(
        "--out", metavar="FOLDER", help="store the run here; the same command resumes it"
    )
    run.add_argument("--chains", type=int, help="default: 128, or 32 or 8 for many spheres")
    run.add_argument(
        "--draws", type=int, default=DEFAULT_DRAWS, help="for each chain; default: %(default)s"
    )
    run.add_argument(
        "--thin", type=int, default=5, help="steps between draws; default: %(default)s"
    )
    run.add_argument(
        "--target-ess",
        type=float,
        metavar="N",
        help="raise --thin until every watched quantity has about N effective samples",
    )
    run.add_argument(
        "--warmup", type=int, help="steps before the first draw; default: until the chains settle"
    )
    run.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    run.add_argument(
        "--float64", action="store_true", help="double precision; the default is single"
    )
    run.add_argument(
        "--paper", action="store_true", help="the paper's kernel and settings, untuned"
    )
    run.add_argument(
        "--plain-vmap", action="store_true", help="none of the rewriting for CPUs; slower"
    )
