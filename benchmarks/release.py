"""Run a benchmark's function in a fresh process, on this checkout or on the last release."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import common

RELEASE = "0bfb252"
ROOT = Path(__file__).parents[1]

PRELUDE = """
import importlib, json, sys
tree, root, module, name, arguments = sys.argv[1:]
sys.path[:0] = tree, root
import jax_lin_ess
assert jax_lin_ess.__file__.startswith(tree)
result = getattr(importlib.import_module(module), name)(*json.loads(arguments))
"""
CALL = PRELUDE + "print(json.dumps(result))"
TURNS = PRELUDE + "for _, item in zip(sys.stdin, result): print(json.dumps(item), flush=True)"


@contextlib.contextmanager
def trees():
    """The folders that hold the package: this checkout's, and the release's."""
    with tempfile.TemporaryDirectory() as folder:
        command = "git", "archive", RELEASE, "jax_lin_ess"
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(("tar", "-x"), input=archive, cwd=folder, check=True)
        yield ROOT, Path(folder)


def call(tree, module, name, *arguments, cache=None, **environment):
    """JAX's persistent cache is off, unless `cache` is a folder for it."""
    environment |= {
        "JAX_ENABLE_COMPILATION_CACHE": str(bool(cache)),
        "JAX_COMPILATION_CACHE_DIR": cache or "",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    given = tree, ROOT, module, name, json.dumps(arguments)
    return json.loads(common.run_python("-c", CALL, *given, **environment)[1].splitlines()[-1])


def turns(tree, module, name, *arguments, **environment):
    """The items of a generator, each made only when asked for. Two processes can then alternate,
    and a slow spell of the machine hits both."""
    command = sys.executable, "-c", TURNS, tree, ROOT, module, name, json.dumps(arguments)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | environment, **pipes) as process:
        while True:
            print(file=process.stdin, flush=True)
            if not (line := process.stdout.readline()):
                break
            yield json.loads(line)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, module)
