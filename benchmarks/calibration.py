"""How often wrong runs warn, and how often healthy ones do."""

import warnings
from typing import NamedTuple

import hard_models
import jax
import jax.numpy as jnp
import numpy as np

import stratjax as sj

SEEDS = range(6)
HEALTHY = [{}, {"target_ess": 400}, {"num_chains": 64, "num_draws": 200}]
STARVED = [
    {"num_warmup": 0, "num_draws": 100},
    {"num_warmup": 12, "num_draws": 300},
    {"num_warmup": 40, "num_draws": 40},
    {"num_warmup": 100, "num_draws": 20, "num_chains": 1024},
]


class Outcome(NamedTuple):
    model: str
    is_healthy: bool
    z: float
    warns: bool


def models():
    parabola, trimer = sj.systems.parabola_and_line(), sj.systems.trimer(4.0)
    wall = sj.systems.wall_polymer(10, 0.8944)
    is_inside = lambda x, labels: jnp.all(labels == sj.INEQUALITY)  # noqa: E731
    return {
        "parabola": (parabola.model, parabola.position, is_inside, 0.274798),
        "trimer": (
            trimer.model,
            trimer.position,
            hard_models.contacts,
            2 + 4 / (4 + np.pi / 3**0.5),
        ),
        "wall": (wall.model, wall.position, lambda x, labels: wall.count(labels, "wall"), 3.807),
        "rods": hard_models.rods(24),
        "crime": hard_models.crime(),
        "box": hard_models.slanted_box(8),
    }


def run_one(name, case, options, seed):
    model, start, quantity, exact = case
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = sj.sample(jax.random.key(seed), model, start, **options).estimate(quantity)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = float(np.nanmax(np.abs(found.value - exact) / found.stderr))
    return Outcome(name, options in HEALTHY, z, any(w.category is UserWarning for w in caught))


def run_all():
    return [
        run_one(name, case, options, 100 * number + seed)
        for name, case in models().items()
        for number, options in enumerate(HEALTHY + STARVED)
        for seed in SEEDS
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    outcomes = run_all()
    groups = {
        "with a z above 4": [each for each in outcomes if each.z > 4],
        "healthy": [each for each in outcomes if each.is_healthy],
        "starved, with no z above 4": [e for e in outcomes if not e.is_healthy and e.z <= 4],
    }
    print("| runs | their number | of which warn |\n|---|---|---|")
    for title, group in groups.items():
        print(f"| {title} | {len(group)} | {sum(each.warns for each in group)} |")
    print("Wrong in silence:", [e for e in outcomes if e.z > 4 and not e.warns])
    print("False alarms:", [e for e in outcomes if e.is_healthy and e.warns])
