"""What a run remembers of its model, in plain values that can be stored."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from stratjax.analysis.estimate import with_error
from stratjax.geometry.choice import what_hid_a_band
from stratjax.model.arguments import Json
from stratjax.model.coordinates import flatten
from stratjax.model.label_lists import is_listed
from stratjax.model.model import function_name
from stratjax.model.names import Names
from stratjax.model.strata import Rules, Table, switchable
from stratjax.running.plan import Plan
from stratjax.series.autocorrelation import group_starts
from stratjax.tuning.symmetry import planes, shift_masks


class Annealing(NamedTuple):
    """What `anneal` found: the fields of the log evidence's `Estimate`, and the powers."""

    value: float
    stderr: float
    ess: float
    rhat: float
    warning: str | None
    powers: list[float]


class Metadata(NamedTuple):
    """What summaries and exports need to know of a model, since a loaded run has none."""

    names: Sequence[str]
    switchable: list[bool]  # whether each function, or each block of `kinds`, can change label
    rows: list[list[int]] | None  # the strata, if they are a `Table`
    symmetry: list[list[bool]]  # the fields of a `Symmetry`, in the user's variables
    groups: list[int] | None = None  # equal for chains that started alike, if starts differed
    hidden_by: str | None = None  # the operation that made the model dense, if one did
    sweeps: bool = False  # whether a step is a sweep of local moves; see `Pace.is_sweep`
    kinds: Rules | None = None  # the strata, if labels are kept as lists
    system: dict[str, Json] | None = None  # from `Structure.record`
    notes: Sequence[str] = ()  # from `Structure.notes`

    @property
    def annealing(self) -> Annealing | None:
        stored = (self.system or {}).get("annealing")
        return None if stored is None else Annealing(**stored)

    def with_annealing(self, record: Annealing) -> "Metadata":
        """A copy that holds `record` beside the system's own, and a note on it for the summary."""
        note = (
            f"Annealed through {len(record.powers)} powers of the likelihood. The log evidence "
            f"is {with_error(record.value, record.stderr)}."
        )
        system = (self.system or {}) | {"annealing": record._asdict()}
        return self._replace(system=system, notes=[*self.notes, note])

    def switchable_functions(self) -> np.ndarray:
        counts = [count for _, count in self.kinds.label_runs()] if self.kinds else 1
        return np.repeat(np.array(self.switchable, bool), counts)

    def stored(self) -> dict[str, Json]:
        names = {"blocks": self.names.stored()} if isinstance(self.names, Names) else self.names
        return self._asdict() | {"names": names, "kinds": self.kinds and self.kinds.runs}

    @classmethod
    def restore(cls, stored: dict[str, Json]) -> "Metadata":
        metadata = cls(**stored)
        if isinstance(stored["names"], dict):
            metadata = metadata._replace(names=Names.restore(stored["names"]["blocks"]))
        return metadata._replace(
            kinds=metadata.kinds and Rules.of_runs(map(tuple, stored["kinds"]))
        )


def metadata_of(plan: Plan) -> Metadata:
    model, layout, point = plan.kernel.model, plan.layout, plan.first_state.position
    strata, count = model.strata, layout.rows.num_functions
    kinds = strata if isinstance(strata, Rules) and is_listed(strata, plan.start.labels) else None
    switches = (
        switchable(strata, count).tolist()
        if kinds is None
        else [on != off for (on, off), _ in kinds.label_runs()]
    )
    symmetry = [flags.tolist() for flags in plan.symmetry]
    # A symmetry that was found by probing holds only in the sampler's coordinates.
    if not model.coordinates.keeps_entries and layout.free_axes is None:
        shape = jax.eval_shape(lambda x: flatten(model.coordinates.to_user(x)), point).shape
        symmetry = [[False] * len(each) for each in (shift_masks(shape), planes(shape))]
    groups = group_starts(np.asarray(plan.start.position))
    return Metadata(
        model.names
        if isinstance(model.names, Names)
        else [function_name(model, index) for index in range(count)],
        switches if model.structure.can_switch(model) else [False] * len(switches),
        list(map(list, strata.rows)) if isinstance(strata, Table) else None,
        symmetry,
        None if groups is None else groups.tolist(),
        what_hid_a_band(model, point, layout),
        layout.pace.is_sweep,
        kinds,
        model.structure.record(model),
        list(model.structure.notes(model)),
    )
