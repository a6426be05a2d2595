"""A model that is checked, fingerprinted and laid out once, and the states that it accepts."""

import hashlib
import warnings
from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stratjax.geometry.choice import choose_layout
from stratjax.geometry.layout import Layout
from stratjax.geometry.traits import Backend
from stratjax.geometry.wide import wide_layout
from stratjax.model.arguments import EitherArray, as_position, is_few_on_host, is_traced, one_by_one
from stratjax.model.label_lists import NONE, LabelList, equalities, for_user
from stratjax.model.labels import LABEL_NAMES
from stratjax.model.model import Model, function_name, in_coordinates
from stratjax.model.parameters import prepare
from stratjax.model.state import State
from stratjax.model.strata import Rules
from stratjax.start.backend import Platform, choose_backend
from stratjax.start.examine import UNKNOWN, Findings, examine_each, examine_one
from stratjax.start.explain import explain, name_in, show_labels

_MOST_LAYOUTS = 16
_layouts: dict[Hashable, Layout] = {}


class Problem(NamedTuple):
    model: Model
    layout: Layout

    def start(self, position: Array, labels: ArrayLike | None) -> State:
        """One checked and projected start. A bad one raises, or under `jit` or `vmap` is NaN."""
        if labels is not None:
            labels = self._as_ours(labels, ())
        findings = self._examine_one(position, labels)
        if is_traced(findings):
            start = jnp.where(findings.is_valid, findings.state.position, jnp.nan)
            return State(start, findings.state.labels)
        found, findings = findings.state, jax.device_get(findings)
        if not findings.is_valid:
            _layouts.clear()  # a bad start may have hidden that equalities are redundant
            raise ValueError(explain(self.model, position, findings))
        if findings.is_far_out.any():
            name = name_in(self.model, findings, int(findings.is_far_out.argmax()))
            warnings.warn(
                f"The start lay outside the boundary of {name}, and was moved onto it. If that "
                "is meant, start there or pass labels.",
                stacklevel=5,
            )
        return found

    def scales(self, state: State) -> Array:
        """The units for projecting `state`: 1, unless only others make gradients independent."""
        return self._examine_one(*state).scales

    def _examine_one(self, position: Array, labels: ArrayLike | None) -> Findings:
        unknown = np.full(self.layout.num_labels, UNKNOWN, np.int32)
        return examine_one(self.model, self.layout, position, unknown if labels is None else labels)

    def adopt(self, states: State) -> State:
        """A batch of states, projected again in case the constraints have moved."""
        batch = self._as_batch(states)
        if is_few_on_host(batch):
            findings = one_by_one(lambda one: self._examine_one(*one), batch)
        else:
            findings = examine_each(self.model, self.layout, *batch)
        if not is_traced(findings) and not findings.is_valid.all():
            _layouts.clear()
            chain = int(np.argmin(findings.is_valid))
            theirs = jax.tree.map(lambda leaf: leaf[chain], findings)
            given = as_position(states.position)[chain]
            raise ValueError(f"Chain {chain}: {explain(self.model, given, theirs)}")
        return findings.state

    def mend(self, states: State) -> State:
        """Like `adopt`, but a chain that no longer fits becomes a copy of one that does."""
        findings = examine_each(self.model, self.layout, *self._as_batch(states))
        is_valid, numbers = findings.is_valid, jnp.arange(len(states.position))
        valid_first = jnp.argsort(~is_valid)
        source = jnp.where(is_valid, numbers, valid_first[numbers % jnp.maximum(is_valid.sum(), 1)])
        position, labels = (leaf[source] for leaf in findings.state)
        return State(jnp.where(is_valid.any(), position, jnp.nan), labels)

    def _as_batch(self, states: State) -> tuple[Array, EitherArray]:
        positions = as_position(states.position)
        labels = np.full((len(positions), self.layout.num_labels), UNKNOWN, np.int32)
        if states.labels is not None:
            labels = self._as_ours(states.labels, (len(positions),))
        return positions, labels

    def _as_ours(self, labels: EitherArray, lead: tuple[int, ...]) -> EitherArray:
        """A user's labels, checked, in the form that the layout keeps."""
        count, length = self.layout.rows.num_functions, self.layout.num_labels
        if np.shape(labels) != (*lead, count) and lead:
            raise ValueError(
                f"The states have labels of shape {np.shape(labels)}, but {lead[0]} chains of "
                f"this model need {(*lead, count)}. Pass the states of a run of the same model."
            )
        if np.shape(labels) != (*lead, count):
            raise ValueError(
                f"labels has shape {np.shape(labels)}, but constraints returns {count} "
                "values. Pass one label for each."
            )
        if is_traced(labels):  # a layout that keeps lists takes either form
            return (labels.equalities if isinstance(labels, LabelList) else labels).astype(
                jnp.int32
            )
        if isinstance(labels, LabelList) and length < count:
            rows, strata = np.asarray(labels.equalities), labels.strata
        else:
            rows, strata = np.asarray(labels), None
            for row in {each.tobytes(): each for each in (rows if lead else [rows])}.values():
                _check_stratum(self.model, row)
        if length == count:
            return rows.astype(np.int32)
        lists = np.full((*lead, length), NONE, np.int32)
        for index in np.ndindex(lead):
            if len(found := equalities(strata, rows[index])) > length:
                raise ValueError(
                    f"labels has {len(found):,} equalities, and no state of this model has "
                    f"over {length:,}. Leave labels out."
                )
            lists[index][: len(found)] = found
        return lists


def general_layout(model: Model, point: Array, platform: Platform) -> Layout:
    """The layout for kernels that move all variables at once."""
    backend = choose_backend(model, point, platform)
    find = _remembered_layout if model._digest else choose_layout
    return find(model, point, backend)


def default_layout(model: Model, point: Array, platform: Platform) -> Layout:
    """The layout for the kernel that `sample` picks."""
    return (
        model.structure.layout(model, point, platform)
        or wide_layout(model, point, platform.name)
        or general_layout(model, point, platform)
    )


def _remembered_layout(model: Model, position: Array, backend: Backend) -> Layout:
    """`choose_layout`, cached by program and parameters, since it costs hundreds of steps."""
    leaves = list(filter(eqx.is_array, jax.tree.leaves((model.constraints, model.coordinates))))
    if is_traced(leaves) or any(jnp.issubdtype(a.dtype, jax.dtypes.prng_key) for a in leaves):
        return choose_layout(model, position, backend)
    numbers = hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in leaves)).digest()
    form = (model.strata, model.measure, model.max_equalities, position.shape, is_traced(position))
    key = (model._digest, numbers, form, backend)
    if key not in _layouts or _layouts[key].rows.redundancy.pool:  # a pool depends on the start
        if len(_layouts) >= _MOST_LAYOUTS:
            _layouts.clear()
        _layouts[key] = choose_layout(model, position, backend)
    return _layouts[key]


def make_start(model: Model, position: PyTree, labels: EitherArray | None) -> State:
    """One chain's state, in the user's variables."""
    model, point = in_coordinates(model, position)
    model = prepare(model, point)
    layout = default_layout(model, point, Platform(plain_vmap=True))
    start = Problem(model, layout).start(point, labels)
    return State(model.coordinates.to_user(start.position), for_user(model.strata, start.labels))  # type: ignore[arg-type]


def _check_stratum(model: Model, labels: np.ndarray) -> None:
    if not model.strata.contains(labels):
        cure = "Pass one of its rows"
        if isinstance(model.strata, Rules):
            choices = model.strata.choices(len(labels))
            index = int(np.argmin((choices == labels).any(axis=0)))
            allowed = " or ".join({LABEL_NAMES[c]: 0 for c in choices[:, index]})
            cure = f"Label {function_name(model, index)} as {allowed}"
        raise ValueError(
            f"labels {show_labels(labels)} is not a stratum of the model's "
            f"{type(model.strata).__name__}. {cure}, or leave labels out."
        )
