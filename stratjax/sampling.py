"""`sample` and `load`: where the sampler meets the screen and the disk."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxtyping import PyTree

from stratjax.analysis.diagnostics.health import truncations
from stratjax.analysis.draws import outline_of
from stratjax.io.checkpoint import open_checkpoint, read_checkpoint, stored_chains
from stratjax.io.sweep_folder import read_rung
from stratjax.kernels.kernel import Kernel
from stratjax.kernels.no_gradient import MESSAGE
from stratjax.model.arguments import is_traced
from stratjax.model.closures import captured
from stratjax.model.model import Model
from stratjax.progress import Progress
from stratjax.run import Run
from stratjax.running.block import Observe
from stratjax.running.loop import Cursor, DrawsInMemory, first_cursor, run_chunks
from stratjax.running.memory import check_memory
from stratjax.running.plan import DEFAULT_DRAWS, Options, Plan, make_plan
from stratjax.running.starts import DEFAULT_CHAINS
from stratjax.running.warmup import unsettled


def sample(
    key: Any,
    model_or_kernel: Model | Kernel,
    position: Any,
    *,
    labels: Any = None,
    num_chains: int | None = None,
    num_draws: int = DEFAULT_DRAWS,
    num_warmup: int | None = None,
    thin: int = 1,
    target_ess: float | None = None,
    batched: bool | None = None,
    observe: Observe | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    keep_draws: bool = True,
    devices: Sequence[Any] | None = None,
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
        num_chains: 128 by default, or the number of states, or 8 for local moves of more
            than 64 spheres.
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
    """
    options = Options(
        labels, num_chains, num_draws, num_warmup, thin, devices, target_ess, batched, plain_vmap
    )
    refuse_traced((key, model_or_kernel, position))
    plan = make_plan(key, model_or_kernel, position, options, observe)
    if checkpoint is not None and num_chains is None and plan.kernel.is_local:
        # A large system's run may have begun with the default of all other models.
        is_older = plan.num_chains != DEFAULT_CHAINS == stored_chains(checkpoint)
        options = options._replace(num_chains=DEFAULT_CHAINS)
        plan = make_plan(key, model_or_kernel, position, options, observe) if is_older else plan
    refuse_traced((plan.start, captured(plan.kernel.model, plan.first_state)))
    cursor = first_cursor(plan, keep_draws=keep_draws)
    with contextlib.ExitStack() as stack:
        store: Any = None
        if checkpoint is not None:
            store, plan, cursor = stack.enter_context(open_checkpoint(checkpoint, plan, cursor))
        elif keep_draws:
            (store,) = keep_in_memory([plan])
        with Progress([plan], [cursor], progress) as bar:
            for reached, draws in run_chunks(plan, cursor):
                if store is not None:
                    store.commit(reached, draws)
                cursor = reached
                bar.show([cursor])
        run = assemble(plan, cursor, store.draws(cursor.num_draws) if keep_draws else None)
    for message in faults(run):
        warnings.warn(message, stacklevel=2)
    return run


def load(checkpoint: str | os.PathLike[str]) -> Run:
    """The run stored in a checkpoint folder, finished or not, without its model.

    Draws stay on disk until they are read. A sweep's runs are in its folders 0, 1 and so on.
    """
    cursor, draws, details = read_checkpoint(checkpoint)
    run = Run._assemble(cursor, draws, **details)
    return dataclasses.replace(run, _rung=read_rung(Path(checkpoint)))


def keep_in_memory(plans: Sequence[Plan]) -> list[DrawsInMemory]:
    plan, num_chains = plans[0], sum(plan.num_chains for plan in plans)
    check_memory(
        f"{num_chains:,} chains of {plan.num_draws:,} draws",
        num_chains * plan.num_draws * plan.draw_bytes(),
        "Keep fewer draws with a larger thin, keep less of each with observe, "
        "stream them to disk with checkpoint, or pass keep_draws=False.",
    )
    return [DrawsInMemory(plan) for plan in plans]


def assemble(plan: Plan, cursor: Cursor, draws: PyTree) -> Run:
    return Run._assemble(
        cursor,
        draws,
        is_observed=plan.observe is not None,
        packing=plan.packing,
        outline=outline_of(plan),
    )


def faults(run: Run) -> list[str]:
    """The warnings that are raised at once, and do not wait for a summary."""
    return [*truncations(run), *unsettled(run._warmup)]


def refuse_traced(tree: Any) -> None:
    if is_traced(tree):
        raise ValueError(f"sample cannot run under grad, jit or vmap. {MESSAGE}")
