"""Samples 320 spheres on a wall, where the exact mean is 200.1 contacts."""

import jax

import stratjax as sj

jax.config.update("jax_enable_x64", True)

system = sj.systems.wall_polymer(320, kappa=2.0)
run = sj.sample(
    jax.random.key(0),
    system.model,
    system.position,
    num_chains=64,
    num_warmup=15_000,
    num_draws=200,
    thin=100,
    observe=lambda x, labels: system.count(labels, "wall"),
)
print("contacts:", run.estimate())
