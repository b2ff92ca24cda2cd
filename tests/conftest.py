import os

# Test workers share the cores, and spend most of their time compiling.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)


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
