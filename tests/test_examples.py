"""The examples of this manual and of every released one run, and the links lead somewhere."""

import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def programs():
    """A page that has not changed since a release runs once. One that has is left to `test-all`."""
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
            assert path.exists()
            text = path.read_text().lower().replace("'", "").replace("-", " ") if heading else ""
            assert not heading or f"# {heading.replace('-', ' ')}\n" in text
