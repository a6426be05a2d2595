"""The progress bar: which phase a run is in, and what it is waiting for."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import jax
from tqdm import tqdm

from stratjax.running.cursor import Cursor
from stratjax.running.plan import Plan


def bar_for(is_wanted: bool | None, **options: Any) -> tqdm:
    """A progress bar that only the first host shows, and by default only on a terminal."""
    is_hidden = jax.process_index() > 0 or (None if is_wanted is None else not is_wanted)
    return tqdm(disable=is_hidden, **options)


class Progress:
    """Shows a run or a sweep. Once all runs have draws, it turns Ctrl-C into a warning."""

    def __init__(self, plans: Sequence[Plan], cursors: Sequence[Cursor], is_wanted: bool | None):
        self._plan, self._cursors, self._phase = plans[0], cursors, ""
        self._bar = bar_for(
            is_wanted, desc="compiling", initial=self._steps(), total=self._total(), unit=" steps"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> bool:
        self._bar.close()
        done = min(cursor.num_draws for cursor in self._cursors)
        if kind is None or not issubclass(kind, KeyboardInterrupt) or not done:
            return False
        warnings.warn(
            f"Interrupted after {done:,} of {self._plan.num_draws:,} draws, which are kept.",
            stacklevel=3,
        )
        return True

    def show(self, cursors: Sequence[Cursor], waiting_for: str | None = None) -> None:
        """Update the bar. `waiting_for` names what prolongs warm-up once each run has settled."""
        self._cursors = cursors
        waits = (each.warmup.waiting_for for each in cursors if not each.warmup.is_over)
        waiting_for = next(waits, waiting_for)
        phase = "sampling" if waiting_for is None else "warm-up"
        if phase == "warm-up" and self._plan.num_warmup is None:
            phase += f", waiting for {waiting_for}"
        self._bar.total = None if phase.startswith("warm-up,") else self._total()
        self._bar.set_description(phase, refresh=phase != self._phase)
        self._phase = phase
        self._bar.update(self._steps() - self._bar.n)

    def _steps(self) -> int:
        return sum(cursor.steps for cursor in self._cursors)

    def _total(self) -> int | None:
        """The total number of steps, or None while the length of warm-up is unknown."""
        total = 0
        for warmup in (cursor.warmup for cursor in self._cursors):
            steps = warmup.steps if warmup.is_over else self._plan.num_warmup
            if steps is None:
                return None
            total += steps + self._plan.num_draws * warmup.thin
        return total
