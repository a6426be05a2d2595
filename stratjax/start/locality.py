"""Decides whether a model's spheres move a few at a time."""

import warnings

from stratjax.model.contacts import contacts_of
from stratjax.model.model import Model
from stratjax.model.strata import wells

# From these sizes on, sweeps win. Moves of all spheres at once are kept longer for chains,
# whose compact folds hold rigid parts that a few spheres cannot unlock.
_FEWEST_IN_A_FLUID, _FEWEST_IN_CHAINS = 20, 33


def prefers_local(model: Model, shape: tuple[int, ...], *, warn: bool = False) -> bool:
    """It reads no parameter, so that models which differ only in those get one kernel."""
    contacts = contacts_of(model, shape)
    if contacts is None or contacts.pairs is None:
        if wells(model.strata).any():
            raise ValueError(
                "This model has bonds of finite range, but its functions are not those that "
                "`particles.build` made. Add your terms there, as Energy or Functions."
            )
        return False
    if contacts.obstacle is None:
        return shape[0] >= (
            _FEWEST_IN_CHAINS if len(contacts.ties.functions) else _FEWEST_IN_A_FLUID
        )
    if warn and shape[0] >= _FEWEST_IN_CHAINS:
        warnings.warn(
            f"{contacts.obstacle} may tie any spheres together, so each step moves all "
            f"{shape[0]} at a cost that grows as their cube. Without it, moves are local.",
            stacklevel=5,
        )
    return False
