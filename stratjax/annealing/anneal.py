"""`anneal`: sequential Monte Carlo in three phases.

A few chains warm up on the prior. They then go ahead as a *pilot*, which chooses the powers of the
likelihood. Last, a large population of particles passes through those powers.
"""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree
from tqdm import tqdm

from stratjax.analysis.estimate import ENOUGH_CHAINS, estimate_mean
from stratjax.analysis.metadata import Annealing
from stratjax.annealing import tempering
from stratjax.annealing.moving import Mover, take
from stratjax.annealing.pilot import Stage, place_stages
from stratjax.annealing.population import Course, Population, advance, found, rounds_of
from stratjax.io.anneal_folder import PRIOR, InMemory, open_annealing
from stratjax.io.checkpoint import stored_options
from stratjax.kernels.base import Kernel
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.model.arguments import check_count
from stratjax.model.label_lists import compactly
from stratjax.model.model import Model, Quantity, log_weight, values
from stratjax.model.parameters import prepare
from stratjax.model.state import State
from stratjax.progress import bar_for
from stratjax.run import Run
from stratjax.running.cursor import Cursor
from stratjax.running.devices import Devices
from stratjax.running.loop import LoopState, run_loop
from stratjax.running.memory import check_memory
from stratjax.running.plan import Options, Plan, enter, refuse_traced
from stratjax.running.starts import Chains
from stratjax.running.warmup import Warmup
from stratjax.sampling import faults
from stratjax.start.backend import Platform
from stratjax.start.problem import default_layout
from stratjax.tracing import compat
from stratjax.tracing.sparsity import dependencies
from stratjax.tracing.walk import all_equations
from stratjax.tuning.choice import strengthen

# The prior gets as many chains as `sample` would run, within these limits. The particles that
# descend from one chain are called its family.
_FEWEST_CHAINS, _MOST_CHAINS = 32, 128
# The spread between families is a fair error only if their effective number is at least this share
# of all, and at least this count.
_LEAST_SHARE, _FEWEST_FAMILIES = 0.25, 16
# The first population is large even for an easy model, since no error shows a mode that every
# particle has missed. If its error is well above the target, a larger one takes its place.
_FIRST_PARTICLES, _TARGET_ERROR = 2**15, 0.0125
# Both populations are cut down to this many operations, but not below the limits that follow.
_WORK = 8e10
_VARIABLE_WORK, _FUNCTION_WORK = 100, 700  # in a step, beside the model's own arithmetic
_PARTICLES_IN_A_FAMILY, _PARTICLES_FOR_A_STAGE, _MOST_PARTICLES = 16, 96, 2**19
_FEWEST_DRAWS = 16


class _Sizes(NamedTuple):
    """The arguments of `anneal` that matter only after the warm-up."""

    num_chains: int
    num_draws: int | None
    num_steps: int | None


def anneal(
    key: Array,
    prior: Model,
    log_likelihood: Quantity,
    position: PyTree,
    *,
    labels: ArrayLike | None = None,
    num_chains: int = 32,
    num_draws: int | None = None,
    num_warmup: int | None = None,
    num_steps: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Devices | None = None,
    plain_vmap: bool = False,
) -> Run:
    """Draw from `prior` times exp(`log_likelihood`), with each mode's true share.

    A population of `num_chains` × `num_draws` particles is carried from the prior through
    rising powers of the likelihood. `run.log_evidence` estimates the log of the likelihood's
    mean under the normalised prior. A chain of the run is a group of related particles in no
    order, so the spread between chains gives errors as in any run.

    Args:
        key: A JAX random key.
        prior: A `Model` of finite mass, which need not be normalised. `sample` must be
            able to draw from it.
        log_likelihood: `(x, labels) -> ` one number, which may be `-inf`.
        position: A start for the prior: an array, or a pytree of arrays.
        labels: The start's stratum. By default it is read off the position.
        num_chains: The groups that the population is cut into.
        num_draws: The particles in each. By default enough for an error of about 0.02 in
            the log evidence, as far as a budget of work allows.
        num_warmup: The steps on the prior. By default, until its chains have settled.
        num_steps: The steps at each power. By default, about an autocorrelation time.
        progress: Whether to show a progress bar. By default, only on a terminal.
        checkpoint: A folder that keeps the call's progress. The same call again resumes it,
            or returns the finished run, which `load` also opens.
        devices: The JAX devices to use. The default is all, on every host.
        plain_vmap: Run through `jax.vmap` alone, with none of the rewriting for CPUs.

    Returns:
        A `Run` of the posterior, with its `log_evidence`.

    Example:
        `sj.anneal(key, system.prior, system.log_likelihood, system.position).log_evidence`
    """
    num_chains = check_count("num_chains", num_chains, 2)
    num_draws = None if num_draws is None else check_count("num_draws", num_draws)
    num_steps = None if num_steps is None else check_count("num_steps", num_steps)
    if num_draws is not None and num_chains * num_draws < _MOST_CHAINS:
        raise ValueError(
            f"num_chains × num_draws is {num_chains * num_draws}, which is too small a "
            f"population. Pass at least {_MOST_CHAINS} in all, or leave num_draws out."
        )
    options = Options(labels, None, 1, num_warmup, 1, devices, None, False, plain_vmap)
    options = stored_options(checkpoint, options, PRIOR)
    plan = _plan_for_prior(key, prior, log_likelihood, position, options)
    tempering.refuse_improper(plan)
    sizes = _Sizes(num_chains, num_draws, num_steps)
    with (
        open_annealing(checkpoint, plan, sizes._asdict()) as store,
        bar_for(progress, desc="compiling", unit=" steps") as bar,
    ):
        warm = _warm_up(store, bar)
        course = store.course or _send_pilot(plan, warm, sizes, store, bar)
        course = _carry(plan, course, store, bar)
        if larger := _larger_population(plan, course):
            population = _population(plan, warm, course.stages, sizes, larger, is_final=True)
            course = _carry(plan, course._replace(population=population), store, bar)
        run = _as_run(plan, warm, course)
        store.finish(run)
    for message in filter(None, [*faults(run), run._metadata.annealing.warning]):  # type: ignore[union-attr]
        warnings.warn(message, stacklevel=2)
    return run


def _plan_for_prior(
    key: Array, prior: Model, log_likelihood: Quantity, position: PyTree, options: Options
) -> Plan:
    """The plan of the chains at power 0, which observe the log likelihood."""
    if isinstance(prior, Kernel) or hasattr(prior, "prior"):
        cure = "model" if isinstance(prior, Kernel) else "prior"
        raise ValueError(f"The prior is a {type(prior).__name__}. Pass its .{cure}.")
    if isinstance(position, State | Chains):
        raise ValueError(
            "position holds many states. Pass one position, from which the prior is drawn."
        )
    refuse_traced(log_likelihood, "anneal")
    (call,) = enter(key, [(prior, position)], options, "anneal")
    prior, point, _ = call.in_coordinates()
    tempering.check_arguments(prior, log_likelihood, point)
    at_end = prepare(tempering.temper(prior, log_likelihood, point, 1), point)
    # The rewritten CPU program is checked against plain JAX only once. Do that at power 1, since
    # power 0 would hide any fault in the likelihood.
    default_layout(at_end, point, Platform(jax.default_backend(), options.plain_vmap))
    # In this copy the Python floats have become parameters.
    log_likelihood = cast(tempering.Tempered, at_end.log_density).log_likelihood
    at_start = tempering.temper(prior, log_likelihood, point, 0)
    plan = call._replace(target=at_start).plan(log_likelihood)
    chains = np.arange(np.clip(plan.num_chains, _FEWEST_CHAINS, _MOST_CHAINS)) % plan.num_chains
    plan = dataclasses.replace(plan, start=take(jax.device_get(plan.start), chains))
    first, observe = plan.first_state, cast(Quantity, plan.observe)

    def of_entries(entries: Array) -> Array:
        return observe(entries.reshape(first.position.shape), first.labels).reshape(1)

    # A likelihood of the position can make the target narrow in some directions. The basic walk
    # cannot adapt to that, so it gives way to a stronger kernel.
    if not plan.kernel.is_basic_walk() or not dependencies(of_entries, point.ravel()).nnz:
        return plan
    kernel = strengthen(cast(BuiltinKernel, plan.kernel), first, np.ones(point.size, point.dtype))
    return dataclasses.replace(plan, kernel=kernel.with_dtype(point.dtype))


def _warm_up(store: InMemory, bar: tqdm) -> Cursor:
    plan, cursor = store.plan, store.cursor
    limit = tempering.VERY_FAR * max(np.abs(plan.first_state.position).max(), 1)
    for loop, draws in run_loop([plan], LoopState([cursor], False, None)):
        (cursor,) = loop.cursors
        bar.set_description("warm-up on the prior", refresh=False)
        bar.update(cursor.steps - bar.n)
        if not np.abs(cursor.state.position).max() < limit:
            raise ValueError(
                f"The prior looks improper: its chains ran off beyond {limit:.0e}. "
                f"{tempering.IMPROPER_CURE}"
            )
        store.commit_warmup(cursor, draws[0])
    if cursor.warmup.is_capped:
        raise ValueError(
            f"The prior may be improper: after {cursor.warmup.steps:,} steps, warm-up was still "
            f"waiting for {cursor.warmup.waiting_for}. {tempering.IMPROPER_CURE} If it is proper "
            "and mixes slowly, pass a larger num_warmup."
        )
    return cursor


def _send_pilot(plan: Plan, warm: Cursor, sizes: _Sizes, store: InMemory, bar: tqdm) -> Course:
    """Run the pilot, and return its stages with a first population that has passed none."""
    mover, stages = Mover(plan, warm.steps), []
    rng = np.random.default_rng(np.asarray(jax.random.key_data(plan.key)))
    _begin_phase(bar, "placing powers", 0, None)
    for stage in place_stages(plan, mover, cast(BuiltinKernel, warm.kernel), warm.state, rng):
        stages.append(stage._replace(num_steps=sizes.num_steps or stage.num_steps))
        _show(bar, stage)
        if stage.power < 1:
            store.commit(None)
    count = min(_affordable(plan, stages), _FIRST_PARTICLES)
    population = _population(plan, warm, stages, sizes, count, is_final=bool(sizes.num_draws))
    course = Course(stages, population, mover.step, dict(rng.bit_generator.state))
    store.commit(course)
    return course


def _population(
    plan: Plan, warm: Cursor, stages: Sequence[Stage], sizes: _Sizes, count: int, *, is_final: bool
) -> Population:
    """A new population, of about `count` particles unless the user has set their number."""
    shape = sizes.num_chains, sizes.num_draws or max(-(-count // sizes.num_chains), _FEWEST_DRAWS)
    count = shape[0] * shape[1]
    # Several copies are alive while a population is moved, and each has a few weights and tallies.
    each = sum(leaf.nbytes for leaf in plan.first_state) + 4 * plan.first_state.position.size
    check_memory(f"{count:,} particles", 6 * count * (each + 64), "Lower num_draws.")
    return found(warm.state, stages[0], shape, is_final)


def _carry(plan: Plan, course: Course, store: InMemory, bar: tqdm) -> Course:
    """Take the population through the remaining stages, and store it after each."""
    stages, population = course.stages, course.population
    mover, rng, done = Mover(plan, course.step), _generator(course), population.stages_done
    _begin_phase(bar, f"annealing {len(population.families):,} particles", done, len(stages))
    for stage in stages[done:]:
        population = advance(mover, stages, population, rng)
        course = Course(stages, population, mover.step, dict(rng.bit_generator.state))
        store.commit(course)
        _show(bar, stage)
    return course


def _generator(course: Course) -> np.random.Generator:
    rng = np.random.default_rng(0)
    rng.bit_generator.state = course.generator  # type: ignore[assignment]
    return rng


def _begin_phase(bar: tqdm, name: str, done: int, total: int | None) -> None:
    bar.unit, bar.total = " powers", total
    bar.set_description(name, refresh=False)
    bar.set_postfix_str("", refresh=False)
    bar.reset()
    bar.update(done)


def _show(bar: tqdm, stage: Stage) -> None:
    bar.set_postfix_str(f"power {stage.power:.3g}", refresh=False)
    bar.update()


def _larger_population(plan: Plan, course: Course) -> int | None:
    """The size of a second population, if the first one's error is large and more is affordable."""
    if course.population.is_final:
        return None
    count, error = len(course.population.families), course.population.stderr
    wanted = min(_affordable(plan, course.stages), count * (error / _TARGET_ERROR) ** 2)
    return _rounded(plan, wanted) if wanted > 2 * count else None


def _rounded(plan: Plan, count: float) -> int:
    """`count`, rounded to a multiple of the smallest population so that compiled calls are full."""
    fewest = _PARTICLES_IN_A_FAMILY * plan.num_chains
    return max(int(count) // fewest, 1) * fewest


def _affordable(plan: Plan, stages: Sequence[Stage]) -> int:
    """The largest default population, from a count of operations so that a seed fixes the run."""
    model, first = plan.kernel.model, plan.first_state
    program = compat.trace(
        lambda x, labels: (values(model, x), log_weight(model, x, labels)), *first
    )[0]
    work = _VARIABLE_WORK * first.position.size + _FUNCTION_WORK * first.labels.size
    work += plan.layout.matrix_work
    for equation in all_equations(program):
        work += max(getattr(each.aval, "size", 1) for each in [*equation.invars, *equation.outvars])

    def steps_of_a_walk(stage: Stage) -> float:
        costly = sum(float(getattr(each, "work", 0)) for each in stage.kernel.simple_kernels())
        return stage.num_steps * (1 + costly / stage.kernel.longest_period())

    steps = np.dot(rounds_of(stages), list(map(steps_of_a_walk, stages)))
    fewest = _PARTICLES_FOR_A_STAGE * len(stages)
    return _rounded(plan, min(max(_WORK / (work * steps), fewest), _MOST_PARTICLES))


def _as_run(plan: Plan, warm: Cursor, course: Course) -> Run:
    stages, population, rng = course.stages, course.population, _generator(course)
    # Particles of one family are adjacent, so cutting the population into chains splits few
    # families, and the chains are nearly independent. Shuffling makes any part of a chain a fair
    # sample.
    order = np.arange(len(population.log_likelihoods)).reshape(len(population.accepted), -1)
    # With few chains, errors come from the correlation along each, which shuffling would hide.
    order = rng.permuted(order, axis=1) if len(order) >= ENOUGH_CHAINS else order
    points, labels = take(population.states, order)
    model = stages[-1].kernel.model
    draws = model.coordinates.each_to_user(points, 2), compactly(model.strata, labels)
    cursor = Cursor(
        stages[-1].kernel,
        State(points[:, -1], labels[:, -1]),
        Warmup(warm.warmup.steps, is_over=True),
        order.shape[1],
        population.counts,
        population.accepted,
        None,
    )
    run = Run._of_plan(dataclasses.replace(plan, observe=None), cursor, jax.device_get(draws))
    record = Annealing(
        population.log_evidence,
        population.stderr,
        population.effective_families,
        float(estimate_mean(population.log_likelihoods[order]).rhat),
        _lost_prior(plan, warm) or _warning(warm, population),
        [stage.power for stage in stages],
    )
    return dataclasses.replace(run, _metadata=run._metadata.with_annealing(record))


def _lost_prior(plan: Plan, warm: Cursor) -> str | None:
    edge = plan.kernel.model.coordinates.rounding(np.asarray(warm.state.position))
    return edge and f"The evidence is too high, since part of the prior is missing. {edge}"


def _warning(warm: Cursor, population: Population) -> str | None:
    warmup, chains, left = warm.warmup, len(warm.state.position), population.effective_families
    if warmup.autocorrelation_time is None:
        return (
            f"A warm-up of {warmup.steps:,} steps did not show that the chains had settled on the "
            "prior, which may be improper. Raise num_warmup, or leave it out."
        )
    if left < max(_LEAST_SHARE * chains, _FEWEST_FAMILIES):
        return (
            f"The weights have collapsed: the draws descend from about {left:.0f} "
            f"of the prior's {chains} chains, so every error may be far too small and modes "
            "may be lost. Raise num_draws, or else num_steps."
        )
    if population.is_late:
        return (
            "Some particles found a far higher likelihood only at the last power, so their mode "
            "was never weighed and the evidence may be far too low. Take the draws from sample, "
            "or make the prior of that mode less small."
        )
    return None
