"""Effective samples a second on one fixed manifold, against Mici's constrained HMC."""

from collections.abc import Iterator

import jax.numpy as jnp
import mici
import numpy as np
from timing import Chains, autocorrelation_time, timed

import stratjax as sj

LINKS = 20


def torus(x, xp=np):
    return xp.array([(xp.hypot(x[0], x[1]) - 2) ** 2 + x[2] ** 2 - 1])


def torus_jacobian(x):
    shrink = 1 - 2 / np.hypot(x[0], x[1])
    return 2 * (x * [shrink, shrink, 1])[None]


def chain(x, xp=np):
    """Links from a fixed point at the origin."""
    links = xp.diff(x.reshape(LINKS, 3), axis=0, prepend=0.0)
    return (xp.sum(links**2, axis=1) - 1) / 2


def chain_jacobian(x):
    links = np.diff(x.reshape(LINKS, 3), axis=0, prepend=0.0)
    jacobian, numbers = np.zeros((LINKS, LINKS, 3)), np.arange(LINKS)
    jacobian[numbers, numbers] = links
    jacobian[numbers[1:], numbers[:-1]] = -links[1:]
    return jacobian.reshape(LINKS, -1)


def coil():
    links = np.random.default_rng(0).normal(size=(LINKS, 3))
    return np.cumsum(links / np.linalg.norm(links, axis=1, keepdims=True), axis=0).ravel()


# The quantity is the first coordinate on the torus, and the squared span of the chain.
MANIFOLDS = {
    "torus": (torus, torus_jacobian, np.array([3.0, 0, 0]), lambda x: x[0]),
    "20-link chain": (chain, chain_jacobian, coil(), lambda x: x[-3:] @ x[-3:]),
}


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
