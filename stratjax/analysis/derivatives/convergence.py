"""Convergence diagnostics that run inside a traced program, for `expectation` and `draws`.

No draws need be stored. The run is cut into chunks, and each leaves a row of the *trace* for
each chain: the means of `fn` and of the gradient's terms over the chunk, and the state at its end.
The cost therefore does not grow with the number of steps. This module measures the trace, and
`series/verdict.py` judges it.

Chains pass if each has mixed, which R-hat tests. Many short chains pass too if warm-up outlasted
their autocorrelation, since their spread then gives a true error. Their mean must not drift.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from stratjax.analysis.derivatives.sensitivity import Sensitivity
from stratjax.analysis.rounding import are_steps_coarse, is_density_coarse
from stratjax.kernels.base import Kernel
from stratjax.model.arguments import EitherArray, is_traced
from stratjax.model.model import log_weight
from stratjax.model.state import State
from stratjax.model.strata import switchable
from stratjax.series import verdict
from stratjax.series.rhat import MANY_CHAINS, drift_between, in_halves, spread_of_chains
from stratjax.series.verdict import FEWEST_BLOCKS, RUN_LONGER_IF_TRACED, Correlation, Evidence
from stratjax.tuning.symmetry import Symmetry
from stratjax.tuning.watch import traced_row, varies

NUM_BLOCKS = 16  # the chunks into which the draws are cut

_IN_A_LOOP = (
    "The chains that were passed in have not mixed, or lag behind the parameters. Raise "
    "num_warmup, which is the steps that they get to catch up, and thin; or change the parameters "
    "more slowly. If the parameters have moved far, call sj.warm_up again."
)
_ONCE = (
    "A compiled program says this only once. With return_diagnostics=True, "
    "diagnostics.is_trusted judges every call."
)
REFUSED = "The result is NaN. Call again without callbacks=False to see the error."
_OMITTED = (
    "The moves left out part of the target, or rounded it. The call's own warning gives the cause "
    "and the cure, unless callbacks=False."
)
_MOST_AXES = 4  # of nested vmaps, in a warning

Trace = Float[Array, "chunks chains entries"]


class Diagnostics(NamedTuple):
    """What `expectation` or `draws` found of its chains. Each field is a scalar array.

    `correlation`, `drift` and `rhat` are the worst over `fn`, the terms of any gradient, the log
    density, the labels and the coordinates.

    Attributes:
        correlation: The larger autocorrelation at two lags: a quarter of warm-up (at least about
            one block), and half of the run. NaN below 16 chains.
        drift: The change from the first to the last quarter of the draws, in standard errors.
        rhat: The split R-hat of 16 blocks of draws.
        is_mixed: Whether `correlation` or `rhat` passed its test.
        is_stationary: Whether `drift` passed its test.
        is_finite: Whether `fn` was finite at every draw.
        has_changed: False if `fn` counts events, and was the same at every draw.
        is_resolved: Whether the floats were fine enough for the steps and the log density.
        is_refused: Whether an error applies. With `callbacks=False` the result is then NaN.
        omission: −1, or which of its omissions the kernel reports, such as a full reservoir.
    """

    correlation: Float[Array, ""]
    drift: Float[Array, ""]
    rhat: Float[Array, ""]
    is_mixed: Bool[Array, ""]
    is_stationary: Bool[Array, ""]
    is_finite: Bool[Array, ""]
    has_changed: Bool[Array, ""]
    is_resolved: Bool[Array, ""]
    is_refused: Bool[Array, ""]
    omission: Int[Array, ""]

    @property
    def is_trusted(self) -> Bool[Array, ""]:
        passed = self.is_mixed & self.is_stationary & self.is_finite & self.has_changed
        return passed & self.is_resolved & ~self.is_refused & (self.omission < 0)

    @property
    def warning(self) -> str | None:
        """What is wrong and its cure, or None. A batch reports its first member that failed."""
        batch = Diagnostics(*map(np.ravel, self))  # type: ignore[arg-type]
        if batch.is_trusted.all():
            return None
        found = Diagnostics(*(field[batch.is_trusted.argmin()] for field in batch))
        if found.is_refused:
            return REFUSED
        if not found.is_resolved:
            return (
                "The floats are too coarse for the steps or for the log density. Measure the "
                "coordinates from a nearer origin, leave constants out of it, or use float64."
            )
        if found.omission >= 0:
            return _OMITTED
        if not found.is_finite:
            return verdict.not_finite("fn", "at some draws")
        name = "a watched quantity"
        if not found.is_stationary:
            return verdict.drifting(name, RUN_LONGER_IF_TRACED, float(found.drift))
        if found.is_mixed:
            return verdict.never_changed("fn", "neither its error nor its gradient is known")
        if not np.isnan(found.rhat):
            return verdict.not_mixed(name, RUN_LONGER_IF_TRACED, float(found.rhat))
        if not np.isnan(found.correlation):
            statistic = "The autocorrelation"
            return verdict.not_mixed(
                name, RUN_LONGER_IF_TRACED, float(found.correlation), statistic
            )
        cure = f"Raise num_draws to {FEWEST_BLOCKS}, or num_chains to {MANY_CHAINS}."
        return f"{verdict.TOO_FEW_DRAWS} {cure}"


def watch(
    kernel: Kernel, symmetry: Symmetry, states: State, means: Sensitivity
) -> Float[Array, "chains entries"]:
    """One chunk's row of the trace."""
    return traced_row(kernel, symmetry, states, (means.values[:, :-1], means.slopes))


def omissions(kernel: Kernel, counts: Array) -> dict[str, EitherArray]:
    """What the kernel's moves may omit, and whether the counts of all chains show that they did."""
    totals = counts.astype(jnp.float32).sum(axis=(0, 2))  # int32 could overflow
    pairs = zip(kernel.simple_kernels(), totals, strict=True)
    return {text: flag for one, own in pairs for text, flag in one.counted_omissions(own).items()}


def is_resolved(kernel: Kernel, states: State) -> Array:
    """Whether the floats were fine enough, by the tests that a finished run gets."""
    assert kernel.layout is not None
    x, model, is_sensitive = states.position, kernel.model, kernel.layout.needs_fine_floats
    is_coarse = is_density_coarse(abs(log_weight(model, x[0], states.labels[0]))) & is_sensitive
    if (steps := kernel.step_sizes()) is not None:
        jumps = is_sensitive and bool(switchable(model.strata, states.labels.shape[1]).any())
        is_coarse |= are_steps_coarse(steps, abs(x).max(axis=0).ravel(), jumps)
    return ~is_coarse


def diagnose(
    trace: Trace,
    steps: Float[Array, " chunks"],
    is_watched: Bool[Array, " chunks"],
    num_blocks: int,
    means: Array,
    counts_events: bool,
) -> Diagnostics:
    """Run the convergence tests on `trace`, whose last `num_blocks` chunks are the draws.

    `means` has each chain's means of `fn`.
    """
    num_chains, num_tests = trace.shape[1:]
    # An entry that varies by rounding alone, or is not finite, says nothing about mixing.
    high, low = trace[-num_blocks:].max(axis=(0, 1)), trace[-num_blocks:].min(axis=(0, 1))
    scaled = (trace - low[None, None]) / (high - low)[None, None]
    trace = jnp.where(varies(high, low)[None, None], scaled, 0)
    blocks = trace[-num_blocks:].swapaxes(0, 1)

    correlation = drift = rhat = jnp.full((), jnp.nan, trace.dtype)
    lagged = spread = None
    if num_blocks >= FEWEST_BLOCKS:
        spread, rhat = spread_of_chains(in_halves(blocks), 1e-12)
    if num_chains >= MANY_CHAINS:
        correlation, lagged = _correlation(trace, steps, is_watched, num_blocks)
    if num_chains > 1 and num_blocks > 1:
        # Parts of equal length make the change symmetric, so the test suits skewed quantities.
        quarter = max(num_blocks // 4, 1)
        early, late = blocks[:, :quarter].mean(axis=1), blocks[:, -quarter:].mean(axis=1)
        drift = drift_between(early, late, 1e-6)
    alarms = verdict.FALSE_ALARMS_IF_TRACED
    evidence = Evidence(num_chains, num_tests, drift, lagged, spread, false_alarms=alarms)
    is_mixed, is_stationary = jnp.asarray(evidence.has_mixed_in_blocks()), ~evidence.drifts().any()
    has_changed = (means != means[:1]).any() | (not counts_events or len(means) == 1)
    flags = is_mixed, is_stationary, jnp.isfinite(means).all(), has_changed
    unchecked = jnp.asarray(True), jnp.asarray(False), jnp.int32(-1)
    return Diagnostics(correlation, drift.max(), rhat.max(), *flags, *unchecked)


def _correlation(
    trace: Trace, steps: Array, is_watched: Array, num_blocks: int
) -> tuple[Array, Correlation]:
    """The highest correlation across chains between chunks a lag apart, and those to be tested.

    The two lags are a quarter of warm-up and half of the run.
    """
    ends = jnp.cumsum(steps)
    warmup, block = steps[:-num_blocks].sum(), steps[-1]
    spans = jnp.where(ends > warmup, steps, warmup / 8)
    # Clipped, so that a heavy tail neither hides a correlation nor makes one.
    scores = _standardise(jnp.clip(_standardise(trace), -2, 2))

    def at_lag(lag: Array) -> tuple[Array, Array, Array]:
        # Warm-up's chunks end only near eighths of it, so a lag may fall a little short.
        is_earlier = is_watched[None] & (ends[None] <= ends[:, None] - 0.85 * lag)
        earlier = jnp.where(is_earlier, np.arange(len(ends), dtype=np.int32)[None], -1).max(axis=1)
        weights = jnp.where(is_watched & (earlier >= 0), spans, 0)
        products = (weights[:, None, None] * scores * scores[earlier]).sum(axis=0)
        correlations = products.mean(axis=0) / jnp.maximum(weights.sum(), 1)
        num_pairs = (len(products) - 3) * jnp.maximum(weights.sum() / jnp.maximum(lag, block), 1)
        # A rare event that one chain saw twice is no evidence, so several chains must take part.
        is_shared = products.sum(axis=0) > 2 * jnp.sqrt((products**2).sum(axis=0))
        # If no two chunks are a lag apart, the chains have not been seen to forget.
        tested = jnp.where(weights.any(), jnp.where(is_shared, correlations, jnp.nan), jnp.inf)
        return correlations, tested, num_pairs

    lags = jnp.stack([jnp.maximum(warmup / 4, 0.75 * block), ends[-1] / 2])
    found, tested, num_pairs = jax.vmap(at_lag)(lags)
    harmless = jnp.array(verdict.HIGH_CORRELATIONS, trace.dtype)
    return found.max(), Correlation(tested, num_pairs[:, None], harmless=harmless[:, None])


def _standardise(trace: Trace) -> Trace:
    centred = trace - trace.mean(axis=1, keepdims=True)
    return centred / (centred.std(axis=1, keepdims=True) + 1e-6)


def announce(
    diagnostics: Diagnostics, subject: str, *, is_loop: bool, omitted: Sequence[str] = ()
) -> None:
    """Warn now, or from a traced program when it runs. Only a failure calls the host.

    `is_loop` says that the same failure may come at every step of an optimiser, as when the chains
    come from an earlier call. Each program then gives it once, whatever its figures.
    `omitted` has the messages that `diagnostics.omission` indexes.
    """
    given: set[str] = set()

    def warn(found: Diagnostics, entry: EitherArray) -> None:
        if (text := found.warning) is None:
            return
        if text == _OMITTED:
            text = omitted[int(found.omission)]
        if is_loop:
            text = f"{_IN_A_LOOP if text.endswith(RUN_LONGER_IF_TRACED) else text} {_ONCE}"
            if (wording := "".join(filter(str.isalpha, text))) in given:
                return
            given.add(wording)
        if index := [int(k) for k in np.asarray(entry) if k >= 0]:
            place = index[0] if len(index) == 1 else tuple(index)
            subject_at = f"In entry {place} of the vmap, the first that fails, {subject}"
        else:
            subject_at = subject.capitalize()
        warnings.warn(f"{subject_at} is not to be trusted. {text}", stacklevel=2)

    report = diagnostics, np.full(_MOST_AXES, -1, np.int32)
    if is_traced(report):
        report = _first_failure(report)
    if is_traced(report):
        lax.cond(report[0].is_trusted, lambda: None, lambda: jax.debug.callback(warn, *report))
    else:
        warn(*report)


@jax.custom_batching.custom_vmap
def _first_failure(report: tuple[Diagnostics, Array]) -> tuple[Diagnostics, Array]:
    """`report` itself, or under `vmap` the first that fails, with its index in the batch."""
    return report


@_first_failure.def_vmap
def _first_of_batch(size: int, is_batched: list[PyTree], report: PyTree) -> PyTree:
    def spread(leaf: Array, has_axis: bool) -> Array:
        return leaf if has_axis else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

    report = jax.tree.map(spread, report, is_batched[0])
    first = report[0].is_trusted.argmin().astype(jnp.int32)
    found, entry = jax.tree.map(lambda leaf: leaf[first], report)
    # Call again, so that any outer `vmap` is reduced too.
    report = _first_failure((found, jnp.append(first, entry[:-1])))
    return report, jax.tree.map(lambda _: False, report)
