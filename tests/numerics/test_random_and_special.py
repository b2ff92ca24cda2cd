import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special as truth
from scipy import stats

from jax_lin_ess._numerics import random, special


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


@pytest.mark.truth
def test_special_functions_match_scipy(dtype):
    x, p = jnp.linspace(-8, 12, 2001), jnp.logspace(-36, -1e-3, 2001)
    X, P = np.asarray(x, float), np.asarray(p, float)
    tolerance = {"float32": 1e-5, "float64": 1e-12}[dtype]
    np.testing.assert_allclose(special.upper_tail(x), truth.ndtr(-X), rtol=tolerance)
    np.testing.assert_allclose(special.normal_quantile(p), truth.ndtri(P), atol=tolerance)
    np.testing.assert_allclose(special.log(p), np.log(P), rtol=tolerance)
    np.testing.assert_allclose(special.arccot(x), np.arctan2(1, X), rtol=tolerance)
    np.testing.assert_allclose(special.sine(x / 3), np.sin(X / 3), atol=tolerance)
