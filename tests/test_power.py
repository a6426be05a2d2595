"""Break a term, and the statistics notice."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_differs, assert_matches, hemisphere, wall_contacts

import stratjax as sj
from stratjax.kernels import brownian, hamiltonian, level_set, lose, random_walk, reflecting
from stratjax.kernels.reflecting import Reflecting
from stratjax.kernels.turns import TurnWalk
from stratjax.particles import Box, Spheres, StickyPairs, Wall, build
from stratjax.particles.moves import defaults, regions
from stratjax.particles.moves.sizes import sizes_of

pytestmark = pytest.mark.usefixtures("lightly_optimised")

long = pytest.mark.long


def wiggle_estimate(make_kernel):
    """Long steps on a wavy curve often project onto another wave."""
    model = sj.Model(
        lambda x: x[1] - jnp.sin(3 * x[0]),
        lambda x, labels: -(x[0] ** 2) / 8,
        strata=sj.Rules("equality"),
    )
    run = sj.sample(KEY, make_kernel(model), [0.0, 0.0], num_draws=1000, thin=5)
    return run.estimate(lambda x, labels: x[1] ** 2)


def wiggle_exact():
    t = np.linspace(-20, 20, 200_001)
    return np.average(
        np.sin(3 * t) ** 2, weights=np.hypot(1, 3 * np.cos(3 * t)) * np.exp(-(t**2) / 8)
    )


@pytest.mark.parametrize(
    ("module", "make_kernel"),
    [
        (random_walk, lambda model: sj.RandomWalk(model, sigma=1.5)),
        pytest.param(level_set, lambda model: sj.LevelSetWalk(model, sigma=1.5), marks=long),
        pytest.param(
            hamiltonian, lambda model: sj.Hamiltonian(model, step_size=1.5, num_steps=1), marks=long
        ),
        pytest.param(level_set, lambda model: TurnWalk(model, sigma=1.5), marks=long),
        pytest.param(reflecting, lambda model: Reflecting(model, step_size=1.5), marks=long),
        pytest.param(
            brownian,
            lambda model: sj.StickyBrownian(model, time_step=1.0),
            marks=[long, pytest.mark.filterwarnings("ignore:.*is too long")],
        ),
    ],
)
# Steps that are long enough to need the check cross the waves slowly.
@pytest.mark.filterwarnings("ignore:.*R-hat is .* for a coordinate")
def test_the_reverse_check_is_needed(module, make_kernel, breaking):
    assert_matches(wiggle_estimate(make_kernel), wiggle_exact(), cap=0.003)
    breaking(module, "has_returned", lambda *args: jnp.asarray(True))
    with warnings.catch_warnings(action="ignore"):  # the broken chains may also fail to mix
        assert_differs(wiggle_estimate(make_kernel), wiggle_exact(), cap=0.003)


def by_regions(model):
    # Two iterations seldom reach another wave, and then there is little to check.
    return regions.region_moves(model, sizes_of(model)).replace(newton_iterations=8)


@long
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("make_kernel", "width", "thin"), [(by_regions, None, 1), (defaults.for_few_wells, 0.05, 5)]
)
def test_moves_of_spheres_need_the_reverse_check(make_kernel, width, thin, breaking):
    """A disc is tethered to a wavy wall, and the other is too far away to matter."""
    wall = Wall(None, level=lambda p: p[1] - 1 - jnp.sin(6 * p[0]) / 2, tethered=[0], centres=True)
    box = Box([2 * np.pi, 200.0], periodic=[True, False])
    spheres = Spheres(2, 2, radius=[1e-3, 1])
    position = [[np.pi / 12, 1.5], [0, 100]]
    system = build(spheres, wall, StickyPairs(1e-3, width=width), box, position=position)

    def height():
        kernel = make_kernel(system.model).replace(sigma=0.75)
        run = sj.sample(
            KEY, kernel, system.position, num_warmup=40 * thin, num_draws=400, thin=thin
        )
        return run.estimate(lambda x, labels: 4 * (x[0, 1] - 1) ** 2)

    assert_matches(height(), wiggle_exact(), cap=0.006)
    breaking(level_set, "has_returned", lambda *args: jnp.asarray(True))
    assert_differs(height(), wiggle_exact(), cap=0.006)


def test_alpha_is_the_tangent_step_and_not_the_distance(breaking):
    def rim():
        kernel = sj.RandomWalk(
            hemisphere(), sigma=0.5, sigma_bdy=0.9, sigma_tan=0.6, lambda_gain=0.4
        )
        run = sj.sample(KEY, kernel, [0.6, 0, 0.8], num_draws=3000, thin=3)
        return run.estimate(lambda x, labels: labels[1] == sj.EQUALITY)

    assert_matches(rim(), 0.5, cap=0.0015)
    travel, spread, distances = sj.RandomWalk._travel, lose.log_spread, []

    def measure_travel(self, space, origin, move, aim):
        chart, end = travel(self, space, origin, move, aim)
        distances.append(jnp.linalg.norm(end.point - origin.frame.gradients.point))
        return chart, end

    breaking(sj.RandomWalk, "_travel", measure_travel)
    breaking(lose, "log_spread", lambda face, alpha: spread(face, distances[-1]))
    assert_differs(rim(), 0.5, cap=0.0015)


@long
def test_the_level_set_jump_needs_its_co_area_factor(breaking):
    def without_slope(space, end):
        return space.log_target(end.face.frame, end.site.labels)

    breaking(level_set, "_log_level_density", without_slope)
    system = sj.systems.wall_polymer(11, 2.0)
    run = sj.sample(KEY, system.model, system.position, num_draws=300, thin=20)
    contacts = run.estimate(lambda x, labels: system.count(labels, "wall"))
    assert_differs(contacts, wall_contacts(11, 2.0), cap=0.05)
