"""Each geometry that a CPU uses, beside the next best for the same model, in float64.

taskset -c 0 python benchmarks/geometries.py
"""

import functools
from dataclasses import replace
from unittest import mock

import cases
import jax
import numpy as np
from timing import Chains, alternate

from stratjax.geometry import choice
from stratjax.geometry.unrolled import UnrolledLayout
from stratjax.start import problem


def dense(*args):
    layout = choice.choose_layout(*args)
    return replace(layout, traits=layout.traits._replace(indices=None))


def unrolled(*args):
    layout = dense(*args)
    return UnrolledLayout(layout.rows, layout.traits, len(layout.rows))


def sparse(*args):
    with mock.patch.object(choice, "_find_band", lambda *_: None):
        return choice.choose_layout(*args)


def timer_for(case: cases.Case, choose):
    """A function that gives the seconds of one step, under the layout that `choose` returns."""
    system, choosing = case.make(), mock.patch.object(problem, "_remembered_layout", choose)
    with choosing:
        chains = Chains(case.kernel(system), system.position, 64, 300)
        thin = chains.thin_for(0.6)
    return choosing(functools.partial(chains.advance, 10, thin))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for case, name, rivals in [
        (cases.SIX, "pattern", [dense, unrolled]),
        (cases.POLYMERS[1], "sparse", [dense]),
        (cases.WALLS[2], "banded", [sparse]),
    ]:
        ours, *theirs = alternate(*(timer_for(case, f) for f in (choice.choose_layout, *rivals)))
        for rival, times in zip(rivals, theirs, strict=True):
            print(
                f"{case.name}: {name} {1e6 * np.median(ours):.3g} µs, {rival.__name__} "
                f"{1e6 * np.median(times):.3g} µs, ratio {np.median(times / ours):.2g}",
                flush=True,
            )
