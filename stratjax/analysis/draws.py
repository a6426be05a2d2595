"""The outcome of a run, as the analyses see it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stratjax.analysis.estimate import Estimate, estimate_mean, from_moments, gather
from stratjax.analysis.evaluate import evaluate
from stratjax.kernels.kernel import Kernel
from stratjax.kernels.state import State
from stratjax.model.cell import Cell, cell_of
from stratjax.model.model import function_name
from stratjax.model.strata import Table, switchable
from stratjax.running.loop import Cursor, DrawsInMemory, first_cursor, run_chunks
from stratjax.running.moments import Moments
from stratjax.running.plan import Plan


class Outline(NamedTuple):
    """What a summary needs to know of the model, in plain values."""

    names: list[str]
    switchable: list[bool]
    rows: list[list[int]] | None  # of a Table
    may_drift: bool | None = None  # set in a checkpoint, which has no model to ask
    cell: Cell | None = None


def outline_of(plan: Plan) -> Outline:
    model, count = plan.kernel.model, plan.start.labels.shape[1]
    return Outline(
        [function_name(model, index) for index in range(count)],
        switchable(model.strata, count).tolist(),
        list(map(list, model.strata.rows)) if isinstance(model.strata, Table) else None,
        cell=cell_of(model),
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

    @classmethod
    def _assemble(
        cls, cursor: Cursor, draws: Any, *, is_observed: bool, thin: int, outline: Outline
    ) -> Any:
        kept, labels = draws or (None, None)
        return cls(
            None if is_observed else kept,
            labels,
            kept if is_observed else None,
            jax.tree.map(jnp.asarray, cursor.state) if cursor.kernel.model else cursor.state,
            cursor.kernel.replace(layout=None),
            cursor.num_draws,
            thin,
            cursor.counts,
            cursor.accepted,
            cursor.moments,
            outline,
        )

    @property
    def names(self) -> list[str]:
        """The name of each function, in the order of the labels."""
        return self._outline.names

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
        with jax.enable_x64(jax.enable_x64.value or self.state.position.dtype == np.float64):
            return evaluate(fn, self._kept, self._require_labels())

    def estimate(self, fn: Callable[..., Any] | None = None) -> Estimate:
        """The mean of `fn(x, labels)`, which may return any pytree, with its error.

        If the run had `observe`, x is the observed value. With no `fn`, the mean of x.
        """
        if fn is not None:
            return estimate_mean(self.evaluate(fn))
        if self._moments is None:
            return estimate_mean(self._kept)
        return gather(lambda m, s: from_moments(m, s, self.num_draws), *self._moments)

    def variance(self) -> Any:
        """The variance of the observed values or positions, over chains and draws."""
        if self._moments is None:
            return jax.tree.map(lambda a: np.var(a, axis=(0, 1), dtype=float), self._kept)
        return jax.tree.map(
            lambda mean, squares: squares.mean(axis=0) / self.num_draws + mean.var(axis=0),
            *self._moments,
        )

    def __repr__(self) -> str:
        chains = len(self.state.position)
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
        thin=plan.thin,
        outline=outline_of(plan),
    )
