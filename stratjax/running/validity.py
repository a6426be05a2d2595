"""Checks the states that a kernel has made against the model, as the user wrote it.

A fast path may read less of a model than the general one does, and a user's own kernel may be
careless. Either then leaves the model's support, which one evaluation for each chain shows.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry.layout import Layout
from stratjax.geometry.projection import largest
from stratjax.kernels.base import Kernel
from stratjax.kernels.storage import name_of
from stratjax.model.arguments import array_module, as_array
from stratjax.model.coordinates import flatten, packing_of
from stratjax.model.label_lists import dense, is_listed
from stratjax.model.labels import EQUALITY, INEQUALITY, LABEL_NAMES
from stratjax.model.model import Model, function_name, log_weight, values
from stratjax.model.parameters import jit_once
from stratjax.model.state import State
from stratjax.model.strata import Table, binding, is_stratum

# A function's slope is taken as the largest along this many random directions. With fewer, all
# might by chance show hardly any, and a sound run would be stopped.
_PROBES = 4
# Rounding may leave a state this many of its kernel's tolerances from where it should be.
_TOLERANCES = 100
_ENTRIES_AT_ONCE = 2**16


class Violation(NamedTuple):
    """The first function that a state breaks."""

    is_found: Array
    function: Array
    label: Array
    value: Array


class Validity(NamedTuple):
    """What is known of one state, or of a batch."""

    is_finite: Array
    is_stratum: Array
    violation: Violation
    log_weight: Array

    @property
    def is_valid(self) -> Array:
        is_placed = self.is_finite & self.is_stratum & ~self.violation.is_found
        return is_placed & (abs(self.log_weight) < np.inf)


def first_violation(functions: Array, labels: Array, found: Array, slack: Array) -> Violation:
    """The first of `functions` whose value in `found` breaks its label by more than `slack`."""
    is_broken = ((labels == EQUALITY) & ~(jnp.abs(found) <= slack)) | (
        (labels == INEQUALITY) & ~(found >= -slack)
    )
    # The extra entry serves a model that has no function.
    first = jnp.argmax(jnp.append(is_broken, True))
    entries = (jnp.pad(each, (0, 1))[first] for each in (functions, labels, found))
    return Violation(is_broken.any(), *entries)


@functools.singledispatch
def find_violation(layout: Layout, model: Model, state: State, distance: Array) -> Violation:
    """The first function that no move of `distance` could mend. A layout may register its way."""
    with jax.default_matmul_precision("highest"):
        position = model.coordinates.to_user(state.position)
    # The probes move the user's variables, since the sampler's may satisfy equalities by design.
    entries, as_written = flatten(position), model.replace(coordinates=packing_of(position))
    probes = np.random.default_rng(0).normal(size=(_PROBES + 1, *entries.shape))
    probes[0] = 0
    points = entries[None] + (distance * probes.astype(distance.dtype)).astype(entries.dtype)
    found = lax.map(lambda point: values(as_written, point), points).astype(distance.dtype)
    slack = jnp.nanmax(jnp.abs(found[1:] - found[:1]), axis=0, initial=0)
    labels = binding(model.strata, dense(model.strata, state.labels))
    return first_violation(jnp.arange(labels.size, dtype=jnp.int32), labels, found[0], slack)


def assess(kernel: Kernel, states: State) -> Validity:
    """The validity of each chain's state. It may be traced."""
    steps = kernel.step_sizes()
    longest = np.nan if steps is None else array_module(steps).max(steps)
    return _assess(kernel.model, kernel.layout, as_array(longest, states.position.dtype), states)


@jit_once
def _assess(model: Model, layout: Layout, step: Array, states: State) -> Validity:
    with jax.default_matmul_precision("highest"):
        positions = flatten(model.coordinates.each_to_user(states.position), 1)
    size = largest(jnp.where(jnp.isfinite(positions), positions, 0)).astype(step.dtype)
    eps, step = float(jnp.finfo(step.dtype).eps), jnp.where(jnp.isnan(step), size, step)
    # Linear programs place a polytope's faces to about 1e-7, however fine the floats are.
    distance = max(eps**0.5, 1e-6) * size + _TOLERANCES * eps ** (2 / 3) * step

    def one(state: State) -> Validity:
        is_list = is_listed(model.strata, state.labels)
        return Validity(
            jnp.isfinite(state.position).all(),
            jnp.asarray(True) if is_list else is_stratum(model.strata, state.labels),
            find_violation(layout, model, state, distance),
            log_weight(model, *state),
        )

    # One chain at a time on a CPU, where a batch of LAPACK calls can deadlock.
    entries = layout.rows.num_functions + states.position[0].size
    batch = None if layout.backend.is_cpu else max(_ENTRIES_AT_ONCE // entries, 1)
    return lax.map(one, states, batch_size=batch)


def check_states(kernel: Kernel, states: State, steps: int) -> None:
    """Raise if the model rules out the state that some chain has reached after `steps`."""
    found = jax.device_get(assess(kernel, states))
    if found.is_valid.all():
        return
    chain = int(found.is_valid.argmin())
    fault = _describe(kernel.model, *jax.tree.map(lambda a: a[chain], (found, states.labels)))
    names = " or ".join(dict.fromkeys(map(name_of, kernel.simple_kernels())))
    raise ValueError(
        f"After {steps:,} steps, the kernel {names} had left {(~found.is_valid).sum():,} of "
        f"{len(found.is_valid):,} chains in states that the model rules out. In chain {chain}, "
        f"{fault}. A kernel of your own must reject such states, as `metropolis` does. If the "
        "kernel is the library's, please report this, and try LevelSetWalk(model) with "
        "plain_vmap=True. A checkpoint keeps the draws that it had before."
    )


def _describe(model: Model, found: Validity, labels: np.ndarray) -> str:
    if not found.is_finite:
        return "the position holds NaN or infinity"
    if not found.is_stratum and isinstance(model.strata, Table):
        return f"the labels {labels.tolist()} are no row of the Table"
    if not found.is_stratum:
        first = int((model.strata.choices(labels.size) == labels).any(axis=0).argmin())
        name = dict(enumerate(LABEL_NAMES)).get(labels[first], labels[first])
        return f"{function_name(model, first)} has the label {name}, which its Rules forbid"
    is_found, number, label, value = found.violation
    if is_found:
        wanted = "0, as an equality" if label == EQUALITY else "above 0, as an inequality"
        return f"{function_name(model, int(number))} is {value:.6g}, and must be {wanted}"
    return f"log_density is {found.log_weight}"
