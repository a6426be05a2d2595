"""Effective samples a CPU second on a polytope of fluxes, beside hopsy's hit-and-run."""

import time

import hard_models
import hopsy
import jax
import numpy as np

import stratjax as sj


def timed(function):
    began = time.process_time()
    result = function()
    return time.process_time() - began, result


def with_hopsy():
    matrix, supply, totals = hard_models.flux_network()
    axes = np.eye(len(totals))
    bounds = hopsy.Problem(np.vstack([-axes, axes]), np.repeat([0.0, 2000.0], len(totals)))
    setup, problem = timed(
        lambda: hopsy.round(hopsy.add_equality_constraints(bounds, matrix, supply))
    )
    dimension = problem.A.shape[1]
    chains = [
        hopsy.MarkovChain(
            problem, hopsy.UniformCoordinateHitAndRunProposal, starting_point=np.zeros(dimension)
        )
        for _ in range(4)
    ]
    streams = [hopsy.RandomNumberGenerator(0, number) for number in range(4)]

    def draw(count):
        return hopsy.sample(chains, streams, count, thinning=10 * dimension)[1]

    setup += timed(lambda: draw(100))[0]
    return setup, *timed(lambda: draw(5000))


def with_stratjax():
    model, start, _, _ = hard_models.fluxes()
    setup, tuned = timed(lambda: sj.sample(jax.random.key(0), model, start, num_draws=1))
    seconds, run = timed(
        lambda: sj.sample(jax.random.key(1), tuned.kernel, tuned.state, num_warmup=0)
    )
    return setup, seconds, run.positions


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| program | set-up, s | sampling, s | fewest effective samples | a second |")
    print("|---|---|---|---|---|")
    for name, program in {"hopsy": with_hopsy, "stratjax": with_stratjax}.items():
        setup, seconds, draws = program()
        ess = hopsy.ess(draws).min()  # ArviZ's, for both
        print(f"| {name} | {setup:.1f} | {seconds:.1f} | {ess:,.0f} | {ess / seconds:,.0f} |")
