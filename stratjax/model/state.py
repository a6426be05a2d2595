"""Where a chain is."""

from typing import NamedTuple

from jax import Array


class State(NamedTuple):
    """One chain. Nothing is cached, so a state stays valid when a density changes."""

    position: Array
    labels: Array
