"""Draws the README's picture from four small runs.

python benchmarks/overview.py [FOLDER]

A folder keeps the runs' arrays, so that a second call only draws. The crime data are those of
Ehrlich (1973), as corrected by Vandaele (1978) and shipped in the R package MASS.
"""

import sys
from pathlib import Path

import cobra
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import to_rgb
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

import stratjax as sj
from stratjax.particles import Box, Patches, Spheres, StickyPairs, build

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)
DISCS, PACKING = 250, 0.4
LENGTH = np.sqrt(DISCS * np.pi / 4 / PACKING)
BLUE, ORANGE, GREEN, PURPLE, INK = "#2f7fc1", "#ee8433", "#2a9d78", "#8a63c7", "#2b3440"


def cluster():
    system = sj.systems.polymer(6)
    run = sj.sample(KEY, system.model, system.position, num_chains=64, num_draws=40, thin=20)
    bonds = run.evaluate(lambda x, labels: system.adjacency(labels))
    return {"x": run.positions.reshape(-1, 6, 3), "bonds": bonds.reshape(-1, 6, 6)}


def fluid():
    patches = Patches([[0, 1], [0.866, -0.5], [-0.866, -0.5]], np.radians(15))
    system = build(Spheres(DISCS, 2), StickyPairs(40.0), patches, Box(LENGTH, periodic=True))
    run = sj.sample(KEY, system.model, system.position, num_chains=1, num_warmup=1000, num_draws=1)
    return {"x": run.positions["centres"][0, 0], "bonds": system.adjacency(run.labels[0, 0])}


def regression():
    """The model of notebook 10."""
    table = np.genfromtxt(ROOT / "notebooks" / "uscrime.csv", delimiter=",", names=True)
    columns = [table[name] if name == "So" else np.log(table[name]) for name in table.dtype.names]
    centred = np.transpose(columns) - np.mean(columns, axis=1)
    design, response = centred[:, :-1], centred[:, -1]
    (n, p), gram = design.shape, design.T @ design

    def log_density(x, labels):
        beta, log_noise, is_free = x["beta"], x["log_noise"], labels == sj.FREE
        root = jnp.linalg.cholesky(jnp.where(jnp.outer(is_free, is_free), gram, jnp.eye(p)))
        slab = jnp.log(jnp.diag(root)).sum()
        slab -= is_free.sum() * (np.log(2 * np.pi * n) / 2 + log_noise)
        misfit = jnp.sum((response - design @ beta) ** 2) + beta @ gram @ beta / n
        return slab - (n - 1) * log_noise - misfit / (2 * jnp.exp(2 * log_noise))

    model = sj.Model(lambda x: x["beta"], log_density, strata=sj.Rules("two-sided"))
    start = {"beta": np.zeros(p), "log_noise": np.log(response.std())}
    run = sj.sample(KEY, model, start, num_chains=64, num_draws=500, thin=4)
    effects = run.positions["beta"] * design.std(axis=0) / response.std()
    effects = np.where(run.labels == sj.FREE, effects, 0)
    return {"effects": effects.reshape(-1, p), "names": table.dtype.names[:-1]}


def fluxes():
    """The core model of E. coli that COBRApy ships, at half of its best growth or more."""
    model, found = cobra.io.load_model("textbook"), {}
    model.reactions.Biomass_Ecoli_core.lower_bound = 0.5 * model.slim_optimize()
    for name in ("wild", "mutant"):
        system = sj.systems.from_cobra(model)
        run = sj.sample(KEY, system.model, system.position, num_draws=20)
        found[name] = run.to_pandas()[["G6PDH2r", "NADTRHD"]].to_numpy()
        model.genes.b4025.knock_out()
    return found


def molecule(ax, x, bonds, centre, scale, colour):
    """Balls and sticks, laid flat and then tilted so that they hide little."""
    x, pairs = x - x.mean(axis=0), np.argwhere(np.triu(bonds))
    tilts = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.3, (12, 3))).as_matrix()
    views = x @ np.linalg.svd(x)[2].T @ tilts
    x = max(views, key=lambda view: pdist(view[:, :2]).min())
    flat = scale * (x[:, :2] - (x[:, :2].min(axis=0) + x[:, :2].max(axis=0)) / 2) + centre
    for pair in pairs:
        ax.plot(*flat[pair].T, color=INK, lw=13 * scale, zorder=x[pair, 2].min() + 9.99)
    for point, depth in zip(flat, x[:, 2], strict=True):
        for t in np.linspace(0, 1, 14):
            shade = np.multiply(to_rgb(colour), 0.7 + 0.3 * min(2 * t, 1))
            shade += (1 - shade) * 0.8 * t**3
            middle, radius = point + scale * t * np.array([-0.08, 0.09]), 0.24 * scale
            ax.add_patch(
                plt.Circle(middle, radius * (1 - 0.9 * t), color=shade, lw=0, zorder=depth + 10)
            )


def draw_cluster(ax, x, bonds):
    counts, is_octahedron = bonds.sum(axis=(1, 2)) // 2, (bonds.sum(axis=1) == 4).all(axis=1)
    kinds = {
        "8 bonds": (counts == 8, (0.25, 0.8), BLUE),
        "10 bonds": (counts == 10, (0.76, 0.8), BLUE),
        "polytetrahedron": ((counts == 12) & ~is_octahedron, (0.25, 0.28), BLUE),
        "octahedron": (is_octahedron, (0.76, 0.28), ORANGE),
    }
    for name, (matches, (across, up), colour) in kinds.items():
        draw = np.flatnonzero(matches)[-1]
        molecule(ax, x[draw], bonds[draw], (across, up), 0.16, colour)
        ax.text(across, up - 0.27, name, ha="center")


def draw_fluid(ax, x, bonds):
    x, groups = x / LENGTH % 1, connected_components(bonds)[1]
    largest = np.argsort(-np.bincount(groups))
    colours = dict(zip(largest, (ORANGE, BLUE, GREEN, PURPLE), strict=False))
    for shift in np.ndindex(3, 3):
        for point, group in zip(x + shift - 1, groups, strict=True):
            if (abs(point - 0.5) < 0.55).all():
                colour = colours.get(group, "#cfd8e3")
                ax.add_patch(plt.Circle(point, 0.5 / LENGTH, color=colour, lw=0))
        for first, second in np.argwhere(np.triu(bonds)):
            ends = x[first] + np.outer([0, 1], (x[second] - x[first] + 0.5) % 1 - 0.5)
            ax.plot(*(ends + shift - 1).T, color=INK, lw=0.8)
    ax.add_patch(plt.Rectangle((0, 0), 1, 1, fill=False, color=INK, clip_on=False, zorder=3))


def draw_regression(ax, effects, names):
    shown = {"Ineq": "inequality", "Ed": "schooling", "Prob": "prison", "Po1": "police"}
    shown |= {"U2": "jobless", "GDP": "GDP"}
    ax, edges = ax.inset_axes((0.31, 0.13, 0.69, 0.87)), np.linspace(-0.8, 1.4, 56)
    for row, name in enumerate(reversed(shown)):
        draws = effects[:, list(names).index(name)]
        slab = np.histogram(draws[draws != 0], edges)[0] / len(draws)
        ax.fill_between((edges[1:] + edges[:-1]) / 2, row, row + 5 * slab, color=BLUE, lw=0)
        ax.axhline(row, color=BLUE, lw=0.6)
        ax.bar(0, 1.2 * np.mean(draws == 0), 0.07, row, color=ORANGE, zorder=3)
    ax.text(0.08, 0.45, "exactly 0", color=ORANGE, weight="bold")
    ax.set_yticks(np.arange(len(shown)) + 0.2, list(reversed(shown.values())))
    ax.set(xlim=edges[[0, -1]], ylim=(0, len(shown)), xticks=[0, 1])
    ax.set_xlabel("scaled coefficient", labelpad=0)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)


def draw_fluxes(ax, wild, mutant):
    ax = ax.inset_axes((0.17, 0.13, 0.8, 0.87))
    kinds = [(wild, "wild type", BLUE, 0.07), (mutant, "without pgi", ORANGE, 0.9)]
    for draws, name, colour, height in kinds:
        ax.plot(*draws.T, ".", color=colour, ms=3, mew=0, alpha=0.5)
        ax.text(1, height, name, color=colour, weight="bold", ha="right", transform=ax.transAxes)
    ax.set_xlabel("pentose phosphate flux", labelpad=0)
    ax.set_ylabel("transhydrogenase flux", labelpad=0)


PANELS = [
    (cluster, draw_cluster, "Clusters", "a chain of six sticky spheres"),
    (fluid, draw_fluid, "Fluids", f"{DISCS} discs with three patches"),
    (fluxes, draw_fluxes, "Polytopes", "95 reactions of E. coli"),
    (regression, draw_regression, "Sparse regression", "US crime: 6 of 15 covariates"),
]


def arrays_of(make):
    if len(sys.argv) < 2:
        return make()
    path = Path(sys.argv[1]) / f"{make.__name__}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **make())
    return np.load(path)


def main():
    plt.rc("font", size=11.5)
    plt.rc("axes.spines", top=False, right=False)
    plt.rc("text", color=INK)
    figure, panels = plt.subplots(1, 4, figsize=(12, 3.6), dpi=130)
    figure.subplots_adjust(0.012, 0.035, 0.985, 0.8, wspace=0.08)
    for ax, (make, draw, title, subtitle) in zip(panels, PANELS, strict=True):
        draw(ax, **arrays_of(make))
        ax.text(0.5, 1.15, title, size=15, weight="bold", ha="center")
        ax.text(0.5, 1.06, subtitle, color="0.35", ha="center")
        ax.set(xlim=(0, 1), ylim=(0, 1), aspect=1)
        ax.set_axis_off()
    figure.savefig(ROOT / "docs" / "overview.png", pil_kwargs={"optimize": True})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
