"""Stops derivatives that would pass through accept and reject, and come out wrong."""

from typing import Any

import jax

MESSAGE = (
    "Differentiating through sampling steps gives a wrong gradient, because it misses "
    "accept and reject. Use stratjax.expectation(key, model, fn, position), whose "
    "derivative is that of the true expectation."
)


@jax.custom_jvp
def refuse_gradient(tree: Any) -> Any:
    """The identity, with an error for a derivative."""
    return tree


@refuse_gradient.defjvp
def _raise(primals: Any, tangents: Any) -> Any:
    raise ValueError(MESSAGE)
