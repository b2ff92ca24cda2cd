"""The rules of the package's layout that a program can check."""

import ast
import re
from pathlib import Path

import jax_lin_ess

PACKAGE = Path(__file__).parents[1] / "jax_lin_ess"
MODULES = {path.relative_to(PACKAGE).as_posix(): path.read_text() for path in PACKAGE.rglob("*.py")}
ORDER = [
    "errors", "results", "_tuned", "formulas", "prepare", "mcmc", "expectations", "probability",
    "api", "interop", "__init__",
]  # fmt: skip


def imports(text):
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_package_under_test_is_this_one():
    assert Path(jax_lin_ess.__file__).parent == PACKAGE


def test_imports_follow_the_order_of_the_folders():
    for name, text in MODULES.items():
        for imported in imports(text):
            package, *parts = imported.split(".")
            if package == "jax_lin_ess":
                assert ORDER.index(parts[0]) <= ORDER.index(re.match(r"\w+", name)[0]), name
                assert {f"{'/'.join(parts[:count])}.py" for count in (1, 2)} & MODULES.keys(), name


def test_only_the_documented_interface_of_jax_is_used():
    private = re.compile(r"jaxlib\b|jax\.(_src|interpreters|extend|core(?!\.Tracer))\b")
    for name, text in MODULES.items():
        attributes = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Attribute)]
        inner = {id(node.value) for node in attributes}
        used = [ast.unparse(node) for node in attributes if id(node) not in inner]
        assert not list(filter(private.match, [*imports(text), *used])), name
