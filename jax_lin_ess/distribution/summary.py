"""What a distribution prints."""

import numpy as np

from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.distribution.routes import fitted
from jax_lin_ess.distribution.structured import Structured
from jax_lin_ess.kernels.base import AnyRegion
from jax_lin_ess.kernels.choice import best_kernel
from jax_lin_ess.numerics.tracing import fetched
from jax_lin_ess.problem.arguments import describe
from jax_lin_ess.problem.errors import Status

MOST_LISTED = 6


def _describe_choice(region: AnyRegion) -> str:
    few, many = (kernel.name for chains in (4, 1024) if (kernel := best_kernel(region, chains)))
    return few if few == many else f"{few} (4 chains), {many} (1024 chains)"


def _hidden(dist: Prepared) -> str:
    labels, p = dist.problem.labels(), len(dist.problem.d)
    is_equality = np.flatnonzero(np.asarray(dist.support.is_equality)[p:])
    hidden = [describe(labels[p + i]) for i in is_equality]
    more = f" and {len(hidden) - MOST_LISTED} more" if len(hidden) > MOST_LISTED else ""
    return ", ".join(hidden[:MOST_LISTED]) + more or "none"


def summarise(dist: Prepared | Structured) -> str:
    if dist.status.ndim:
        counts = np.bincount(np.ravel(dist.status), minlength=len(Status))
        statuses = ", ".join(f"{counts[s]} {s.name}" for s in Status if counts[s])
        return f"ConstrainedNormal(batch of shape {dist.status.shape}: {statuses})"
    p = len(dist.problem.d)
    finite = np.isfinite(np.concatenate([dist.problem.b, dist.problem.lower, dist.problem.upper]))
    lines = {
        "status": Status(int(dist.status)).name,
        "variables": f"{len(dist.start)} ({dist.dtype})",
        "constraints": f"{finite.sum()} inequalities, {p} equalities",
    }
    if dist.ok:
        lines["dimension"] = str(dist.dimension)
        if isinstance(dist, Structured):
            lines["observed"] = str(np.equal(*fetched(dist.problem.bounds())).sum())
        else:
            lines["hidden equalities"], dist = _hidden(dist), fitted(dist)
        lines["auto method"] = _describe_choice(dist.region)
    return "ConstrainedNormal" + "".join(f"\n  {k + ':':19}{v}" for k, v in lines.items())
