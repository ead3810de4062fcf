"""Using XLA's GPU compiler without a GPU, and counting the kernels that a program launches."""

import re
from collections import defaultdict
from functools import cache
from importlib.util import find_spec

import jax
from jax.experimental import topologies

# NVIDIA's figures for the H100 SXM, in the fields of XLA's GpuDeviceInfoProto.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
# HLO operations that launch no kernel.
BOOKKEEPING = "parameter constant tuple get-tuple-element bitcast after-all opt-barrier"
INSTALL = "pip install jax-cuda12-plugin=={0} jax-cuda12-pjrt=={0} nvidia-cuda-nvcc-cu12"


def what_is_missing() -> str | None:
    """Return how to install XLA's GPU compiler, or None if it is installed."""
    found = any(find_spec(f"jax_cuda{version}_plugin") for version in (12, 13))
    return None if found else f"needs XLA's GPU compiler: {INSTALL.format(jax.__version__)}"


@cache
def absent_gpu(capability: str = "9.0") -> jax.Device:
    """Return a stand-in for an H100 with the given compute capability.

    Programs can be compiled for this device, but cannot run on it.
    """
    major, minor = capability.split(".")
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    description = f"""
        platform_name: "CUDA"
        device_description_str: "NVIDIA H100 80GB HBM3"
        gpu_device_info {{ {fields} cuda_compute_capability {{ major: {major} minor: {minor} }} }}
        runtime_version {{ major: 12 minor: 8 }}
        dnn_version_info {{ major: 9 minor: 7 }}
    """
    cluster = topologies.get_topology_desc("", "cuda", target_config=description, topology="1x1x1")
    return cluster.devices[0]


def launches(program: str) -> int:
    """Count the kernel launches in the HLO text of a compiled program.

    A loop's body is counted once for each iteration. For a conditional, the branch with the most
    launches is counted.
    """
    lines, name, entry = defaultdict[str, list[str]](list), "", ""
    for line in program.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            name = header[2]
            entry = name if header[1] else entry
        elif " = " in line and line.startswith(" "):
            lines[name].append(line)

    def of_line(line: str) -> int:
        kind = re.search(r" ([a-z][a-z-]*)\(", line)[1]
        called = [name for name in re.findall(r"%([\w.-]+)", line) if name in lines]
        if kind == "while":
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            if not trips:
                raise ValueError(f"a loop of unknown length cannot be counted: {line[:80]}")
            return int(trips[1]) * of_computation(re.search(r"body=%([\w.-]+)", line)[1])
        if kind in ("conditional", "call"):
            return max(map(of_computation, called))
        return kind not in BOOKKEEPING.split() and not kind.endswith("-done")

    @cache
    def of_computation(name: str) -> int:
        return sum(map(of_line, lines[name]))

    return of_computation(entry)
