"""The rules of the package's layout that a program can check."""

import ast
import re
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jax_lin_ess"
MODULES = {path.relative_to(PACKAGE).as_posix(): path.read_text() for path in PACKAGE.rglob("*.py")}
ORDER = [
    "errors", "_numerics", "approximation", "prepare", "estimate", "mcmc", "expectations", "sparse",
    "distribution", "probability", "interop", "numpyro",
]  # fmt: skip
PUBLIC_FUNCTIONS = {
    "approximation/mode.py", "mcmc/sample.py", "mcmc/options.py", "expectations/expectation.py",
    "expectations/moments.py",
}  # fmt: skip
"""These take a `ConstrainedNormal`, so they import from further on."""


def modules_with(pattern):
    return {name for name, text in MODULES.items() if re.search(pattern, text)}


def test_imports_follow_the_order_of_the_folders():
    for name in MODULES.keys() - PUBLIC_FUNCTIONS - {"__init__.py"}:
        for imported in re.findall(r"from jax_lin_ess\.(\w+)", MODULES[name]):
            assert ORDER.index(imported) <= ORDER.index(re.match(r"\w+", name)[0]), name


def test_only_the_arguments_choose_the_form_of_the_covariance():
    assert modules_with(r"\bCovariance(Matrix|Root)\(") == {
        "prepare/arguments.py",
        "prepare/covariance.py",
    }
    assert not modules_with(r"isinstance\([\w.]*cov\b")


def test_no_algorithm_asks_whether_a_value_is_traced():
    asking = modules_with(r"is_concrete\(") - PUBLIC_FUNCTIONS
    assert {name for name in asking if not name.startswith(("_numerics/", "numpyro/"))} == {
        "distribution.py", "prepare/arguments.py", "prepare/routes.py", "prepare/membership.py",
        "sparse/recognise.py", "sparse/prepare.py", "sparse/prepare_field.py",
        "sparse/entries.py", "mcmc/choice.py", "probability/box_arguments.py",
        "probability/box.py", "probability/frame.py", "probability/normaliser.py",
        "probability/likelihood.py", "probability/offsets.py",
    }  # fmt: skip


def test_only_public_functions_ask_whether_a_problem_is_sparse():
    assert modules_with(r"if isinstance\([\w.]+, (Sparse|Dense|Field|Structured)\)") == {
        "distribution.py", "sparse/prepare.py", "approximation/mode.py", "mcmc/options.py",
        "expectations/moments.py", "probability/mass.py", "probability/density.py",
        "interop/blackjax.py",
    }  # fmt: skip


OF_NUMPYRO = {
    ("numpyro/distribution.py", name)
    for name in ("_PYRO_STACK", "_validate_args", "_validate_sample")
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


def test_no_annotation_is_any():
    assert not [name for name, text in MODULES.items() if re.search(r"import .*\bAny\b", text)]
