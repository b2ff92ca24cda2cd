"""The public functions under JAX's transformations and settings, and their docstrings."""

import doctest
import inspect
import re
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jax_lin_ess as le
from tests.support import assert_moments

DOCUMENTED = {name: getattr(le, name) for name in le.__all__ if name.islower()}
DOCUMENTED["with_mean"] = le.ConstrainedNormal.with_mean


def test_vmap_over_numpy_rows_works_under_jit(key):
    dist, means = le.constrained_normal([0, 0], 1, lower=0), np.array([[0.0, 1], [-3, 2]])

    def draw(key):
        return jax.vmap(lambda mean: le.sample(key, dist.with_mean(mean), 50, num_chains=64))(means)

    for x, mean in zip(jax.jit(draw)(key), means, strict=True):
        law = stats.truncnorm(-mean, np.inf, mean)
        assert_moments(x, law.mean(), law.std())


def test_no_tracer_leaks(key):
    def loss(key, mean):
        dist = le.constrained_normal(mean, 1, A=[1, -1])
        average = le.expectation(key, dist, lambda x: x @ mean, 3).value
        return le.sample(key, dist, 3).sum() + average + le.mode(dist).sum()

    with jax.checking_leaks():
        assert jax.eval_shape(jax.jit(jax.grad(loss, 1)), key, np.zeros(2)).shape == (2,)


def test_a_float64_problem_without_x64_gets_our_error(key):
    dist = le.constrained_normal([0, 0], 1, A=[1, -1])
    with jax.enable_x64(False), pytest.raises(ValueError, match="64-bit mode is now off"):
        le.sample(key, dist, 100)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_docstring_has_every_argument_and_an_example_that_holds(name, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    text = inspect.getdoc(DOCUMENTED[name])
    listed = re.findall(r"^    ([\w, ]+):", text.split("Args:")[1].split("\n\n")[0], re.MULTILINE)
    arguments = inspect.signature(DOCUMENTED[name]).parameters.keys() - {"self"}
    assert set(", ".join(listed).split(", ")) == arguments
    with jax.enable_x64(False):
        example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
        failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_an_equality_that_misses_a_singular_support_has_no_reduction(dtype):
    reduction = le.affine_reduction(np.zeros(3), np.eye(3) - 1 / 3, C=[1, 1, 1], d=-1)
    assert np.isnan(reduction.g).all()


def test_times_are_refused():
    with pytest.raises(ValueError, match="`mean` holds times"):
        le.constrained_normal(np.array(["2020-01-01"], "datetime64[D]"), 1)


def test_a_plot_has_its_lines_in_any_units_and_leaves_room_for_the_next(key, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    dist = le.constrained_normal([0, 0], [1, 1e-14], A=[1, 1e7])
    draws = np.asarray(le.sample(key, dist, 50))
    ax = le.plot(dist, draws)
    (line,) = ax.lines
    assert line.get_linestyle() == "-"
    np.testing.assert_allclose([line.get_xy1(), line.get_xy2()] @ np.array([1, 1e7]), 0, atol=1e-9)
    assert le.plot(dist, draws + np.array([100, 0]), ax=ax).get_xlim()[1] > 100


def test_a_reduction_is_nan_where_float32_would_drop_an_equality():
    C = [np.ones(5), 2000 + np.arange(5)]
    assert np.linalg.matrix_rank(le.affine_reduction(np.zeros(5), 1, C=C).F, 1e-6) == 3
    with jax.enable_x64(False):
        assert np.isnan(le.affine_reduction(np.zeros(5), 1, C=C).g).all()


def test_one_labelled_bound_is_not_given_to_all_variables():
    with pytest.raises(ValueError, match="`lower` has one entry, for `b`"):
        le.constrained_normal(pd.Series(0.0, [*"abc"]), 1, lower=pd.Series({"b": 0.0}))


def test_first_draws_import_no_slow_library():
    program = """
import sys, jax, jax_lin_ess as le
le.sample(jax.random.key(0), le.constrained_normal([0, 0], 1, A=[1, 1]), 10)
assert not {"chex", "scipy.optimize", "scipy.stats"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", program], check=True)
