"""What a distribution prints."""

import numpy as np

from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.distribution.routes import fitted
from jax_lin_ess.fitting.region import Region
from jax_lin_ess.kernels.choice import best_kernel
from jax_lin_ess.problem.arguments import describe
from jax_lin_ess.problem.errors import Status

MOST_LISTED = 6


def _describe_choice(region: Region) -> str:
    few, many = (kernel.name for chains in (4, 1024) if (kernel := best_kernel(region, chains)))
    return few if few == many else f"{few} (4 chains), {many} (1024 chains)"


def summarise(dist: Prepared) -> str:
    if dist.status.ndim:
        counts = np.bincount(np.ravel(dist.status), minlength=len(Status))
        statuses = ", ".join(f"{counts[s]} {s.name}" for s in Status if counts[s])
        return f"ConstrainedNormal(batch of shape {dist.status.shape}: {statuses})"
    labels, p = dist.problem.labels(), len(dist.problem.d)
    is_equality = np.flatnonzero(np.asarray(dist.support.is_equality)[p:])
    hidden = [describe(labels[p + i]) for i in is_equality]
    more = f" and {len(hidden) - MOST_LISTED} more" if len(hidden) > MOST_LISTED else ""
    finite = np.isfinite(np.concatenate([dist.problem.b, dist.problem.lower, dist.problem.upper]))
    lines = {
        "status": Status(int(dist.status)).name,
        "variables": f"{len(dist.start)} ({dist.dtype})",
        "constraints": f"{finite.sum()} inequalities, {p} equalities",
    }
    if dist.ok:
        lines["dimension"] = str(np.asarray(dist.support.live).sum())
        lines["hidden equalities"] = ", ".join(hidden[:MOST_LISTED]) + more or "none"
        lines["auto method"] = _describe_choice(fitted(dist).region)
    return "ConstrainedNormal" + "".join(f"\n  {k + ':':19}{v}" for k, v in lines.items())
