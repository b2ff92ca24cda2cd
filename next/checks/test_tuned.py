"""Each tuned function against the plain call that it stands for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from jax_lin_ess._tuned import polynomials
from jax_lin_ess._tuned.factorisations import in_small_batches
from jax_lin_ess._tuned.fusion import least, stage
from jax_lin_ess._tuned.threefry import threefry, to_uniform
from scipy import special

SMALL = np.geomspace(2.0**-24, 0.5, 500)
WIDE = np.geomspace(1e-30, 1e30, 999)
FUNCTIONS = {
    "log": (np.r_[WIDE, 1 + SMALL, 1 - SMALL], np.log, 0),
    "scaled_tail": (np.r_[0, WIDE], lambda x: special.erfcx(x / 2**0.5) / 2, 0),
    "tail_gap": (np.geomspace(1.18, 30, 500), lambda s: s + special.ndtri_exp(-s * s / 2), 1),
    "normal_quantile": (np.r_[SMALL, 1 - SMALL], special.ndtri, 1),
    "arccot": (np.r_[-WIDE, 0, WIDE], lambda x: np.arctan2(1, x), 0),
    "sine": (np.r_[SMALL, np.linspace(-np.pi / 2, np.pi / 2, 500)], np.sin, 0),
}


@pytest.mark.parametrize("float_type", ["float32", "float64"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_polynomial_has_the_digits_of_its_type(name, float_type):
    """The errors are those that the module states."""
    points, plain, floor = FUNCTIONS[name]
    x, error = points.astype(float_type), 100 * np.finfo(float_type).eps
    error = max(error, 2e-9) if name == "tail_gap" else error
    found = jax.jit(getattr(polynomials, name))(x)
    assert found.dtype == float_type
    np.testing.assert_allclose(found, plain(x.astype(float)), rtol=error, atol=floor * error)


@pytest.mark.parametrize("count", [1, 12, 13, 100, 1001])
def test_least_is_the_minimum(count):
    rows = np.random.default_rng(count).normal(size=(count, 50))
    rows[-1, 0], rows[0, 1], rows[:, 2] = -np.inf, -np.inf, np.inf
    np.testing.assert_array_equal(jax.jit(least)(rows), rows.min(0))


def test_stage_changes_no_value():
    x = np.array([0, 1e-300, -3.7, np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(stage)(x), x)


def test_threefry_is_that_of_jax():
    key, counters = np.split(np.random.default_rng(0).integers(2**32, size=42, dtype="uint32"), [2])
    found = threefry(key, *np.split(counters, 2))
    np.testing.assert_array_equal(np.concatenate(found), threefry_2x32(key, counters))


@pytest.mark.parametrize("float_type", ["float32", "float64"])
def test_a_uniform_is_symmetric_and_never_at_an_end(float_type):
    words = jnp.array([0, 2**32 - 1], "uint32")
    first, last = to_uniform(words, words, np.dtype(float_type))
    assert 0 < first == 1 - last


def test_small_batches_give_the_same_factors():
    roots = np.random.default_rng(0).normal(size=(3, 7, 30, 40))
    cholesky = jax.jit(jax.vmap(jax.vmap(in_small_batches(jnp.linalg.cholesky, 1))))
    np.testing.assert_allclose(cholesky(roots @ roots.mT), np.linalg.cholesky(roots @ roots.mT))
    assert "while" in cholesky.lower(roots @ roots.mT).as_text()
