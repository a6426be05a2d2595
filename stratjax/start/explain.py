"""Says what is wrong with a start, and how to mend it."""

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stratjax.model.arguments import EitherArray
from stratjax.model.label_lists import for_user
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model, function_name, recentred, values
from stratjax.model.strata import binding
from stratjax.start.examine import Findings
from stratjax.tracing.slopes import forward_differentiable

_MOST_ENTRIES = 10**7  # of a dense Jacobian


def explain(model: Model, given: Array, findings: Findings) -> str:
    def listing(mask: ArrayLike, numbers: np.ndarray) -> str:
        indices = np.flatnonzero(mask)
        shown = [f"{name_in(model, findings, i)} = {numbers[i]:.6g}" for i in indices[:12]]
        return ", ".join(shown) + (", ..." if len(indices) > 12 else "")

    if not np.isfinite(given).all():
        return (
            "The start holds NaN or infinity. Pass finite coordinates. (A start that "
            "fails under jit or vmap becomes NaN: call kernel.init on it to see why.)"
        )
    if not findings.is_symmetric:
        return (
            "recentre changes the constraints or the density, so it is no symmetry of this "
            "model. Remove it, or give Translations only the axes along which nothing changes. "
            "For built spheres, add the term as an Energy or a Field, and not by replacing the "
            "density."
        )
    initial, active = np.asarray(findings.values), np.asarray(findings.is_dependent)
    if findings.functions is None:
        initial = np.asarray(values(model, given))
        active = np.asarray(binding(model.strata, findings.state.labels)) == EQUALITY
    cure = model.structure.redundancy_cure(model)
    if cure is None and active.sum() > (model.max_equalities or active.size):
        return (
            f"The start has {active.sum()} equalities, but max_equalities is "
            f"{model.max_equalities}. Raise max_equalities."
        )
    starts = [given, recentred(model, given)]
    is_unmoved = any(np.allclose(x, findings.state.position, atol=0) for x in starts)
    if findings.is_dependent.any() and is_unmoved:
        is_small = findings.functions is None and initial.size * given.size <= _MOST_ENTRIES
        involved = _dependent_set(model, given, active) if is_small else findings.is_dependent
        return (
            f"The equalities at the start are redundant: {listing(involved, initial)} "
            "have gradients that are dependent, zero or not finite. That makes it a singular "
            "point, since only permanent equalities may be redundant, and only if they are so "
            "all around. Start elsewhere, or remove a function." + (f" {cure}" if cure else "")
        )
    if findings.is_unsolved.any() or findings.is_dependent.any():
        return (
            "The start cannot be projected onto its stratum: "
            f"{listing(findings.is_unsolved | findings.is_dependent, initial)} must be 0. "
            "Start closer, and check that the stratum is not empty."
        )
    if findings.is_violated.any():
        return (
            f"The start violates an inequality: "
            f"{listing(findings.is_violated, np.asarray(findings.values))} must be "
            "above 0. Move the start, or label that function as an equality."
        )
    return (
        f"log_density is {findings.log_weight} at the start, with labels "
        f"{show_labels(for_user(model.strata, findings.state.labels))}. Start where it is finite."
    )


def name_in(model: Model, findings: Findings, entry: int) -> str:
    return function_name(
        model, int(entry if findings.functions is None else findings.functions[entry])
    )


def show_labels(labels: EitherArray) -> str:
    listed = np.asarray(labels)[:201].tolist()
    return str(listed) if len(listed) <= 200 else f"{str(listed[:200])[:-1]}, ...]"


def _dependent_set(model: Model, position: Array, active: np.ndarray) -> np.ndarray:
    """The equalities that take part in some linear relation among the gradients."""
    jacobian = np.asarray(
        jax.jacfwd(forward_differentiable(lambda x: values(model, x), position))(position), float
    )
    rows = jacobian.reshape(len(active), -1)[active]
    rows[~np.isfinite(rows).all(axis=1)] = 0
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    sizes, relations = np.linalg.eigh(rows @ rows.T)
    is_null = sizes <= max(sizes[0], np.finfo(position.dtype).eps ** 0.75)
    involved = np.zeros_like(active)
    involved[active] = np.abs(relations[:, is_null]).max(axis=1) > 1e-3
    return involved
