"""A model that is checked, pinned and laid out once, and the states that it accepts."""

import hashlib
import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stratjax.geometry.layout import pair_layout
from stratjax.geometry.space import Layout, choose_layout
from stratjax.geometry.traits import Backend
from stratjax.model.arguments import as_position, is_traced
from stratjax.model.contacts import Well, contacts_of, wall_heights
from stratjax.model.labels import LABEL_NAMES
from stratjax.model.model import Model, function_name
from stratjax.model.packing import model_on_vectors, pack, unpack
from stratjax.model.parameters import prepare
from stratjax.model.state import State
from stratjax.model.strata import Rules
from stratjax.start.backend import choose_backend
from stratjax.start.examine import UNKNOWN, Findings, examine_each, examine_one
from stratjax.start.explain import explain, show_labels
from stratjax.start.locality import prefers_local

_MOST_LAYOUTS = 16
_layouts: dict[Hashable, Layout] = {}


class Problem(NamedTuple):
    model: Model
    layout: Layout

    def start(self, position: Array, labels: ArrayLike | None) -> State:
        """Under `jit` or `vmap` nothing can be raised, and a bad start becomes NaN."""
        if labels is not None:
            labels = _as_labels(self.model, labels, self.layout.rows.num_functions)
        findings = self._examine_one(position, labels)
        if is_traced(findings):
            start = jnp.where(findings.is_valid, findings.state.position, jnp.nan)
            return State(start, findings.state.labels)
        found, findings = findings.state, jax.device_get(findings)
        if not findings.is_valid:
            raise ValueError(explain(self.model, position, findings))
        if findings.is_far_out.any():
            name = function_name(self.model, int(findings.is_far_out.argmax()))
            warnings.warn(
                f"The start lay outside the boundary of {name}, and was moved onto it. If that "
                "is meant, start there or pass labels.",
                stacklevel=5,
            )
        return found

    def scales(self, state: State) -> Array:
        """Ones, or units in which gradients that look dependent here are not."""
        return self._examine_one(*state).scales

    def _examine_one(self, position: Array, labels: ArrayLike | None) -> Findings:
        unknown = np.full(self.layout.rows.num_functions, UNKNOWN, np.int32)
        return examine_one(self.model, self.layout, position, unknown if labels is None else labels)

    def adopt(self, states: State) -> State:
        """A batch of states, projected again in case the constraints have moved."""
        findings = self._examine(states)
        if not is_traced(findings) and not findings.is_valid.all():
            chain = int(np.argmin(findings.is_valid))
            theirs = jax.tree.map(lambda leaf: leaf[chain], findings)
            given = as_position(states.position)[chain]
            raise ValueError(f"Chain {chain}: {explain(self.model, given, theirs)}")
        return findings.state

    def mend(self, states: State) -> State:
        """The same, but a chain that no longer fits becomes a copy of one that does."""
        findings = self._examine(states)
        is_valid, numbers = findings.is_valid, jnp.arange(len(states.position))
        valid_first = jnp.argsort(~is_valid)
        source = jnp.where(is_valid, numbers, valid_first[numbers % jnp.maximum(is_valid.sum(), 1)])
        position, labels = (leaf[source] for leaf in findings.state)
        return State(jnp.where(is_valid.any(), position, jnp.nan), labels)

    def _examine(self, states: State) -> Findings:
        positions = as_position(states.position)
        if states.labels is None:
            unknown = np.full((len(positions), self.layout.rows.num_functions), UNKNOWN, np.int32)
            return examine_each(self.model, self.layout, positions, unknown)
        labels = jnp.asarray(states.labels)
        count = self.layout.rows.num_functions
        if labels.shape != (len(positions), count):
            raise ValueError(
                f"The states have labels of shape {labels.shape}, but {len(positions)} "
                f"chains of this model need {(len(positions), count)}. "
                "Pass the states of a run of the same model."
            )
        if not is_traced(labels):
            for row in {row.tobytes(): row for row in np.asarray(labels)}.values():
                _as_labels(self.model, row, count)
        return examine_each(self.model, self.layout, positions, labels.astype(jnp.int32))


def pose(
    model: Model,
    position: Array,
    platform: str,
    *,
    plain_vmap: bool = False,
    is_local: bool = False,
) -> Problem:
    model = prepare(model, position)
    if is_local:
        backend = choose_backend(
            _own_functions(model, position), position[:2], platform, plain_vmap=plain_vmap
        )
        return Problem(model, pair_layout(model, position, backend))
    backend = choose_backend(model, position, platform, plain_vmap=plain_vmap)
    return Problem(model, _remembered_layout(model, position, backend))


def _remembered_layout(model: Model, position: Array, backend: Backend) -> Layout:
    """Reading a layout takes as long as hundreds of steps. It depends on parameters' values too."""
    leaves = list(filter(eqx.is_array, jax.tree.leaves(model.constraints)))
    if is_traced(leaves) or any(jnp.issubdtype(a.dtype, jax.dtypes.prng_key) for a in leaves):
        return choose_layout(model, position, backend)
    numbers = hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in leaves)).digest()
    key = (model._digest, numbers, model.strata, model.max_equalities, position.shape, backend)
    if key not in _layouts:
        if len(_layouts) >= _MOST_LAYOUTS:
            _layouts.clear()
        _layouts[key] = choose_layout(model, position, backend)
    return _layouts[key]


def _own_functions(model: Model, position: Array) -> Model:
    """What local moves take from the user, for two spheres: the walls and the potential."""
    contacts = contacts_of(model, position.shape)
    heights, well = ((), None) if contacts is None else (contacts.walls.heights, contacts.well)
    density = None if well is None else eqx.Partial(_loose_weight, well)
    return prepare(Model(eqx.Partial(wall_heights, heights), density), position[:2])


def _loose_weight(well: Well, x: Array, labels: Array) -> Array:
    gaps = jnp.abs(x[0] - x[1])
    return well.log_weights(gaps, jnp.ones_like(gaps))[1].sum()


def make_start(model: Model, position: Any, labels: ArrayLike | None) -> State:
    position, packing = pack(position)
    model = prepare(model_on_vectors(model, packing), position)
    lay_out = pair_layout if prefers_local(model, position.shape) else choose_layout
    start = Problem(model, lay_out(model, position, Backend(is_plain=True))).start(position, labels)
    return State(unpack(packing, start.position), start.labels)


def _as_labels(model: Model, labels: Any, count: int) -> Array:
    if np.shape(labels) != (count,):
        raise ValueError(
            f"labels has shape {np.shape(labels)}, but constraints returns {count} "
            "values. Pass one label for each."
        )
    if not is_traced(labels) and not model.strata.contains(np.asarray(labels)):
        cure = "Pass one of its rows"
        if isinstance(model.strata, Rules):
            choices = model.strata.choices(count)
            index = int(np.argmin((choices == np.asarray(labels)).any(axis=0)))
            allowed = " or ".join({LABEL_NAMES[c]: 0 for c in choices[:, index]})
            cure = f"Label {function_name(model, index)} as {allowed}"
        raise ValueError(
            f"labels {show_labels(labels)} is not a stratum of the model's "
            f"{type(model.strata).__name__}. {cure}, or leave labels out."
        )
    return jnp.asarray(labels, jnp.int32)
