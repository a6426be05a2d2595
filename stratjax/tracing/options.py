"""Options for XLA's compiler, which come and go between releases."""

import functools
from typing import cast

import jax
from jax.stages import CompilerOptions

from stratjax.tracing.compat import QUICK_OPTIONS


def quick_to_compile() -> CompilerOptions:
    """XLA's options for a program that runs about once, so that compiling is most of its cost."""
    return if_known(**QUICK_OPTIONS)


def if_known(**options: int | str) -> CompilerOptions:
    """These options of XLA's, without any that this release has dropped."""
    # JAX's annotation leaves out the integers that XLA takes.
    given = cast(CompilerOptions, options)
    return {name: value for name, value in given.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: str | bool) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
