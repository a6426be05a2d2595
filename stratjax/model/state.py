"""Where a chain is."""

from typing import NamedTuple

from jax import Array


class State(NamedTuple):
    """The state of one chain. Nothing is cached, so it stays valid when a density changes.

    Attributes:
        position: The variables, as an array or a pytree.
        labels: `FREE`, `EQUALITY` or `INEQUALITY`, for each function.

    Example:
        `sj.State(jnp.zeros(1), jnp.array([sj.EQUALITY]))`
    """

    position: Array
    labels: Array
