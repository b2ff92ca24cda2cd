"""Every caller judges a point by the same tolerance."""

import numpy as np
import pytest

import jax_lin_ess as le
from jax_lin_ess.numpyro import ConstrainedNormal


@pytest.mark.parametrize("n", [2, 40], ids=["dense", "independent"])
@pytest.mark.parametrize(("roundings", "inside"), [(30, True), (300, False)])
def test_a_start_a_density_and_numpyros_support_agree(n, roundings, inside):
    arguments = dict(mean=np.full(n, 100.0), cov=1.0, lower=100.0)
    x = np.full(n, 100 * (1 - roundings * np.finfo("float32").eps), "float32")
    dist = le.constrained_normal(**arguments)
    assert np.isfinite(le.log_prob(dist, x, log_mass=0)) == inside
    assert ConstrainedNormal(**arguments).support(x) == inside
    if inside:
        assert le.constrained_normal(**arguments, start=x).ok
    else:
        with pytest.raises(ValueError, match="`start` is not a point"):
            le.constrained_normal(**arguments, start=x)
