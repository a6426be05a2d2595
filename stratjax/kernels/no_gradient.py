"""Stops derivatives that would pass through accept and reject, and come out wrong."""

import functools
from typing import Any

import jax

MESSAGE = (
    "Differentiating through sampling steps gives a wrong gradient, because it misses "
    "accept and reject. Use stratjax.expectation(key, model, fn, position), whose "
    "derivative is that of the true expectation."
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_gradient(tree: Any, message: str) -> Any:
    """The identity, with an error for a derivative."""
    return tree


@refuse_gradient.defjvp
def _raise(message: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(message)
