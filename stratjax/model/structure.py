"""What a built system knows about its model, beyond what the model's functions show."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import equinox as eqx
from jax import Array
from jaxtyping import PyTree

from stratjax.model.arguments import Json
from stratjax.model.coordinates import Coordinates
from stratjax.model.latent import LatentLabels
from stratjax.model.state import State

if TYPE_CHECKING:
    from stratjax.analysis.weights.coverage import Sampled
    from stratjax.geometry.layout import Layout
    from stratjax.kernels.base import Kernel
    from stratjax.kernels.compose import Walk
    from stratjax.model.model import Model
    from stratjax.start.backend import Platform
    from stratjax.start.problem import Problem

# What a verb is asked to sample, and from where.
Task: TypeAlias = tuple["Model | Kernel", PyTree]


class Structure(eqx.Module):
    """The one interface through which the core learns of a system. The defaults know nothing.

    A structure holds none of the model's parameters. It reads them from the model that it is
    handed, so it cannot go stale when an optimiser replaces them.
    """

    def prepare(self, tasks: Sequence[Task], batched: bool | None) -> Sequence[Task]:
        """The sampler's form of a user's model and start, or of all those of a sweep.

        A model that was written by hand is examined, since it may be a polytope.
        """
        from stratjax.polytopes.recognise import as_polytopes  # which imports this module

        return as_polytopes(tasks, batched)

    def coordinates(self, model: "Model") -> Coordinates | None:
        """The sampler's coordinates, if they are not the entries of a position."""
        return None

    def layout(self, model: "Model", point: Array, platform: "Platform") -> "Layout | None":
        """That of the default kernel, if it is none of the general ones."""
        return None

    def kernel(self, problem: "Problem", state: State) -> "Kernel | None":
        """The default kernel before tuning, if it is none of the general ones."""
        return None

    def check_kernel(self, kernel: "Kernel") -> None:
        """Raise if a kernel of the library cannot move this system."""

    def add_moves(self, kernel: "Walk", state: State) -> "Kernel":
        """The general kernel that has trajectories, with any moves of the system's own."""
        return kernel

    def list_length(self, model: "Model") -> int:
        """The entries in a list of equalities, or 0 if the density cannot be read from a list."""
        return 0

    def log_density_of_list(self, model: "Model", position: PyTree, equalities: Array) -> Array:
        """For a system whose layout keeps labels as a list. See `label_lists.py`."""
        raise NotImplementedError

    def latent_labels(
        self, model: "Model", shape: tuple[int, ...] | None = None
    ) -> LatentLabels | None:
        """How to sum labels out of the density at points of this shape, if that can be done."""
        return None

    def compare(self, first: "Model", model: "Model") -> tuple[Sequence["Model"], dict[str, Array]]:
        """For reweighting: two models whose functions agree just if those of these two do, and
        the errors for any other way in which their spaces differ.
        """
        return (first, model), {}

    def uncovered(self, model: "Model", runs: "Sampled") -> dict[str, Array]:
        """For reweighting: the errors for parts of `model` that the runs are known to miss."""
        return {}

    def can_switch(self, model: "Model") -> bool:
        """False if its weights rule out every change of stratum."""
        return True

    def read_labels(self, model: "Model", point: Array, labels: Array) -> Array:
        """A start's labels, given those that its distances from the boundaries suggest."""
        return labels

    def redundancy_cure(self, model: "Model") -> str | None:
        """Advice for a start whose equalities are dependent, if that is why they are too many."""
        return None

    def record(self, model: "Model") -> dict[str, Json]:
        """Stored with a run, for the analyses and exports of this kind of system."""
        return {}

    def notes(self, model: "Model") -> Sequence[str]:
        """Sentences for a run's summary."""
        return ()
