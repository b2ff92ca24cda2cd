"""What a distribution prints."""

import numpy as np

from jax_lin_ess.errors import Status
from jax_lin_ess.mcmc.choice import prefers_guided
from jax_lin_ess.prepare.host import describe
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.routes import fitted

MOST_LISTED = 6


def _hidden_equalities(dist: Prepared) -> str:
    first_inequality = len(dist.problem.d)
    numbers = first_inequality + np.flatnonzero(dist.structure.is_hidden)
    names = [describe(dist.problem.label(number)) for number in numbers.tolist()]
    more = f" and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else ""
    return ", ".join(names[:MOST_LISTED]) + more or "none"


def _auto_method(dist: Prepared) -> str:
    if (fit := fitted(dist).fit) is None:
        return "independent"
    few, many = ("guided" if prefers_guided(fit, chains) else "gibbs" for chains in (4, 1024))
    return few if few == many else f"{few} (4 chains), {many} (1024 chains)"


def summarise(dist: Prepared) -> str:
    if dist.status.ndim:
        counts = np.bincount(np.ravel(dist.status), minlength=len(Status))
        present = [status for status in Status if counts[status]]
        statuses = ", ".join(f"{counts[status]} {status.name}" for status in present)
        return f"ConstrainedNormal(batch of shape {dist.status.shape}: {statuses})"
    problem = dist.problem
    num_inequalities = np.isfinite(np.concatenate([problem.b, problem.lower, problem.upper])).sum()
    lines = {
        "status": Status(int(dist.status)).name,
        "variables": f"{problem.num_variables} ({dist.dtype})",
        "constraints": f"{num_inequalities} inequalities, {len(problem.d)} equalities",
    }
    if dist.ok:
        lines["dimension"] = str(dist.standard.dimension)
        lines["hidden equalities"] = _hidden_equalities(dist)
        lines["auto method"] = _auto_method(dist)
    rows = [f"  {name + ':':19}{text}" for name, text in lines.items()]
    return "\n".join(["ConstrainedNormal", *rows])
