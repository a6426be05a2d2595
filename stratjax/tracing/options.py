"""Options for XLA's compiler, which come and go between releases."""

import functools
from typing import Any

import jax


def quick_to_compile() -> dict[str, Any]:
    """For a program that runs about once. The newer emitters take four times as long."""
    return if_known(xla_backend_optimization_level=0, xla_cpu_use_fusion_emitters=False)


def if_known(**options: Any) -> dict[str, Any]:
    """These options of XLA's, without any that this release has dropped."""
    return {name: value for name, value in options.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
