import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special as truth
from scipy import stats

from jax_lin_ess._numerics import random, special
from jax_lin_ess._numerics.truncated import FAR, between, tail_moments


def test_threefry_is_jax_threefry():
    key, counts = jnp.array([7, 2**31 + 5], jnp.uint32), jnp.arange(10, dtype=jnp.uint32)
    ours = jnp.concatenate(random.threefry(key, counts[:5], counts[5:]))
    np.testing.assert_array_equal(ours, jax.extend.random.threefry_2x32(key, counts))


def test_normals_are_standard_and_independent(key, dtype):
    keys = random.Keys(
        random.chain_keys(random.raw_key(key), 60, random.Stream.STEPS),
        jnp.arange(60, dtype=jnp.uint32),
    )
    z = np.asarray(random.normal(keys, 60, jnp.dtype(dtype)), float)
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4
    for axis in range(3):
        assert abs((z * np.roll(z, 1, axis)).mean()) < 5 / z.size**0.5


def test_special_functions_match_scipy(dtype):
    x, p = jnp.linspace(-8, 12, 2001), jnp.logspace(-36, -1e-3, 2001)
    X, P = np.asarray(x, float), np.asarray(p, float)
    tolerance = {"float32": 1e-5, "float64": 1e-12}[dtype]
    np.testing.assert_allclose(special.upper_tail(x), truth.ndtr(-X), rtol=tolerance)
    np.testing.assert_allclose(special.normal_quantile(p), truth.ndtri(P), atol=tolerance)
    np.testing.assert_allclose(special.log(p), np.log(P), rtol=tolerance)
    np.testing.assert_allclose(special.arccot(x), np.arctan2(1, X), rtol=tolerance)
    np.testing.assert_allclose(special.sine(x / 3), np.sin(X / 3), atol=tolerance)


@pytest.mark.parametrize(
    ("mode", "low", "high"),
    [(0, -FAR, FAR), (0, -1, 0.3), (-7.9, 0, FAR), (8.1, -2, 0), (-1000, 0, FAR), (2, 0, 1e-7)],
)
def test_weighted_truncated_draws_have_the_right_mass_and_mean(mode, low, high, dtype):
    u = (jnp.arange(100_000.0) + 0.5) / 100_000
    law = between(*(jnp.full_like(u, end - mode) for end in (low, high)))
    draw = law.draw(u)
    t = np.asarray(draw.offset, float) + np.clip(mode, low, high)
    log_weights = t * (mode - t / 2) - np.asarray(law.log_density(*draw), float)
    grid = np.linspace(max(low, -12), min(high, 12 if mode > -100 else 0.03), 200_001)
    density = np.exp(grid * (mode - grid / 2))
    mass = np.trapezoid(density, grid)
    assert np.exp(log_weights).mean() == pytest.approx(mass, rel=1e-4)
    mean = np.average(t, weights=np.exp(log_weights))
    assert mean == pytest.approx(np.trapezoid(grid * density, grid) / mass, abs=1e-3 * t.std())


def test_tail_moments_match_scipy():
    bound = np.array([-20, -3, 0, 2.9, 3.1, 10])
    _, excess, variance = tail_moments(bound)
    np.testing.assert_allclose(bound + excess, stats.truncnorm.mean(bound, np.inf), atol=1e-5)
    np.testing.assert_allclose(variance, stats.truncnorm.var(bound, np.inf), rtol=1e-4)
