"""Vectors and rotations with one array for each component, which a CPU can vectorise.

A disc lies in the plane z = 0, and turns about the z axis.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from stratjax.particles.periodic import nearest_components

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Vector:
    x: Array
    y: Array
    z: Array

    @classmethod
    def of(cls, array: Float[Array, "*batch 2"] | Float[Array, "*batch 3"]) -> "Vector":
        z = array[..., 2] if array.shape[-1] == 3 else jnp.zeros_like(array[..., 0])
        return cls(array[..., 0], array[..., 1], z)

    @property
    def parts(self) -> tuple[Array, Array, Array]:
        return self.x, self.y, self.z

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.x - other.x, self.y - other.y, self.z - other.z)

    def __mul__(self, factor: Array | float) -> "Vector":
        return Vector(self.x * factor, self.y * factor, self.z * factor)

    def dot(self, other: "Vector") -> Array:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def cross(self, other: "Vector") -> "Vector":
        return Vector(
            self.y * other.z - self.z * other.y,
            self.z * other.x - self.x * other.z,
            self.x * other.y - self.y * other.x,
        )

    def norm(self) -> Array:
        return jnp.sqrt(self.dot(self))

    def unit(self) -> "Vector":
        return self * lax.rsqrt(self.dot(self))

    def across(self, axis: "Vector") -> "Vector":
        """The part of this vector at right angles to a unit vector."""
        return self - axis * self.dot(axis)

    def nearest_image(self, periods: Array | None) -> "Vector":
        """The shortest periodic image. `periods` is 0 along an axis that is not periodic."""
        count = 0 if periods is None else len(periods)
        return Vector(*nearest_components(periods, self.parts[:count]), *self.parts[count:])


class Rotation(NamedTuple):
    """A unit quaternion. As an orientation it turns a sphere's own axes into those of the box."""

    real: Array
    imaginary: Vector

    @classmethod
    def of(cls, rows: Float[Array, "*batch 4"]) -> "Rotation":
        return cls(rows[..., 0], Vector.of(rows[..., 1:]))

    @classmethod
    def of_matrices(cls, matrices: Float[Array, "batch 3 3"]) -> "Rotation":
        # The matrix 4 q qᵀ is linear in these entries, and its largest row is the most accurate.
        transposed, trace = matrices.swapaxes(1, 2), jnp.trace(matrices, axis1=1, axis2=2)[:, None]
        axial = (matrices - transposed)[:, (2, 0, 1), (1, 2, 0)]
        rest = matrices + transposed + (1 - trace)[..., None] * jnp.eye(3, dtype=trace.dtype)[None]
        rows = jnp.block([[(1 + trace)[..., None], axial[:, None]], [axial[..., None], rest]])
        largest = jnp.diagonal(rows, axis1=1, axis2=2).argmax(axis=1)
        return cls.of(rows[jnp.arange(len(rows)), largest]).unit()

    def rows(self) -> Float[Array, "*batch 4"]:
        return jnp.stack([self.real, *self.imaginary.parts], axis=-1)

    @classmethod
    def about(cls, axis: Vector, angle: Array) -> "Rotation":
        return cls(jnp.cos(angle / 2), axis * jnp.sin(angle / 2))

    @classmethod
    def between(cls, start: Vector, end: Vector) -> "Rotation":
        """The smallest rotation that takes one unit vector to another."""
        return cls(1 + start.dot(end), start.cross(end)).unit()

    def unit(self) -> "Rotation":
        scale = lax.rsqrt(self.real**2 + self.imaginary.dot(self.imaginary))
        return Rotation(self.real * scale, self.imaginary * scale)

    def after(self, first: "Rotation") -> "Rotation":
        (a, u), (b, v) = self, first
        return Rotation(a * b - u.dot(v), v * a + u * b + u.cross(v))

    def apply(self, vector: Vector) -> Vector:
        twice = self.imaginary.cross(vector) * 2
        return vector + twice * self.real + self.imaginary.cross(twice)

    def undo(self, vector: Vector) -> Vector:
        return Rotation(-self.real, self.imaginary).apply(vector)


class Pose(NamedTuple):
    """Where a sphere is, and which way it faces."""

    centre: Vector
    turn: Rotation

    @classmethod
    def of(cls, rows: Float[Array, "*batch axes+4"]) -> "Pose":
        return cls(Vector.of(rows[..., :-4]), Rotation.of(rows[..., -4:]))

    def rows(self, dimension: int) -> Float[Array, "*batch axes+4"]:
        parts = *self.centre.parts[:dimension], self.turn.real, *self.turn.imaginary.parts
        return jnp.stack(parts, axis=-1)


def select(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def take(tree: T, index: Array) -> T:
    """Entries of each leaf, in one gather. Integers pass through floats, so must be small."""
    leaves, structure = jax.tree.flatten(tree)
    dtype = next(leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating))
    rows = jnp.stack([leaf.astype(dtype) for leaf in leaves], axis=-1).at[index].get(mode="clip")
    taken = [rows[..., n].astype(leaf.dtype) for n, leaf in enumerate(leaves)]
    return jax.tree.unflatten(structure, taken)


def entry(tree: T, index: object) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(*trees: T) -> T:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
