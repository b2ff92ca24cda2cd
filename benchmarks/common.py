"""What the benchmarks share: timing, tables, and the standardised problem that peers are given."""

import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from importlib.metadata import version

import numpy as np

from benchmarks.sampling.peers import Standardised


def print_setting(*packages):
    import jax

    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *packages))
    print(
        f"Backend {jax.default_backend()} ({jax.devices()[0].device_kind}), {os.cpu_count()} "
        f"cores, {platform.machine()}, Python {platform.python_version()}, {versions}\n"
    )


def print_header(*names):
    print_row(*names)
    print_row(*["---"] * len(names))


def print_row(*cells):
    print(
        "| " + " | ".join(c if isinstance(c, str) else figure(c) for c in cells) + " |", flush=True
    )


def figure(number):
    """Three significant digits, and no exponent for a large number."""
    rounded = float(f"{number:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:g}"


def summary(ratios):
    mean = statistics.geometric_mean(ratios)
    return f"\nRatio: least {min(ratios):.1f}, geometric mean {mean:.1f}\n"


def seconds(call):
    """The time of one call, and its result."""
    start = time.perf_counter()
    result = call()
    if "jax" in sys.modules:
        sys.modules["jax"].block_until_ready(result)
    return time.perf_counter() - start, result


def median_seconds(*calls, repeats=5):
    """The median time of each call. They take turns, so a slow spell hits them all."""
    times = [[seconds(call)[0] for call in calls] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def run_python(*arguments, timeout=None, **environment):
    """The wall time and output of a fresh interpreter."""
    command, env = [sys.executable, *map(str, arguments)], os.environ | environment
    options = {"env": env, "text": True, "timeout": timeout, "capture_output": True, "check": True}
    took, done = seconds(lambda: subprocess.run(command, **options))
    return took, done.stdout


CALL = """
import importlib, json, sys
module, name, arguments = sys.argv[1:]
print(json.dumps(getattr(importlib.import_module(module), name)(*json.loads(arguments))))
"""


def fresh(function, *arguments, cache=None, **environment):
    """`function(*arguments)` in a new process. JAX's persistent cache is off, unless `cache` is a
    folder for it."""
    environment |= {
        "JAX_ENABLE_COMPILATION_CACHE": str(bool(cache)),
        "JAX_COMPILATION_CACHE_DIR": cache or "",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    given = function.__globals__["__spec__"].name, function.__name__, json.dumps(arguments)
    try:
        return json.loads(run_python("-c", CALL, *given, **environment)[1].splitlines()[-1])
    except subprocess.CalledProcessError as error:
        raise RuntimeError(error.stderr) from None


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def standardised(dist):
    """The problem as `G z + k >= 0` with a central start, and `g`, `W` of `x = g + W z`."""
    from jax_lin_ess.distribution import unwrap

    region = unwrap(dist).region
    arrays = (
        region.standard.basis,
        region.standard.G,
        region.centre,
        region.reference,
        region.slack,
    )
    W, G, z, reference, slack = (np.asarray(array, float) for array in arrays)
    used = G.any(1)
    return Standardised(G[used], (slack - G @ z)[used], z), reference - W @ z, W
