"""Several devices, several hosts, and what can be proved of a GPU without one."""

import os
import re
import socket
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY

import stratjax as sj
from stratjax.geometry.space import choose_layout
from stratjax.running.block import Job, advance_block, make_chunk

pytestmark = pytest.mark.usefixtures("unoptimised")

KERNELS = [sj.RandomWalk, sj.LevelSetWalk, lambda m: sj.Cycle(sj.Hamiltonian(m))]


@pytest.mark.parametrize("make_kernel", KERNELS)
@pytest.mark.parametrize(
    "make_system", [lambda: sj.systems.polymer(9), lambda: sj.systems.wall_polymer(12, bending=1.0)]
)
def test_kernels_lower_for_cuda(make_kernel, make_system, float32):
    system = make_system()
    kernel = make_kernel(system.model).replace(layout=choose_layout(system.model, system.position))
    job, static = eqx.partition(Job(kernel, None, KEY, 4, on_cpu=False), eqx.is_array)
    states = sj.State(jnp.stack([system.position] * 8), jnp.stack([system.labels] * 8))
    advance = jax.jit(lambda job, *rest: advance_block(eqx.combine(job, static), *rest))
    traced = advance.trace(job, make_chunk(0, 4, 2), jnp.arange(8), states)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search("callback|xla_cpu|lapack", text)
    products = re.findall(r"dot_general.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)


def test_a_users_products_get_full_precision():
    kernel = sj.RandomWalk(sj.Model(lambda x: jnp.ones((2, 3)) @ x, lambda x, labels: x @ x))
    state = sj.State(jnp.ones(3), jnp.array([2, 2]))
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
