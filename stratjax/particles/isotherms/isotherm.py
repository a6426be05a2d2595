"""`isotherm`: runs the chains of an open system under a bias, until ln Z(n) is known well."""

import dataclasses
import math
import os
import warnings
from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.analysis.diagnostics.health import omissions
from stratjax.analysis.draws import Draws
from stratjax.io.isotherm_folder import Course, open_isotherm
from stratjax.kernels.base import Kernel
from stratjax.kernels.compose import Composite
from stratjax.kernels.tally import counts_by_kernel, tallies_in
from stratjax.model.arguments import check_count, check_positive, is_traced
from stratjax.model.state import State
from stratjax.model.strata import has_wells
from stratjax.particles.functions import topology_of
from stratjax.particles.isotherms.ledger import FULL, TRIALS, Ledger
from stratjax.particles.isotherms.result import Isotherm
from stratjax.particles.moves.insertions import TRIALS_IN_A_ROUND, Insertions
from stratjax.particles.poses import PRESENT
from stratjax.particles.reservoir import MOST_FULL, Activities
from stratjax.particles.system import System
from stratjax.progress import bar_for
from stratjax.running.block import make_chunk
from stratjax.running.cursor import first_cursor, no_counts
from stratjax.running.devices import Devices, advance_all
from stratjax.running.plan import Options, Plan, make_plan
from stratjax.running.validity import check_states
from stratjax.tuning.adapt import retune

_TRIALS_IN_A_CHUNK = 2**21  # summed over chains; a few seconds of work
# A call gives up after `_MOST_TRIALS` × (spheres / target error)² trials.
_MOST_TRIALS, _FEWEST_SPHERES = 1600, 30
_LOOSEST_TARGET = 0.2  # a looser one allows as many trials, since chains must still cross all n
_TUNING_RATE = 0.5
_GROUPS = 8  # the kernel's warnings are sought in this many groups of chains, sorted by n
# Only insertions and removals measure ln Z, so a step makes this many times more than in `sample`:
# without wells, and with them.
_LONGER = 4, 8


class _Limits(NamedTuple):
    """When warm-up and the kept steps end."""

    target_error: float
    num_warmup: int | None
    most_warmup: int
    most_kept: int


def isotherm(
    key: Array,
    system: System,
    *,
    target_error: float = 0.1,
    num_chains: int = 32,
    num_draws: int | None = None,
    num_warmup: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Devices | None = None,
    plain_vmap: bool = False,
) -> Isotherm:
    """ln Z(n) for every number of spheres, and from it densities, pressures and coexistence.

    Z(n) is the configuration integral over n!. The chains start at n = 0, and learn a bias under
    which they visit every n. Ctrl-C ends the call early and returns what it has, with a warning. A
    rigid body counts as one sphere, and spheres that are always present do not count.

    Args:
        key: A JAX random key.
        system: A system with a `Reservoir`, whose activity sets only a mixture's composition.
        target_error: The call ends once no ln Z(n) has a larger standard error.
        num_chains: The independent chains, whose spread gives the errors.
        num_draws: The most steps after warm-up. By default, a cap that grows with the count.
        num_warmup: The steps in which the bias is learnt. By default, until n is near uniform.
        progress: Whether to show a progress bar. By default, only on a terminal.
        checkpoint: A folder that keeps the call's progress. The same call again resumes it, or
            extends it if `target_error` is smaller.
        devices: The JAX devices to use. The default is all, on every host.
        plain_vmap: Run through `jax.vmap` alone, with none of the rewriting for CPUs.

    Returns:
        An `Isotherm`, with `log_z`, `density`, `pressure`, `coexistence` and `plot`.

    Example:
        `isotherm(key, build(Spheres(30), StickyPairs(0.5), box, Reservoir(1.0))).pressure(0.1)`
    """
    check_positive(target_error=target_error)
    options = Options(None, check_count("num_chains", num_chains, 2), 1, num_warmup, 1, devices)
    num_draws = None if num_draws is None else check_count("num_draws", num_draws)
    plan = _plan(key, system, options._replace(plain_vmap=plain_vmap))
    count, most = int(_reservoir(plan).room.sum()), _most_steps(plan, target_error)
    warmup = most // 4 if plan.num_warmup is None else plan.num_warmup
    limits = _Limits(target_error, plan.num_warmup, warmup, num_draws or most)
    ledger = Ledger.empty(count, plan.num_chains)
    first = Course(plan.kernel, jax.device_get(plan.start), no_counts(plan.kernel), ledger)
    with (
        open_isotherm(checkpoint, plan, first) as (course, commit),
        bar_for(progress, desc="compiling", unit=" steps", initial=course.ledger.steps) as bar,
    ):
        try:
            while waiting_for := _waiting_for(course.ledger, limits):
                course = _advance(plan, course, limits)
                commit(course)
                bar.set_description(f"waiting for {waiting_for}", refresh=False)
                bar.update(course.ledger.steps - bar.n)
        except KeyboardInterrupt:
            if not course.ledger.sums.any():
                raise
            warnings.warn(f"Interrupted after {course.ledger.steps:,} steps.", stacklevel=2)
    check_states(course.kernel, course.state, course.ledger.steps)
    found = _result(plan, course)
    if warning := found._warning or next((doubt for _, doubt in found._doubts), None):
        warnings.warn(f"This isotherm is not to be trusted. {warning}", stacklevel=2)
    if not found._warning and (error := course.ledger.error()) > target_error:
        warnings.warn(
            f"ln Z has an error of {error:.2g} after {course.ledger.steps:,} steps, which is above "
            "target_error. Pass a larger num_draws, with a checkpoint to keep the work.",
            stacklevel=2,
        )
    return found


def _plan(key: Array, system: System, options: Options) -> Plan:
    if not isinstance(system, System):
        raise ValueError(f"system is a {type(system).__name__}. Pass the System that build made.")
    if is_traced((key, system)):
        raise ValueError("isotherm cannot run under grad, jit or vmap. Use stratjax.expectation.")
    topology = topology_of(system.model)
    if topology is None or not topology.has_reservoir:
        raise ValueError("This system has a fixed number of spheres. Add Reservoir(1.0) to it.")
    if topology.has_global_terms:
        raise ValueError(
            "isotherm weighs one sphere at a time, and this system has an Energy or another "
            "density. Write it as a Field or a PairPotential, or use sample."
        )
    flags = topology.reservoir(system.model).is_permanent  # type: ignore[union-attr]
    empty = system.position | {PRESENT: flags.astype(system.position[PRESENT].dtype)}
    plan = make_plan(key, system.model, empty, options)
    rounds = _insertions(plan.kernel).num_rounds * _LONGER[has_wells(system.model.strata)]
    return dataclasses.replace(plan, kernel=_with_insertions(plan.kernel, num_rounds=rounds))


def _reservoir(plan: Plan) -> Activities:
    model = plan.kernel.model
    return topology_of(model).reservoir(model)  # type: ignore[union-attr,return-value]


def _insertions(kernel: Kernel) -> Insertions:
    return cast(Insertions, cast(Composite, kernel).parts[-1])


def _with_insertions(kernel: Kernel, **fields: object) -> Kernel:
    """The kernel with these settings of its `Insertions` changed."""
    others = cast(Composite, kernel).parts[:-1]
    return kernel.replace(parts=(*others, _insertions(kernel).replace(**fields)))


def _trials_in_a_step(plan: Plan) -> int:
    """The insertions and removals that all chains together try in one step."""
    return (
        plan.num_chains * TRIALS_IN_A_ROUND * int(np.asarray(_insertions(plan.kernel).num_rounds))
    )


def _most_steps(plan: Plan, target_error: float) -> int:
    spheres = max(int(_reservoir(plan).room.sum()), _FEWEST_SPHERES)
    trials = _MOST_TRIALS * (spheres / min(target_error, _LOOSEST_TARGET)) ** 2
    return max(math.ceil(trials / _trials_in_a_step(plan)), 64)


def _is_warm(ledger: Ledger, limits: _Limits) -> bool:
    """Whether warm-up is over, so that the bias stays as it is."""
    return ledger.steps > limits.most_warmup or (limits.num_warmup is None and ledger.is_settled())


def _waiting_for(ledger: Ledger, limits: _Limits) -> str | None:
    kept = ledger.steps - ledger.warmup
    if not kept or not _is_warm(ledger, limits):
        return "a level bias" if ledger.knows_range else f"more than {ledger.most} spheres"
    if kept >= limits.most_kept:
        return None
    if ledger.crossings < len(ledger.headings) or (ledger.first_thin() or np.inf) <= ledger.most:
        return "the chains to cross the range"
    error = ledger.error()
    return f"the error to fall from {error:.2g}" if error > limits.target_error else None


def _thermodynamics(plan: Plan) -> tuple[np.ndarray, float, float]:
    """ln Z(n + 1) − ln Z(n) of an ideal gas, the volume, and the reservoir's total activity."""
    model, reservoir = plan.kernel.model, _reservoir(plan)
    volume = math.prod(length for length, _ in model.structure.record(model)["box"])
    rises = np.log(volume / np.arange(1, reservoir.room.sum() + 1))
    return rises, volume, float(np.asarray(reservoir.activity, float).sum())


def _advance(plan: Plan, course: Course, limits: _Limits) -> Course:
    """The run's state after one more chunk of steps, and after any change of bias and tuning."""
    kernel, state, counts, ledger = cast(Composite, course.kernel), *course[1:]
    (ideal, _, activity), dtype = _thermodynamics(plan), state.position.dtype
    bias = (ledger.bias - ideal - np.log(activity)).astype(dtype)
    pull = ledger.pull if ledger.steps < limits.most_warmup else 0
    biased = _with_insertions(kernel, log_bias=bias, pull=np.asarray(pull, dtype))
    # Chunks grow with the run, in powers of two, since on a GPU each length is a program.
    length = max(min(ledger.steps // 8, _TRIALS_IN_A_CHUNK // _trials_in_a_step(plan)), 1)
    left = limits.most_warmup - ledger.steps
    if left <= 0 or _is_warm(ledger, limits):
        left = ledger.warmup + limits.most_kept - ledger.steps
    length = min(2 ** int(math.log2(length)), left)
    job = dataclasses.replace(plan.job(), kernel=biased, capacity=1)
    state, tally, _ = advance_all(job, make_chunk(ledger.steps, 1, length, 0), state, plan.devices)
    ledger = ledger.add(np.asarray(tallies_in(tally)[-1].statistics, float), length)
    if _is_warm(ledger, limits):
        return Course(kernel, state, counts + counts_by_kernel(tally).sum(axis=0), ledger)
    recent: PyTree = jax.tree.map(lambda leaf: leaf[None], state)
    tuned = retune(kernel, tally, recent, plan.symmetry, np.asarray(_TUNING_RATE, dtype))
    return Course(tuned, state, no_counts(tuned), ledger.with_better_guess())


def _result(plan: Plan, course: Course) -> Isotherm:
    ledger, (ideal, volume, _) = course.ledger, _thermodynamics(plan)
    rises, insertions = ledger.rises(), ledger.sums[:, :, 1].sum(axis=0)
    log_z = np.pad((rises + ideal[None, : rises.shape[1]]).cumsum(axis=1), ((0, 0), (1, 0)))
    full = insertions[:, FULL] / np.maximum(insertions[:, TRIALS], 1)
    warning, doubts = None, list(_omissions(plan, course))
    cure = "Leave num_warmup out, and pass a larger num_draws, with a checkpoint to keep the work."
    if ledger.crossings < plan.num_chains:
        warning = (
            f"The {plan.num_chains} chains crossed the range from 0 to {ledger.most} spheres only "
            f"{ledger.crossings} times in all, so they may not have found every phase, and the "
            f"errors may be too small. {cure} Or lower the count of Spheres."
        )
    if (first := ledger.first_thin()) is not None:
        ending = "No more seem to fit, so lower the count of Spheres."
        ending = ending if first > ledger.most and ledger.knows_range else cure
        doubts.append((first, f"States of {first} or more spheres were not well visited. {ending}"))
    for last in np.flatnonzero(full[:-1] > MOST_FULL)[:1].tolist():
        message = (
            f"Beyond {last} spheres, some type may have none left to insert, so ln Z is too low "
            "there. Give Spheres more of that type, and use the smaller numbers alone."
        )
        doubts.append((last + 1, message))
    return Isotherm(volume, ledger.crossings, ledger.steps, log_z, full, warning, sorted(doubts))


def _omissions(plan: Plan, course: Course) -> Iterator[tuple[int, str]]:
    """The kernel's own warning, if it has one, and the least n to which it seems to apply."""
    kernel, state, counts, _ = course
    # The bias fills the box on purpose, so insertions that found no room earn no warning.
    counts = np.concatenate([counts[:-1], _insertions(kernel).proposals(counts[-1:])])
    cursor, sound = first_cursor(plan)._replace(kernel=kernel, counts=counts), -1
    numbers = state.position[:, _reservoir(plan).firsts.any(axis=0), -1].sum(axis=1).astype(int)
    for chains in np.array_split(np.argsort(numbers), min(len(numbers), _GROUPS)):
        theirs = State(*(leaf[np.resize(chains, len(numbers))] for leaf in state))
        run = Draws._of_plan(plan, cursor._replace(state=theirs), None)
        if warning := next(omissions(run), None):
            yield (
                sound + 1,
                f"From about {sound + 1} spheres on: {warning}" if sound >= 0 else warning,
            )
            return
        sound = int(numbers[chains].max())
