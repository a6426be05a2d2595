"""The outcome of a run, as the analyses see it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stratjax.analysis.doubts import (
    Background,
    announce,
    checked_mean,
    checked_stream,
    doubt_about_run,
)
from stratjax.analysis.estimate import Estimate
from stratjax.analysis.evaluate import evaluate
from stratjax.geometry.layout import what_hid_a_band
from stratjax.kernels.brownian import StickyBrownian
from stratjax.kernels.kernel import Kernel
from stratjax.model.cell import Cell, cell_of
from stratjax.model.model import function_name
from stratjax.model.packing import Packing, flatten, unpack
from stratjax.model.state import State
from stratjax.model.strata import Table, switchable
from stratjax.running.exchange import Rung
from stratjax.running.loop import Cursor, DrawsInMemory, first_cursor, run_chunks
from stratjax.running.moments import Moments
from stratjax.running.plan import Plan
from stratjax.running.warmup import Warmup
from stratjax.series.memory import Series, group_starts, stretches_per_chain
from stratjax.tuning.symmetry import Symmetry
from stratjax.tuning.watch import chain_stride, watch

# The draws of each chain from which the run as a whole is judged.
_SNAPSHOTS = 32


class Outline(NamedTuple):
    """What a summary needs to know of the model, in plain values."""

    names: list[str]
    switchable: list[bool]
    rows: list[list[int]] | None  # of a Table
    symmetry: list[list[bool]]  # the fields of a `Symmetry`
    groups: list[int] | None = None  # of chains that started alike, if starts differed
    cell: Cell | None = None
    hidden_by: str | None = None  # the operation that made the model dense, if one did


def outline_of(plan: Plan) -> Outline:
    model, count = plan.kernel.model, plan.start.labels.shape[1]
    assert plan.kernel.layout is not None
    groups = group_starts(np.asarray(plan.start.position))
    return Outline(
        [function_name(model, index) for index in range(count)],
        switchable(model.strata, count).tolist(),
        list(map(list, model.strata.rows)) if isinstance(model.strata, Table) else None,
        [flags.tolist() for flags in plan.symmetry],
        None if groups is None else groups.tolist(),
        cell_of(model),
        what_hid_a_band(model, plan.first_state.position, plan.kernel.layout),
    )


@dataclass(frozen=True, repr=False, eq=False)
class Draws:
    """`Run` without its ties to screens and files."""

    positions: np.ndarray | None
    labels: np.ndarray | None
    observed: Any
    state: State
    kernel: Kernel
    num_draws: int
    thin: int
    counts: np.ndarray
    _accepted: np.ndarray
    _moments: Moments | None
    _outline: Outline
    _warmup: Warmup
    _rung: Rung | None = None  # its place, if it swapped states with other runs

    @classmethod
    def _assemble(
        cls,
        cursor: Cursor,
        draws: Any,
        *,
        is_observed: bool,
        packing: Packing | None,
        outline: Outline,
    ) -> Any:
        kept, labels = draws or (None, None)
        state = jax.tree.map(jnp.asarray, cursor.state) if cursor.kernel.model else cursor.state
        kernel = cursor.kernel.replace(layout=None)
        kernel = kernel.with_dtype(state.position.dtype) if kernel.model else kernel
        return cls(
            None if is_observed else kept,
            labels,
            kept if is_observed else None,
            State(unpack(packing, state.position), state.labels),
            kernel.with_static_counts(),
            cursor.num_draws,
            cursor.warmup.thin,
            cursor.counts,
            cursor.accepted,
            cursor.moments,
            outline,
            cursor.warmup,
        )

    @functools.cached_property
    def _flat_state(self) -> State:
        """With one array of positions, even if they are pytrees."""
        return State(flatten(self.state.position, 1), self.state.labels)

    @functools.cached_property
    def _background(self) -> Background:
        warmup, groups = self._warmup, self._outline.groups
        background = Background(
            warmup.steps / self.thin,
            None if warmup.memory is None else warmup.memory / self.thin,
            None if groups is None else np.array(groups),
        )
        if self.labels is None:
            return background
        stride = chain_stride(len(self.labels))
        sampled = background._replace(groups=None if groups is None else np.array(groups[::stride]))
        return background._replace(doubt=doubt_about_run(self._watched(), sampled, self.num_draws))

    def _watched(self) -> Series:
        num_chains = len(self.state.labels)
        count = min(_SNAPSHOTS * stretches_per_chain(num_chains), self.num_draws)
        times = ((np.arange(count) + 0.5) * self.num_draws / count).astype(int)
        labels, positions, observed = jax.tree.map(
            lambda leaf: np.asarray(leaf[:: chain_stride(num_chains), times]),
            (self.labels, self.positions, self.observed),
        )
        positions = None if positions is None else flatten(positions, 2)
        symmetry = Symmetry(*(np.array(flags, bool) for flags in self._outline.symmetry))
        return watch(labels, positions, symmetry, self.kernel, observed)

    @property
    def names(self) -> list[str]:
        """The name of each function, in the order of the labels."""
        return self._outline.names

    @property
    def times(self) -> np.ndarray | None:
        """The time of each draw since the end of warm-up, or None if the kernel has no clock."""
        if not isinstance(self.kernel, StickyBrownian):
            return None
        return self.kernel.interval * self.thin * np.arange(1, self.num_draws + 1)

    @property
    def _kept(self) -> Any:
        """The observed values if there are any, and otherwise the positions."""
        return self.positions if self.observed is None else self.observed

    def _require_labels(self) -> np.ndarray:
        if self.labels is None:
            raise ValueError(
                "This run kept no draws. Use run.estimate() for the mean of what it "
                "observed, or sample again with keep_draws=True."
            )
        return self.labels

    def evaluate(self, fn: Callable[..., Any]) -> Any:
        """`fn(x, labels)` at every draw, with leading axes (chain, draw)."""
        # A run that was stored in float64 may be loaded where JAX is set to float32.
        with jax.enable_x64(jax.enable_x64.value or self._flat_state.position.dtype == np.float64):
            return evaluate(fn, self._kept, self._require_labels())

    def estimate(self, fn: Callable[..., Any] | None = None) -> Estimate:
        """The mean of `fn(x, labels)`, which may return any pytree, with its error.

        If the run had `observe`, x is the observed value. With no `fn`, the mean of x.
        An estimate that cannot be trusted has a `warning`, which is also raised.
        """
        if fn is None and self._moments is not None:
            return announce(self._streamed())
        return announce(
            checked_mean(self._kept if fn is None else self.evaluate(fn), self._background)
        )

    def _streamed(self) -> Estimate:
        assert self._moments is not None
        return checked_stream(self._moments, self.num_draws, self._background)

    def variance(self) -> Any:
        """The variance of the observed values or positions, over chains and draws."""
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
    """Carry out `plan` in memory, for the analyses that sample by themselves."""
    store, cursor = DrawsInMemory(plan), first_cursor(plan)
    for cursor, draws in run_chunks(plan, cursor):  # noqa: B020
        store.commit(cursor, draws)
    return Draws._assemble(
        cursor,
        store.draws(cursor.num_draws),
        is_observed=plan.observe is not None,
        packing=plan.packing,
        outline=outline_of(plan),
    )
