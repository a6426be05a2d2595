"""Derivatives of expectations against exact ones, each to better than 3%."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_matches, counting_compilations, triangle_probability
from jax.tree_util import Partial
from scipy.special import elliprg

import stratjax as sj
from stratjax import systems

pytestmark = pytest.mark.usefixtures("lightly_optimised")

long = pytest.mark.long


def slope(function, at, step=1e-4):
    return (function(at + step) - function(at - step)) / (2 * step)


def assert_gradient(estimate, exact):
    assert_matches(estimate, exact, cap=0.03 * np.abs(exact))


def is_first_active(x, labels):
    return labels[0] == sj.EQUALITY


def is_closed(x, labels):
    return labels[2] == sj.EQUALITY


@pytest.mark.long
def test_trimer_in_kappa_with_persistent_chains(float32):
    def triangle(kappa, start=None, **options):
        system = systems.trimer(kappa)
        start = system.position if start is None else start
        return sj.expectation(KEY, system.model, is_closed, start, num_draws=500, **options)

    found = sj.gradient_estimate(lambda k: triangle(k, per_chain=True), jnp.float32(2))
    assert_gradient(found, slope(triangle_probability, 2.0))
    descend = jax.value_and_grad(lambda k, c: triangle(k, c, return_chains=True), has_aux=True)
    (value, chains), gradient = descend(jnp.float32(2), None)
    assert gradient == pytest.approx(found.value, rel=1e-4)
    assert value == pytest.approx(triangle_probability(2), abs=0.02)


@long
def test_an_optimiser_reuses_its_chains_and_its_program():
    def loss(kappa, key, start):
        mean, chains = sj.expectation(
            key, systems.trimer(kappa).model, is_closed, start, return_chains=True, num_draws=300
        )
        return (mean - 0.75) ** 2, chains

    @jax.jit
    def update(kappa, key, chains):
        gradient, chains = jax.grad(loss, has_aux=True)(kappa, key, chains)
        return kappa * jnp.exp(-8 * kappa * gradient), chains

    kappa, keys = jnp.asarray(np.float64(1)), list(jax.random.split(KEY, 8))
    kappa, chains = update(kappa, keys.pop(), loss(kappa, KEY, systems.trimer().position)[1])
    with counting_compilations() as compiled:
        for key in keys:
            kappa, chains = update(kappa, key, chains)
    assert compiled == []
    assert kappa == pytest.approx(3 * np.pi / np.sqrt(3), rel=0.06)


@pytest.mark.long
def test_parabola_in_the_height_under_jit_vmap_and_jacfwd():
    def exact(height):
        root = np.sqrt(height)
        area, arc = 4 * root**3 / 3, root * np.hypot(1, 2 * root) + np.arcsinh(2 * root) / 2
        return area / (area + arc + 2 * root + 2)

    def interior(height):
        model = sj.Model(lambda x: jnp.array([x[1] - x[0] ** 2, height - x[1]]))
        return sj.expectation(
            KEY,
            model,
            lambda x, labels: {"in": (labels == 2).all()},
            [0, 0.5],
            num_draws=3000,
            per_chain=True,
        )

    heights = np.array([1.0, 2.0])
    each = np.asarray(jax.jit(jax.vmap(jax.jacfwd(interior)))(heights)["in"])
    found = sj.Estimate(each.mean(axis=1), each.std(axis=1, ddof=1) / np.sqrt(128), None, None)
    assert_gradient(found, slope(exact, heights))


@long
def test_a_balls_surface_fraction_in_its_radius_under_the_delta_measure():
    def exact(radius):
        surface = 3 / radius / (2 * radius)
        return surface / (1 + surface)

    def fraction(radius):
        model = sj.Model(lambda x: radius**2 - x @ x, measure="delta")
        return sj.expectation(
            KEY, model, is_first_active, jnp.zeros(3), num_draws=3000, per_chain=True
        )

    assert_gradient(sj.gradient_estimate(fraction, 1.5), slope(exact, 1.5))


@long
def test_an_ellipsoids_log_area_in_its_semi_axes():
    def log_area(axes):
        model = sj.Model(lambda x: jnp.sum((x / axes) ** 2) - 1, strata=sj.Rules("equality"))
        return sj.relative_log_z(KEY, model, [1.0, 0, 0], num_warmup=300, per_chain=True)

    def exact(axes):
        return np.log(axes.prod() * elliprg(*axes**-2.0))

    axes = np.array([1.0, 2.0, 3.0])
    expected = [slope(lambda t, e=e: exact(axes + t * e), 0.0) for e in np.eye(3)]
    assert_gradient(sj.gradient_estimate(log_area, jnp.asarray(axes)), expected)


@long
def test_trimer_in_the_radius():
    """Several curved constraints move at once. Only κ over the diameter matters."""

    def triangle(radius):
        blocks = sj.particles
        system = blocks.build(
            blocks.Spheres(3, 2, radius=radius), blocks.Bonds(), blocks.StickyPairs(2.0)
        )
        return sj.expectation(
            KEY, system.model, is_closed, system.position, num_draws=4000, thin=2, per_chain=True
        )

    assert_gradient(
        sj.gradient_estimate(triangle, 0.5), slope(lambda r: triangle_probability(1 / r), 0.5)
    )


class Tilt(eqx.Module):
    layer: eqx.nn.Linear

    def __call__(self, x, labels):
        return self.layer(x)[0] - x @ x / 2


@pytest.mark.parametrize("measure", ["surface", pytest.param("delta", marks=long)])
def test_every_kind_of_parameter_on_two_sided_strata(measure):
    """A Gaussian with mean w, a spike at c where s (x − c) = 0, and φ = (x − a)²."""

    def exact(c, s, w, a):
        spike = np.exp(-((c - w) ** 2) / 2) / (s if measure == "delta" else 1)
        return (spike * (c - a) ** 2 + np.sqrt(2 * np.pi) * (1 + (w - a) ** 2)) / (
            spike + np.sqrt(2 * np.pi)
        )

    layer = eqx.tree_at(lambda m: m.weight, eqx.nn.Linear(1, 1, key=KEY), jnp.array([[0.3]]))
    shape = Partial(lambda p, x: p[1] * (x - p[0]), jnp.array([1.0, 0.5]))
    model = sj.Model(shape, Tilt(layer), strata=sj.Rules("two-sided"), measure=measure)
    fn = Partial(lambda a, x, labels: (x[0] - a) ** 2, jnp.array(-2.0))
    found = sj.gradient_estimate(
        lambda p: sj.expectation(KEY, *p, [0.0], num_draws=4000, thin=2, per_chain=True),
        (model, fn),
    )

    def listed(tree):
        return np.hstack(
            [tree[0].constraints.args[0], tree[0].log_density.layer.weight[0], tree[1].args[0]]
        )

    at = np.array([1.0, 0.5, 0.3, -2.0])
    expected = np.array([slope(lambda t, e=e: exact(*at + t * e), 0.0) for e in np.eye(4)])
    varies = expected != 0
    assert_gradient(
        sj.Estimate(listed(found.value)[varies], listed(found.stderr)[varies], None, None),
        expected[varies],
    )
    assert np.abs(listed(found.value)[~varies]).max(initial=0) < 1e-10


@pytest.mark.usefixtures("unoptimised")
class TestRefusals:
    FEW = {"num_chains": 2, "num_draws": 3, "num_warmup": 4}

    def test_a_hard_boundary_that_moves(self):
        def mean(parameters):
            model = sj.Model(
                Partial(lambda r, x: r - x @ x, parameters),
                strata=sj.Rules("inequality"),
                names=["ball"],
            )
            return sj.expectation(KEY, model, lambda x, labels: x @ x, [0.1], **self.FEW)

        with pytest.raises(ValueError, match="hard boundary of ball, .* one-sided"):
            eqx.filter_grad(mean)(jnp.array(1.0))

    @pytest.mark.parametrize(
        ("parts", "message"),
        [
            (
                lambda t: (
                    None,
                    lambda x, labels: jnp.where(x[0] < t, x[0], -jnp.inf),
                    lambda x, labels: x[0],
                ),
                "log_density may jump",
            ),
            (lambda t: (lambda x: 1 - x @ x, None, lambda x, labels: x[0] > t), "fn may jump"),
            (lambda t: (lambda x: t - x @ x, None, lambda x, labels: x[0] > 0), "fn may jump"),
            (
                lambda t: (
                    lambda x: t - x @ x,
                    None,
                    lambda x, labels: jnp.digitize(x, jnp.arange(3.0)),
                ),
                "fn may jump",
            ),
            (
                lambda t: (lambda x: t - jnp.abs(x).sum(), None, lambda x, labels: x),
                "may have a corner",
            ),
        ],
    )
    def test_a_step_that_moves(self, parts, message):
        def mean(t):
            constraints, log_density, fn = parts(t)
            return sj.expectation(KEY, sj.Model(constraints, log_density), fn, [0.1], **self.FEW)

        with pytest.raises(ValueError, match=message):
            jax.grad(mean)(0.5)

    def test_a_boundary_too_rare_to_give_its_term(self):
        def mean(radius):
            model = sj.Model(lambda x: radius - x @ x, lambda x, labels: 30.0 * labels[0])
            return sj.relative_log_z(KEY, model, [0.1], num_chains=20, num_warmup=200)

        with pytest.raises(ValueError, match="too few draws landed on it"):
            jax.grad(mean)(1.0)

    @pytest.mark.filterwarnings("ignore:.*too few draws")
    def test_a_continuous_comparison_can_be_vouched_for(self):
        def mean(t, **options):
            def hinge(x, labels):
                return jnp.where(x[0] > t, x[0] - t, 0)

            return sj.expectation(
                KEY, sj.Model(lambda x: 1 - x @ x), hinge, [0.1], **self.FEW, **options
            )

        assert jax.grad(mean)(-2.0, assume_smooth=True) == pytest.approx(-1)
        with pytest.raises(ValueError, match="no option checkpoint"):
            mean(0.0, checkpoint="folder")

    def test_the_period_of_a_box(self):
        def mean(length):
            parts = sj.particles
            system = parts.build(
                parts.Spheres(2, 2), parts.StickyPairs(1.0), parts.Box(length, periodic=True)
            )
            return sj.relative_log_z(KEY, system.model, system.position, **self.FEW)

        with pytest.raises(ValueError, match="period of a box"):
            jax.grad(mean)(5.0)

    def test_a_density_with_an_edge_of_nan(self):
        def mean(t):
            model = sj.Model(None, lambda x, labels: jnp.log(t - x @ x))
            return sj.relative_log_z(KEY, model, [0.1], num_chains=2, num_warmup=200)

        with pytest.raises(ValueError, match="NaN in places"):
            jax.grad(mean)(1.0)

    def test_grad_through_sample_or_step(self):
        def model(t):
            return sj.Model(lambda x: 1 - x @ x, lambda x, labels: t * x[0])

        state = sj.State(jnp.zeros(2), jnp.array([sj.INEQUALITY]))
        for through in (
            lambda t: sj.sample(KEY, model(t), state.position).positions.mean(),
            lambda t: sj.RandomWalk(model(t)).step(KEY, state)[0].position.sum(),
            jax.jit(
                lambda t: sj.RandomWalk(model(1.0), sigma=t).step(KEY, state)[0].position.sum()
            ),
        ):
            with pytest.raises(ValueError, match="stratjax.expectation"):
                jax.grad(through)(0.5)

    @long
    def test_memory_does_not_grow_with_the_steps(self):
        def bytes_for(num_draws):
            def mean(kappa):
                system = systems.trimer(kappa)
                return sj.expectation(
                    KEY, system.model, is_closed, system.position, num_draws=num_draws
                )

            return jax.jit(jax.grad(mean)).lower(2.0).compile().memory_analysis().temp_size_in_bytes

        assert bytes_for(10**7) == bytes_for(100) > 0


class TestDiagnostics:
    """One compiled program serves each test that does not turn callbacks off."""

    @staticmethod
    def mean(centre, sigma, start, key=KEY, **options):
        model = sj.Model(None, lambda x, labels: -((x[0] - centre) ** 2) / 2)
        options |= {"num_warmup": 50, "num_chains": 64, "return_diagnostics": True}
        kernel = sj.RandomWalk(model, sigma=sigma)
        return sj.expectation(key, kernel, lambda x, labels: x[0], start[None], **options)

    @long
    def test_a_gradient_from_unmixed_chains_warns_under_jit_and_vmap(self, float32):
        slopes = jax.jit(jax.vmap(jax.grad(self.mean, has_aux=True), (None, 0, 0, 0)))
        keys = jax.random.split(KEY, 8)
        with warnings.catch_warnings(action="error"):
            found, diagnostics = slopes(0.0, np.full(8, 2.0), np.full(8, 3.0), keys)
            jax.effects_barrier()
        assert diagnostics.is_trusted.all() and diagnostics.warning is None
        assert np.mean(found) == pytest.approx(1, abs=0.03)
        # Frozen far out, frozen at the mode, and mixing well but from too far away.
        for sigma, start, message in [(0.01, 9, "."), (0.02, 0, "."), (0.5, 20, "still drifts")]:
            with pytest.warns(UserWarning, match=f"not to be trusted.*{message}.*Raise num_warmup"):
                _, diagnostics = slopes(0.0, np.full(8, sigma), np.full(8, float(start)), keys)
                jax.effects_barrier()
            assert not diagnostics.is_trusted.any()

    def test_without_callbacks_the_diagnostics_are_arrays_and_an_error_is_nan(
        self, unoptimised_once
    ):
        mean = Partial(self.mean, callbacks=False, num_draws=100)
        lowered = jax.jit(jax.value_and_grad(lambda *a: mean(*a), has_aux=True)).lower(
            0.0, 1.0, 1.0
        )
        assert "callback" not in lowered.as_text()
        program = lowered.compile()
        assert "have not mixed" in program(0.0, 0.01, 0.0)[0][1].warning
        (value, diagnostics), gradient = program(0.0, 1.0, np.nan)
        assert np.isnan(value) and np.isnan(gradient) and diagnostics.is_refused

    @long
    @pytest.mark.parametrize("num_chains", [4, 128])
    def test_chains_in_separate_modes_warn(self, num_chains):
        model = sj.Model(None, lambda x, labels: -((jnp.abs(x[0]) - 9) ** 2) / 2 - x[1] ** 2 / 2)
        starts = np.where(np.arange(num_chains) % 4, 9.0, -9.0)[:, None] * [1, 0]
        with pytest.warns(UserWarning, match="have not mixed"):
            sj.relative_log_z(KEY, sj.RandomWalk(model, sigma=1.0), starts, batched=True)

    @long
    @pytest.mark.parametrize(
        ("make", "options"),
        [
            (systems.trimer, {"num_draws": 10}),
            (systems.trimer, {"num_chains": 2}),
            (Partial(systems.wall_polymer, 4), {}),
            (Partial(systems.wall_polymer, 4), {"num_chains": 16, "num_draws": 200}),
        ],
    )
    def test_healthy_calls_raise_no_alarm(self, make, options, float32):
        start = make(2.0).position

        def mean(kappa, key):
            def fn(x, labels):
                return labels == sj.EQUALITY, jnp.exp(-3 * jnp.sum((x[0] - x[-1]) ** 2))

            found, diagnostics = sj.expectation(
                key, make(kappa).model, fn, start, return_diagnostics=True, **options
            )
            return found[1], diagnostics.is_trusted

        slope = jax.jit(jax.grad(mean, has_aux=True))
        assert all(slope(2.0, key)[1] for key in jax.random.split(KEY, 8))
