import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import initialize_model
from scipy import sparse

from benchmarks.problems import lattice
from jax_lin_ess.numpyro import ConstrainedNormal
from tests.support import assert_mean

pytestmark = pytest.mark.usefixtures("usual_promotion")

Q = sparse.block_diag([lattice(3), lattice(2), sparse.csr_array((1, 1))], "csr")
C = sparse.block_diag([sparse.csr_array(np.ones((1, size))) for size in (9, 4, 1)], "csr")


def prior(precision=Q, rows=C, latent_total=False):
    scale = numpyro.sample("scale", numpyro.distributions.Gamma(20, 10))
    d = numpyro.sample("d", numpyro.distributions.Normal(1, 1)) if latent_total else 0
    precision = scale * BCOO.from_scipy_sparse(precision)
    numpyro.sample("x", ConstrainedNormal(0, precision=precision, C=rows, d=d))


def test_it_agrees_with_the_dense_route(key, dtype):
    mean = np.random.default_rng(0).normal(size=(3, 14))
    ours, dense = (ConstrainedNormal(mean, precision=P, C=C, d=1) for P in (Q, Q.toarray()))
    x = ours.sample(key, (2,))
    assert x.shape == (2, 3, 14) and ours.support(x).all() and not ours.support(x + 0.01).any()
    assert_allclose(ours.log_prob(x), dense.log_prob(x), rtol=1e-4)
    onto = numpyro.distributions.biject_to(ours.support)
    assert_allclose(onto(onto.inv(x)), x, atol=1e-5)
    assert ours.support(onto(100 * mean)).all()


@pytest.mark.slow
def test_its_moments(key):
    field = ConstrainedNormal(np.arange(14), precision=Q, C=C)
    assert_allclose(field.mean, np.r_[-4:5, -1.5:2, 0], atol=1e-9)
    assert_allclose(field.variance, np.diag(np.linalg.pinv(Q.toarray())), rtol=0.03, atol=1e-20)


def test_a_gradient_holds_no_factorisation_and_no_square_matrix(key):
    given = dict(precision=lattice(50), rows=np.ones(2500))
    start, potential, *_ = initialize_model(key, prior, model_kwargs=given)
    program = str(jax.make_jaxpr(jax.grad(potential))(start.z))
    assert not [word for word in ("cholesky", "scan", "callback", "2500,2500") if word in program]


@pytest.mark.slow
@pytest.mark.parametrize("latent_total", [False, True])
def test_nuts_recovers_the_prior(latent_total, key):
    """A wrong power of the scale in the density would move its mean."""
    options = dict(num_chains=16, chain_method="vectorized", progress_bar=False)
    mcmc = MCMC(NUTS(prior), num_warmup=200, num_samples=300, **options)
    mcmc.run(key, latent_total=latent_total)
    found = mcmc.get_samples(group_by_chain=True)
    x, d = np.asarray(found["x"]), found.get("d", jnp.zeros((16, 300)))
    assert abs(x @ C.T.toarray() + d[..., None]).max() < 1e-12
    assert_mean(found["scale"], 2)
    assert_mean(d, latent_total)
    assert_mean(found["scale"] * (x @ Q.toarray() * x).sum(-1), 11)


@pytest.mark.slow
def test_the_prior_predictive(key):
    found = Predictive(prior, num_samples=2000)(key)
    assert_mean((found["scale"] * (found["x"] @ Q.toarray() * found["x"]).sum(-1))[:, None], 11)
