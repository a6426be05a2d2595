"""What a system of patchy spheres tells the core about itself, and how `build` makes one."""

from collections.abc import Mapping, Sequence

import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.geometry.layout import Layout
from stratjax.kernels.base import Kernel
from stratjax.kernels.compose import Composite
from stratjax.model.arguments import Json, as_array, as_position, is_traced
from stratjax.model.coordinates import Coordinates
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.model.structure import Structure
from stratjax.particles.functions import blueprint_of
from stratjax.particles.moves.defaults import LocalWalk
from stratjax.particles.moves.sizes import sizes_of
from stratjax.particles.pairs import PairPotential, StickyPairs
from stratjax.particles.patches.base import PatchyKernel
from stratjax.particles.patches.block import Patches
from stratjax.particles.patches.clusters import ClusterMoves
from stratjax.particles.patches.functions import (
    CENTRES,
    ORIENTATIONS,
    PatchyConstraints,
    PatchyDensity,
    PatchyRecentring,
    Poses,
    parts_of,
)
from stratjax.particles.patches.kernel import PatchMoves
from stratjax.particles.patches.start import patchy_layout
from stratjax.particles.patches.table import PatchTable
from stratjax.particles.spheres import Block, Spheres
from stratjax.particles.walls import Box, Wall
from stratjax.start.backend import Platform
from stratjax.start.problem import Problem

_SHORTEST_MOVE = 0.15  # of a cluster, in diameters


class PatchyStructure(Structure):
    def coordinates(self, model: Model) -> Coordinates:
        return Poses(parts_of(model)[1].shape)

    def layout(self, model: Model, point: Array, platform: Platform) -> Layout:
        return patchy_layout(model, point, platform)

    def kernel(self, problem: Problem, state: State) -> Kernel:
        model = problem.model
        stride = _SHORTEST_MOVE * sizes_of(parts_of(model)[0]).diameter
        clusters = ClusterMoves(model, stride=stride, num_passes=1, hinge_period=2)
        return LocalWalk(PatchMoves(model), clusters)

    def check_kernel(self, kernel: Kernel) -> None:
        if not isinstance(kernel, PatchyKernel | Composite):
            raise ValueError(
                f"{type(kernel).__name__} cannot turn spheres, and these have Patches. Pass the "
                "model itself to sample, which has a kernel for them."
            )

    def log_density_of_list(self, model: Model, position: PyTree, equalities: Array) -> Array:
        plain, blueprint, density = parts_of(model)
        of_centres = blueprint.log_density_of_list(plain, position[CENTRES], equalities)
        return of_centres + density.log_factors(position, equalities)

    def can_switch(self, model: Model) -> bool:
        plain, _, density = parts_of(model)
        return plain.structure.can_switch(plain) and bool(np.any(density.patches.kappa))

    def record(self, model: Model) -> dict[str, Json]:
        """That of plain spheres, and the patches of each type."""
        plain, _, density = parts_of(model)
        names = "directions", "cosines", "kinds", "types"
        shapes = {name: getattr(density.patches, name) for name in names}
        known = {} if is_traced(shapes) else {k: np.asarray(v).tolist() for k, v in shapes.items()}
        return plain.structure.record(plain) | {"patches": known}


def check_blocks(spheres: Spheres, blocks: Sequence[Block]) -> None:
    """Refuse whatever the moves of patchy spheres could not honour."""
    if spheres.dimension not in (2, 3) or spheres.count < 2:
        raise ValueError(
            f"Patches need two or more spheres in 2 or 3 dimensions, and there are "
            f"{spheres.count} in {spheres.dimension}."
        )
    for block in blocks:
        if not isinstance(block, Patches | StickyPairs | PairPotential | Box | Wall):
            raise ValueError(
                f"Patches cannot be combined with {type(block).__name__}: their moves take one "
                "sphere out of its cluster at a time, and weigh only its pairs and hard walls. "
                "Leave one of the two out."
            )
    if not any(isinstance(block, Box) for block in blocks):
        raise ValueError("Patches need a Box, or the spheres would drift apart for good. Add one.")


def with_patches(plain: Model, patches: PatchTable) -> Model:
    """`plain` is the model that the other blocks make."""
    blueprint = blueprint_of(plain)
    assert blueprint is not None
    if getattr(blueprint.interaction(plain), "kappa", None) is None:
        raise ValueError(
            "Patches say where a pair can bond, but no block lets it. Add StickyPairs with a "
            "stickiness, or a PairPotential."
        )
    if any(f or walls.tethered for walls, f, _ in blueprint.blocks(plain, "walls")):
        raise ValueError(
            "Patches cannot be combined with a Wall or a Box that is sticky or has tethered "
            "spheres, since their moves make no bond to a wall. Leave out kappa and tethered."
        )
    periods = blueprint.contacts(plain).periods
    return Model(
        PatchyConstraints(plain.constraints, PatchyStructure()),  # type: ignore[arg-type]
        PatchyDensity(plain.log_density, patches, periods),  # type: ignore[arg-type]
        strata=plain.strata,
        measure=plain.measure,
        names=plain.names,
        recentre=plain.recentre and PatchyRecentring(plain.recentre),
    )


def with_orientations(spheres: Spheres, position: PyTree) -> PyTree:
    """A position that has only centres gets random orientations, which are always the same."""
    if isinstance(position, Mapping):
        return position
    turns = np.random.default_rng(0).normal(size=(spheres.count, 4))
    turns[:, 1:3] *= spheres.dimension - 2
    centres = as_position(position)
    turns /= np.linalg.norm(turns, axis=1, keepdims=True)
    return {CENTRES: centres, ORIENTATIONS: as_array(turns, centres.dtype)}
