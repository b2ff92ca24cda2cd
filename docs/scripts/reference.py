"""Write `docs/api.md` from the docstrings, as plain Markdown that reads well without the site."""

import inspect
import operator
import re
import textwrap
from pathlib import Path

import jax_lin_ess as le

PAGE = Path(__file__).parents[1] / "api.md"

SECTIONS = {
    "Describing a problem": ["constrained_normal", "ConstrainedNormal"],
    "Draws and averages": ["sample", "moments", "expectation", "mode"],
    "Probabilities": ["log_cdf", "log_likelihood", "log_mass", "log_prob"],
    "Single steps": ["gibbs", "guided", "hmc", "lin_ess"],
    "Other libraries": ["numpyro.ConstrainedNormal", "to_arviz", "plot"],
    "The paper's reduction": ["affine_reduction", "Reduction"],
    "Results and errors": ["Estimate", "Moments", "Status", "InfeasibleError", "MixingWarning"],
}

HEAD = """<!-- `make docs` writes this page. Edit the docstrings instead. -->

# Reference

These are the docstrings, which `help` shows too. `n` is the number of variables.
[Which function do I need?](which-function.md) is the way in from a question.
"""

LISTS = {"Args": "Arguments", "Raises": "Raises", "Attributes": "Attributes"}


def signature(name, function):
    """Without the annotations, since the text gives the shapes."""
    whole = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for n, p in whole.parameters.items() if n != "self"]
    text = name + str(whole.replace(parameters=parameters, return_annotation=whole.empty))
    return "```text\n" + textwrap.fill(text, 88, subsequent_indent="    ") + "\n```"


def item(text):
    names, meaning = text.split(": ", 1)
    names = ", ".join(f"`{name}`" for name in names.split(", "))
    return f"- {names}: {meaning}".replace("\n    ", "\n  ")


def paragraph(text):
    title, _, body = text.partition(":\n")
    body = textwrap.dedent(body)
    if title in LISTS:
        return f"**{LISTS[title]}**\n\n" + "\n".join(map(item, re.split(r"\n(?=\S)", body)))
    if title == "Example":
        return f"```pycon\n{body}\n```"
    return f"**Returns**\n\n{body}" if title == "Returns" else text


def entry(name, thing, level="###"):
    text = inspect.getdoc(thing)
    call = [signature(name, thing)] if "Args:" in text else []
    return [f"{level} `{name}`", *call, *map(paragraph, text.split("\n\n"))]


def members(cls):
    properties = [(name, p) for name, p in vars(cls).items() if isinstance(p, property)]
    listed = (item(f"{name}: {inspect.getdoc(p)}") for name, p in properties if name[0] != "_")
    return ["**Attributes**", "\n".join(listed), *entry("with_mean", cls.with_mean, "####")]


def page():
    parts = [HEAD.rstrip()]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        for name in names:
            thing = operator.attrgetter(name)(le)
            parts += entry(name, thing) + (members(thing) if thing is le.ConstrainedNormal else [])
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
