"""The progress bar: which phase a run is in, and what it is waiting for."""

import jax
from tqdm import tqdm

from stratjax.running.loop import Cursor
from stratjax.running.plan import Plan


class Progress:
    def __init__(self, plan: Plan, cursor: Cursor, is_wanted: bool | None):
        self._plan, self._phase = plan, ""
        self._bar = tqdm(
            desc="compiling",
            initial=_steps(cursor),
            total=self._total(cursor),
            unit=" steps",
            disable=jax.process_index() > 0 or (None if is_wanted is None else not is_wanted),
        )

    def show(self, cursor: Cursor) -> None:
        phase = "sampling" if cursor.warmup.is_over else "warm-up"
        if phase == "warm-up" and self._plan.num_warmup is None:
            phase += f", waiting for {cursor.warmup.waiting_for}"
        self._bar.total = self._total(cursor)
        self._bar.set_description(phase, refresh=phase != self._phase)
        self._phase = phase
        self._bar.update(_steps(cursor) - self._bar.n)

    def close(self) -> None:
        self._bar.close()

    def _total(self, cursor: Cursor) -> int | None:
        """None while the length of warm-up is open."""
        warmup = cursor.warmup.steps if cursor.warmup.is_over else self._plan.num_warmup
        return None if warmup is None else warmup + self._plan.num_draws * cursor.warmup.thin


def _steps(cursor: Cursor) -> int:
    return cursor.warmup.steps + cursor.num_draws * cursor.warmup.thin
