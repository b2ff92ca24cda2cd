"""The rules of docs/architecture.md that a program can check."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jax_lin_ess"
MODULES = {path.relative_to(PACKAGE).as_posix(): path.read_text() for path in PACKAGE.rglob("*.py")}
ARCHITECTURE = (ROOT / "docs" / "architecture.md").read_text()
FOLDERS = re.findall(r"^\| `(\w+)/` \|", ARCHITECTURE, re.MULTILINE)


def test_imports_follow_the_order_of_the_folders():
    for name, text in MODULES.items():
        if "/" in name:
            for imported in re.findall(r"from jax_lin_ess\.(\w+)", text):
                assert FOLDERS.index(imported) <= FOLDERS.index(name.split("/")[0]), name


@pytest.mark.parametrize("folder", FOLDERS)
def test_tests_mirror_the_package(folder):
    assert list((ROOT / "tests" / folder).glob("test_*.py"))


OF_NUMPYRO = {
    ("adapters/numpyro.py", name) for name in ("_PYRO_STACK", "_validate_args", "_validate_sample")
}


def test_no_module_reads_a_private_name_of_another():
    for name, text in MODULES.items():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Attribute) and re.match(r"_(?!_|replace|fields)", node.attr):
                if (name, node.attr) in OF_NUMPYRO:
                    continue
                defined = rf"def {node.attr}\(|^ +{node.attr}:|self\.{node.attr}(:| =)"
                assert re.search(defined, text, re.MULTILINE), f"{name} reads {node.attr}"
            if isinstance(node, ast.ImportFrom):
                assert not [alias for alias in node.names if alias.name.startswith("_")], name


def test_only_the_listed_modules_ask_whether_a_value_is_traced():
    section = ARCHITECTURE.split("## Concrete or traced")[1].split("\n## ")[0]
    asking = {name for name, text in MODULES.items() if "is_concrete(" in text}
    assert asking == set(re.findall(r"`(\w+/\w+\.py)`", section))


def test_no_annotation_is_any():
    assert not [name for name, text in MODULES.items() if re.search(r"import .*\bAny\b", text)]
