import re

import arviz
import jax
import numpy as np
import pytest

import jax_lin_ess as le
from benchmarks import problems
from tests.support import named, quick_and_slow


def least_size(x):
    x = np.asarray(x, float)
    varies = np.flatnonzero(x.std((0, 1)) > 1e-9 * abs(x).max())
    return min(float(arviz.ess(x[..., i])) for i in varies)


@pytest.mark.filterwarnings("ignore::jax_lin_ess.MixingWarning")
@pytest.mark.parametrize(
    "case",
    quick_and_slow(
        [("paper_both", "gibbs", 4, 1000), ("paper_inequalities", "lin_ess", 4, 4001)],
        [
            ("probit", "guided", 4, 1000),
            ("simplex", "lin_ess", 4, 1000),
            ("monotone_gp", "gibbs", 1, 3000),
            ("ecoli_core", "gibbs", 1500, 30),
            ("far_tail", "lin_ess", 64, 200),
        ],
    ),
)
def test_the_effective_size_is_near_arviz(case, key):
    name, method, chains, draws = case
    dist = le.constrained_normal(**named(name))
    x, info = le.sample(key, dist, draws, num_chains=chains, method=method, return_info=True)
    assert 0.5 < info.ess / least_size(x) < 2


@pytest.mark.parametrize("name", quick_and_slow(["paper_inequalities"], problems.SUITE))
def test_automatic_thinning_leaves_half_the_draws_effective(name, key):
    dist = le.constrained_normal(**named(name))
    x, info = le.sample(key, dist, 1000, thin="auto", return_info=True)
    assert min(info.ess, least_size(x)) > 2000


@pytest.mark.slow
def test_automatic_thinning_of_a_slow_kernel_under_jit(key):
    def run(dist):
        return le.sample(key, dist, 500, method="lin_ess", thin="auto", return_info=True)

    x, info = jax.jit(run)(le.constrained_normal(**named("paper_inequalities")))
    assert min(info.ess, least_size(x)) > 1000


def test_the_warning_names_a_thinning_that_does(key):
    dist = le.constrained_normal(**named("paper_inequalities"))
    with pytest.warns(le.MixingWarning) as caught:
        le.sample(key, dist, 100, method="lin_ess")
    thin = int(re.search(r"`thin` to about (\d+)", str(caught[0].message))[1])
    assert least_size(le.sample(key, dist, 100, method="lin_ess", thin=thin)) > 100
    with pytest.raises(ValueError, match='`thin` must be a positive integer or "auto"'):
        le.sample(key, dist, 100, thin="much")


@pytest.mark.parametrize(("thin", "least"), [(2, 1000), ("auto", 2000)])
def test_overrelaxation_is_not_periodic_on_a_symmetric_axis(thin, least, key):
    dist = le.constrained_normal([0, 0], [1, 1e4], lower=[-9, -1], upper=[9, 1])
    assert least_size(le.sample(key, dist, 1000, method="gibbs", thin=thin)) > least
