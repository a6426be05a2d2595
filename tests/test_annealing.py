"""`anneal` against exact evidences and shares of modes."""

import contextlib
import itertools
import pickle
import runpy
import shutil
import signal
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_differs, assert_matches, counting_compilations
from jax.tree_util import Partial
from scipy.integrate import quad
from scipy.special import gammaln, ndtr, softmax
from scipy.stats import norm

import stratjax as sj
from stratjax.analysis.convergence import Background, checked_mean
from stratjax.annealing import moving, pilot, population, weights
from stratjax.io import folder
from stratjax.particles import Box, Spheres, StickyPairs, build
from stratjax.running import loop

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
long = pytest.mark.long

STORED = Path(__file__).parent / "data" / "annealing-v1"
SMALL = {"num_draws": 128}
PRIOR = sj.Model(None, lambda x, labels: -jnp.sum(x["at"] ** 2) / 18)
START = {"at": np.full(2, 4.0)}
CENTRES, WIDTHS = np.array([-4.0, 4.0]), np.array([0.15, 0.3])


def _peaks(shares, edge, outside, x, labels):
    """`outside` holds beyond `edge` in the first variable, where the slope is NaN."""
    at = x["at"]
    centres, widths = (each.astype(at.dtype)[None] for each in (CENTRES, WIDTHS))
    logs = jnp.sum(-(((at[:, None] - centres) / widths) ** 2) / 2 - jnp.log(widths), axis=0)
    total = jax.nn.logsumexp(logs + jnp.log(shares)) - float(np.log(2 * np.pi))
    return jnp.where(at[0] < edge, total + 0 * jnp.sqrt(edge - at[0]), outside)


def peaks(share=0.3, edge=100.0, outside=-np.inf):
    """All of these share one compiled program."""
    return Partial(
        _peaks, *(jnp.asarray(each, float) for each in ([share, 1 - share], edge, outside))
    )


def masses(share=0.3):
    return np.array([share, 1 - share]) * norm.pdf(CENTRES, 0, np.hypot(3, WIDTHS)) ** 2


def is_left(x, labels):
    return x["at"][0] < 0


@pytest.fixture(scope="module", autouse=True)
def as_users_have_it():
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="module")
def run(as_users_have_it):
    return sj.anneal(KEY, PRIOR, peaks(), START, **SMALL)


def test_far_modes_get_their_shares_and_the_evidence(run):
    assert_matches(run.log_evidence, np.log(masses().sum()), 0.08)
    assert_matches(run.estimate(is_left), masses()[0] / masses().sum(), 0.025)
    variances = 1 / (1 / 9 + 1 / WIDTHS**2)
    means = (CENTRES * variances / WIDTHS**2).astype(np.float32)

    def squares(x, labels):
        return jnp.mean((x["at"] - jnp.where(is_left(x, labels), *means)) ** 2)

    assert_matches(run.estimate(squares), variances @ masses() / masses().sum(), 0.003)
    assert run.summary().warnings == []
    assert "The log evidence is" in run.summary()


def test_other_parameters_compile_nothing_and_progress_is_shown(run, capsys):
    likelihood = peaks(0.8)
    with counting_compilations() as compiled:
        other = sj.anneal(KEY, PRIOR, likelihood, START, progress=True, **SMALL)
    assert not compiled
    assert "annealing 4,096 particles: 100%" in capsys.readouterr().err
    assert_matches(other.estimate(is_left), masses(0.8)[0] / masses(0.8).sum(), 0.025)


def test_the_result_is_a_run_like_any_other(run, tmp_path):
    assert run.positions["at"].shape == (32, 128, 2)
    run.save(tmp_path)
    for copy in (sj.load(tmp_path), pickle.loads(pickle.dumps(run))):
        assert copy.log_evidence == run.log_evidence
        np.testing.assert_array_equal(copy.positions["at"], run.positions["at"])


def assert_same(one, other):
    for each in ("labels", "counts"):
        np.testing.assert_array_equal(getattr(one, each), getattr(other, each))
    np.testing.assert_array_equal(one.positions["at"], other.positions["at"])
    assert one.log_evidence == other.log_evidence


@contextlib.contextmanager
def before_call(number, owner, name, action):
    """Runs `action` before that call of a function, counted from 0."""
    calls, usual = itertools.count(), getattr(owner, name)

    def counted(*args):
        if next(calls) == number:
            action()
        return usual(*args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, counted)
        yield


def ctrl_c():
    raise KeyboardInterrupt


def test_a_call_that_is_stopped_anywhere_goes_on_bit_for_bit(run, tmp_path, default_sigterm):
    def call():
        return sj.anneal(KEY, PRIOR, peaks(), START, checkpoint=tmp_path, **SMALL)

    def sigterm():
        signal.raise_signal(signal.SIGTERM)

    stops = [
        (5, loop, "after_window", ctrl_c),
        (2, pilot, "next_power", sigterm),
        (2, population, "resample", sigterm),
        (1, folder.os, "fsync", ctrl_c),
        (0, folder, "finish", ctrl_c),
    ]
    for stop in stops:
        ending = SystemExit if stop[-1] is sigterm else KeyboardInterrupt
        with before_call(*stop), pytest.raises(ending):
            call()
        with pytest.raises(ValueError, match="anneal that has not finished"):
            sj.load(tmp_path)
        if stop[1] is population:
            assert np.load(tmp_path / "population.npz")["stages_done"] == 3
    with before_call(0, moving, "advance_all", pytest.fail):
        for each in (call(), call(), sj.load(tmp_path)):
            assert_same(each, run)


def test_a_second_population_goes_on_and_is_the_last(run, tmp_path, monkeypatch):
    module = sys.modules["stratjax.annealing.anneal"]
    monkeypatch.setattr(module, "_FIRST_PARTICLES", 1024)
    monkeypatch.setattr(module, "_MOST_PARTICLES", 4096)
    whole = sj.anneal(KEY, PRIOR, peaks(), START)
    assert whole.num_draws == 128
    with (
        before_call(len(whole._metadata.annealing.powers) + 1, module, "advance", ctrl_c),
        pytest.raises(KeyboardInterrupt),
    ):
        sj.anneal(KEY, PRIOR, peaks(), START, checkpoint=tmp_path)
    monkeypatch.setattr(module, "_MOST_PARTICLES", 2**19)
    assert_same(sj.anneal(KEY, PRIOR, peaks(), START, checkpoint=tmp_path), whole)


def stored_call(checkpoint, key=KEY, prior=PRIOR, share=0.3, **options):
    """The call that wrote `STORED`, where it was stopped after three powers."""
    options = {"num_draws": 8, "num_chains": 32, "checkpoint": checkpoint} | options
    with warnings.catch_warnings(action="ignore"):
        return sj.anneal(key, prior, peaks(share), START, **options)


def test_a_stored_call_refuses_any_other_and_then_goes_on(run, tmp_path):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    before = contents()
    wider = sj.Model(None, lambda x, labels: -jnp.sum(x["at"] ** 2) / 19)
    for change, reason in [
        ({"key": jax.random.key(1)}, "its key is"),
        ({"share": 0.31}, "differs in log_likelihood"),
        ({"prior": wider}, "differs in log_density"),
        ({"num_draws": 9}, "its num_draws is 8"),
        ({"num_chains": 16}, "its num_chains is 32"),
        ({"num_steps": 5}, "its num_steps is None"),
        ({"num_warmup": 500}, "its num_warmup is None"),
    ]:
        with pytest.raises(ValueError, match=reason):
            stored_call(tmp_path, **change)
    with pytest.raises(ValueError, match="anneal that has not finished"):
        sj.sample(KEY, PRIOR, START, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="not a checkpoint of anneal"):
        stored_call(tmp_path / "prior")
    assert contents() == before

    # Rounding differs between machines and may turn a decision, so the draws are not compared.
    with before_call(0, pilot, "_tune", pytest.fail), warnings.catch_warnings(action="ignore"):
        assert_matches(stored_call(tmp_path).log_evidence, np.log(masses().sum()), 0.4)
    (tmp_path / "population.npz").write_bytes(before[tmp_path / "population.npz"][:-99])
    with pytest.raises(ValueError, match="damaged"):
        stored_call(tmp_path)


def test_particles_that_the_model_rules_out_are_an_error(run, monkeypatch):
    def careless(self, *args):
        moved = usual(self, *args)
        if len(moved.log_likelihoods) > 128:
            moved.states.position[-1] = np.nan
        return moved

    usual = moving.Mover.move
    monkeypatch.setattr(moving.Mover, "move", careless)
    with pytest.raises(ValueError, match="states that the model rules out.*NaN"):
        sj.anneal(KEY, PRIOR, peaks(), START, **SMALL)


@long
def test_arviz_and_pandas_get_the_posterior(run):
    assert len(run.to_pandas()) == 32 * 128
    draw = {"at": run.positions["at"][3, 5]}
    exact = PRIOR.log_density(draw, None) + peaks()(draw, None)
    assert float(run.to_arviz().sample_stats["lp"][3, 5]) == pytest.approx(float(exact), abs=1e-4)


def test_the_likelihood_may_be_zero_on_most_of_the_prior_and_at_the_start(run):
    found = sj.anneal(KEY, PRIOR, peaks(edge=-4.0), START, **SMALL)
    variance = 1 / (1 / 9 + 1 / WIDTHS[0] ** 2)
    kept = ndtr((-4 + 4 * variance / WIDTHS[0] ** 2) / variance**0.5)
    assert_matches(found.log_evidence, np.log(masses()[0] * kept), 0.12)


def test_splitting_outliers_keeps_every_weight_on_average():
    rng = np.random.default_rng(0)
    given, points = weights.normalised(rng.normal(size=200))[0], rng.normal(size=(200, 3))
    points[0] = 30
    shares = weights.favouring_outliers(given, points)
    assert shares[0] == pytest.approx(given[0] ** 0.5)
    copies = [np.bincount(weights.resample(rng, shares, 200), minlength=200) for _ in range(4000)]
    assert np.abs(np.mean(copies, axis=0) - 200 * shares).max() < 4.5 * 0.5 / 4000**0.5


@long
def test_copies_with_the_wrong_weights_would_be_noticed(run, monkeypatch):
    """The power of the checks above: resampling that ignores the shares which it then undoes."""
    monkeypatch.setattr(population, "resample", lambda rng, s, n: weights.resample(rng, s**0.8, n))
    broken = sj.anneal(KEY, PRIOR, peaks(), START, **SMALL)
    assert_differs(broken.log_evidence, np.log(masses().sum()), 0.15)


def test_weights_that_collapse_taint_every_estimate(run):
    with pytest.warns(UserWarning, match="weights have collapsed.*Raise num_draws"):
        few = sj.anneal(KEY, PRIOR, peaks(edge=-4.0), START, num_draws=4)
    for estimate in (lambda: few.log_evidence, few.estimate):
        with pytest.warns(UserWarning, match="weights have collapsed"):
            assert "collapsed" in estimate().warning
    assert any("collapsed" in each for each in few.summary().warnings)


@long
def test_a_warm_up_that_is_too_short_warns(run):
    with pytest.warns(UserWarning, match="did not show that the chains had settled"):
        sj.anneal(KEY, PRIOR, peaks(), START, num_warmup=8, num_draws=32)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edge": 6.0, "outside": np.nan}, "is NaN at .* draws of the prior"),
        pytest.param({"edge": 6.0, "outside": np.inf}, r"is \+inf at", marks=long),
        ({"edge": -100.0}, "zero .* at all .* draws of the prior"),
    ],
)
def test_a_likelihood_that_cannot_be_used_is_named(run, change, message):
    with pytest.raises(ValueError, match=message):
        sj.anneal(KEY, PRIOR, peaks(**change), START, **SMALL)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((PRIOR, 1.0, START), {}, "Pass a function"),
        ((PRIOR, lambda x, labels: x["at"], START), {}, "log_likelihood returns .* one number"),
        ((PRIOR, is_left, START), {}, "boolean"),
        ((PRIOR, lambda x: 0.0, START), {}, "log_likelihood .* fails"),
        ((sj.LevelSetWalk(PRIOR), is_left, START), {}, "Pass its .model"),
        ((PRIOR, is_left, START), {"num_draws": 2}, "too small a population"),
        ((PRIOR, is_left, START), {"num_steps": 0}, "num_steps is 0"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        sj.anneal(KEY, *arguments, **options)


def sticky_rods(count=66, kappa=0.5):
    """Enough for labels to be lists. The weights are those of 0, 1, ... bonds."""
    blocks = Spheres(count, 1), StickyPairs(kappa), Box(1.5 * count, periodic=True)
    k = np.arange(count)
    logs = k * np.log(2 * kappa / count) - gammaln([k + 1, count - k + 1, count - k]).sum(axis=0)
    return build(*blocks, position=1.5 * k[:, None]), softmax(logs), 0.25


@long
def test_a_large_fluid_under_a_reward_for_each_bond(tmp_path):
    system, shares, reward = sticky_rods()
    bonds = np.arange(len(shares))
    rewarded = shares * np.exp(reward * bonds)

    def log_likelihood(x, labels):
        return reward * system.count(labels).astype(float)

    def call():
        return sj.anneal(
            KEY,
            system.model,
            log_likelihood,
            system.position,
            num_draws=16,
            checkpoint=tmp_path,
        )

    with before_call(1, population, "resample", ctrl_c), pytest.raises(KeyboardInterrupt):
        call()
    with counting_compilations() as compiled:
        found = call()
    assert not any("advance" in each["fun_name"] for each in compiled)
    assert_matches(found.log_evidence, np.log(rewarded.sum()), 0.1)
    mean = rewarded @ bonds / rewarded.sum()
    assert_matches(found.estimate(lambda x, labels: system.count(labels)), mean, 0.04 * mean)
    assert sj.load(tmp_path).log_evidence == found.log_evidence


def test_chains_that_stay_apart_are_pointed_here():
    draws = np.random.default_rng(0).normal(size=(32, 100)) + 10 * (np.arange(32) % 2)[:, None]
    assert "use sj.anneal" in checked_mean(draws, Background()).warning


def test_a_flat_prior_is_refused():
    with pytest.raises(ValueError, match="improper.*variable 1"):
        prior = sj.Model(None, lambda x, labels: -(x[0] ** 2))
        sj.anneal(KEY, prior, lambda x, labels: -x @ x, np.ones(2))


@long
@pytest.mark.parametrize(
    ("prior", "start"),
    [
        (sj.Model(lambda x: x, lambda x, _: -jnp.log(x[0]), strata=sj.Rules("inequality")), [1.0]),
        (sj.Model(None, lambda x, _: -((x[0] - x[1]) ** 2)), [1.0, 0.0]),
        (sj.Model(None, lambda x, _: -((x[0] - 2 * x[1]) ** 2)), [1.0, 0.0]),
    ],
    ids=["scale", "shift", "slant"],
)
def test_other_improper_priors_are_refused(prior, start):
    with pytest.raises(ValueError, match="improper"):
        sj.anneal(KEY, prior, lambda x, labels: -x @ x, start, **SMALL)


@long
def test_a_linear_prior_may_be_redundant_and_start_at_a_vertex():
    kinds = sj.Rules(2 * ["equality"] + 3 * ["inequality"])
    simplex = sj.Model(lambda x: jnp.r_[x.sum() - 1, 2 * x.sum() - 2, x], strata=kinds)
    found = sj.anneal(KEY, simplex, lambda x, labels: 10 * jnp.log(x[0]), [1.0, 0, 0], **SMALL)
    assert_matches(found.log_evidence, np.log(2 / 132), 0.06)
    assert_matches(found.estimate(lambda x, labels: x[0]), 11 / 13, 0.004)


@long
def test_the_free_energy_of_a_trimer_against_kappa():
    trimer = sj.systems.trimer(0.1)

    def stickier(ratio, x, labels):
        return jnp.log(ratio) * (trimer.count(labels) - 2).astype(x.dtype)

    sj.anneal(KEY, trimer.model, Partial(stickier, 10.0), trimer.position, **SMALL)
    with counting_compilations() as compiled:
        found = sj.anneal(KEY, trimer.model, Partial(stickier, 300.0), trimer.position, **SMALL)
    assert not compiled
    open_ = np.pi / np.sqrt(3)
    assert_matches(found.log_evidence, np.log((30 + open_) / (0.1 + open_)), 0.06)
    assert_matches(
        found.estimate(lambda x, labels: trimer.count(labels) == 3), 30 / (30 + open_), 0.01
    )
    with pytest.raises(ValueError, match="improper.*shifted"):
        sj.anneal(KEY, trimer.model, lambda x, labels: -jnp.sum(x**2), trimer.position, num_draws=4)


@long
def test_a_likelihood_of_the_position_on_curved_strata():
    """A disc and its rim, under a tilt."""
    found = sj.anneal(
        KEY, sj.Model(lambda x: 1 - x @ x), lambda x, _: 20 * x[0], [0.0, 0.0], **SMALL
    )
    rim = quad(lambda t: np.exp(20 * np.cos(t)), 0, 2 * np.pi)[0]
    inside = quad(lambda u: 2 * np.sqrt(1 - u**2) * np.exp(20 * u), -1, 1)[0]
    assert_matches(found.log_evidence, np.log((rim + inside) / (3 * np.pi)), 0.06)
    assert_matches(
        found.estimate(lambda x, labels: labels[0] == sj.EQUALITY), rim / (rim + inside), 0.01
    )


@long
def test_a_large_population_takes_several_blocks_in_a_call():
    """Its size is no multiple of a call's."""
    found = sj.anneal(KEY, PRIOR, peaks(), START, num_chains=33, num_draws=1001)
    assert_matches(found.log_evidence, np.log(masses().sum()), 0.03)
    assert_matches(found.estimate(is_left), masses()[0] / masses().sum(), 0.01)
    assert found.summary().warnings == []


@long
def test_the_crime_data_through_numpyro_against_enumeration():
    numpyro = pytest.importorskip("numpyro")
    from numpyro import distributions

    from stratjax.distributions import SpikeSlab

    benchmark = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "annealing.py"))

    def model(design, response):
        noise = jnp.sqrt(numpyro.sample("variance", distributions.InverseGamma(2.0, 0.5)))
        with numpyro.plate("predictors", design.shape[1]):
            beta = numpyro.sample("beta", SpikeSlab(distributions.Normal(0, noise), 0.5))
        numpyro.sample("response", distributions.Normal(design @ beta, noise), obs=response)

    system, exact = sj.systems.from_numpyro(model, *benchmark["crime_data"]()), benchmark["crime"]()
    found = sj.anneal(KEY, system.prior, system.log_likelihood, system.position, **SMALL)
    print(found.log_evidence, exact.log_evidence)
    assert_matches(found.log_evidence, exact.log_evidence, 0.12)
    assert_matches(found.estimate(lambda x, labels: x["beta"] != 0), exact.mean, 0.02)
    assert found.summary().warnings == []


@long
def test_a_wide_model_of_selection():
    """Forty normal means, each 0 or N(0, 1), of which four stand out."""
    data = (np.where(np.arange(40) < 4, 1.5, 0) + 0.3 * np.sin(np.arange(40))).astype(np.float32)
    odds = float(np.log(0.1 / 0.9) + norm.logpdf(0))
    prior = sj.Model(
        lambda x: x,
        lambda x, labels: odds * jnp.sum(labels == sj.FREE) - x @ x / 2,
        strata=sj.Rules("two-sided"),
    )

    def log_likelihood(x, labels):
        return jax.scipy.stats.norm.logpdf(data, x, 0.3).sum()

    found = sj.anneal(KEY, prior, log_likelihood, np.zeros(40), num_draws=64)
    spike, slab = 0.9 * norm.pdf(data, 0, 0.3), 0.1 * norm.pdf(data, 0, np.hypot(1, 0.3))
    print(found.log_evidence, np.log(spike + slab).sum(), found.counts.sum() / 2048)
    assert_matches(found.log_evidence, np.log(spike + slab).sum(), 0.15)
    used = found.estimate(lambda x, labels: jnp.sum(labels == sj.FREE))
    assert_matches(used, np.sum(slab / (spike + slab)), 0.06)


@long
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_few_chains_give_the_error_of_many():
    many, few = (
        sj.anneal(KEY, PRIOR, peaks(), START, num_chains=count, num_draws=8192 // count)
        for count in (64, 4)
    )
    assert 0.6 < few.estimate(is_left).stderr / many.estimate(is_left).stderr < 1.7


def test_a_likelihood_that_is_not_periodic_is_refused():
    prior = sj.Model(None, lambda x, labels: jnp.cos(x[0]), recentre=lambda x: x % (2 * np.pi))
    with pytest.raises(ValueError, match="Make it periodic"):
        sj.anneal(KEY, prior, lambda x, labels: -(x[0] ** 2), [1.0])
