"""A later run of one `MCMC`, with other constraints among the model's arguments."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
import pytest
import scipy.sparse
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SA, BarkerMH, HMCGibbs
from numpyro.infer.util import initialize_model
from scipy import stats

from jax_lin_ess.numpyro import ConstrainedNormal
from tests.support import assert_within

pytestmark = pytest.mark.usefixtures("usual_promotion")

ZEROS, FIVES = np.zeros(2), np.full(2, 5.0)
CHAIN = scipy.sparse.diags([-1.0, 3, -1], [-1, 0, 1], (14, 14))


def above(lower):
    numpyro.sample("x", ConstrainedNormal(ZEROS, 1.0, lower=lower))


def sampler(kernel, **options):
    return MCMC(kernel, num_warmup=300, num_samples=2000, progress_bar=False, **options)


def assert_above_five(draws):
    draws = np.asarray(draws)
    error = draws.std((0, 1)) / effective_sample_size(draws) ** 0.5
    assert draws.min() >= 5
    assert_within(draws.mean((0, 1)), stats.truncnorm(5, np.inf).mean(), error)


@pytest.mark.parametrize(
    ("kernel", "first_call", "array", "options"),
    [
        (NUTS, "run", np.asarray, dict(jit_model_args=True)),
        pytest.param(NUTS, "warmup", np.asarray, {}, marks=pytest.mark.slow),
        pytest.param(SA, "run", np.asarray, {}, marks=pytest.mark.slow),
        pytest.param(
            NUTS,
            "run",
            jnp.asarray,
            dict(jit_model_args=True, num_chains=2, chain_method="vectorized"),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["jitted arguments", "after warmup", "without gradients", "vectorised chains"],
)
def test_a_later_run_draws_from_its_own_region(kernel, first_call, array, options, key):
    mcmc = sampler(kernel(above), **options)
    # After `warmup` the chain starts with the energy that it had, so that is made the higher one.
    getattr(mcmc, first_call)(key, array(FIVES + 1 if first_call == "warmup" else ZEROS))
    mcmc.run(key, array(FIVES))
    assert_above_five(mcmc.get_samples(group_by_chain=True)["x"])


@pytest.mark.parametrize(
    ("name", "first", "second", "others"),
    [
        ("upper", ZEROS, -FIVES, {}),
        pytest.param("b", 0.0, -9.0, dict(A=[1, 1]), marks=pytest.mark.slow),
        pytest.param("C", [1.0, 1], [1.0, -1], dict(d=1), marks=pytest.mark.slow),
        pytest.param("mean", ZEROS, [0, 5.0], dict(cov=[1, 0]), marks=pytest.mark.slow),
        pytest.param(
            "d",
            0.0,
            -9.0,
            dict(mean=0, cov=None, precision=CHAIN, C=np.ones(14)),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["upper", "inequality", "equality", "singular covariance", "sparse field"],
)
def test_draws_are_mapped_into_the_region_of_the_present_arguments(
    name, first, second, others, key
):
    def prior(value):
        return ConstrainedNormal(**dict(mean=ZEROS, cov=1) | others | {name: value})

    def model(value):
        numpyro.sample("x", prior(value))

    found = initialize_model(
        key, model, model_kwargs={"value": first}, dynamic_args=True, validate_grad=False
    )
    x = found.postprocess_fn(value=second)(found.param_info.z)["x"]
    assert prior(second).support(x)


def with_a_gibbs_site(lower, centre=0.0):
    numpyro.sample("other", nd.Normal(centre))
    above(lower)


def gibbs_kernel(model):
    return HMCGibbs(NUTS(model), lambda rng_key, gibbs_sites, hmc_sites: gibbs_sites, ["other"])


def written_out(lower):
    numpyro.sample("x", nd.Independent(ConstrainedNormal(np.zeros((3, 2)), 1.0, lower=lower), 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [lambda: gibbs_kernel(with_a_gibbs_site), lambda: NUTS(written_out), lambda: BarkerMH(above)],
    ids=["Gibbs", "Independent", "BarkerMH"],
)
@pytest.mark.slow
def test_a_method_that_keeps_the_first_region_warns(kernel, key):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*jit_model_args")
        with pytest.raises(UserWarning, match="a later run with other constraints"):
            sampler(kernel(), jit_model_args=True).run(key, ZEROS)


@pytest.mark.slow
def test_a_gibbs_kernel_takes_jitted_arguments_beside_fixed_constraints(key):
    kernel = gibbs_kernel(lambda centre: with_a_gibbs_site(FIVES, centre))
    mcmc = sampler(kernel, jit_model_args=True)
    with warnings.catch_warnings(action="error", category=UserWarning):
        mcmc.run(key, 1.0)
    assert_above_five(mcmc.get_samples(group_by_chain=True)["x"])
