"""The default kernel of a wide model."""

from jax import Array

from stratjax.kernels.base import Kernel
from stratjax.kernels.compose import Composite, Walk
from stratjax.kernels.storage import register


@register("GuidedWalk")
class GuidedWalk(Walk):
    """Jumps that the gradient chooses, with a trajectory and a pair's jump every so often."""

    def __init__(self, *kernels: Kernel):
        Composite.__init__(self, *kernels)

    @property
    def sigma(self) -> Array:
        """The size of a step within a stratum, under the name that the other walks give it."""
        return self.parts[0].parts[0].step_size  # type: ignore[attr-defined]
