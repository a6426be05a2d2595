"""Permanent equalities that follow from the others, and starts that only look so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_matches
from scipy.integrate import quad

import stratjax as sj
from stratjax.geometry.choice import choose_layout

long = pytest.mark.long
EQUALITIES = sj.Rules("equality")


def orthogonal(q):
    return q.T @ q - jnp.eye(len(q), dtype=q.dtype)


def projector(p):
    """Onto a line. No subset of these functions is independent all over that manifold."""
    return [p @ p - p, p - p.T, jnp.trace(p) - 1]


def parallel(x):
    return [jnp.cross(x[0], x[1]), x[0] @ x[0] - 1]


def twisted_cubic(x):
    return [x[1] - x[0] ** 2, x[2] - x[0] * x[1], x[0] * x[2] - x[1] ** 2]


def dimension(function, start, **options):
    model = sj.Model(function, strata=EQUALITIES, **options)
    rows = choose_layout(model, jnp.asarray(start)).rows
    return np.size(start) - len(rows) + rows.redundancy.num_spare


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("function", "start", "expected"),
    [
        (orthogonal, np.eye(3), 3),
        (projector, np.diag([1.0, 0, 0]), 2),
        (parallel, [[1, 0.01, 0], [2, 0, 0.03]], 3),  # from off the manifold
        (twisted_cubic, np.zeros(3), 1),
    ],
)
def test_the_dimension_is_found(function, start, expected, dtype):
    assert dimension(function, np.asarray(start, dtype)) == expected


@pytest.mark.parametrize(
    ("function", "start"),
    [
        (
            lambda x: [x @ x - 1, (x - np.array([2, 0, 0])) @ (x - np.array([2, 0, 0])) - 1],
            [1.0, 0, 0],
        ),
        (lambda x: [x[0] + x[1] * x[2], 2 * x[0] + 2 * x[1] * x[2], x[0]], [0.0, 0, 0]),
    ],
    ids=["spheres that touch", "lines that cross"],
)
def test_a_singular_start_is_refused(function, start, unoptimised_once):
    with pytest.raises(ValueError, match="function 0 = 0, function 1 = 0.*singular point"):
        sj.sample(KEY, sj.Model(function, strata=EQUALITIES), start)


def test_a_delta_measure_is_refused_only_if_it_is_ambiguous():
    with pytest.raises(ValueError, match="redundant: function 1, function 2\\. The product"):
        dimension(orthogonal, np.eye(2), measure="delta")
    with pytest.raises(ValueError, match="redundant: function 0, function 1, function 2"):
        dimension(twisted_cubic, np.ones(3), measure="delta")
    assert dimension(lambda x: [x @ x - 1, x[0], 2 * x[0]], [0.0, 1, 0], measure="delta") == 1


def line_model():
    """The first entry is cos²θ, and cos θ is uniform before the density tilts it."""
    model = sj.Model(projector, lambda p, labels: 2 * p[0, 0], strata=EQUALITIES)
    weights = [quad(lambda u, k=k: u**k * np.exp(2 * u**2), 0, 1)[0] for k in (0, 2)]
    return model, weights[1] / weights[0]


@long
def test_a_manifold_that_no_subset_describes(float32):
    model, exact = line_model()
    run = sj.sample(KEY, model, np.diag([0.0, 1, 0]), num_chains=64, num_draws=200)
    assert_matches(run.estimate(lambda p, labels: p[0, 0]), exact, cap=0.006)
    assert abs(run.positions @ run.positions - run.positions).max() < 1e-4
    assert run.summary().warnings == [] and (run.labels == sj.EQUALITY).all()


@long
def test_orthogonal_matrices():
    run = sj.sample(KEY, sj.RandomWalk(sj.Model(orthogonal, strata=EQUALITIES)), np.eye(4), thin=3)
    assert_matches(run.estimate(lambda q, labels: jnp.trace(q) ** 2), 1, cap=0.03)


@long
def test_redundant_equalities_beside_one_that_switches():
    """On the surface of lines, P₀₀ > 1/4 has the area 2π and its boundary the length √6 π."""
    rules = sj.Rules(["equality"] * 19 + ["one-sided"])
    model = sj.Model(lambda p: [projector(p), p[0, 0] - 0.25], strata=rules)
    run = sj.sample(KEY, model, np.diag([1.0, 0, 0]))
    on_edge = run.estimate(lambda p, labels: labels[-1] == sj.EQUALITY)
    assert_matches(on_edge, 6**0.5 / (2 + 6**0.5), cap=0.005)


@long
def test_a_users_own_loop_with_copies_of_equalities():
    kernel = sj.RandomWalk(sj.Model(orthogonal, strata=EQUALITIES))
    state, keys = kernel.init(np.eye(3)), jax.random.split(KEY, 64)
    assert jax.jit(jax.vmap(kernel.step, (0, None)))(keys, state)[1].is_accepted.mean() > 0.5


@long
def test_correlation_matrices_from_the_identity():
    """From there, the first steps are so long that tuning once took reflections for progress."""
    above = np.triu_indices(8, 1)

    def least_eigenvalue(r):
        half = jnp.zeros((8, 8)).at[above].set(r)
        return jnp.linalg.eigvalsh(half + half.T + jnp.eye(8))[0]

    model = sj.Model(least_eigenvalue, strata=sj.Rules("inequality"))
    run = sj.sample(KEY, model, np.zeros(28), num_chains=64, num_draws=400)
    assert_matches(run.estimate(lambda r, labels: jnp.mean(r**2)), 1 / 9, cap=0.001)
    assert run.summary().warnings == []
