"""NumPyro models as systems. The other modules here need the `numpyro` extra."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from stratjax.io.extras import import_extra

if TYPE_CHECKING:
    from stratjax.bayes.system import Posterior


def from_numpyro(model: Callable[..., object], /, *args: object, **kwargs: object) -> "Posterior":
    """The posterior of `model(*args, **kwargs)`, with `.model` and `.position` for `sample`.

    The model may have plates, constrained supports, deterministic sites, and any number of
    `stratjax.distributions.SpikeSlab` sites. Draws are dicts by site.

    Args:
        model: A NumPyro model function.
        *args: The model's arguments, such as its data.
        **kwargs: The model's keyword arguments.

    Returns:
        A system that also has `.prior`, `.log_likelihood` and `.pointwise_log_likelihood`.

    Example:
        `system = sj.systems.from_numpyro(regression, X, y=y)`
    """
    import_extra("numpyro", "numpyro", "from_numpyro")
    from stratjax.bayes.system import read_model

    return read_model(model, args, kwargs)
