"""The manual's examples run, and the package's imports go one way."""

import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = "errors numerics geometry kernels distribution chains estimates sampling steps adapters plot numpyro __init__"  # noqa: E501


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.stem
)
def test_examples_run(page, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    with jax.enable_x64(False):
        exec(compile(code, page.name, "exec"), {})


def test_links_lead_somewhere():
    for page in PAGES:
        for target, heading in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists()
            assert not heading or f"# {heading.replace('-', ' ')}\n" in path.read_text().lower()


def test_imports_run_one_way():
    rank = LAYERS.split().index
    for path in (ROOT / "jax_lin_ess").rglob("*.py"):
        layer = path.relative_to(ROOT / "jax_lin_ess").parts[0].removesuffix(".py")
        for imported in re.findall(r"from jax_lin_ess\.(\w+)", path.read_text()):
            assert rank(imported) <= rank(layer), f"{path.name} imports {imported}"
