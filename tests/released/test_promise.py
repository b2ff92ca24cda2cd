"""A program written against a release keeps working.

Each folder here is a release, as `record.py` wrote it, and holds some pickled results. The latest
also holds its names and arguments, and the examples of its manual, which `tests/test_examples.py`
runs. The files are never edited.
"""

import importlib.metadata
import inspect
import json
import operator
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jax_lin_ess as le

HERE = Path(__file__).parent


@pytest.fixture(params=["2e27a40", "0bfb252", "64b0377"])
def release(request):
    return HERE / request.param


@pytest.fixture
def interface():
    return json.loads((HERE / "64b0377" / "interface.json").read_text())


def test_no_name_has_gone(interface):
    assert set(interface["names"]) <= set(le.__all__) <= set(dir(le))
    assert interface["statuses"].items() <= le.Status.__members__.items()
    for name, fields in interface["tuples"].items():
        assert list(getattr(le, name)._fields) == fields
    for name, members in interface["members"].items():
        assert set(members) <= set(dir(operator.attrgetter(name)(le)))


def test_no_argument_has_gone_or_changed(interface):
    for name, old in interface["parameters"].items():
        new = inspect.signature(operator.attrgetter(name)(le)).parameters
        for position, (argument, kind, *default) in enumerate(old):
            assert new[argument].kind.name == kind, (name, argument)
            assert kind != "POSITIONAL_OR_KEYWORD" or list(new)[position] == argument
            assert not default or json.dumps(new[argument].default) == json.dumps(default[0])
        for added in new.keys() - {argument for argument, *_ in old}:
            assert new[added].default is not inspect.Parameter.empty, (name, added)


def test_the_version_is_that_of_the_installed_package():
    assert le.__version__ == importlib.metadata.version("jax_lin_ess")


def test_pickled_results_open_in_a_process_that_has_not_imported_the_package(release):
    program = f"import pickle; pickle.load(open({str(release / 'results.pickle')!r}, 'rb'))"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_pickled_results_are_whole(release):
    stored = pickle.loads((release / "results.pickle").read_bytes())
    kinds = {"moments": le.Moments, "mass": le.Estimate, "reduction": le.Reduction}
    assert all(type(stored[name]) is kind for name, kind in kinds.items())
    assert isinstance(stored["status"], le.Status)
    assert isinstance(stored["error"], le.InfeasibleError) and stored["error"].conflict
    assert "method='hmc'" in repr(stored["info"]) and stored["info"].r_hat > 0
    assert stored["step"][0].position.ndim == 1


def test_every_other_kind_of_pickled_result_keeps_its_meaning():
    stored = pickle.loads((HERE / "64b0377" / "results.pickle").read_bytes())
    assert len(stored["infos"]) == 9
    for method, info in stored["infos"]:
        assert info.method == method and info.ess > 0 and info.moved > 0
    np.testing.assert_allclose(stored["cdf"].value, np.log([0.25] * 3), rtol=1e-5)
    np.testing.assert_allclose(stored["likelihood"].value, -np.log(8 * np.pi) / 2, rtol=1e-5)
    value, error = stored["expectation"].value, stored["expectation"].standard_error
    assert abs(value["sum"] - (8 / np.pi) ** 0.5) < 5 * error["sum"]
    assert isinstance(stored["improper"], ValueError) and "improper" in str(stored["improper"])
    assert isinstance(stored["unresolved"], ValueError)
    assert isinstance(stored["unresolved"], RuntimeError)
    assert isinstance(stored["warning"], le.MixingWarning)
