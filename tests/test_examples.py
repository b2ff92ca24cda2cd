"""The examples of this manual and of the last released one run, and the links lead somewhere."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import pytest

import jax_lin_ess as le
from docs.scripts import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]


def programs():
    """A page that has not changed since a release runs once. One that has is a slow test."""
    current = {
        "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)): page.stem
        for page in PAGES
    }
    released = {
        page.read_text(): f"{page.parent.name}-{page.stem}"
        for page in sorted(ROOT.glob("tests/released/*/*.txt"))
    }
    return [
        pytest.param(code, id=name, marks=() if code in current else pytest.mark.slow)
        for code, name in (released | current).items()
        if code
    ]


@pytest.mark.parametrize("code", programs())
def test_examples_run(code, monkeypatch, usual_promotion):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    with jax.enable_x64(False):
        exec(compile(code, "example", "exec"), {})


def test_links_lead_somewhere():
    for page in PAGES:
        for target, heading in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if heading else []
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert not heading or heading in anchors, (page, target, heading)


def test_the_reference_is_that_of_the_docstrings():
    """If not, run `make docs`."""
    assert reference.PAGE.read_text() == reference.page()
    assert set(le.__all__) <= {name for names in reference.SECTIONS.values() for name in names}


DOCUMENTED = {name: getattr(le, name) for name in le.__all__ if name.islower()} | {
    "with_mean": le.ConstrainedNormal.with_mean,
    "numpyro": le.numpyro.ConstrainedNormal,
}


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


def test_the_messages_in_the_manual_are_those_of_the_package():
    page = (ROOT / "docs/how-to/troubleshooting.md").read_text()
    cells = re.findall(r"^\| ([^|]*) \|", page, re.MULTILINE)
    quoted = [
        text for cell in cells for text in re.findall(r'(?<!=)"([^"`][^"]*|`[^"]*)"(?!`)', cell)
    ]
    source = "".join(path.read_text() for path in ROOT.glob("jax_lin_ess/**/*.py"))
    source = re.sub(r"""["']\n +f?["']""", "", source)
    assert len(quoted) > 30
    assert [text for text in quoted if text not in source] == []
