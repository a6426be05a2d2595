"""What a system of spheres tells the core about itself."""

import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.geometry.layout import Layout
from stratjax.kernels.base import Kernel
from stratjax.kernels.compose import Walk
from stratjax.model.arguments import Json, is_traced
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import Model, values
from stratjax.model.state import State
from stratjax.model.strata import has_wells, wells
from stratjax.model.structure import Structure
from stratjax.particles.functions import Blueprint, blueprint_of, contacts_of
from stratjax.particles.layout import local_layout
from stratjax.particles.moves import defaults, reach
from stratjax.start.backend import Platform
from stratjax.start.problem import Problem

# From these sizes on, sweeps win. Moves of all spheres at once are kept longer for chains,
# whose compact folds hold rigid parts that a few spheres cannot unlock.
_FEWEST_IN_A_FLUID, _FEWEST_IN_CHAINS = 20, 33


def is_local(blueprint: Blueprint) -> bool:
    """It reads no parameter, so that models which differ only in those get one kernel."""
    fewest = _FEWEST_IN_CHAINS if "ties" in blueprint.roles else _FEWEST_IN_A_FLUID
    count, dimension = blueprint.shape
    return (
        "pairs" in blueprint.roles
        and blueprint.obstacle is None
        and count >= fewest
        and dimension <= 3
    )


class SphereStructure(Structure):
    def layout(self, model: Model, point: Array, platform: Platform) -> Layout | None:
        blueprint = blueprint_of(model, point.shape)
        if blueprint is None and has_wells(model.strata):
            raise ValueError(
                "This model has bonds of finite range, but its functions are not those that "
                "`particles.build` made. Add your terms there, as Energy or Functions."
            )
        if (
            blueprint
            and blueprint.obstacle
            and "pairs" in blueprint.roles
            and len(point) >= _FEWEST_IN_CHAINS
        ):
            warnings.warn(
                f"{blueprint.obstacle} may tie any spheres together, so each step moves all "
                f"{len(point)} at a cost that grows as their cube. Without it, moves are local.",
                stacklevel=6,
            )
        return local_layout(model, point, platform) if blueprint and is_local(blueprint) else None

    def kernel(self, problem: Problem, state: State) -> Kernel | None:
        model, blueprint = problem.model, blueprint_of(problem.model, state.position.shape)
        if blueprint is None or "pairs" not in blueprint.roles:
            return None
        if is_local(blueprint):
            return defaults.for_many_spheres(model)
        return defaults.for_few_wells(model) if has_wells(model.strata) else None

    def add_moves(self, kernel: Walk, state: State) -> Kernel:
        blueprint = blueprint_of(kernel.model, state.position.shape)
        if blueprint is None or blueprint.obstacle or blueprint.shape[1] < 2:
            return kernel
        is_phantom_chain = "ties" in blueprint.roles and "pairs" not in blueprint.roles
        return defaults.with_pivots(kernel) if is_phantom_chain else kernel

    def log_density_of_list(self, model: Model, position: PyTree, equalities: Array) -> Array:
        blueprint = blueprint_of(model)
        assert blueprint is not None
        return blueprint.log_density_of_list(model, position, equalities)

    def can_switch(self, model: Model) -> bool:
        """False if every stickiness is 0, as for a potential that only repels."""
        blueprint = blueprint_of(model)
        if blueprint is None or blueprint.obstacle:
            return True
        kappas = [each.kappa for _, each, _ in blueprint.blocks(model, "walls") if each]
        kappas.append(getattr(blueprint.interaction(model), "kappa", None))
        return any(kappa is not None and np.any(np.asarray(kappa)) for kappa in kappas)

    def read_labels(self, model: Model, point: Array, labels: Array) -> Array:
        """A pair in a well gets its likelier label."""
        contacts = contacts_of(model, point.shape)
        if contacts is None or contacts.well is None:
            return labels
        bonded, loose = contacts.well.log_weights(values(model, point), contacts.kappa)
        return jnp.where(
            wells(model.strata), jnp.where(bonded > loose, EQUALITY, INEQUALITY), labels
        )

    def redundancy_cure(self, model: Model) -> str | None:
        return "Bonds with a width may be as many as you like." if blueprint_of(model) else None

    def record(self, model: Model) -> dict[str, Json]:
        """The spheres' radii, types and contacts, and each axis's length and periodicity."""
        blueprint, constraints = getattr(model.constraints, "blueprint", None), model.constraints
        if blueprint is None or is_traced(constraints):
            return {}
        radii, box = (None if a is None else np.asarray(a).tolist() for a in constraints.sizes)  # type: ignore[union-attr]
        sides = box and list(zip(box, blueprint.is_periodic, strict=True))
        is_sticky = bool(blueprint_of(model)) and reach.has_sticky_contacts(model, blueprint)
        known = {"radii": radii, "types": blueprint.types, "box": sides}
        return known | {"has_sticky_contacts": is_sticky}
