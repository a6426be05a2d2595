"""The strata one switch away, when several functions may switch in one move."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry.rows import Rows
from stratjax.model.labels import EQUALITY, FREE, INEQUALITY
from stratjax.model.model import Model, function_name, log_weight
from stratjax.model.strata import Rules, Strata, switchable

# Every switch needs its own copy of the labels, so only this many are evaluated at once.
_BATCH = 32


def check_one_sided(model: Model) -> None:
    """Refuse strata between which no sticky motion is defined."""
    strata = model.strata
    rows = strata.choices(1 if strata.num_functions is None else strata.num_functions)
    if isinstance(strata, Rules):
        is_two_sided = rows[1] == FREE
    else:
        numbers = {held.tobytes(): number for number, held in enumerate(rows == EQUALITY)}
        is_two_sided = np.zeros(rows.shape[1], bool)
        for row, function in np.argwhere(rows == FREE):
            smaller = (rows[row] == EQUALITY) | (np.arange(rows.shape[1]) == function)
            is_two_sided[function] |= smaller.tobytes() in numbers
        if len(numbers) < len(rows) and not is_two_sided.any():
            raise ValueError(
                "Two rows of the Table have the same equalities, so StickyBrownian cannot tell "
                "which of them a path enters. Describe that stratum by one row."
            )
    if is_two_sided.any():
        raise ValueError(
            f"{function_name(model, int(is_two_sided.argmax()))} is two-sided, and StickyBrownian "
            "needs every boundary to be a wall. Make it one-sided, or, if only averages are "
            "needed, pass the bare model to sample."
        )


def has_hard_walls(strata: Strata, count: int) -> bool:
    """Whether some stratum may have an inequality that cannot become an equality."""
    is_bound = (strata.choices(count) == INEQUALITY).any(axis=0)
    is_sticky = switchable(strata, count) & isinstance(strata, Rules)
    return bool((is_bound & ~is_sticky).any())


def switch(strata: Strata, labels: Array, switches: Array) -> tuple[Array, Array]:
    """The labels after `switches` and whether there is such a stratum; if not, `labels`."""
    if isinstance(strata, Rules):
        return strata.destination(labels, switches), jnp.asarray(True)
    is_equality = strata.choices(labels.size) == EQUALITY
    matches = (is_equality == ((labels == EQUALITY) ^ switches)[None]).all(axis=1)
    return strata.destination(labels, matches), matches.any()


def weigh_switches(model: Model, position: Array, labels: Array) -> tuple[Array, Array]:
    """Which functions can switch alone, and by how much log f is higher with each an equality."""
    rows = Rows(tuple(np.flatnonzero(switchable(model.strata, labels.size)).tolist()), labels.size)
    if not len(rows):
        return jnp.zeros(labels.size, bool), jnp.zeros(labels.size, position.dtype)

    def weigh(function: Array) -> tuple[Array, Array]:
        other, exists = switch(model.strata, labels, np.arange(labels.size) == function)
        return exists, log_weight(model, position, other)

    exists, others = lax.map(weigh, jnp.array(rows.functions), batch_size=_BATCH)
    change = rows.spread(others - log_weight(model, position, labels))
    # A weight may be undefined off its own stratum. Any guess there keeps the kernel exact.
    change = jnp.where(jnp.isnan(change), 0, change)
    return rows.spread(exists, False), jnp.where(labels == EQUALITY, -change, change)
