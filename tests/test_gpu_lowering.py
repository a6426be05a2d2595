"""No default kernel would call back from a GPU to its host."""

import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import stratjax as sj

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
import gpu  # noqa: E402

pytestmark = pytest.mark.usefixtures("unoptimised", "float32")

# Each finds its clusters in a loop that ends when none grows. The search for neighbours
# takes a second, which ends with the fullest cell.
OPEN_LOOPS = {"PivotWalk": 1, "LocalWalk": 2}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n == "six" else [pytest.mark.long]) for n in gpu.CASES]
)
def test_a_default_kernel_has_no_host_callback(name):
    kernel, make = gpu.CASES[name]
    chunk = gpu.lower_for_cuda(make())
    assert (chunk.kernel, chunk.callbacks) == (kernel, 0)
    assert chunk.loops > chunk.open_loops == OPEN_LOOPS.get(kernel, 0)


def test_a_callback_and_an_open_loop_are_found():
    def log_density(x, labels):
        halved = jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x[0])
        return jax.pure_callback(np.negative, halved, halved, vmap_method="expand_dims")

    model = sj.Model(lambda x: x, log_density)
    chunk = gpu.lower_for_cuda(sj.particles.System(model, np.ones(1), np.full(1, sj.INEQUALITY)))
    assert chunk.callbacks > 0 and chunk.open_loops > 0
