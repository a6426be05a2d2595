"""The layout of a wide model: one whose functions each pin a variable of their own."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_static

from stratjax.geometry.banded import BandedLayout, banded_layout
from stratjax.geometry.layout import CPU_BLOCK, equal_blocks
from stratjax.geometry.pace import Pace
from stratjax.geometry.pins import read_pins
from stratjax.geometry.rows import Rows
from stratjax.geometry.traits import Backend, find_traits
from stratjax.model.arguments import is_traced
from stratjax.model.labels import EQUALITY, FREE
from stratjax.model.model import Model, count_functions, has_gradient, values
from stratjax.model.parameters import jit_once
from stratjax.model.strata import Rules, has_wells, switchable
from stratjax.tracing.compat import constants, evaluate, trace, without_constants
from stratjax.tracing.sparsity import dependencies
from stratjax.tracing.walk import needed

# With fewer functions, random jumps soon try each one, and a dense metric is affordable.
_FEWEST_FUNCTIONS = 40
# Two-sided functions ("spikes") select variables, of which two may matter only together. Only the
# wide kernel releases two at once, so this few suffice, unless many other variables need a metric.
_FEWEST_SPIKES = 2
# Trajectories do not reflect off a fixed inequality, so few may tie variables together.
_MOST_WALLS = 4
_MOST_NUISANCE = 32


@register_static
@dataclass(frozen=True)
class WideLayout(BandedLayout):
    """A band of width 0. Chains run through `jax.vmap`, which has BLAS multiply the matrices."""

    is_narrow: bool = False  # chosen for its two-sided functions, though it has few of them

    @property
    def functions(self) -> np.ndarray:
        """For each variable, the function that can pin it, or -1."""
        rows = self.entries[0]
        return np.where(rows >= 0, np.array(self.rows.functions)[rows], -1).astype(np.int32)

    @property
    def nuisance(self) -> np.ndarray:
        """The variables that no function pins, if few enough to follow the others (see `Basis`)."""
        free = np.flatnonzero(self.entries[0] < 0).astype(np.int32)
        return free if len(free) <= _MOST_NUISANCE else free[:0]

    @property
    def pace(self) -> Pace:
        # The gradient picks which pinned variable to release, so their number hardly matters.
        steps = 1000 + self.traits.num_variables
        # A narrow model's steps are cheap, and no dense metric hastens its slowest direction.
        return Pace(steps, shortest_warmup=steps) if self.is_narrow else Pace(steps)

    def block_size(self, num_chains: int) -> int:
        return equal_blocks(num_chains, CPU_BLOCK)


def wide_layout(
    model: Model, point: Array, platform: str | None, fewest: int = _FEWEST_FUNCTIONS
) -> WideLayout | None:
    """The layout, if enough functions pin a variable each and the density has a gradient."""
    count, strata = count_functions(model, point), model.strata
    if count < min(fewest, _FEWEST_SPIKES) or not isinstance(strata, Rules) or has_wells(strata):
        return None
    spikes = np.sum(strata.choices(count)[1] == FREE)
    is_narrow = count < fewest
    if spikes >= max(_FEWEST_SPIKES, point.size - _MOST_NUISANCE):
        fewest = min(fewest, _FEWEST_SPIKES)
    switches = switchable(strata, count)
    has_fixed = np.any((strata.choices(count)[0] == EQUALITY) & ~switches)
    if has_fixed or switches.sum() < fewest or switches.sum() > point.size:
        return None
    if model.recentre or model.max_equalities:
        return None
    if model.log_density is None or not has_gradient(model, point):
        return None

    flat, rows = point.ravel(), Rows(tuple(np.flatnonzero(switches).tolist()), count)
    function = _pruned(lambda x: values(model, x.reshape(point.shape)), flat)
    pattern = dependencies(function, flat)
    uses, pattern = np.diff(pattern.indptr), pattern[list(rows.functions)]
    is_aligned = np.all(uses[switches] == 1) and pattern.sum(axis=0).max() == 1
    if not is_aligned or np.sum(uses > 1) > _MOST_WALLS:
        return None
    backend = Backend(is_cpu=platform in ("cpu", None), plain_vmap=True)
    pins = _pruned(lambda x: function(x)[np.array(rows.functions)], flat)
    traits = find_traits(pins, flat, pattern, rows, backend)
    band = banded_layout(pattern, rows, 0, traits._replace(is_flat=bool(switches.all())))
    shared = {field.name: getattr(band, field.name) for field in fields(band)}
    layout = WideLayout(**shared, is_narrow=is_narrow)
    return layout if traits.is_flat and _is_confirmed(model, layout, point) else None


def _pruned(function: Callable[[Array], Array], point: Array) -> Callable[[Array], Array]:
    """`function` without the work that its result does not need, such as a model's likelihood."""
    program = trace(function, point)[0]
    kept = without_constants(program).replace(eqns=needed(program))  # type: ignore[call-arg]
    return lambda x: evaluate(kept, *constants(program), x)[0]


def _is_confirmed(model: Model, layout: WideLayout, point: Array) -> bool:
    """Whether the functions' values at a test point confirm that each is linear in one variable."""
    if not model._digest:  # a part of a caller's program, which cannot be run yet
        return True
    ripple = np.sin(1.0 + np.arange(point.size)).reshape(point.shape).astype(point.dtype)
    agrees = _agrees(model, layout, ripple)
    return is_traced(agrees) or bool(agrees)


@jit_once
def _agrees(model: Model, layout: WideLayout, point: Array) -> Array:
    pins, x = read_pins(model, layout.functions, point), point.ravel()
    error = values(model, point)[np.maximum(pins.functions, 0)] / pins.slopes - (x - pins.at)
    return jnp.all(~pins.can_pin | (abs(error) <= 1e-4 * (1 + abs(pins.at))))
