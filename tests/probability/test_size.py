"""The programs that a model compiles stay small. Each operation is a share of the first call's
wait."""

import re

import jax
import numpy as np
import pytest

from benchmarks.probability.jobs import JOBS
from tests.support import quick_and_slow

BUDGETS = {
    "probit": 2700,
    "three_outcomes": 1850,
    "truncated_fit": 3150,
    "polytope_mass": 2350,
    "layer_density": 4200,
    "monotone_evidence": 6100,
    "layer_draws": 3300,
}


@pytest.mark.parametrize("name", quick_and_slow(["probit", "truncated_fit"], BUDGETS))
def test_equations_are_within_budget(name):
    """They are counted once lowered: the integrator is one primitive, and is traced only then."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        loss, at = JOBS[name](np.random.default_rng(0))
        text = jax.jit(jax.value_and_grad(loss)).lower(at).as_text()
    count = len(re.findall(r'= "?stablehlo\.(?!constant|broadcast_in_dim|reshape)', text))
    assert BUDGETS[name] / 2 < count <= BUDGETS[name]
