"""`sample` and `load`, which add a progress bar and checkpoints to the sampler's loop."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol

import jax
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stratjax.analysis.diagnostics.health import truncations
from stratjax.io.checkpoint import open_checkpoint, read_checkpoint, stored_options
from stratjax.io.sweep_folder import read_rung
from stratjax.kernels.base import Kernel
from stratjax.model.model import Model, Quantity
from stratjax.progress import Progress
from stratjax.run import Run
from stratjax.running.cursor import DrawsInMemory
from stratjax.running.devices import Devices, idleness
from stratjax.running.exchange import Rung
from stratjax.running.loop import LoopState, awaits_trips, first_loop_state, run_loop
from stratjax.running.memory import check_memory
from stratjax.running.plan import DEFAULT_DRAWS, Options, Plan, enter
from stratjax.running.warmup import unsettled


def sample(
    key: Array,
    model_or_kernel: Model | Kernel,
    position: PyTree,
    *,
    labels: ArrayLike | None = None,
    num_chains: int | None = None,
    num_draws: int = DEFAULT_DRAWS,
    num_warmup: int | None = None,
    thin: int = 1,
    target_ess: float | None = None,
    batched: bool | None = None,
    observe: Quantity | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    keep_draws: bool = True,
    devices: Devices | None = None,
    plain_vmap: bool = False,
) -> Run:
    """Run many chains side by side.

    Ctrl-C ends the run early and returns the draws so far, with a warning. With a
    checkpoint, SIGTERM stores the chunk under way and exits with status 143.

    Args:
        key: A JAX random key.
        model_or_kernel: For a `Model`, a kernel is picked and tuned in warm-up. A
            kernel runs as it is.
        position: The start of every chain, which is an array or a pytree of arrays, or a
            batch of states with one for each.
        labels: The start's stratum. By default it is read off the position.
        num_chains: 128 by default, or the number of states, or 8 for a large system
            that is moved in sweeps, or 32 for a small one of bodies or ligands.
        num_draws: The draws kept from each chain, `thin` steps apart.
        num_warmup: The steps before the first draw. By default warm-up goes on until
            the chains have forgotten their start; for a kernel it takes 1000 steps, and
            20 more for each variable.
        thin: The steps from one draw to the next.
        target_ess: Raises `thin` until every watched quantity has about this many
            effective samples, over all chains.
        batched: Whether the position's leading axis holds one start for each chain.
        observe: `(x, labels) -> pytree`, kept in place of the positions.
        progress: Whether to show a progress bar. By default, only on a terminal.
        checkpoint: A folder that draws stream to. The same call again resumes the run,
            or extends it if `num_draws` is larger.
        keep_draws: If False, keep only each chain's running mean and variance.
        devices: The JAX devices to use. The default is all, on every host.
        plain_vmap: Run through `jax.vmap` alone, with none of the rewriting for CPUs.

    Returns:
        A `Run`, whose positions and labels have leading axes (chain, draw).

    Example:
        `sj.sample(jax.random.key(0), system.model, system.position, num_draws=500)`
    """
    options = Options(
        labels, num_chains, num_draws, num_warmup, thin, devices, target_ess, batched, plain_vmap
    )
    options = stored_options(checkpoint, options)
    plan = enter(key, [(model_or_kernel, position)], options, "sample")[0].plan(observe)
    for message in idleness(plan.devices, plan.layout, plan.num_chains):
        warnings.warn(message, stacklevel=2)
    first = first_loop_state([plan], exchange=False, keep_draws=keep_draws)
    folder = None if checkpoint is None else functools.partial(open_checkpoint, checkpoint)
    (run,), _ = carry_out([plan], first, folder, progress)
    for message in faults(run):
        warnings.warn(message, stacklevel=2)
    return run


def load(checkpoint: str | os.PathLike[str]) -> Run:
    """The run stored in a checkpoint folder, finished or not, without its model.

    Draws stay on disk until they are read.

    Args:
        checkpoint: The folder. A sweep's runs are in its subfolders 0, 1 and so on.

    Example:
        `sj.load("trimer").summary()`
    """
    cursor, draws, details = read_checkpoint(checkpoint)
    run = Run._assemble(cursor, draws, **details)
    return dataclasses.replace(run, _rung=read_rung(Path(checkpoint)))


class Store(Protocol):
    """Where the draws of one or several runs go."""

    def commit(self, loop: LoopState, draws: Sequence[PyTree]) -> None: ...
    def draws(self, number: int, count: int) -> PyTree: ...


# Opens a checkpoint, and gives its store, and the plans and progress from which to resume.
Opener = Callable[
    [Sequence[Plan], LoopState],
    contextlib.AbstractContextManager[tuple[Store, Sequence[Plan], LoopState]],
]


class _InMemory:
    def __init__(self, plans: Sequence[Plan]):
        plan, num_chains = plans[0], sum(plan.num_chains for plan in plans)
        check_memory(
            f"{num_chains:,} chains of {plan.num_draws:,} draws",
            num_chains * plan.num_draws * plan.draw_bytes(),
            "Keep fewer draws with a larger thin, keep less of each with observe, "
            "stream them to disk with checkpoint, or pass keep_draws=False.",
        )
        self._runs = [DrawsInMemory(plan) for plan in plans]

    def commit(self, loop: LoopState, draws: Sequence[PyTree]) -> None:
        for run, cursor, new in zip(self._runs, loop.cursors, draws, strict=True):
            run.commit(cursor, new)

    def draws(self, number: int, count: int) -> PyTree:
        return self._runs[number].draws(count)


def carry_out(
    plans: Sequence[Plan], loop: LoopState, folder: Opener | None, progress: bool | None
) -> tuple[list[Run], LoopState]:
    """Run the plans to their end, or until Ctrl-C."""
    keeps_draws = loop.cursors[0].moments is None
    with contextlib.ExitStack() as stack:
        store: Store | None = None
        if folder is not None:
            store, plans, loop = stack.enter_context(folder(plans, loop))
        elif keeps_draws:
            store = _InMemory(plans)
        with Progress(plans, loop.cursors, progress) as bar:
            for reached, draws in run_loop(plans, loop):
                if store is not None:
                    store.commit(reached, draws)
                loop = reached
                bar.show(loop.cursors, "round trips" if awaits_trips(plans[0], loop) else None)
        runs = []
        for k, (plan, cursor) in enumerate(zip(plans, loop.cursors, strict=True)):
            cursor = cursor._replace(state=jax.device_get(cursor.state))
            kept = store.draws(k, cursor.num_draws) if store and keeps_draws else None
            rung = loop.swaps and Rung(k, loop.swaps)
            runs.append(dataclasses.replace(Run._of_plan(plan, cursor, kept), _rung=rung))
    return runs, loop


def faults(run: Run) -> list[str]:
    """The warnings that are raised at once, and do not wait for a summary."""
    return [*truncations(run), *unsettled(run._warmup)]
