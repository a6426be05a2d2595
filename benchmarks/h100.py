"""XLA's finished program for an H100, made with no GPU, and what it would cost there.

It needs `pip install ".[h100]"`, and uses private parts of JAX. Costs are counts and not times.
Bytes are those of each launch's operands and results, with no allowance for a cache.
"""

import functools
import importlib.util
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax._src import xla_bridge

# The SXM model with 80 GB.
DEVICE = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "threads_per_core_limit": 2048,
    "core_count": 132,
    "fpus_per_core": 128,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_942_979_072,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
}
# These only name or regroup buffers.
NO_LAUNCH = re.compile(
    r"parameter|constant|bitcast|.*tuple.*|opt-barrier|a.*-(all|dependency)|.*-done"
)
INSTRUCTION = re.compile(r" +(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\(([^()]*)\)(.*)")


def is_installed() -> bool:
    return importlib.util.find_spec("jax_cuda12_plugin") is not None


@functools.cache
def _device() -> Any:
    xla_bridge._discover_and_register_pjrt_plugins()
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    topology = xla_bridge._topology_factories["cuda"]("", target_config=target, topology="1x1x1")
    return topology._make_compile_only_devices()[0]


def finished_program(function: Any, *args: Any) -> str:
    """The optimised HLO of `function`, for arguments of these shapes."""
    where = jax.sharding.SingleDeviceSharding(_device())
    args = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=where), args)
    (nvcc,) = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    # Autotuning and the library's sort would each ask a real device.
    options = {
        "xla_gpu_autotune_level": 0,
        "xla_gpu_enable_cub_radix_sort": False,
        "xla_gpu_cuda_data_dir": str(Path(nvcc)),
    }
    return jax.jit(function).lower(*args).compile(options).as_text()


class Instruction(NamedTuple):
    name: str
    shape: str
    opcode: str
    operands: list[str]
    attributes: str

    @property
    def size(self) -> int:
        arrays = re.findall(r"\b[a-z]+(\d*)\[([\d,]*)\]", self.shape)
        return sum(
            int(bits or 8) // 8 * math.prod(int(n) for n in sides.split(",") if n)
            for bits, sides in arrays
        )

    def callees(self) -> list[str]:
        return re.findall(r"%([\w.-]+)", re.split("control-pred|metadata=", self.attributes)[0])


class Cost(NamedTuple):
    """Of one instruction, over all the times that it runs."""

    launches: int
    bytes: int
    waits: int  # for the host, which must read a flag before it knows what to launch next
    source: Instruction


Computation = dict[str, Instruction]


def costs(program: str) -> list[Cost]:
    """A branch counts as its longest arm, and a loop that data ends as one pass."""
    computations: dict[str, Computation] = {}
    for line in program.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) \(", line):
            current = computations.setdefault("ENTRY" if header[1] else header[2], {})
        elif computations and (found := INSTRUCTION.match(line)):
            operands = re.findall(r"%([\w.-]+)", found[4])
            current[found[1]] = Instruction(*found.group(1, 2, 3), operands, found[5])

    def run(name: str, times: int) -> Iterator[Cost]:
        for each in (body := computations[name]).values():
            if each.opcode == "while":
                condition, inner = each.callees()
                if trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', each.attributes):
                    yield from run(inner, times * int(trips[1]))
                else:
                    yield from (*run(condition, times), *run(inner, times), Cost(0, 0, times, each))
            elif each.opcode in ("conditional", "call", "async-start"):
                arms = [list(run(arm, times)) for arm in each.callees()]
                yield from max(arms, key=lambda arm: sum(cost.launches for cost in arm))
                yield Cost(0, 0, times * (each.opcode == "conditional"), each)
            elif each.opcode == "fusion":
                yield Cost(times, times * _moved(each, computations[each.callees()[0]]), 0, each)
            elif not NO_LAUNCH.fullmatch(each.opcode):
                moved = each.size + sum(body[operand].size for operand in each.operands)
                yield Cost(times, times * moved, 0, each)

    return list(run("ENTRY", 1))


def _moved(fusion: Instruction, body: Computation) -> int:
    """An operand that is only sliced, or only updated in place, counts for the part in use."""
    views = {}  # for each name, the parameter that it stands for
    parts: dict[str, float] = {}
    moved = fusion.size
    for each in body.values():
        if each.opcode == "parameter":
            views[each.name], parts[each.name] = each.name, 0
        elif each.opcode == "bitcast" and each.operands[0] in views:
            views[each.name] = views[each.operands[0]]
        else:
            for place, operand in enumerate(each.operands):
                if operand not in views:
                    continue
                if place == 0 and each.opcode in ("dynamic-update-slice", "scatter"):
                    moved += body[each.operands[1 + (each.opcode == "scatter")]].size - each.size
                else:
                    is_part = place == 0 and each.opcode in ("slice", "dynamic-slice", "gather")
                    parts[views[operand]] += each.size if is_part else math.inf
    return int(max(moved, 0) + sum(min(part, body[name].size) for name, part in parts.items()))
