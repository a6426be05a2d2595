"""What a built system knows about its model, beyond what the model's functions show."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import equinox as eqx
import numpy as np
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
    from stratjax.model.model import Model, Quantity
    from stratjax.start.backend import Platform
    from stratjax.start.problem import Problem

# What an entry point such as `sample` is asked to sample, and from where.
Task: TypeAlias = tuple["Model | Kernel", PyTree]


class Structure(eqx.Module):
    """The hooks through which the sampler learns of a system. The defaults suit a plain model.

    A structure holds none of the model's parameters. It reads them from the model that it is
    handed, so it cannot go stale when an optimiser replaces them.
    """

    def prepare(self, tasks: Sequence[Task], batched: bool | None) -> Sequence[Task]:
        """The sampler's form of a user's model and start, or of all those of a sweep.

        `running.plan.enter` calls this for every verb, after `completed` and `carried_over`.
        A model that was written by hand is examined, since it may be a polytope.
        """
        from stratjax.polytopes.recognise import as_polytopes  # which imports this module

        return as_polytopes(tasks, batched)

    def completed(self, model: "Model") -> "Model":
        """The model with any limits of the system that a replaced density has dropped."""
        return model

    def carried_over(self, model: "Model", states: State) -> State:
        """The states of earlier chains, with whatever `model` now holds still moved into place."""
        return states

    def for_other_draws(self, fn: "Quantity") -> "Quantity":
        """`fn` for the draws of another model, which may hold values that it derived itself."""
        return fn

    def coordinates(self, model: "Model") -> Coordinates | None:
        """The sampler's coordinates, if they are not the entries of a position."""
        return None

    def layout(self, model: "Model", point: Array, platform: "Platform") -> "Layout | None":
        """The default kernel's layout, or None to use one of the general layouts."""
        return None

    def kernel(self, problem: "Problem", state: State) -> "Kernel | None":
        """The default kernel before tuning, or None to use one of the general kernels."""
        return None

    def faults(self, model: "Model") -> dict[str, Array]:
        """The errors that traced parameters hid while the system was built, as for `uncovered`."""
        return {}

    def check_kernel(self, kernel: "Kernel") -> None:
        """Raise if a kernel of the library cannot move this system."""

    def add_moves(self, kernel: "Walk", state: State) -> "Kernel":
        """`kernel`, a general walk with trajectories, with the system's own moves added."""
        return kernel

    def list_length(self, model: "Model") -> int:
        """The length of a list of equalities, or 0 if the density cannot be read from a list."""
        return 0

    def log_density_of_list(self, model: "Model", position: PyTree, equalities: Array) -> Array:
        """The log density from labels that are kept as a list. See `label_lists.py`."""
        raise NotImplementedError

    def latent_labels(
        self, model: "Model", shape: tuple[int, ...] | None = None
    ) -> LatentLabels | None:
        """How to sum labels out of the density at points of this shape, if that can be done."""
        return None

    def compare(self, first: "Model", model: "Model") -> tuple[Sequence["Model"], dict[str, Array]]:
        """Stand-ins for two models that reweighting must compare, and other ways that they differ.

        The stand-ins' functions agree just if the models' do. The dict maps each error message to
        whether it applies.
        """
        return (first, model), {}

    def uncovered(self, model: "Model", runs: "Sampled") -> dict[str, Array]:
        """Error messages for parts of `model` that `runs` miss, each with whether it applies."""
        return {}

    def cut_off(self, model: "Model", positions: PyTree, weights: np.ndarray) -> str | None:
        """A warning if weighted draws press against a limit that only the sampler has.

        `positions` lists those of each run, and `weights` has one entry for each draw of all runs.
        """
        return None

    def can_switch(self, model: "Model") -> bool:
        """Whether the model's weights allow any change of stratum."""
        return True

    def read_labels(self, model: "Model", point: Array, labels: Array) -> Array:
        """A start's labels, given those that its distances from the boundaries suggest."""
        return labels

    def redundancy_cure(self, model: "Model") -> str | None:
        """Advice for a start whose equalities are dependent, if that is why they are too many."""
        return None

    def record(self, model: "Model") -> dict[str, Json]:
        """The data to store with a run, for the analyses and exports of this kind of system."""
        return {}

    def notes(self, model: "Model") -> Sequence[str]:
        """Sentences for a run's summary."""
        return ()
