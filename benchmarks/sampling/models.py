"""NumPyro models under NUTS, each in a fresh process."""

import numpy as np

from benchmarks import common

OBSERVATIONS, DRAWS = 1000, 500


def truncated_likelihood(own_bounds, latent_cov):
    import jax.numpy as jnp
    import numpyro
    from numpyro.distributions import Normal

    from jax_lin_ess.numpyro import ConstrainedNormal

    rng, cov = np.random.default_rng(0), 0.5 * np.eye(2) + 0.5
    x = rng.multivariate_normal([0.5, 0], cov, 20 * OBSERVATIONS)
    lower = rng.normal(0, 0.5, x.shape) * own_bounds
    x, lower = (array[(x > lower).all(1)][:OBSERVATIONS] for array in (x, lower))

    def model():
        mean = numpyro.sample("mean", Normal(0, 2).expand([2]).to_event(1))
        scale = jnp.exp(numpyro.sample("scale", Normal(0, 1))) if latent_cov else 1
        bounds = dict(lower=lower) if own_bounds else dict(lower=0, start=np.ones(2))
        with numpyro.plate("data", OBSERVATIONS):
            numpyro.sample("x", ConstrainedNormal(mean, scale * cov, **bounds), obs=x)

    return model


def prior(name):
    import jax.numpy as jnp
    import numpyro
    from numpyro.distributions import Poisson

    from jax_lin_ess.numpyro import ConstrainedNormal

    t, five = np.linspace(0, 1, 40), 0.5 * np.eye(5) + 0.5
    r = np.sqrt(3) * abs(t[:, None] - t) / 0.3
    arguments = {
        "monotone": dict(mean=t * 0 + 1, cov=(1 + r) * np.exp(-r), A=np.diff(np.eye(40), axis=0)),
        "far": dict(mean=np.full(5, 1e3), cov=five, lower=0),
        "simplex": dict(mean=np.zeros(20), cov=0.1, C=np.ones(20), d=-1, lower=0),
    }[name]
    counts = np.random.default_rng(0).poisson(np.exp(2.5 * t))

    def model():
        x = numpyro.sample("x", ConstrainedNormal(**arguments))
        if name == "monotone":
            numpyro.sample("counts", Poisson(jnp.exp(x)).to_event(1), obs=counts)

    return model


def run(name, *arguments):
    import jax
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS

    jax.config.update("jax_enable_x64", True)
    kernel = NUTS(globals()[name](*arguments))
    mcmc = MCMC(kernel, num_warmup=DRAWS, num_samples=DRAWS, progress_bar=False)

    def draws():
        mcmc.run(jax.random.key(0), extra_fields=["num_steps"])
        return mcmc.get_samples(group_by_chain=True)

    took, samples = common.seconds(draws)
    size = min(float(effective_sample_size(np.asarray(x)).min()) for x in samples.values())
    return took, size / took, float(mcmc.get_extra_fields()["num_steps"].sum()) / size


MODELS = {
    "Prior: monotone process, Poisson counts": ("prior", "monotone"),
    "Prior: 1,000 deviations from the boundary": ("prior", "far"),
    "Prior: simplex of 20": ("prior", "simplex"),
    "Likelihood: latent mean": ("truncated_likelihood", False, False),
    "Likelihood: latent mean and scale": ("truncated_likelihood", False, True),
    "Likelihood: latent mean, own bounds": ("truncated_likelihood", True, False),
}


def main():
    common.print_setting("numpyro")
    columns = "Seconds", "Effective samples/s", "Gradients for each"
    common.print_header("Model", *columns)
    for title, model in MODELS.items():
        common.print_row(title, *common.fresh(run, *model))


if __name__ == "__main__":
    main()
