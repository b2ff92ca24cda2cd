"""The truncated normal in one dimension, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jax_lin_ess._numerics.truncated import FAR, Interval, draw_between, log_between, tail_moments

INTERVALS = [
    (0, -FAR, FAR), (0, -1, 0.3), (0, -5, 6), (0.5, 0, 0.2), (7.9, 0, FAR), (-8.1, -2, 0),
    (1000, 0, FAR), (-1e6, -FAR, 0), (-2, -1e-7, 0), (40, 0, 1e-3), (0, -1e-20, 2e-20),
]  # fmt: skip
"""An origin, and the ends measured from it."""


def integral(origin, low, high, power=0):
    reach = 40 / max(abs(origin), 4)
    low, high = max(low, -reach), min(high, reach)

    def density(t):
        return t**power * np.exp(-t * (origin + t / 2)) / np.sqrt(2 * np.pi)

    return integrate.quad(density, low, high, epsabs=1e-12 * (high - low) ** (power + 1))[0]


@pytest.mark.truth
@pytest.mark.parametrize("backend", [np, jnp], ids=["numpy", "jax"])
def test_masses_and_quantiles_in_any_tail_and_for_any_width(backend, dtype):
    u = np.array([0.001, 0.2, 0.5, 0.9, 0.999], dtype)
    ends = np.array(INTERVALS, dtype)
    interval = Interval(*backend.asarray(np.repeat(ends.T[..., None], len(u), -1)))

    def both(interval, u):
        return interval.draw(u), interval.log_mass()

    draw = both if backend is np else jax.jit(both)
    with np.errstate(all="ignore"):
        offsets, log_masses = draw(interval, backend.asarray(np.tile(u, (len(ends), 1))))
    tolerance = {"float32": 2e-4, "float64": 1e-7}[dtype]
    for (origin, low, high), row, log_mass in zip(
        ends.tolist(), offsets.tolist(), log_masses[:, 0].tolist(), strict=True
    ):
        mass = integral(origin, low, high)
        assert log_mass == pytest.approx(np.log(mass), abs=tolerance)
        below = [integral(origin, low, offset) / mass for offset in row]
        np.testing.assert_allclose(below, u, atol=tolerance, err_msg=f"{origin, low, high}")


@pytest.mark.parametrize("ends", INTERVALS[:-1], ids=str)
def test_moments(ends):
    mass, first, second = (integral(*ends, power) for power in range(3))
    mean, variance = Interval(*(np.array([end], float) for end in ends)).moments()
    truth = second / mass - (first / mass) ** 2
    assert mean[0] == pytest.approx(first / mass, abs=1e-3 * truth**0.5)
    assert variance[0] == pytest.approx(truth, rel=1e-3, abs=0)


def test_first_and_second_derivatives_in_the_ends():
    ends = jnp.array([[-1, 0.3], [2, 2.5], [-9, -7], [-4, 5], [30, 31]])

    def values(ends):
        return jnp.stack([log_between(*ends), *draw_between(*ends, 0.3 + 0 * ends[0])])

    for f in (values, jax.jacfwd(values)):
        both = jax.jit(jax.vmap(lambda ends, f=f: (f(ends), jax.jacrev(f)(ends))))
        for side, step in enumerate(1e-5 * np.eye(2)):
            difference = (both(ends + step[None])[0] - both(ends - step[None])[0]) / 2e-5
            np.testing.assert_allclose(both(ends)[1][..., side], difference, rtol=1e-4, atol=1e-5)


def test_tail_moments_match_scipy():
    bound = np.array([-20, -3, 0, 2.9, 3.1, 10])
    _, excess, variance = tail_moments(bound)
    np.testing.assert_allclose(bound + excess, stats.truncnorm.mean(bound, np.inf), atol=1e-5)
    np.testing.assert_allclose(variance, stats.truncnorm.var(bound, np.inf), rtol=1e-4)
