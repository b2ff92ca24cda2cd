"""Lowering for accelerators, and sharding over devices and processes."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jax_lin_ess as le
from benchmarks import problems
from tests.support import METHODS, as_jax

PROBLEM = problems.simplex(18)


def one_step(method):
    def run(key, dist):
        init, step = getattr(le, method)(dist)
        return step(key, init(dist.start))

    return run


def assert_lowers(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "callback" not in re.sub(r"#loc.*", "", text)
    assert not re.search(r"bitcast_convert.*f64", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert not [line for line in products if "HIGHEST" not in line]


@pytest.mark.parametrize(
    "function",
    [
        *map(one_step, METHODS),
        lambda key, dist: le.sample(key, dist, 3, method="lin_ess", return_info=True),
        pytest.param(lambda key, dist: le.log_mass(key, dist.with_mean(dist.start)), id="log_mass"),
        lambda key, dist: le.sample(key, dist, 3, method="independent"),
        lambda key, dist: le.mode(dist),
    ],
)
def test_a_prepared_problem_lowers_for_accelerators(function, key, dtype):
    assert_lowers(function, key, le.constrained_normal(**PROBLEM))


@pytest.mark.slow
def test_raw_arrays_to_draws_and_gradients_lower_with_a_start(key):
    def loss(problem, start):
        dist = le.constrained_normal(**problem, start=start)
        return (
            le.sample(key, dist, 3).sum()
            + le.expectation(key, dist, jnp.max, 3, method="gibbs", warmup=3).value
            + le.log_prob(dist, start, key=key)
        )

    with jax.enable_x64(False):
        assert_lowers(jax.value_and_grad(loss), as_jax(PROBLEM), jnp.full(18, 1 / 18))


PRELUDE = """
import jax, numpy as np, jax_lin_ess as le
from jax.experimental import multihost_utils
from benchmarks.problems import PAPER
jax.config.update("jax_enable_x64", True)
"""

SAME_DRAWS = """
key, dist = jax.random.key(0), le.constrained_normal(**PAPER)
mesh = jax.make_mesh((jax.device_count(),), ("chains",))
draws = le.sample(key, dist, 30, num_chains=8, mesh=mesh)
assert len(draws.sharding.device_set) == jax.device_count() > 1
alone = np.asarray(le.sample(key, dist, 30, num_chains=8))
np.testing.assert_allclose(multihost_utils.process_allgather(draws, tiled=True), alone, atol=1e-9)
((mean, _), _), info = le.moments(key, dist, 30, num_chains=8, mesh=mesh, return_info=True)
assert info.r_hat < 2
np.testing.assert_allclose(mean, alone.mean((0, 1)), atol=1e-9)
"""


def start(program, devices):
    env = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    return subprocess.Popen([sys.executable, "-c", PRELUDE + program], env=env)


@pytest.mark.slow
def test_draws_do_not_depend_on_the_number_of_devices():
    program = """
def loss(mean, mesh):
    options = dict(num_chains=8, mesh=mesh, method="gibbs", warmup=5)
    return le.expectation(key, dist.with_mean(mean), lambda x: x[0], 30, init=dist.start, **options).value
gradient = jax.jit(jax.grad(loss), static_argnums=1)
np.testing.assert_allclose(gradient(PAPER["mean"], mesh), gradient(PAPER["mean"], None), atol=1e-9)
with np.testing.assert_raises_regex(ValueError, "multiple of 4, such as 8"):
    le.sample(key, dist, 30, num_chains=6, mesh=mesh)
"""  # noqa: E501
    assert start(SAME_DRAWS + program, 4).wait(200) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "part", [pytest.param("sharded_batch", marks=pytest.mark.long), "not sharded_batch"]
)
def test_calls_on_two_devices(part, request):
    settings = str(request.config.inipath)
    arguments = [
        "-q",
        "-c",
        settings,
        str(Path(__file__).with_name("sharded_calls.py")),
        "-k",
        part,
    ]
    assert start(f"import pytest; raise SystemExit(pytest.main({arguments}))", 2).wait(1200) == 0


@pytest.mark.slow
def test_two_processes_share_the_chains():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    join = (
        'jax.config.update("jax_cpu_collectives_implementation", "gloo")\n'
        f'jax.distributed.initialize("{address}", 2, {{}}, cluster_detection_method="deactivate",'
        f' coordinator_bind_address="{address}")\n'
    )
    processes = [start(join.format(rank) + SAME_DRAWS, 1) for rank in range(2)]
    try:
        assert [process.wait(200) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()


def test_auto_chooses_for_the_platform_that_it_is_lowered_for(key):
    from jax_lin_ess._numerics.platforms import ACCELERATOR, CPU
    from jax_lin_ess.mcmc.choice import best_kernel

    dist = le.constrained_normal(**problems.paper_both())
    run = jax.jit(lambda key: le.sample(key, dist, 10, num_chains=256, return_info=True)[1]._kernel)

    def lowered(platform):
        return jax.export.export(run, platforms=[platform])(key).mlir_module()

    here, there = (best_kernel(dist._prepared.region, 256, on) for on in (CPU, ACCELERATOR))
    assert run(key) == here.code != there.code
    constant = f"dense<{there.code}> : tensor<i32>"
    assert constant in lowered("cuda") and constant not in lowered("cpu")


def test_a_callback_without_a_cpu_backend_says_what_to_do(monkeypatch):
    def only_cuda(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", only_cuda)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
        jax.jit(lambda mean: le.constrained_normal(mean, 1, A=[[1, 1]]))(jnp.zeros(2))
