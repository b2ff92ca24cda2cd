import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.distributions import Independent, Normal, biject_to
from numpyro.infer import MCMC, SA

from jax_lin_ess.numpyro import ConstrainedNormal

pytestmark = pytest.mark.usefixtures("usual_promotion")


def run_without_gradients(key, wrap, latent=True):
    def model():
        floor = numpyro.sample("floor", Normal(0, 2))
        lower = floor if latent else jnp.zeros(2)
        numpyro.sample("x", wrap(ConstrainedNormal(jnp.zeros((3, 2)), 1.0, lower=lower)))

    mcmc = MCMC(SA(model), num_warmup=200, num_samples=200, progress_bar=False)
    mcmc.run(key)
    return mcmc.get_samples()


@pytest.mark.slow
def test_a_latent_bound_is_followed_under_a_mask(key):
    found = run_without_gradients(key, lambda d: d.mask(np.ones(3, bool)).to_event(1))
    assert found["floor"].std() > 0.1 and (found["x"].min((1, 2)) >= found["floor"]).all()


@pytest.mark.slow
def test_a_frozen_bound_is_refused_without_gradients_too(key):
    with pytest.raises(TypeError, match="latent"):
        run_without_gradients(key, lambda d: Independent(d, 1))
    assert run_without_gradients(key, lambda d: Independent(d, 1), latent=False)["x"].min() >= 0


def test_supports_compare_by_their_region_and_event():
    def support(mean=0.0, lower=0.0):
        return ConstrainedNormal(np.full((3, 2), mean), 1, lower=lower, A=[1, 1]).support

    assert support() == support(mean=5) and biject_to(support()) == biject_to(support())
    assert support() != support(lower=-1)
    each = ConstrainedNormal(np.zeros((3, 2)), 1, lower=0)
    assert each.support != each.to_event(1).support
    assert each.to_event(1).support == each.to_event(1).support
    same = jax.jit(lambda lower: support(lower=lower).eq(support()))
    assert same(0.0) and not same(-1.0)


@pytest.mark.slow
@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_keys_of_any_generator(generator):
    key = jax.random.key(3, impl=generator)
    each = ConstrainedNormal(np.zeros((3, 2)), [[1, 0.5], [0.5, 1]], lower=0, key=key)
    assert each.key == key and each.sample(key, (2,)).min() >= 0
    want = -np.log(2 * np.pi * 0.75**0.5 / 3)
    np.testing.assert_allclose(each.log_prob(np.zeros(2)), want, rtol=1e-4)


def test_a_column_for_a_mean_warns_if_it_could_be_a_vector():
    for cov in (1, np.eye(3)):
        with pytest.warns(match="read as a batch of 3"):
            assert ConstrainedNormal(np.zeros((3, 1)), cov, lower=0).batch_shape == (3,)
    with warnings.catch_warnings(action="error"):
        assert ConstrainedNormal(np.zeros((3, 1)), np.ones((1, 1, 1)), lower=0).event_shape == (1,)


def test_numpyro_is_whole_if_another_package_left_it_to_load_lazily():
    program = """
import importlib.util, sys
spec = importlib.util.find_spec("numpyro")
spec.loader = importlib.util.LazyLoader(spec.loader)
sys.modules["numpyro"] = numpyro = importlib.util.module_from_spec(spec)
spec.loader.exec_module(numpyro)
import jax_lin_ess.numpyro
numpyro.factor("nothing", 0.0)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
