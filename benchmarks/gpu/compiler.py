"""Compile a function for an A100 with no device, and read what the program would do.

It needs JAX's CUDA plugin and `JAX_PLATFORMS=cpu`. Nothing is run.
"""

import collections
import re
import time
from typing import NamedTuple

import jax
from jax.experimental import topologies

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 1555200000000 l2_cache_size: 41943040 device_memory_size: 42331013120
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-40GB"
dnn_version_info { major: 9 minor: 10 } runtime_version { major: 12 minor: 9 }
"""

KERNEL = re.compile(r" (?:fusion|custom-call|copy|sort)\(")
CALLEES = re.compile(r"(?:body|condition|\w+_computations?|to_apply)=(\{[^}]*\}|\S+)")


class Counts(NamedTuple):
    kernels: int  # fusions, library calls, sorts and copies, each counted once
    innermost: int  # the most of those in a loop that holds no other
    conditionals: int
    inner_conditionals: int  # in such loops
    open_loops: int  # with no known trip count
    turns: int  # of the longest loop with one


def computations(text):
    """Each one's lines, by its name. The program's own is "ENTRY"."""
    blocks = re.findall(r"^(ENTRY|%\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    return {name: body.splitlines() for name, body in blocks}


def count(text):
    lines_of, loops = computations(text), []

    def visit(name):
        """The kernels, conditionals and loops in a computation, and in all that it calls."""
        found = collections.Counter()
        for line in lines_of[name]:
            if KERNEL.search(line):
                found["kernels"] += 1
                continue
            callees = re.findall(r"%[\w.-]+", " ".join(CALLEES.findall(line)))
            inside = sum(map(visit, callees), collections.Counter())
            found.update(inside, conditionals=int(" conditional(" in line))
            if " while(" in line:
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                loops.append((inside, int(known[1]) if known else 0))
                found.update(loops=1, open_loops=int(not known))
        return found

    whole = visit("ENTRY")
    innermost = [inside for inside, _ in loops if not inside["loops"]]
    return Counts(
        kernels=whole["kernels"],
        innermost=max((inside["kernels"] for inside in innermost), default=0),
        conditionals=whole["conditionals"],
        inner_conditionals=sum(inside["conditionals"] for inside in innermost),
        open_loops=whole["open_loops"],
        turns=max((turns for _, turns in loops), default=0),
    )


def compile_for_gpu(function, *arguments):
    device = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(device.devices[0])

    def described(leaf):
        aval = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(
            aval.shape, aval.dtype, sharding=sharding, weak_type=aval.weak_type
        )

    return jax.jit(function).lower(*jax.tree.map(described, arguments)).compile()


def inspect(function, *arguments):
    """The counts, the peak memory in MB, and the seconds to trace and compile."""
    began = time.perf_counter()
    program = compile_for_gpu(function, *arguments)
    took, memory = time.perf_counter() - began, program.memory_analysis()
    peak = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return count(program.as_text()), peak / 2**20, took
