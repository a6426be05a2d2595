"""The periodic cell of a model, which exports carry."""

from collections.abc import Callable

import equinox as eqx
from jax import Array

from stratjax.model.arguments import is_traced
from stratjax.model.model import Model

Cell = list[tuple[float, bool]]  # for each axis, its length and whether it is periodic


class InBox(eqx.Module):
    """Constraints that know their periodic box.

    The lengths are parameters, so that boxes of all sizes share a compiled program.
    """

    function: Callable[[Array], Array]
    lengths: Array
    is_periodic: tuple[bool, ...] = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return self.function(x)


def cell_of(model: Model) -> Cell | None:
    box = model.constraints
    if not isinstance(box, InBox) or is_traced(box.lengths):
        return None
    return list(zip(box.lengths.tolist(), box.is_periodic, strict=True))
