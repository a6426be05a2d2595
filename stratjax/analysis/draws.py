"""The outcome of a run, as the analyses see it."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import jax
import numpy as np
from jaxtyping import Int, PyTree

from stratjax.analysis.convergence import (
    MORE_PARTICLES,
    Background,
    announce,
    checked_mean,
    checked_stream,
    convergence_warning,
)
from stratjax.analysis.diagnostics.health import doubts, omissions
from stratjax.analysis.estimate import Estimate
from stratjax.analysis.evaluate import evaluate
from stratjax.analysis.metadata import Metadata, metadata_of
from stratjax.analysis.rounding import coarse_density, coarse_steps
from stratjax.kernels.base import Kernel
from stratjax.model.arguments import as_array
from stratjax.model.label_lists import LabelList, count_equalities, for_user
from stratjax.model.model import Quantity
from stratjax.model.state import State
from stratjax.running.cursor import Cursor, DrawsInMemory
from stratjax.running.exchange import Rung
from stratjax.running.loop import first_loop_state, run_loop
from stratjax.running.memory import check_memory
from stratjax.running.moments import Moments
from stratjax.running.plan import Plan
from stratjax.running.warmup import Warmup
from stratjax.series.autocorrelation import Series, stretches_per_chain
from stratjax.tuning.symmetry import Symmetry
from stratjax.tuning.watch import Watcher, can_wander, chain_stride, log_densities

# The run as a whole is judged from this many draws of each chain.
_SNAPSHOTS = 32


@dataclass(frozen=True, repr=False, eq=False)
class Draws:
    """A run's data and estimates. `Run` adds the summary and the exports."""

    positions: PyTree
    observed: PyTree
    state: State
    kernel: Kernel
    num_draws: int
    thin: int
    _labels: np.ndarray | None  # as stored, which may be as lists of the equalities
    _flat_state: State  # in the sampler's coordinates
    _counts: Int[np.ndarray, "kernels rows moves causes"]
    _accepted: np.ndarray
    _moments: Moments | None
    _metadata: Metadata
    _warmup: Warmup
    _rung: Rung | None = None  # the run's place in a sweep with replica exchange

    @classmethod
    def _assemble(
        cls, cursor: Cursor, draws: PyTree, *, is_observed: bool, last: PyTree, metadata: Metadata
    ) -> Self:
        """A run from a cursor. `last` has each chain's last position, in the user's variables."""
        kept, labels = draws or (None, None)
        state = State(last, for_user(metadata.kinds, cursor.state.labels))  # type: ignore[arg-type]
        kernel = cursor.kernel.replace(layout=None)
        if kernel.model:
            state = jax.tree.map(as_array, state)
            kernel = kernel.with_dtype(cursor.state.position.dtype)
        return cls(
            None if is_observed else kept,
            kept if is_observed else None,
            state,
            kernel.with_static_counts(),
            cursor.num_draws,
            cursor.warmup.thin,
            labels,
            cursor.state,
            cursor.counts,
            cursor.accepted,
            cursor.moments,
            metadata,
            cursor.warmup,
        )

    @classmethod
    def _of_plan(cls, plan: Plan, cursor: Cursor, draws: PyTree) -> Self:
        last = plan.kernel.model.coordinates.each_to_user(cursor.state.position)
        is_observed, metadata = plan.observe is not None, metadata_of(plan)
        return cls._assemble(cursor, draws, is_observed=is_observed, last=last, metadata=metadata)

    @functools.cached_property
    def labels(self) -> np.ndarray | None:
        """The labels of each draw, as int8."""
        if self._labels is None or self._metadata.kinds is None:
            return self._labels
        view = LabelList(self._labels, self._metadata.kinds)
        check_memory(
            f"A label for each of {view.shape[2]:,} functions in every draw",
            2 * np.prod(view.shape, dtype=float),  # since any use of them makes a copy
            "Use system.bonds(run), which lists the bonds alone.",
        )
        return np.asarray(view)

    @functools.cached_property
    def counts(self) -> Int[np.ndarray, "rows moves causes"]:
        return self._counts.sum(axis=0)

    def _by_kernel(self) -> Iterator[tuple[Kernel, Int[np.ndarray, "rows moves causes"]]]:
        return zip(self.kernel.simple_kernels(), self._counts, strict=True)

    @functools.cached_property
    def _rounding(self) -> str | None:
        """The warning that the floats were too coarse, which every estimate carries."""
        positions, metadata = np.asarray(self._flat_state.position), self._metadata
        found = coarse_steps(
            self.kernel, positions, any(metadata.switchable) and not metadata.sweeps
        )
        return found or (None if metadata.sweeps else coarse_density(self.kernel, self._flat_state))

    @functools.cached_property
    def _background(self) -> Background:
        warmup, groups = self._warmup, self._metadata.groups
        background = Background(
            warmup.steps / self.thin,
            None
            if warmup.autocorrelation_time is None
            else warmup.autocorrelation_time / self.thin,
            None if groups is None else np.array(groups),
            next(omissions(self), None),
        )
        if annealing := self._metadata.annealing:
            warning = background.warning or annealing.warning
            background = background._replace(warning=warning, cure=MORE_PARTICLES)
        warning = background.warning
        if self._labels is not None and warning is None:
            stride = chain_stride(len(self._labels))
            sampled = background._replace(groups=groups and np.array(groups[::stride]))  # type: ignore[arg-type]
            warning = convergence_warning(self._watched(), sampled, self.num_draws)
        return background._replace(warning=warning or next(doubts(self), None))

    def _watched(self, count: int | None = None) -> Series:
        """The quantities that diagnose mixing, at `count` evenly spaced draws of each chain."""
        num_chains, metadata, model = len(self.state.labels), self._metadata, self.kernel.model
        count = count or min(_SNAPSHOTS * stretches_per_chain(num_chains), self.num_draws)
        times = ((np.arange(count) + 0.5) * self.num_draws / count).astype(int)
        labels, positions, observed = jax.tree.map(
            lambda leaf: np.asarray(leaf[:: chain_stride(num_chains), times]),
            (self._labels, self.positions, self.observed),
        )
        densities = None
        if model is not None and positions is not None:
            points = np.asarray(model.coordinates.each_from_user(positions, 2))
            densities = log_densities(model, points, labels)
        symmetry = Symmetry(*(np.array(flags, bool) for flags in metadata.symmetry))
        positions = None if can_wander(self.kernel, symmetry) else positions
        box = (metadata.system or {}).get("box")
        watcher = Watcher(symmetry, metadata.kinds, metadata.sweeps, box)
        return watcher.series(labels, positions, observed, densities)  # type: ignore[arg-type]

    @property
    def names(self) -> Sequence[str]:
        """The name of each function, in the order of the labels."""
        return self._metadata.names

    @property
    def times(self) -> np.ndarray | None:
        """The time of each draw since the end of warm-up, or None if the kernel has no clock."""
        duration = self.kernel.step_duration()
        return None if duration is None else duration * self.thin * np.arange(1, self.num_draws + 1)

    @property
    def _kept(self) -> PyTree:
        """The observed values if there are any, and otherwise the positions."""
        return self.positions if self.observed is None else self.observed

    def _require_draws(self) -> np.ndarray:
        """The labels as stored, which may be as lists. Raises if the run kept no draws."""
        if self._labels is None:
            raise ValueError(
                "This run kept no draws. Use run.estimate() for the mean of what it "
                "observed, or sample again with keep_draws=True."
            )
        return self._labels

    def _require_labels(self) -> np.ndarray:
        self._require_draws()
        assert self.labels is not None
        return self.labels

    def _num_equalities(self) -> Int[np.ndarray, "chains draws"]:
        return count_equalities(self._metadata.kinds, self._require_draws())

    def evaluate(self, fn: Quantity) -> PyTree:
        """The value of `fn(x, labels)` at every draw, as arrays with leading axes (chain, draw).

        Args:
            fn: A JAX function, as for `estimate`.

        Example:
            `run.evaluate(lambda x, labels: x @ x)`
        """
        # A run that was stored in float64 may be loaded where JAX is set to float32.
        with jax.enable_x64(jax.enable_x64.value or self._flat_state.position.dtype == np.float64):
            return evaluate(fn, self._kept, self._require_draws(), self._metadata.kinds)

    def estimate(self, fn: Quantity | None = None) -> Estimate:
        """Estimate the mean of `fn(x, labels)` over all draws, with its error.

        Args:
            fn: A JAX function that returns any pytree; by default, x itself. If the run had
                `observe`, x is the observed value.

        Returns:
            An `Estimate`. If it cannot be trusted it has a `warning`, which is also issued.

        Example:
            `run.estimate(lambda x, labels: x[0] > 0)`
        """
        if fn is None and self._moments is not None:
            return announce(self._streamed())
        return announce(
            checked_mean(self._kept if fn is None else self.evaluate(fn), self._background)
        )

    def _streamed(self) -> Estimate:
        assert self._moments is not None
        return checked_stream(self._moments, self.num_draws, self._background)

    def variance(self) -> PyTree:
        """The variance of the observed values or positions, over chains and draws.

        Example:
            `np.sqrt(run.variance())`
        """
        if self._moments is None:
            return jax.tree.map(lambda a: np.var(a, axis=(0, 1), dtype=float), self._kept)
        return jax.tree.map(
            lambda mean, squares: squares.mean(axis=0) / self.num_draws + mean.var(axis=0),
            *self._moments,
        )

    def __repr__(self) -> str:
        chains = len(self.state.labels)
        return f"<Run of {chains} chains with {self.num_draws} draws each>"


def draw_quietly(plan: Plan) -> Draws:
    """Run `plan` in memory with no progress bar, for the analyses that draw their own samples."""
    store, loop = DrawsInMemory(plan), first_loop_state([plan], exchange=False, keep_draws=True)
    for loop, draws in run_loop([plan], loop):  # noqa: B020
        store.commit(loop.cursors[0], draws[0])
    return Draws._of_plan(plan, loop.cursors[0], store.draws(plan.num_draws))
