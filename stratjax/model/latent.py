"""Labels that only say which part of a weight was sampled, and so can be summed out."""

from typing import TYPE_CHECKING, Protocol

from jax import Array
from jaxtyping import PyTree

if TYPE_CHECKING:
    from stratjax.model.model import Model


class LatentLabels(Protocol):
    """What gradients and reweighting ask of a model whose labels are independent given x."""

    def log_marginal(self, model: "Model", x: Array, labels: Array) -> Array:
        """The log density, summed over the latent labels."""

    def likeliest(self, model: "Model", x: Array, labels: Array) -> Array:
        """`labels`, with each latent one at its more probable value."""

    def redraw(
        self, model: "Model", x: Array, labels: Array, key: Array | None
    ) -> tuple[Array, Array]:
        """`labels` with the latent ones drawn given `x`, and whether a list holds them all."""

    def without_seams(self, density: PyTree, do_seams_matter: bool) -> PyTree:
        """The density without its seams: corners where its parts meet, which cancel in a mean."""

    def seams_may_move(self, model: "Model", nudged: PyTree) -> bool:
        """Whether the seams lie elsewhere under `nudged`, the density with perturbed parameters."""
