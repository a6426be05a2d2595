"""The `Structure` of a system of spheres: what it tells the general sampler about itself."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.analysis.weights.coverage import Sampled
from stratjax.geometry.layout import Layout
from stratjax.kernels.base import Kernel
from stratjax.kernels.compose import Composite, Walk
from stratjax.model.arguments import Json, as_position, is_traced, replaced
from stratjax.model.coordinates import Coordinates
from stratjax.model.labels import INEQUALITY
from stratjax.model.latent import LatentLabels
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.model.strata import has_wells, wells
from stratjax.model.structure import Structure, Task
from stratjax.particles import pair_coverage, well_labels
from stratjax.particles.functions import LogDensity, Topology, built_topology, terms_of, topology_of
from stratjax.particles.held import SEVERAL_PLACES, held_at, is_one_arrangement, places_of
from stratjax.particles.layout import LocalLayout, local_layout
from stratjax.particles.list_density import escapes_the_terms, log_density_of_list
from stratjax.particles.moves import defaults, reach
from stratjax.particles.moves.local_kernel import LocalKernel
from stratjax.particles.poses import CENTRES, Poses, centres_of, presence_of
from stratjax.particles.wells import GaussianWell
from stratjax.running.plan import model_of, with_model
from stratjax.running.starts import positions_in
from stratjax.start.backend import Platform
from stratjax.start.problem import Problem

# From these counts on, local moves beat moves of all spheres at once. The second is for global
# terms, which reject local moves, and for chains, which fold into clusters that lock them.
_FEWEST_IN_A_FLUID, _FEWEST_IN_CHAINS = 20, 33
_TWO_IMAGES = (
    "A sphere could feel two images of another. Keep each period of the box above twice the "
    "cutoff, and twice the largest diameter."
)
_ESCAPES = (
    "The replaced log_density has weight where the one that `particles.build` made has none, as "
    "inside a core or at a bond of no stickiness, and the moves never go there. Build the system "
    "with a stickiness and a potential that allow those states, and then change its density."
)


def is_large(topology: Topology) -> bool:
    """Whether local moves pay. No parameter is read, so all models of `sj.sweep` get one kernel."""
    is_fluid = "ties" not in topology.roles and not topology.has_global_terms
    fewest = _FEWEST_IN_A_FLUID if is_fluid else _FEWEST_IN_CHAINS
    return defaults.can_be_local(topology) and topology.shape[0] >= fewest


def at_start(model: Model, position: PyTree, *, is_given: bool = True) -> Model:
    """The model with its fixed spheres where this start, or this batch of starts, has them."""
    if not places_of(model):
        return model
    centres = as_position(centres_of(positions_in(position)))
    fits = centres.shape[-2:] == model.constraints.topology.shape  # type: ignore[union-attr]
    # A wrong shape is reported later.
    return held_at(model, centres, is_given=is_given) if fits else model


def needs_its_terms(topology: Topology) -> bool:
    """Whether the kernel for a replaced density would take its proposals from the built one."""
    is_many = is_large(replace(topology, is_replaced=True))
    is_many |= defaults.moves_as_bodies(topology)
    return is_many or topology.has_poses or has_wells(topology.strata)


class SphereStructure(Structure):
    # A copy of the local terms, kept in case the density is replaced. The copy then shapes only the
    # proposals, so the draws stay exact even if it is out of date.
    local_density: LogDensity | None

    def prepare(self, tasks: Sequence[Task], batched: bool | None) -> Sequence[Task]:
        models = [model_of(target) for target, _ in tasks]
        if all(start is tasks[0][1] for _, start in tasks) and not is_one_arrangement(models):
            raise ValueError(
                "The models have their Fixed spheres in different places, and one start would hold "
                "them all in its own. Pass a list with sj.State(system.position, system.labels) "
                "for each model."
            )
        return [
            (with_model(target, at_start(model, start)), start)
            for model, (target, start) in zip(models, tasks, strict=True)
        ]

    def carried_over(self, model: Model, states: State) -> State:
        position = states.position
        for held in filter(lambda each: each.is_given, places_of(model)):
            centres = jnp.asarray(centres_of(position))
            # A state may hold another periodic image of a place.
            apart = jnp.vectorize(held, signature="(n,d)->(m)")(centres)
            apart = apart.reshape(*centres.shape[:-2], *held.places.shape)
            centres = centres.at[..., np.array(held.spheres), :].add(-apart)
            position = {**position, CENTRES: centres} if isinstance(position, dict) else centres
        return State(position, states.labels)

    def coordinates(self, model: Model) -> Coordinates | None:
        density = self.local_density
        if density is None or not (topology := density.topology).has_poses:
            return None
        return Poses(topology.shape, topology.has_orientations, topology.has_reservoir)

    def layout(self, model: Model, point: Array, platform: Platform) -> Layout | None:
        topology = topology_of(model, point.shape)
        has_no_other_moves = has_wells(model.strata) or self.coordinates(model) is not None
        if topology is None and has_no_other_moves:
            raise ValueError(
                "This model has patches, a reservoir or bonds of finite range, but its functions "
                "or strata are not those that `particles.build` made. Add yours there, as "
                "blocks."
            )
        if topology is None:
            return None
        # If `escapes` is traced, the check of the start catches it instead.
        escapes = topology.is_replaced and escapes_the_terms(model, point)
        if not is_traced(escapes) and escapes:
            if has_no_other_moves:
                raise ValueError(_ESCAPES)
            warnings.warn(f"{_ESCAPES} Until then, each step moves all spheres.", stacklevel=6)
            return None
        if {"pairs", "equalities"} <= {*topology.roles} and len(point) >= _FEWEST_IN_CHAINS:
            warnings.warn(
                f"Functions may tie any spheres together, so each step moves all {len(point)} at "
                "a cost that grows as their cube. Without them, moves are local.",
                stacklevel=6,
            )
        is_local = topology.has_poses or is_large(topology) or defaults.moves_as_bodies(topology)
        return local_layout(model, point, platform) if is_local else None

    def kernel(self, problem: Problem, state: State) -> Kernel | None:
        if isinstance(problem.layout, LocalLayout):
            return defaults.for_many_spheres(problem.model, is_cpu=problem.layout.backend.is_cpu)
        return defaults.for_few_spheres(problem.model, state.position.shape)

    def faults(self, model: Model) -> dict[str, Array]:
        if not is_traced(model):
            return {}
        are_several = [jnp.isinf(each.places).any() for each in places_of(model)]
        faults = {SEVERAL_PLACES: jnp.stack(are_several).any()} if are_several else {}
        terms = terms_of(model)
        if terms is None or terms.periods is None or terms.pairs is None:
            return faults
        # The reach of a Gaussian well goes far beyond its weight, so its contact stands for it.
        is_soft = isinstance(terms.well, GaussianWell)
        interaction = replaced(terms.interaction, well=None) if is_soft else terms.interaction
        needed = 1.9999 * interaction.reach(2 * terms.pairs.radii.max())
        return faults | {_TWO_IMAGES: ((terms.periods > 0) & (terms.periods < needed)).any()}

    def check_kernel(self, kernel: Kernel) -> None:
        if self.coordinates(kernel.model) and not isinstance(kernel, LocalKernel | Composite):
            topology = getattr(kernel.model.constraints, "topology", None)
            task = "turn spheres, and these have Patches"
            if topology is not None and topology.has_reservoir:
                task = "insert spheres, and these have a Reservoir"
            raise ValueError(
                f"{type(kernel).__name__} cannot {task}. Pass the "
                "model itself to sample, which has a kernel for them."
            )

    def add_moves(self, kernel: Walk, state: State) -> Kernel:
        topology = topology_of(kernel.model, state.position.shape)
        if topology is None or topology.has_global_terms or topology.shape[1] < 2:
            return kernel
        is_phantom_chain = "ties" in topology.roles and "pairs" not in topology.roles
        return defaults.with_pivots(kernel) if is_phantom_chain else kernel

    def list_length(self, model: Model) -> int:
        return topology.most_equalities if (topology := topology_of(model)) else 0

    def latent_labels(
        self, model: Model, shape: tuple[int, ...] | None = None
    ) -> LatentLabels | None:
        return well_labels if well_labels.can_sum(model, shape) else None

    def compare(self, first: Model, model: Model) -> tuple[Sequence[Model], dict[str, Array]]:
        return pair_coverage.compare(first, model)

    def uncovered(self, model: Model, runs: Sampled) -> dict[str, Array]:
        return pair_coverage.pair_faults(model, runs)

    def cut_off(self, model: Model, positions: PyTree, weights: np.ndarray) -> str | None:
        reservoir = getattr(terms_of(model), "reservoir", None)
        if reservoir is None:
            return None
        flags = [np.reshape(presence_of(each), (-1, len(reservoir.species))) for each in positions]  # type: ignore[arg-type]
        return reservoir.cut_off(np.concatenate(flags), weights)

    def log_density_of_list(self, model: Model, position: PyTree, equalities: Array) -> Array:
        topology = built_topology(model)
        return log_density_of_list(topology, model, position, equalities)

    def can_switch(self, model: Model) -> bool:
        """Whether any label can change. None can if every stickiness is 0."""
        topology = topology_of(model)
        if topology is None or topology.is_replaced or "equalities" in topology.roles:
            return True
        kappas = [each.kappa for _, each, _ in topology.blocks(model, "walls") if each]
        patches = topology.density(model).patches
        if patches is None or np.any(patches.table.kappa):
            kappas.append(getattr(topology.interaction(model), "kappa", None))
        return any(kappa is not None and np.any(np.asarray(kappa)) for kappa in kappas)

    def read_labels(self, model: Model, point: Array, labels: Array) -> Array:
        """The labels, with each pair in a well given its likelier one."""
        topology = topology_of(model, point.shape) if has_wells(model.strata) else None
        if topology is None:
            return labels
        if topology.has_valence and not topology.must_join:  # the likelier labels may exceed it
            return jnp.where(wells(model.strata), INEQUALITY, labels)
        return well_labels.likeliest(model, point, labels)

    def redundancy_cure(self, model: Model) -> str | None:
        return "Bonds with a width may be as many as you like." if topology_of(model) else None

    def record(self, model: Model) -> dict[str, Json]:
        """The spheres' radii, types, patches and contacts, and each axis's length and period."""
        topology, constraints = getattr(model.constraints, "topology", None), model.constraints
        if topology is None or is_traced(constraints.sizes):  # type: ignore[union-attr]
            return {}
        radii, box = (None if a is None else np.asarray(a).tolist() for a in constraints.sizes)  # type: ignore[union-attr]
        sides = box and list(zip(box, topology.is_periodic, strict=True))
        known = {"radii": radii, "types": topology.types, "box": sides}
        known |= topology.bodies.record()
        found = topology_of(model)
        known["has_sticky_contacts"] = bool(found and reach.has_sticky_contacts(model, found))
        if topology.has_reservoir:
            known["has_reservoir"] = True
        if found and (reservoir := found.reservoir(model)) and reservoir.is_permanent.any():
            known["permanent"] = np.flatnonzero(reservoir.is_permanent).tolist()
        if found and (patches := found.density(model).patches):
            names = "directions", "cosines", "kinds", "types"
            shapes = {name: getattr(patches.table, name) for name in names}
            each = {} if is_traced(shapes) else shapes
            known["patches"] = {name: np.asarray(value).tolist() for name, value in each.items()}
        return known
