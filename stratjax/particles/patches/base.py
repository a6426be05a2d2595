"""What the kernels for patchy spheres share."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from stratjax.model.model import Model
from stratjax.particles.contacts import Contacts
from stratjax.particles.functions import Blueprint
from stratjax.particles.moves.local_kernel import LocalKernel
from stratjax.particles.patches.functions import as_dtype, parts_of
from stratjax.particles.patches.start import patchy_layout
from stratjax.particles.patches.surroundings import Surroundings
from stratjax.start.backend import Platform


class PatchyKernel(LocalKernel):
    """Its position has a row for each sphere: the centre, and then the quaternion."""

    def spheres(self, shape: tuple[int, ...]) -> tuple[Model, Blueprint]:
        return parts_of(self.model)[:2]

    def surroundings(self, contacts: Contacts, point: Array, capacity: int = 0) -> Surroundings:
        plain, _, density = parts_of(self.model)
        box = jnp.asarray(plain.constraints.sizes[1], point.dtype)  # type: ignore[union-attr]
        patches, everyone = as_dtype(density.patches, point.dtype), jnp.ones(len(point), bool)
        return Surroundings(contacts, patches, box, point, everyone, capacity)

    def settled(self, x: Array) -> Array:
        """Each move wraps its own centres, before it checks what touches."""
        return x

    def laid_out(self, point: Array, platform: Platform) -> Self:
        return self.replace(layout=patchy_layout(self.model, point, platform))

    def step_sizes(self) -> None:
        return None
