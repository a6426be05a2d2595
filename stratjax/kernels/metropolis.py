"""The Metropolis-Hastings rule, for a proposal that a user has made."""

import jax
import jax.numpy as jnp
from jax import Array

from stratjax.geometry.choice import choose_layout
from stratjax.geometry.projection import judge, largest
from stratjax.geometry.space import Space
from stratjax.kernels.info import Cause, Info, describe_move
from stratjax.kernels.no_gradient import MESSAGE, refuse_gradient
from stratjax.kernels.proposal import Landing, Proposal, draw_noise, settle
from stratjax.model.arguments import Scalar, as_key
from stratjax.model.coordinates import pack
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model, in_coordinates
from stratjax.model.state import State
from stratjax.model.strata import binding, is_stratum

# Folded into the key, so that it does no harm to pass the key that made the proposal.
_STREAM = 0x5EED


def metropolis(
    key: Array, model: Model, state: State, proposal: State, log_correction: Scalar = 0.0
) -> tuple[State, Info]:
    """Accept or reject `proposal`, so that `model`'s distribution is left unchanged.

    The ratio of the target is worked out here, with the model's measure. A proposal is
    rejected if its labels are no stratum, if it breaks an inequality, or if it misses an
    equality by more than rounding.

    Args:
        key: A JAX random key. The one that made the proposal will do.
        model: The target.
        state: One chain's state.
        proposal: The proposed state, already on its stratum.
        log_correction: The log of the reverse proposal's density over the forward one's. Each
            is a density in the surface measure of the stratum that it lands on.

    Returns:
        The new state and an `info`, as `Kernel.step` returns them.

    Example:
        `sj.metropolis(key, model, state, sj.State(-state.position, state.labels))`
    """
    for name, each in {"state": state, "proposal": proposal}.items():
        if not isinstance(each, State):
            raise ValueError(f"{name} is a {type(each).__name__}. Pass State(position, labels).")
    if jnp.ndim(log_correction):
        raise ValueError("log_correction is an array. Pass one number: sum over its terms.")
    model, origin = in_coordinates(model, state.position)
    entries, packing = pack(proposal.position)
    end = model.coordinates.from_user(packing.to_user(entries)).astype(origin.dtype)
    old, new = (jnp.asarray(each.labels, jnp.int32) for each in (state, proposal))
    if (end.shape, new.shape) != (origin.shape, old.shape):
        raise ValueError(
            f"The proposal has the shapes {end.shape} and {new.shape}, and the state "
            f"{origin.shape} and {old.shape}. Propose one chain's position and labels."
        )
    space = Space(model, origin, choose_layout(model, origin))
    length = jnp.maximum(largest(origin), largest(end))
    here, before, _ = _weigh(space, origin.ravel(), old, length)
    there, after, failures = _weigh(space, end.ravel(), new, length)

    # The proposal's densities are in the user's variables, so the coordinates' Jacobian is removed.
    stretch = [model.coordinates.log_jacobian(point) for point in (origin, end)]
    log_ratio = (after - before) + jnp.asarray(log_correction, origin.dtype)
    if stretch[0] is not None and stretch[1] is not None:
        log_ratio += stretch[0] - stretch[1]
    failures[Cause.INEQUALITY] = ~is_stratum(model.strata, new)
    judged = Proposal(describe_move(old, new)[0], there, new, after, log_ratio, failures)
    uniform = draw_noise(jax.random.fold_in(as_key(key), _STREAM), here.point[:0], 1)[1][0]
    kept, info = settle(space, old, judged, uniform, 0 * length)
    kept = State(model.coordinates.to_user(kept.position), kept.labels)
    return refuse_gradient((kept, info._replace(proposal=proposal)), MESSAGE)


def _weigh(
    space: Space, point: Array, labels: Array, length: Array
) -> tuple[Landing, Array, dict[Cause, Array]]:
    """The functions at a point, the log target there, and how it can fail its equalities."""
    active = binding(space.model.strata, labels) == EQUALITY
    if not len(space.layout.rows):
        values = space.values(point)
        return Landing(point, values, jnp.zeros_like(values)), space.log_weight(point, labels), {}
    frame = space.frame(point, active)
    found = frame.gradients
    failures = {
        Cause.PROJECTION: ~judge(point, found.values, found, active, length).converged,
        Cause.SINGULAR: ~frame.is_regular,
    }
    return Landing(point, found.values, found.norms), space.log_target(frame, labels), failures
