"""Rigid moves of patchy spheres, whose orientations turn with their cluster or branch."""

import jax.numpy as jnp
from jax import Array

from stratjax.kernels.storage import register
from stratjax.particles.contacts import Contacts
from stratjax.particles.moves.rigid import Motion, RigidMoves
from stratjax.particles.patches.base import PatchyKernel
from stratjax.particles.patches.bonds import feel
from stratjax.particles.patches.vectors import Pose, Rotation, Vector
from stratjax.particles.torus import wrap


@register("ClusterMoves")
class ClusterMoves(PatchyKernel, RigidMoves):
    """A branch may not leave its hinge's patch, nor may rounding undo any other bond."""

    def carry_out(
        self, contacts: Contacts, motion: Motion, x: Array, functions: Array
    ) -> tuple[Array, Array, Array]:
        centres, (start, end) = motion.ends[1], map(Vector.of, motion.plane.astype(x.dtype))
        if contacts.periods is not None:
            centres = wrap(contacts.periods.astype(x.dtype), centres)
        turn = Rotation.about(start.cross(end), motion.angles).after(Pose.of(x).turn).unit()
        moved = Pose(Vector.of(centres), turn).rows(centres.shape[1])
        y = jnp.where(motion.is_moving[:, None], moved, x)

        before, after = self.surroundings(contacts, x), self.surroundings(contacts, y)
        pairs, near, old = feel(before, functions)
        change = feel(after, functions, is_new=True)[2].log_bonded - old.log_bonded
        movers = jnp.where(motion.is_moving[pairs[:, 0]], pairs[:, 0], pairs[:, 1])
        log_ratios = (
            jnp.zeros(len(x), x.dtype).at[movers].add(jnp.where(near.others >= 0, change, 0))
        )
        return y, log_ratios, 2 * before.margin
