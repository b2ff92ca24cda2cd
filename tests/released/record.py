"""Record a release: its signatures, the examples of its manual, and some pickled results.

Run `PYTHONPATH=. python tests/released/record.py <commit>` in a checkout of that commit.
"""

import inspect
import json
import operator
import pickle
import re
import sys
from pathlib import Path

import jax
import numpy as np
from scipy import sparse

import jax_lin_ess as le

METHODS = (
    "ConstrainedNormal.with_mean", "InfeasibleError", "numpyro.ConstrainedNormal.__init__",
    "numpyro.ConstrainedNormal.sample", "numpyro.ConstrainedNormal.log_prob",
)  # fmt: skip
MEMBERS = {
    "ConstrainedNormal": ["dimension", "ok", "start", "status", "with_mean"],
    "numpyro.ConstrainedNormal": ["dist", "key", "mean", "support", "variance"],
}


def parameters(name):
    """The name and kind of each, and its default if it has one."""
    return [
        [each.name, each.kind.name] + ([] if each.default is each.empty else [each.default])
        for each in inspect.signature(operator.attrgetter(name)(le)).parameters.values()
    ]


def interface():
    functions = [name for name in le.__all__ if name.islower()]
    return {
        "names": le.__all__,
        "statuses": le.Status.__members__.copy(),
        "tuples": {
            name: getattr(le, name)._fields for name in ("Estimate", "Moments", "Reduction")
        },
        "members": MEMBERS,
        "parameters": {name: parameters(name) for name in (*functions, *METHODS)},
    }


def examples():
    root = Path(le.__file__).parents[1]
    for page in (root / "README.md", *sorted(root.glob("docs/**/*.md"))):
        if code := "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)):
            yield page.stem.lower(), code


def error_of(*arguments, **keywords):
    try:
        le.constrained_normal(*arguments, **keywords)
    except ValueError as error:
        return error
    raise AssertionError("The problem was accepted.")


def infos(key, dist):
    """One from each sampler, under the `method` that it reports."""
    walk = sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(600, 600), format="csr")
    runs = [(dist, method) for method in ("gibbs", "guided", "hmc", "independent", "lin_ess")]
    runs += [
        (le.constrained_normal([0, 0], 1), "auto"),
        (le.constrained_normal(np.zeros(600), 1, lower=0), "auto"),
        (le.constrained_normal(np.zeros(600), precision=walk, lower=0), "auto"),
        (le.constrained_normal(np.zeros(600), precision=walk, C=np.ones(600)), "auto"),
    ]
    found = [le.sample(key, each, 400, method=name, return_info=True)[1] for each, name in runs]
    return [(info.method, info) for info in found]


def results():
    """Arrays are stored as NumPy's, so that the file does not depend on the version of JAX."""
    key, dist = jax.random.key(0), le.constrained_normal([0, 0], 1, lower=0)
    init, step = le.gibbs(dist)
    stored = {
        "info": le.sample(key, dist, 400, method="hmc", return_info=True)[1],
        "infos": infos(key, dist),
        "mass": le.log_mass(key, dist),
        "cdf": le.log_cdf(np.zeros((3, 2)), 0, np.eye(2)),
        "likelihood": le.log_likelihood([[0, -np.inf]], [[0, 0]], 0, np.eye(2)),
        "expectation": le.expectation(key, dist, lambda x: {"sum": x.sum()}, 400),
        "moments": le.moments(key, dist, 400),
        "reduction": le.affine_reduction([0, 0], 1, C=[1, 1], d=-2),
        "step": step(key, init(dist.start)),
    }
    stored = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, stored)
    return stored | {
        "status": le.Status.POINT,
        "error": error_of([0, 0], 1, lower=[1, 0], upper=[0, 1]),
        "improper": error_of([0, 0], precision=[[1, -1], [-1, 1]]),
        "unresolved": error_of([0, 0], 1, A=[1, 1], b=-1e40),
        "warning": le.MixingWarning("The chains disagree."),
    }


def main(commit):
    folder = Path(__file__).parent / commit
    folder.mkdir()
    text = json.dumps(interface(), indent=2)
    text = re.sub(r"(?<=\[)\n +|\n +(?=\])", "", re.sub(r",\n +(?!\s|\"[\w.]+\":)", ", ", text))
    (folder / "interface.json").write_text(text + "\n")
    for name, code in examples():
        (folder / f"{name}.txt").write_text(code)
    (folder / "results.pickle").write_bytes(pickle.dumps(results()))


if __name__ == "__main__":
    main(sys.argv[1])
