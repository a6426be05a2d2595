"""The geometry of a jump, seen from either of its ends.

A jump links a smaller stratum L to a larger one H by switching one function, whose
gradient is g. One factorisation, on either stratum, describes both.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from stratjax.geometry.interface import Frame, dot, norm, pick


class Face(NamedTuple):
    """The boundary L of H, at one point. With no function switched, L = H and `normal` is zero."""

    frame: Frame
    switched: Array  # a mask of at most one function
    normal: Array  # the unit vector along P_H g, where P_H projects onto H's tangent space
    slope: Array  # |P_H g|

    @property
    def value(self) -> Array:
        return pick(self.switched, self.frame.gradients.values)

    @property
    def smaller_dimension(self) -> Array:
        is_larger = (self.switched & ~self.frame.active).any()
        return self.frame.dimension - is_larger.astype(jnp.int32)

    def along(self, vector: Array) -> Array:
        """P_L: the part of `vector` that is tangent to the smaller stratum."""
        tangent = self.frame.tangent(vector)
        inside = tangent - self.normal * dot(self.normal, tangent)
        return jnp.where(self.smaller_dimension > 0, inside, 0)


def face(frame: Frame, switched: Array) -> Face:
    gradients, dtype = frame.gradients, frame.pivots.dtype
    dropped = (switched & frame.active).astype(dtype)
    added = gradients.combine((switched & ~frame.active).astype(dtype))
    # From H this is P_H g. From L it is Q G⁻¹ e, the same direction at inverse length.
    raw = added - frame.normal_step(gradients.slopes(added) - dropped)
    length = norm(raw)
    share = jnp.where(dropped.any(), 1 / length, length)
    normal = jnp.where(switched.any(), raw / length, 0)
    return Face(frame, switched, normal, share * pick(switched, gradients.norms))
