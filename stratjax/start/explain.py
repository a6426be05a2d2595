"""Says what is wrong with a start, and how to mend it."""

from typing import Any

import jax
import numpy as np
from jax import Array

from stratjax.model.contacts import contacts_of
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model, function_name, values
from stratjax.model.strata import binding
from stratjax.start.examine import Findings
from stratjax.tracing.slopes import forward_differentiable

_MOST_ENTRIES = 10**7  # of a dense Jacobian


def explain(model: Model, given: Array, findings: Findings) -> str:
    def listing(mask: Any, numbers: Any) -> str:
        indices = np.flatnonzero(mask)
        shown = [f"{function_name(model, i)} = {numbers[i]:.6g}" for i in indices[:12]]
        return ", ".join(shown) + (", ..." if len(indices) > 12 else "")

    if not np.isfinite(given).all():
        return (
            "The start holds NaN or infinity. Pass finite coordinates. (A start that "
            "fails under jit or vmap becomes NaN: call kernel.init on it to see why.)"
        )
    if not findings.is_symmetric:
        return (
            "recentre changes the constraints or the density, so it is no symmetry of this "
            "model. Remove it, or give Translations only the axes along which nothing changes."
        )
    initial = np.asarray(values(model, given))
    active = np.asarray(binding(model.strata, findings.state.labels)) == EQUALITY
    # Blocks set that limit where the contacts must be redundant.
    are_spheres = contacts_of(model, given.shape) is not None
    if not are_spheres and active.sum() > (model.max_equalities or active.size):
        return (
            f"The start has {active.sum()} equalities, but max_equalities is "
            f"{model.max_equalities}. Raise max_equalities."
        )
    starts = [given, model.recentre(given)] if model.recentre else [given]
    is_unmoved = any(np.allclose(x, findings.state.position, atol=0) for x in starts)
    if findings.is_dependent.any() and is_unmoved:
        is_small = initial.size * given.size <= _MOST_ENTRIES
        involved = _dependent_set(model, given, active) if is_small else findings.is_dependent
        return (
            f"The equalities at the start are redundant: {listing(involved, initial)} "
            "have gradients that are dependent, zero or not finite. Remove a redundant "
            "function, or start at a point where fewer of them hold."
            + (" Bonds with a width may be as many as you like." if are_spheres else "")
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
        f"{show_labels(findings.state.labels)}. Start where it is finite."
    )


def show_labels(labels: Any) -> str:
    listed = np.asarray(labels).tolist()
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
