"""What is lowered for an accelerator, run here on the CPU. `make gpu-check` compiles it."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_lin_ess as le
from benchmarks import problems
from benchmarks.gpu import check, compiler
from benchmarks.gpu.answers import ANSWERS
from jax_lin_ess._numerics import platforms
from jax_lin_ess._numerics.platforms import ACCELERATOR, Platform, by_platform
from tests.support import (
    METHODS,
    REFERENCE,
    assert_feasible,
    assert_moments,
    assert_within,
    named,
    quick_and_slow,
)

TRUTH = [REFERENCE["paper_both"][part] for part in ("mean", "sd", "mean_error")]


@pytest.fixture
def accelerator(monkeypatch):
    """Every platform is taken for one, and what is meant for a CPU is kept for a TPU."""
    usual = jax.lax.platform_dependent
    monkeypatch.setattr(Platform, "named", lambda name: ACCELERATOR)
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *a, cpu, default: usual(*a, tpu=cpu, default=default)
    )
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize("method", quick_and_slow(["lin_ess"], [*METHODS, "independent"]))
def test_jitted_draws_are_right(method, key, dtype, accelerator):
    """The run is three blocks, of which the first is short."""
    draw = functools.partial(le.sample, num_draws=40, num_chains=4096, method=method, thin=2)
    x = jax.jit(draw)(key, le.constrained_normal(**named("paper_both")))
    assert_feasible(x, named("paper_both"))
    assert_moments(x, *TRUTH)
    assert_moments(x[:, :1], *TRUTH)


@pytest.mark.slow
def test_a_single_draw_is_right_after_independent_draws_have_warmed_it_up(key, accelerator):
    dist = le.constrained_normal(**named("paper_both"))
    x = jax.jit(lambda key: le.sample(key, dist, 1, num_chains=4096, method="lin_ess"))(key)
    assert_moments(x, *TRUTH)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "guided", "independent"])
def test_chains_take_the_steps_that_they_take_on_a_cpu(method, key, request):
    dist = le.constrained_normal(**named("paper_both"))
    options = dict(num_chains=3000, method=method, warmup=21, thin=3)
    expected = le.sample(key, dist, 47, **options)
    request.getfixturevalue("accelerator")
    for draw in (le.sample, jax.jit(le.sample, static_argnums=2, static_argnames=[*options])):
        np.testing.assert_allclose(draw(key, dist, 47, **options), expected, atol=1e-6)


@pytest.mark.slow
def test_lin_ess_is_right_where_an_ellipse_has_many_arcs(key, dtype, accelerator):
    dist, truth = le.constrained_normal(**named("orthant")), REFERENCE["orthant"]
    x, info = le.sample(key, dist, 5, num_chains=512, method="lin_ess", thin=100, return_info=True)
    assert info.moved > 0.99
    assert_moments(x, truth["mean"], truth["sd"], truth["mean_error"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["log_cdf", "start under vmap", "sparse sweep", "zero-sum field"])
def test_other_calls_are_right(name, accelerator, usual_promotion, monkeypatch):
    monkeypatch.setattr(platforms, "MEMORY", 2**26)  # so that there are several chunks
    call, truth, rounding = ANSWERS[name]()
    value, error = call()
    assert_within(value, truth, np.hypot(error, rounding))


@pytest.mark.slow
def test_a_function_may_have_ordered_effects(key, accelerator):
    dist, seen = le.constrained_normal([0, 0], 1, A=[1, -1]), []

    def gap(x):
        jax.debug.callback(seen.append, 0, ordered=True)
        return x[0] - x[1]

    value, error = jax.jit(lambda key: le.expectation(key, dist, gap, 200))(key)
    assert_within(value, 2 / np.pi**0.5, error)
    assert seen


def test_the_other_platform_is_traced_only_when_lowered_and_knows_its_batch():
    seen = []

    def double(platform, x):
        seen.append(platform)
        return 2 * x

    call = jax.jit(jax.vmap(jax.vmap(functools.partial(by_platform, double))))
    np.testing.assert_array_equal(call(jnp.ones((3, 5))), np.full((3, 5), 2))
    assert seen == [Platform(is_cpu=True)]
    jax.export.export(call, platforms=["cuda"])(jnp.ones((3, 5)))
    assert seen[-1] == Platform(is_cpu=False, batch=15)


def test_boxes_are_in_wider_chunks_than_on_a_cpu():
    def chunks(platform):
        call = jax.jit(lambda upper: le.log_cdf(upper, 0, 0.5 + 0.5 * np.eye(2)).value)
        text = jax.export.export(call, platforms=[platform])(jnp.ones((100_000, 2))).mlir_module()
        return max(map(int, re.findall(r"dynamic_slice.*\(tensor<(\d+)x\d+xi32>", text)))

    assert 10 * chunks("cuda") < chunks("cpu")


@pytest.mark.slow
def test_many_slots_are_filled_in_groups_with_the_same_draws(key):
    dist = le.constrained_normal(**problems.orthant(4))
    few, many = (le.sample(key, dist, 2, num_chains=n, method="independent") for n in (9, 20_001))
    np.testing.assert_allclose(many[:9], few, atol=1e-9)
    assert np.isfinite(many).all() and len(np.unique(many[..., 0])) == 40_002


PROGRAM = """
%fused (p: f32[]) -> f32[] {
  ROOT %x = f32[] copy(%p)
}
%branch (p: f32[]) -> f32[] {
  ROOT %x = f32[] fusion(%p), kind=kLoop, calls=%fused
}
%test (p: f32[]) -> pred[] {
  ROOT %x = pred[] fusion(%p), kind=kLoop, calls=%fused
}
%inner (p: f32[]) -> f32[] {
  %y = f32[] custom-call(%p), custom_call_target="gemm"
  ROOT %x = f32[] conditional(%i, %y, %y), branch_computations={%branch, %branch}
}
%outer (p: f32[]) -> f32[] {
  ROOT %x = f32[] while(%p), condition=%test, body=%inner
}
ENTRY %main (p: f32[]) -> f32[] {
  ROOT %x = f32[] while(%p), condition=%test, body=%outer, config={"known_trip_count":{"n":"99"}}
}
"""


def test_the_gpu_check_counts_what_would_wait_and_fails_on_it():
    counts = compiler.count(PROGRAM)
    assert counts == (5, 4, 1, 1, 1, 99)
    assert len(list(check.excesses("gibbs", counts, 2000, {}))) == 5
    lean = compiler.Counts(10, 1, 0, 0, 0, 1)
    assert not list(check.excesses("gibbs, argument", lean, 1, {"gibbs": lean}))
    assert list(check.excesses("gibbs, argument", lean._replace(kernels=16), 1, {"gibbs": lean}))
