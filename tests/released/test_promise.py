"""A program written against a release keeps working.

Each folder here is a release: the examples of its manual, and its names and arguments. They are
never edited.
"""

import inspect
import json
import operator
from pathlib import Path

import jax
import pytest

import jax_lin_ess as le

HERE = Path(__file__).parent
INTERFACES = [json.loads(path.read_text()) for path in HERE.glob("*/interface.json")]


@pytest.mark.parametrize(
    "page", sorted(HERE.glob("*/*.txt")), ids=lambda page: f"{page.parent.name}-{page.stem}"
)
def test_released_examples_run(page, monkeypatch, usual_promotion):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    with jax.enable_x64(False):
        exec(compile(page.read_text(), page.name, "exec"), {})


@pytest.mark.parametrize("released", INTERFACES)
def test_no_name_has_gone(released):
    assert set(released["names"]) <= set(le.__all__) <= set(dir(le))
    assert released["statuses"].items() <= le.Status.__members__.items()
    for name, fields in released["tuples"].items():
        assert list(getattr(le, name)._fields) == fields


@pytest.mark.parametrize("released", INTERFACES)
def test_no_argument_has_gone_or_changed(released):
    for name, old in released["parameters"].items():
        new = inspect.signature(operator.attrgetter(name)(le)).parameters
        for position, (argument, kind, *default) in enumerate(old):
            assert new[argument].kind.name == kind, (name, argument)
            assert kind != "POSITIONAL_OR_KEYWORD" or list(new)[position] == argument
            assert not default or json.dumps(new[argument].default) == json.dumps(default[0])
        for added in new.keys() - {argument for argument, *_ in old}:
            assert new[added].default is not inspect.Parameter.empty, (name, added)
