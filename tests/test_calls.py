"""The functions behave as JAX's own do, however they are called."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_lin_ess as le
from tests.support import assert_mean

HALF_NORMAL = (2 / np.pi) ** 0.5


def quadrant(**more):
    return le.constrained_normal(**dict(mean=[0.0, 0.0], cov=1.0, lower=0) | more)


@pytest.mark.parametrize("more", [{}, {"start": [1, 1]}], ids=["callback", "start"])
def test_a_compiled_function_keeps_the_arrays_it_was_traced_with(more):
    b = np.zeros(2)
    start_of = jax.jit(lambda s: quadrant(cov=s, A=np.eye(2), b=b, **more).status)
    assert start_of(1.0) == le.Status.OK
    b -= np.inf
    assert start_of(1.0) == le.Status.OK


def test_a_distribution_keeps_the_arrays_it_was_made_from(key):
    mean, lower = np.zeros(2), np.zeros(2)
    dist = quadrant(mean=mean, lower=lower)
    before = np.asarray(le.sample(key, dist, 5))
    mean += 1
    lower += 9
    np.testing.assert_array_equal(le.sample(key, dist, 5), before)


def test_updating_the_leaves_is_refused(key):
    def updated(dist):
        return jax.tree.map(lambda a: a + 0.1 if a.dtype.kind == "f" else a, dist)

    with pytest.raises(ValueError, match=r"leaves of `dist` were changed.*with_mean"):
        le.sample(key, updated(quadrant()), 5)
    assert updated(quadrant()).status == le.Status.INVALID
    assert np.isnan(jax.jit(lambda d: le.log_mass(key, updated(d)).value)(quadrant()))
    assert jax.tree.map(jnp.copy, quadrant()).ok


@pytest.mark.parametrize("method", ["auto", "gibbs", "hmc", "lin_ess"])
def test_no_nan_is_made_on_the_way(method, key):
    def loss(mean):
        dist = quadrant(mean=mean)
        average = le.expectation(key, dist, lambda x: x[0] > 1, 2, method=method).value
        draws = le.sample(key, dist, 2, method=method)
        with_density = method == "auto"
        return average + (le.log_prob(dist, draws, key=key).sum() if with_density else 0)

    with jax.debug_nans():
        assert np.isfinite(loss(jnp.zeros(2)))
        assert method != "auto" or np.isfinite(jax.grad(loss)(jnp.zeros(2))).all()


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "gibbs", "hmc", "lin_ess"])
def test_the_same_draws_without_jit(method, key):
    def draws():
        return le.sample(key, quadrant(), 2, warmup=2, method=method)

    with jax.disable_jit():
        stepwise = draws()
    np.testing.assert_allclose(stepwise, draws(), atol=1e-9)


@pytest.mark.parametrize("generator", ["philox2x32", "philox4x32", "rbg"])
def test_keys_of_other_generators(generator):
    first, second = jax.random.split(jax.random.key(0, impl=generator))
    draws = le.sample(first, quadrant(), 100, num_chains=64)
    assert_mean(draws, HALF_NORMAL)
    assert not np.allclose(le.sample(second, quadrant(), 100, num_chains=64), draws)
    assert le.log_mass(first, quadrant()).value == pytest.approx(np.log(0.25), abs=1e-3)


def test_vmap_over_the_start_alone(key):
    draws = jax.vmap(lambda x: le.sample(key, quadrant(start=x), 5))(np.array([[1.0, 1], [-1, 1]]))
    assert (draws[0] >= 0).all()
    assert np.isnan(draws[1]).all()


def test_an_exported_function_takes_and_returns_the_records(key):
    @jax.jit
    def estimates(dist):
        mass = le.log_mass(key, dist)
        return mass, le.moments(key, dist, 5, return_info=True)

    stored = jax.export.export(estimates)(quadrant()).serialize()
    other = quadrant(mean=[1, 2])
    mass, (moments, info) = jax.export.deserialize(stored).call(other)
    assert mass.value == pytest.approx(float(le.log_mass(key, other).value))
    assert (moments.mean.value > 0).all()
    assert info.method in ("gibbs", "guided")


def test_cond_between_distributions_from_other_input_types():
    lists, arrays = quadrant(), quadrant(mean=np.ones(2, "float32"), cov=np.float16(1))
    for other in (arrays, lists.with_mean([1, 1]), lists.with_mean([1, 1], start=[2, 2])):
        chosen = jax.lax.cond(False, lambda: lists, lambda other=other: other)
        assert chosen.ok
        np.testing.assert_array_equal(chosen.start, other.start)


def test_a_distribution_is_carried_through_a_scan(key):
    means = np.array([[5.0, 5], [0, 0]])
    dist, _ = jax.lax.scan(lambda d, mean: (d.with_mean(mean), None), quadrant(mean=[-3, 1]), means)
    assert_mean(le.sample(key, dist, 100, num_chains=64), HALF_NORMAL)
