"""Several devices, several hosts, and what can be proved of a GPU without one."""

import itertools
import os
import re
import socket
import subprocess
import sys
import types
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, mixed, rod_ring

import stratjax as sj
from stratjax.geometry.choice import choose_layout
from stratjax.geometry.traits import Backend
from stratjax.kernels.billiards import Billiards
from stratjax.running import memory
from stratjax.running.block import Job, advance_block, make_chunk, with_static_bounds
from stratjax.running.devices import block_size
from stratjax.running.plan import Options, make_plan

pytestmark = pytest.mark.usefixtures("unoptimised")


class Accelerator:
    """Stands in for a GPU of 16 GB."""

    platform, process_index = "gpu", 0

    def memory_stats(self):
        return {"bytes_limit": 16e9}


SYSTEMS = {
    "dense": lambda: sj.systems.polymer(9),
    "banded": lambda: sj.systems.wall_polymer(12, bending=1.0),
    "flat": lambda: types.SimpleNamespace(
        model=rod_ring(20)[0], position=jnp.arange(20.0), labels=jnp.full(20, 2)
    ),
}
KERNELS = {
    "paper": lambda s: sj.Cycle(sj.RandomWalk(s.model), sj.Hamiltonian(s.model)),
    "mixed": lambda s: mixed(s.model, s.position, is_dense=False),
    "billiards": lambda s: Billiards(s.model),
    "brownian": lambda s: sj.StickyBrownian(s.model, time_step=0.01),
}


@pytest.mark.parametrize(
    ("kernel", "system"),
    [
        *itertools.product(["paper", "mixed"], ["dense"]),
        ("mixed", "banded"),
        pytest.param("paper", "banded", marks=pytest.mark.long),
        ("billiards", "flat"),
        pytest.param("brownian", "banded", marks=pytest.mark.long),
    ],
)
def test_kernels_lower_for_cuda_with_static_loops(kernel, system, float32):
    system = SYSTEMS[system]()
    layout = choose_layout(system.model, system.position, Backend(is_cpu=False))
    kernel = KERNELS[kernel](system).replace(layout=layout).with_dtype(jnp.float32)
    arguments = with_static_bounds(Job(kernel, None, KEY, 4), make_chunk(0, 4, 2))
    arrays, static = eqx.partition(arguments, eqx.is_array)
    states = sj.State(jnp.stack([system.position] * 8), jnp.stack([system.labels] * 8))
    advance = jax.jit(lambda arrays, *rest: advance_block(*eqx.combine(arrays, static), *rest))
    text = (
        advance.trace(arrays, jnp.arange(8), states).lower(lowering_platforms=("cuda",)).as_text()
    )
    assert not re.search("callback|xla_cpu|lapack", text)
    products = re.findall(r"dot_general.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)
    # Every loop's test compares its counter with a constant.
    tests = re.findall(r"cond \{\n(.*?)\} do", text, re.DOTALL)
    assert len(tests) == text.count("stablehlo.while") > 2
    assert all(
        re.match(r"\s*(%\w+) = stablehlo.constant.*\n.*compare +LT, \S+, \1\b", t) for t in tests
    )


def test_blocks_fit_a_devices_memory(float32):
    def layout(n):
        pairs = np.triu_indices(n, 1)
        model = sj.Model(lambda x: jnp.sum((x[pairs[0]] - x[pairs[1]]) ** 2, 1) - 1)
        return choose_layout(model, jnp.zeros((n, 3)), Backend(trusts_sparsity=False))

    assert block_size(4096, [Accelerator()], layout(6)) == 4096
    block = block_size(4096, [Accelerator()] * 2, layout(100))
    assert 1e9 < block * 6 * 4950 * 300 * 4 < 8e9 and -2048 % block < 2048 / block
    with pytest.raises(ValueError, match="One chain's Jacobians .* 16.0 GB"):
        block_size(4096, [Accelerator()], layout(800))


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/slurm/job_1/step_0", "slurm/job_1/memory.max"),
        (
            "5:memory:/slurm/job_1/step_0\n1:name=systemd:/",
            "memory/slurm/job_1/memory.limit_in_bytes",
        ),
    ],
)
def test_a_jobs_memory_limit_is_read_from_either_kind_of_control_group(
    groups, file, tmp_path, monkeypatch
):
    for name, text in {"proc/self/cgroup": groups, f"sys/fs/cgroup/{file}": "2000000000"}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)

    def mocked(path):
        return tmp_path / path[1:] if path.startswith(("/proc", "/sys")) else Path(path)

    monkeypatch.setattr(memory, "Path", mocked)
    memory.check_memory("Draws", 10**9, "")
    with pytest.raises(ValueError, match="may use 2.0 GB"):
        memory.check_memory("Draws", 8 * 10**9, "")


def test_large_draws_are_committed_many_at_a_time():
    kernel = sj.RandomWalk(sj.Model(None, lambda x, labels: -x @ x))
    assert make_plan(KEY, kernel, np.ones(1200), Options()).job().capacity > 50


def test_a_users_products_get_full_precision(monkeypatch):
    kernel = sj.RandomWalk(sj.Model(lambda x: jnp.ones((2, 3)) @ x, lambda x, labels: x @ x))
    state = sj.State(jnp.ones(3), jnp.array([2, 2]))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # a CPU's step has no products
    products = re.findall(
        r"dot_general.*", jax.jit(lambda s: kernel.step(KEY, s)).lower(state).as_text()
    )
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)


CHILD = """
import functools, sys, jax, numpy as np
out, process, port = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 if port else 3)
if port:
    from jaxlib import _jax
    make = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(make, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address,
                               cluster_detection_method="deactivate")
import stratjax as sj
assert jax.device_count() == (4 if port else 3)
system = sj.systems.parabola_and_line()
for num_draws in (7, 20):
    run = sj.sample(jax.random.key(0), system.model, system.position, num_chains=263, num_warmup=40,
                    num_draws=num_draws, checkpoint=f"{out}/run")
np.save(f"{out}/{process}.npy", run.positions)
"""


@pytest.mark.long
@pytest.mark.parametrize("num_processes", [1, 2])
def test_devices_and_hosts_give_the_run_of_one_device(tmp_path, num_processes):
    port = ""
    if num_processes > 1:
        with socket.create_server(("127.0.0.1", 0)) as server:
            port = str(server.getsockname()[1])
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    children = [
        subprocess.Popen(
            [sys.executable, "-c", CHILD, str(tmp_path), str(number), port], env=environment
        )
        for number in range(num_processes)
    ]
    try:
        system = sj.systems.parabola_and_line()
        alone = sj.sample(
            KEY, system.model, system.position, num_chains=263, num_warmup=40, num_draws=20
        )
        assert [child.wait(300) for child in children] == [0] * num_processes
    finally:
        for child in children:
            child.kill()
    for number in range(num_processes):
        np.testing.assert_array_equal(np.load(tmp_path / f"{number}.npy"), alone.positions)
