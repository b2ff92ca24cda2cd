"""`python -m benchmarks.gpu.device` works on a machine that has none of the optional packages."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.gpu import draws

WITHOUT_EXTRAS = """
import sys
from importlib.machinery import PathFinder

MISSING = "arviz", "blackjax", "botorch", "cobra", "matplotlib", "pandas", "pytest", "torch"

class Finder(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        return None if name in MISSING else super().find_spec(name, path, target)

sys.meta_path[sys.meta_path.index(PathFinder)] = Finder

from benchmarks import problems
from benchmarks.gpu import device, race

for name in (*device.available(device.PROBLEMS), *race.PROBLEMS):
    problems.SUITE[name]()
    print("Built", name)
assert device.available(device.ANSWERS) == list(device.ANSWERS)
print(race.obstacle())
"""


@pytest.mark.slow
def test_the_check_skips_only_what_needs_a_missing_package():
    root = Path(__file__).parents[1]
    lines = subprocess.check_output([sys.executable, "-c", WITHOUT_EXTRAS], cwd=root, text=True)
    assert "Skipped ecoli_core: it needs cobra." in lines and lines.count("Skipped") == 1
    assert "Built probit" in lines and "it needs torch and botorch" in lines


def test_the_race_counts_a_repeated_draw_once_and_sees_a_bias(monkeypatch):
    monkeypatch.setitem(draws.REFERENCE, "normal", {"mean": [0], "sd": [1], "mean_error": [0]})
    x = np.random.default_rng(0).standard_normal((4096, 20, 1))
    estimate = draws.effective_draws_per_chain(x.repeat(5, axis=1), "normal")
    assert estimate == pytest.approx(20, rel=5 * (2 / 4096) ** 0.5)
    assert draws.worst_error(x, "normal") < 5 < draws.worst_error(x + 0.05, "normal")
