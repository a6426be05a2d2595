"""Effective samples a second on one fixed manifold, against Mici's constrained HMC."""

from collections.abc import Iterator

import jax.numpy as jnp
import mici
import numpy as np
from timing import Chains, autocorrelation_time, timed

import stratjax as sj


def torus(x, xp=np):
    return xp.array([(xp.hypot(x[0], x[1]) - 2) ** 2 + x[2] ** 2 - 1])


def torus_jacobian(x):
    shrink = 1 - 2 / np.hypot(x[0], x[1])
    return 2 * (x * [shrink, shrink, 1])[None]


# Each with its Jacobian, a start and the quantity.
MANIFOLDS = {"torus": (torus, torus_jacobian, np.array([3.0, 0, 0]), lambda x: x[0])}


def mici_seconds(function, jacobian, start, quantity) -> float:
    """For each effective sample, with Jacobians by hand and its step size tuned."""
    system = mici.systems.DenseConstrainedEuclideanMetricSystem(
        lambda x: 0.0,
        function,
        dens_wrt_hausdorff=True,
        grad_neg_log_dens=np.zeros_like,
        jacob_constr=jacobian,
    )
    integrator = mici.integrators.ConstrainedLeapfrogIntegrator(system)
    sampler = mici.samplers.DynamicMultinomialHMC(system, integrator, np.random.default_rng(0))
    options = {"trace_funcs": [lambda state: {"q": quantity(state.pos)}], "display_progress": False}
    states = sampler.sample_chains(150, 1, [start], **options)[0]
    seconds, (_, traces, _) = timed(
        lambda: sampler.sample_chains(0, 1000, states, adapters=None, **options)
    )
    return seconds / 1000 * autocorrelation_time(np.array(traces["q"]))


def compare() -> Iterator[tuple[str, float, float]]:
    """A name, and the seconds for each effective sample: Mici's, then ours."""
    for name, (function, jacobian, start, quantity) in MANIFOLDS.items():
        model = sj.Model(lambda x, f=function: f(x, jnp), strata=sj.Rules("equality"))
        chains = Chains(model, start, 64, 400, observe=lambda x, labels, q=quantity: q(x))
        ours = chains.advance(1000, 1) * autocorrelation_time(chains.run.observed)
        yield name, mici_seconds(function, jacobian, start, quantity), ours
