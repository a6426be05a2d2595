"""Models with known answers, and the one statistical check."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.special import gammaln, i0, softmax

import stratjax as sj
from stratjax.geometry.choice import choose_layout
from stratjax.geometry.metric import Metric
from stratjax.kernels.billiards import Billiards
from stratjax.kernels.compose import Every, MixedWalk
from stratjax.kernels.reflecting import Reflecting
from stratjax.model.parameters import prepare
from stratjax.start.backend import Platform
from stratjax.start.problem import Problem, default_layout

KEY = jax.random.key(0)

# Interior, parabola, line, corners: an area, two lengths and a count.
_ROOT = np.sqrt(2)
_MEASURES = np.array([8 * _ROOT / 3, 3 * _ROOT + np.arcsinh(2 * _ROOT) / 2, 2 * _ROOT, 2])
PARABOLA_FRACTIONS = _MEASURES / _MEASURES.sum()


def z_scores(estimate, exact, cap, exact_error=0.0):
    assert np.all(np.asarray(estimate.stderr) < cap), f"too noisy to tell: {estimate}"
    return (estimate.value - np.asarray(exact)) / np.hypot(estimate.stderr, exact_error)


def assert_matches(estimate, exact, cap, exact_error=0.0):
    """Within four standard errors, each of which is below `cap`."""
    z = z_scores(estimate, exact, cap, exact_error)
    assert np.all(np.abs(z) < 4), f"{estimate} against {exact}: z = {z}"


def assert_differs(estimate, exact, cap):
    assert np.any(np.abs(z_scores(estimate, exact, cap)) > 4), f"{estimate} matches {exact}"


def parabola_stratum(x, labels):
    return (labels[0] == sj.EQUALITY) + 2 * (labels[1] == sj.EQUALITY) == jnp.arange(4)


def triangle_probability(kappa):
    return kappa / (kappa + np.pi / np.sqrt(3))


def rejection_rates(run):
    """Same, Lose, Gain: the order in which they were published."""
    counts = run.counts.sum(axis=0)[[sj.Move.SAME, sj.Move.LOSE, sj.Move.GAIN]]
    return 1 - counts[:, sj.Cause.ACCEPTED] / counts.sum(axis=1)


def laid_out(model, x, platform="cpu", plain_vmap=False):
    """The model and its layout, as `sample` prepares them."""
    model = prepare(model, x)
    return Problem(model, default_layout(model, x, Platform(platform, plain_vmap)))


def hemisphere():
    return sj.Model(
        lambda x: jnp.array([x @ x - 1, x[2]]), strata=sj.Rules(["equality", "one-sided"])
    )


def skewed(size, is_dense=True):
    """A metric far from the identity: scales that span a factor of 6, and turned if dense."""
    rng = np.random.default_rng(size)
    scales = rng.permutation(np.geomspace(0.35, 2.1, size))
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return (
        Metric(turn * scales, np.linalg.inv(turn * scales))
        if is_dense
        else Metric(scales, 1 / scales)
    )


def mixed(model, position, is_dense=True):
    """Jumps and trajectories under that metric."""
    is_flat = choose_layout(model, jnp.asarray(position)).traits.is_flat
    trajectory = (Billiards if is_flat else Reflecting)(model, step_size=0.15, num_steps=4)
    kernel = MixedWalk(Every(3, trajectory), sj.LevelSetWalk(model, sigma_bdy=0.5, gain_odds=0.6))
    return kernel.replace(metric=skewed(np.size(position), is_dense))


def rod_ring(n, kappa=0.5, spacing=1.5):
    """Sticky unit rods on a ring: the model, a start, and the exact mean of the contacts."""
    model = sj.Model(
        lambda x: jnp.diff(x, append=x[0] + n * spacing) - 1,
        lambda x, labels: np.log(kappa) * jnp.sum(labels == sj.EQUALITY),
        measure="delta",
    )
    k = np.arange(n)
    logs = k * np.log(kappa / (n * (spacing - 1))) - gammaln([k + 1, n - k + 1, n - k]).sum(axis=0)
    return model, spacing * k, softmax(logs) @ k


def wall_contacts(n, kappa, bending=0.0, cells=100):
    """The exact mean. Each link rises by an amount that is uniform on (−1, 1), and the
    bending energy, averaged over azimuths, couples one rise to the next.
    """
    rises = np.linspace(-1, 1, 2 * cells + 1)
    spans = np.sqrt(1 - rises**2)
    joint = np.exp(bending * (np.outer(rises, rises) - 1)) * i0(bending * np.outer(spans, spans))
    landings = np.arange(n * cells)[:, None] + np.arange(-cells, cells + 1)

    def log_z(kappa):
        # By the trapezoid rule, with the wall's delta added to the cell at height 0.
        measure = np.where(landings == 0, 0.5 / cells + kappa, (landings > 0) / cells)
        measure[:, [0, -1]] /= 2
        rest = np.ones(landings.shape)  # of the chain, by a sphere's height and its last rise
        for _ in range(n - 1):
            onward = measure * np.take_along_axis(rest, landings.clip(0, len(rest) - 1), axis=0)
            rest = onward @ joint
        return np.log(onward[0].sum())

    return 1 + (log_z(kappa * np.exp(1e-4)) - log_z(kappa * np.exp(-1e-4))) / 2e-4


def _gaussian(weights, x, labels):
    return -x @ x + jnp.sum(jnp.where(labels == sj.EQUALITY, weights, 0))


def random_problem(seed, measure, *, copies=1):
    """Curved functions of each kind, all near zero at a start that satisfies them.

    With `copies`, each set of functions shares one variable with the next: a band.
    """
    rng = np.random.default_rng(seed)
    kinds = ["equality", "one-sided", "one-sided", "two-sided"] * copies
    size = 4 * copies + 1
    uses = np.abs(np.arange(size) - (np.arange(len(kinds)) // 4 * 4 + 2)[:, None]) <= 2
    columns = np.array([np.flatnonzero(row) for row in uses])
    quadratic = 0.1 * rng.normal(size=(len(kinds), 5, 5))
    linear = 0.4 * rng.normal(size=(len(kinds), 5)) + np.tile(np.eye(4, 5), (copies, 1))
    x = 0.3 * rng.normal(size=size)
    is_on = np.tile([True, False, False, False], copies) | (rng.random(len(kinds)) < 0.4)
    gaps = np.where(is_on, 0, rng.uniform(0.02, 0.2, len(kinds)))
    constant = gaps - _local_quadrics(quadratic, linear, 0.0, columns, x)
    model = sj.Model(
        Partial(_local_quadrics, quadratic, linear, np.asarray(constant), columns),
        Partial(_gaussian, 0.5 * rng.normal(size=len(kinds))),
        strata=sj.Rules(kinds),
        measure=measure,
    )
    off = np.tile([sj.EQUALITY, sj.INEQUALITY, sj.INEQUALITY, sj.FREE], copies)
    return model, x, np.where(is_on, sj.EQUALITY, off)


def _local_quadrics(quadratic, linear, constant, columns, x):
    local = x[columns]
    return jnp.einsum("ki,kij,kj->k", local, quadratic, local) + (linear * local).sum(1) + constant


@contextlib.contextmanager
def counting_compilations():
    """A list that gains an entry for each program that is compiled."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
