"""From a raw metabolic model to effective samples of every flux that varies, on one core.

    OPENBLAS_NUM_THREADS=1 taskset -c 0 python benchmarks/networks.py iJO1366 stratjax

The model is one that COBRApy ships, a file that it reads, or an .npz with `S`, `lb` and `ub`.
Rounding and compilation are counted, and reading the file is not.
"""

import argparse
import resource
import time
from importlib import resources

import arviz
import cobra
import jax
import numpy as np

import stratjax as sj
from stratjax.polytopes.networks import constraints_of, read_network
from stratjax.polytopes.reduction import reduce

TARGET = 400
PEERS_CHAINS = 4


def read(name):
    shipped = resources.files("cobra") / "data" / f"{name}.xml.gz"
    if not name.endswith(".npz"):
        return read_network(str(shipped) if shipped.is_file() else name)
    data, model = dict(np.load(name)), cobra.Model()
    metabolites = [cobra.Metabolite(f"m{i}") for i in range(len(data["S"]))]
    reactions = [cobra.Reaction(f"r{j}") for j in range(len(data["lb"]))]
    for reaction, column, *bounds in zip(
        reactions, data["S"].T, data["lb"], data["ub"], strict=True
    ):
        reaction.bounds = tuple(map(float, bounds))
        reaction.add_metabolites({metabolites[i]: column[i] for i in np.flatnonzero(column)})
    model.add_reactions(reactions)
    return model


def with_stratjax(model, seconds):
    """Each program yields a title and its draws, after its set-up and after more sampling."""
    system = sj.systems.from_cobra(model)
    yield "reduction", None
    run = sj.sample(
        jax.random.key(0), system.model, system.position, num_draws=20, target_ess=TARGET
    )
    print(run.summary())
    yield "first result", run.positions
    run = sj.sample(jax.random.key(2), run.kernel, run.state, num_warmup=0, num_draws=1)
    yield "compiling the check of a batch of states", None
    more = sj.sample(jax.random.key(1), run.kernel, run.state, num_warmup=0, num_draws=100)
    yield "more draws", more.positions


def with_hopsy(model, seconds):
    import hopsy

    matrix, axes = cobra.util.create_stoichiometric_matrix(model), np.eye(len(model.reactions))
    lower, upper = np.array([reaction.bounds for reaction in model.reactions]).T
    problem = hopsy.Problem(np.vstack([-axes, axes]), np.concatenate([-lower, upper]))
    problem = hopsy.round(hopsy.add_equality_constraints(problem, matrix, np.zeros(len(matrix))))
    dimension, proposal = problem.A.shape[1], hopsy.UniformCoordinateHitAndRunProposal
    # Left with its transformation, hopsy 1.7 applies it at every step and is 70 times slower.
    rounded, start = hopsy.Problem(problem.A, problem.b), np.zeros(dimension)
    chains = [
        hopsy.MarkovChain(rounded, proposal, starting_point=start) for _ in range(PEERS_CHAINS)
    ]
    streams = [hopsy.RandomNumberGenerator(0, number) for number in range(PEERS_CHAINS)]
    yield "rounding", None
    began, parts = time.process_time(), []
    while time.process_time() - began < seconds:
        parts.append(hopsy.sample(chains, streams, 50, 20 * dimension)[1])
    yield "draws", np.concatenate(parts, axis=1) @ problem.transformation.T + problem.shift


def with_cobra(model, seconds):
    sampler = cobra.sampling.OptGPSampler(model, thinning=100, processes=1, seed=1)
    yield "warm-up points", None
    # Each call starts a new chain, so a trial sets the length of the real ones.
    began = time.process_time()
    sampler.sample(20)
    length = int(20 * seconds / PEERS_CHAINS / (time.process_time() - began))
    yield "trial", None
    chains = []
    for _ in range(PEERS_CHAINS):
        sampler._seed += 1
        chains.append(sampler.sample(length).to_numpy())
    yield "draws", np.array(chains)


def judge(draws, varies):
    """The fewest effective samples and the largest R-hat. A flux that never moved has none."""
    draws = arviz.convert_to_dataset(draws[:, :, varies])
    is_still = np.ptp(draws.x.values, axis=(0, 1)) == 0
    ess, rhat = (np.asarray(measure(draws).x) for measure in (arviz.ess, arviz.rhat))
    return np.where(is_still, 0, ess).min(), np.where(is_still, np.inf, rhat).max()


if __name__ == "__main__":
    programs = {"stratjax": with_stratjax, "hopsy": with_hopsy, "cobra": with_cobra}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("program", choices=programs)
    parser.add_argument("--seconds", type=float, default=40, help="for which a peer samples")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    model, stages = read(args.model), []
    began = time.process_time()
    for title, draws in programs[args.program](model, args.seconds):
        seconds, peak = time.process_time() - began, resource.getrusage(0).ru_maxrss / 2**20
        print(f"{title}: {seconds:.1f} CPU s, peak {peak:.2f} GB", flush=True)
        stages += [] if draws is None else [(title, seconds, draws)]
        began = time.process_time()
    linear, names, _ = constraints_of(model)
    varies = reduce(linear, names).basis.any(axis=1)
    for title, seconds, draws in stages:
        ess, rhat = judge(draws, varies)
        found = np.array([linear.values(draw) for draw in draws[:, -1]])
        worst = np.where(linear.is_equality, abs(found), -found).max()
        print(
            f"{title}: at least {ess:,.0f} effective samples of each of {varies.sum():,} fluxes, "
            f"{ess / seconds:,.2f} a second; R-hat {rhat:.3f}; worst violation {worst:.1e}"
        )
