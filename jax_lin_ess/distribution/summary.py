"""What a distribution prints."""

import jax
import numpy as np

from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.distribution.routes import fitted
from jax_lin_ess.kernels.choice import describe_choice
from jax_lin_ess.numerics.tracing import is_concrete
from jax_lin_ess.problem.arguments import describe
from jax_lin_ess.problem.errors import Status

MOST_LISTED = 6


def summarise(dist: Prepared) -> str:
    if not is_concrete(dist) or not all(isinstance(a, jax.Array) for a in jax.tree.leaves(dist)):
        return "ConstrainedNormal(<traced>)"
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
        lines["auto method"] = describe_choice(fitted(dist).region)
    return "ConstrainedNormal" + "".join(f"\n  {k + ':':19}{v}" for k, v in lines.items())
