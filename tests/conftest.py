import gc
import os
import re
import shutil
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

# Test workers share the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_addoption(parser):
    parser.addoption("--default-compiler", action="store_true", help="set no XLA_FLAGS")


def pytest_configure(config):
    """Most of the time goes to compiling, so XLA is hurried, and the workers share its programs."""
    if not config.getoption("--default-compiler"):
        flags = "--xla_backend_optimization_level=1"
        if version("jaxlib").startswith("0.10."):  # its older code generator is twice as quick
            flags += " --xla_cpu_use_fusion_emitters=false"
        os.environ.setdefault("XLA_FLAGS", flags)
    if "TEST_PROGRAMS" not in os.environ:
        os.environ["TEST_PROGRAMS"] = folder = tempfile.mkdtemp(prefix="jax_lin_ess_programs")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["TEST_PROGRAMS"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(params=[pytest.param("float64", marks=pytest.mark.slow), "float32"])
def dtype(request):
    """Run a test with JAX's default float type set to each of the two.

    `make test` takes float32, the harder one; tests without this fixture run in float64.
    """
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def compiled(caplog):
    """A function that gives the names of the programs compiled since it was last called."""

    def names():
        found = re.findall(r"Compiling (?:jit\()?([\w<>]+)", caplog.text)
        caplog.clear()
        return found

    with jax.log_compiles():
        yield names


@pytest.fixture
def usual_promotion():
    """JAX's default rules, for tests that run NumPyro's inference, which needs them."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    """Otherwise one test would draw on the axes of another."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def _free_programs():
    """Each compiled kernel maps memory, and XLA aborts at Linux's limit of 65,530 maps."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
