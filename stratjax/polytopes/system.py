"""Ready polytopes: from matrices, and from COBRApy."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from stratjax.io.extras import import_extra
from stratjax.model.arguments import replaced
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import Model, Quantity
from stratjax.model.strata import Rules
from stratjax.particles import System
from stratjax.polytopes.budgets import WithinBudgets, with_faces
from stratjax.polytopes.matrices import Bounds, Matrix, SparseFunctions, Vector, read_matrices
from stratjax.polytopes.networks import constraints_of
from stratjax.polytopes.programs import Linear
from stratjax.polytopes.reduction import reduce, refusal_of_ray, warn_of_gaps
from stratjax.polytopes.structure import Variables

if TYPE_CHECKING:
    import cobra


def polytope(
    A_ub: Matrix | None = None,
    b_ub: Vector | None = None,
    A_eq: Matrix | None = None,
    b_eq: Vector | None = None,
    bounds: Bounds | None = None,
    *,
    log_density: Quantity | None = None,
    names: Iterable[str] | None = None,
) -> System:
    """The system of points with `A_ub @ x <= b_ub` and `A_eq @ x == b_eq`, within `bounds`.

    The matrices may be dense or sparse, and their rows may be redundant.

    Args:
        bounds: One pair (lower, upper) for all variables, or one for each. None is no bound.
            Unlike `scipy.optimize.linprog`, the default is no bounds at all.
        log_density: `(x, labels) -> log f`. The default is uniform.
        names: A name for each variable, for errors and for `run.to_pandas()`.

    Returns:
        A `System`, whose `position` is near the polytope's centre of mass.

    Example:
        `sj.systems.polytope(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None))`
    """
    names = None if names is None else tuple(map(str, names))
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"names holds {repeated[0]!r} twice. Give each variable its own.")
    return _system(*read_matrices(A_ub, b_ub, A_eq, b_eq, bounds, names), names, log_density)


def from_cobra(model: "cobra.Model", *, log_density: Quantity | None = None) -> System:
    """The steady states of a COBRApy model, as it is now: one flux for each reaction, in order.

    Linear constraints and continuous variables that were added to its solver are honoured. A
    vector of fluxes belongs to the polytope if some values of those variables allow it. The
    objective plays no part.

    Args:
        model: A `cobra.Model`.
        log_density: `(fluxes, labels) -> log f`. The default is uniform.

    Returns:
        A `System`, whose variables are named after the reactions.

    Example:
        `sj.systems.from_cobra(cobra.io.load_model("textbook"))`
    """
    if not isinstance(model, import_extra("cobra", "cobra", "from_cobra").Model):
        raise ValueError(
            f"model is a {type(model).__name__}. Pass a cobra.Model, such as "
            "cobra.io.read_sbml_model(path) returns."
        )
    if not model.reactions:
        raise ValueError("The model has no reactions. Add some, or check the file it came from.")
    names = tuple(reaction.id for reaction in model.reactions)
    linear, functions, budgets = constraints_of(model)
    if budgets is not None:
        linear, functions = with_faces(linear, functions, budgets)
    system = _system(linear, functions, names, log_density)
    if budgets is None:
        return system
    structure = replaced(system.model.structure, budgets=WithinBudgets(None, budgets))
    within = structure.completed(system.model.replace(structure=structure))
    return System(within, system.position, system.labels)


def _system(
    linear: Linear,
    functions: Sequence[str],
    variables: tuple[str, ...] | None,
    log_density: Quantity | None,
) -> System:
    found = reduce(linear, functions)
    if log_density is None and found.ray.any():
        names = variables or [f"x[{k}]" for k in range(len(found.ray))]
        raise refusal_of_ray(found.ray, names)
    warn_of_gaps(found, functions)
    strata = Rules(np.where(found.is_tight, "equality", "inequality"))
    model = Model(SparseFunctions(linear), log_density, strata=strata, names=functions)
    hidden = tuple(np.flatnonzero(found.is_tight & ~linear.is_equality).tolist())
    model = model.replace(structure=Variables(variables, hidden))
    return System(model, found.origin.copy(), np.where(found.is_tight, EQUALITY, INEQUALITY))
