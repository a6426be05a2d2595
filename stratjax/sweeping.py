"""`sweep`: one run for each of many parameter values, with or without replica exchange."""

import functools
import itertools
import os
import warnings
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.analysis.diagnostics.health import short_of_target
from stratjax.io.checkpoint import stored_options
from stratjax.io.sweep_folder import open_sweep
from stratjax.kernels.base import Kernel
from stratjax.model.model import Model, Quantity
from stratjax.model.state import State
from stratjax.run import Run
from stratjax.running.exchange import blockages
from stratjax.running.family import Target, as_family, check_exchange, check_program
from stratjax.running.loop import first_loop_state
from stratjax.running.plan import Options, Plan, enter
from stratjax.sampling import carry_out, faults

_SHARED = Options._fields[: Options._fields.index("stored_chains")]  # the rest are not for users
_OPTIONS = *_SHARED, "exchange", "observe", "progress", "checkpoint", "keep_draws"


def sweep(
    key: Array,
    models: Sequence[Model] | Sequence[Kernel],
    position: PyTree,
    *,
    exchange: bool = False,
    observe: Quantity | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    keep_draws: bool = True,
    **options: PyTree,
) -> list[Run]:
    """Sample each of several models, all through one compiled program.

    Args:
        key: A JAX random key.
        models: Models that differ only in their parameters, or kernels of such models.
        position: The start of all models, as for `sample`. Or a list with a `State` for
            each model: one chain's, as `State(position, labels)`, or a `run.state`.
        exchange: Whether neighbours in the list swap states. Then only parameters of
            `log_density` may differ, and each summary reports the swaps.
        checkpoint: A folder, in which the runs are stored as 0, 1 and so on. The same call
            again resumes the sweep, or extends it if `num_draws` is larger.
        **options: As for `sample`, like `observe`, `progress` and `keep_draws`. `num_chains`,
            `num_draws` and `target_ess` hold for each model.

    Returns:
        A `Run` for each model, in order.

    Example:
        `sj.sweep(key, [sj.systems.trimer(kappa).model for kappa in (1.0, 3.0)], position)`
    """
    chosen = Options.of_keywords("sweep", options, _OPTIONS)
    chosen = stored_options(checkpoint, chosen, run="0")
    plans = _make_plans(key, as_family(models), position, chosen, observe)
    if exchange:
        check_exchange(plans)
    first = first_loop_state(plans, exchange=bool(exchange), keep_draws=keep_draws)
    folder = None if checkpoint is None else functools.partial(open_sweep, checkpoint)
    runs, loop = carry_out(plans, first, folder, progress)
    messages = [f"Model {k}: {fault}" for k, run in enumerate(runs) for fault in faults(run)]
    if exchange:
        # Swaps hide slow autocorrelation from warm-up, so a run may miss `target_ess`. Warn once.
        short = (
            (k, w) for k, run in enumerate(runs) for w in short_of_target(run, chosen.target_ess)
        )
        messages += [f"Model {k}: {warning}" for k, warning in itertools.islice(short, 1)]
    for message in (*messages, *(blockages(loop.swaps) if loop.swaps else ())):
        warnings.warn(message, stacklevel=2)
    return runs


def _make_plans(
    key: Array,
    targets: Sequence[Target],
    position: PyTree,
    options: Options,
    observe: Quantity | None,
) -> list[Plan]:
    starts, labels = zip(*_starts(position, options, len(targets)), strict=True)
    plans: list[Plan] = []
    for k, call in enumerate(enter(key, list(zip(targets, starts, strict=True)), options, "sweep")):
        own = call.options._replace(labels=labels[k])
        try:
            plan = call._replace(key=jax.random.fold_in(call.key, k), options=own).plan(observe)
        except ValueError as error:
            # An error at the first model may be one that all share, so it names no model.
            if not k:
                raise
            cure = "If it needs a start of its own, pass a list with a State for each model."
            raise ValueError(f"Model {k}: {error} {cure}") from error
        plans.append(plan)
        check_program(k, plans[0], plan)
    # Swaps and checkpoints need the lists of labels to have one length.
    lengths = {plan.layout.num_labels for plan in plans}
    if len(lengths) > 1 and options.num_labels is None:
        return _make_plans(
            key, targets, position, options._replace(num_labels=max(lengths)), observe
        )
    return plans


def _starts(position: PyTree, options: Options, count: int) -> list[tuple[PyTree, PyTree]]:
    """The start of each model, and its `labels` option."""
    if type(position) not in (list, tuple) or not any(isinstance(s, State) for s in position):
        return [(position, options.labels)] * count
    if len(position) != count or not all(isinstance(each, State) for each in position):
        raise ValueError(
            f"position lists {len(position)} starts for {count} models. Pass one State for "
            "each model, or one start for all."
        )
    if options.labels is not None:
        raise ValueError("labels was passed with states, which hold their own. Omit it.")
    return [(s, None) if np.ndim(s.labels) == 2 else (s.position, s.labels) for s in position]
