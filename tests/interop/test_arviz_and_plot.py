import contextlib
import subprocess
import sys

import arviz
import numpy as np
import pytest
from matplotlib.figure import Figure

import jax_lin_ess as le
from benchmarks.problems import PAPER, PLANE_MATRIX, PLANE_OFFSET


def test_to_arviz_keeps_chains_draws_and_names():
    draws = np.random.default_rng(0).normal(size=(3, 50, 2))
    np.testing.assert_array_equal(le.to_arviz(draws).posterior["x"], draws)
    data = le.to_arviz(draws, ["a", "b"])
    np.testing.assert_array_equal(data.posterior["b"], draws[..., 1])
    assert list(arviz.summary(data).index) == ["a", "b"]
    with pytest.raises(ValueError, match="`var_names`"):
        le.to_arviz(draws, ["a", "a"])
    with pytest.raises(ValueError, match="`draws`"):
        le.to_arviz(draws[0])


def test_plot_draws_the_papers_pentagon(key):
    dist = le.constrained_normal(**PAPER)
    draws = le.sample(key, dist, 10)
    ax = le.plot(dist, draws, PLANE_MATRIX[:2], offset=PLANE_OFFSET[:2], ax=Figure().subplots())
    assert len(ax.collections[0].get_offsets()) == 40
    for line, row, offset in zip(ax.lines, PAPER["A"], PAPER["b"], strict=True):
        assert line.get_linestyle() == "-"
        for point in (line.get_xy1(), line.get_xy2()):
            x = np.linalg.solve(PLANE_MATRIX, np.r_[point, 0, 0] - PLANE_OFFSET)
            assert row @ x + offset == pytest.approx(0, abs=1e-6)


def test_plot_dashes_a_constraint_that_leaves_the_plane(key):
    dist = le.constrained_normal(np.zeros(3), 1, A=[[1, 0, 0], [0, 1, 0.5]])
    ax = le.plot(dist, le.sample(key, dist, 10), ax=Figure().subplots())
    assert [line.get_linestyle() for line in ax.lines] == ["-", "--"]
    with pytest.raises(ValueError, match="`plane`"):
        le.plot(dist, np.zeros((1, 3)), (0, 3))


@pytest.mark.parametrize("name", ["arviz", "matplotlib", "numpyro"])
def test_extras_are_imported_only_on_use_and_say_what_to_install(name):
    program = """
import sys, numpy as np, jax_lin_ess as le
uses = {"arviz": lambda: le.to_arviz(0), "matplotlib": lambda: le.plot(0, 0), "numpyro": lambda: le.numpyro}
name = sys.argv[1]
assert name not in sys.modules
sys.modules[name] = None
with np.testing.assert_raises_regex(ImportError, f"pip install {name}"):
    uses[name]()
"""  # noqa: E501
    assert subprocess.run([sys.executable, "-c", program, name]).returncode == 0


@pytest.mark.parametrize("name", ["chain", "draw"])
def test_a_name_that_arviz_keeps_is_refused(name):
    with pytest.raises(ValueError, match=f"`var_names` has '{name}'"):
        le.to_arviz(np.zeros((2, 5, 2)), ["x", name])


def test_to_arviz_takes_a_name_with_a_slash():
    draws, old = np.ones((2, 5, 2)), arviz.__version__.startswith("0.")
    with contextlib.nullcontext() if old else pytest.warns(match="division slash"):
        data = le.to_arviz(draws, ["mg/l", "b"])
    assert data.posterior["mg/l" if old else "mg\N{DIVISION SLASH}l"].shape == (2, 5)
