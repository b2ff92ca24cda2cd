"""A point well inside sparse rows and bounds, by Newton's method on a barrier. On the host.

It is the search of `feasibility/centre.py` with sparse solves, for the variables taken as
independent. The barrier's curvature there also forecasts how the rows slow the sweeps.

Give a graph its sparse rows and a point inside them: at once, or by a callback if traced.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import namespace, on_host, reciprocal, shared
from jax_lin_ess._numerics.loops import varying_like
from jax_lin_ess._numerics.tracing import cast, is_concrete, without_tangents
from jax_lin_ess.approximation.centre import LEAST_PRODUCT, MOST_STEPS, TO_BOUNDARY
from jax_lin_ess.errors import InfeasibleError, SolverError
from jax_lin_ess.prepare.callback import as_bytes, check_host
from jax_lin_ess.prepare.problem import FLOAT64_ROUNDING, Problem, describe
from jax_lin_ess.sparse.graph import Graph, Rows, least_eigenvalue
from jax_lin_ess.sparse.recognise import Entries

NARROW_BAND = 32
"""Orderings and blocks have such a band, which LAPACK solves with no search for an order."""

ACCURACY = 0.5
"""In each variable's conditional standard deviation. The point is only where the chains start."""

THINNEST = 1e-12
"""A slack below this many standard deviations means that the faces close on each other."""

MOST_NAMED = 10


class Interior(NamedTuple):
    point: np.ndarray  # in the float type that is asked for
    slack: np.ndarray  # of the rows
    gap: np.ndarray  # as of a `Graph`


def _solve(matrix: "scipy.sparse.csr_array", right: np.ndarray) -> np.ndarray:
    lower = scipy.sparse.tril(matrix, format="coo")
    if (width := (lower.row - lower.col).max()) > NARROW_BAND:
        factor = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        return factor.solve(right)
    band = np.zeros((width + 1, len(right)))
    band[lower.row - lower.col, lower.col] = lower.data
    return scipy.linalg.solveh_banded(band, right, lower=True, check_finite=False)


def _centre(G: "scipy.sparse.csr_array", k: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """The minimum of `|z|^2 / 2 - sum(log(G z + k))`, its duals, and whether it was reached."""
    z, slack = np.zeros(G.shape[1]), np.maximum(abs(k), 1)
    dual, eye, columns = 1 / slack, scipy.sparse.eye_array(len(z), format="csr"), G.T.tocsr()
    for _ in range(MOST_STEPS):
        shortfall, curvature = G @ z + k - slack, eye + (columns * (dual / slack)).tocsr() @ G
        try:
            step = _solve(curvature, columns @ ((1 - dual * shortfall) / slack) - z)
        except (np.linalg.LinAlgError, RuntimeError):
            break
        d_slack = G @ step + shortfall
        d_dual = (1 - dual * d_slack) / slack - dual
        length, dual_length = (
            1 / max((-change / value).max(initial=0) / TO_BOUNDARY, 1)
            for value, change in ((slack, d_slack), (dual, d_dual))
        )
        z, slack = z + length * step, slack + length * d_slack
        dual = np.maximum(dual + dual_length * d_dual, LEAST_PRODUCT / slack)
        errors = np.r_[abs(step) * curvature.diagonal() ** 0.5, abs(dual * slack - 1)]
        if length == 1 and errors.max() < ACCURACY:
            return z, dual, True
        if not slack.min(initial=1) > THINNEST:
            break
    return z, dual, False


def _refusal(faces: np.ndarray, shape: tuple[int, int], conflict: bool) -> ValueError:
    """`faces` count through the rows, the lower bounds and the upper ones."""
    m, n = shape
    labels = [
        ("A", i) if i < m else ("lower", i - m) if i < m + n else ("upper", i - m - n)
        for i in sorted(faces.tolist())
    ]
    names = ", ".join(map(describe, labels[:MOST_NAMED])) + ", ..." * (len(labels) > MOST_NAMED)
    if conflict:
        return InfeasibleError(
            f"No point satisfies these constraints: {names}. Relax or remove one of them, and "
            "check the signs: the convention is A x + b >= 0.",
            labels,
        )
    return SolverError(
        f"These constraints leave no room that the float type resolves: {names}. A problem of "
        "this size can hold no equality but `lower == upper`. Substitute the variables that they "
        "tie together, loosen them, or use float64 (JAX_ENABLE_X64=1)."
    )


@np.errstate(all="ignore")
def find_interior(
    problem: Problem, coupling: Entries, A: "scipy.sparse.csr_array", dtype: np.dtype
) -> Interior:
    """`problem` is in float64. Raises a `ValueError` that names the faces, if it finds no point."""
    mean, spread, lower, upper = map(np.asarray, (problem.mean, problem.spread, *problem.bounds()))
    free, sd = np.flatnonzero(lower < upper), spread ** (0.5 - (problem.form == "precision"))
    if not (spread > 0).all():
        raise SolverError("With sparse rows of `A`, write a variance of zero as `lower == upper`.")
    point, eye = np.where(lower < upper, mean, lower), scipy.sparse.eye_array(len(mean))
    rows, offsets = scipy.sparse.vstack([A, eye, -eye], "csr"), np.r_[problem.b, -lower, upper]
    G, k = (rows[:, free] * sd[free]).tocsr(), rows @ point + offsets
    scale = np.asarray(reciprocal(shared((G * G).sum(1) ** 0.5), shared(np.isfinite(k))))
    rounding = max(FLOAT64_ROUNDING, np.finfo(dtype).eps) * (abs(rows) @ abs(point))
    if (false := (scale == 0) & ~(k >= -rounding)).any():
        raise _refusal(np.flatnonzero(false)[:1], A.shape, True)
    if not len(free):
        return Interior(point.astype(dtype), k[: A.shape[0]], np.ones(()))
    used = np.flatnonzero(scale)
    G, k = (G[used] * scale[used, None]).tocsr(), k[used] * scale[used]
    z, dual, arrived = _centre(G, k)
    if not arrived:  # the duals have grown into weights under which the faces cancel
        dual = dual / dual.max()
        conflict = dual @ k < -1e3 * abs(dual @ G) @ (1 + abs(z)) - THINNEST
        raise _refusal(used[dual > 1e-3], A.shape, conflict)
    point[free] += sd[free] * z
    point = point.astype(dtype)
    slack = rows @ point + offsets
    if (lost := slack[used] * scale[used] < (G @ z + k) / 2).any():
        raise _refusal(used[lost], A.shape, False)

    prior = scipy.sparse.csr_array((coupling.values, coupling[:2]), eye.shape)[free][:, free]
    curvature = prior * sd[free] * sd[free, None] + (G.T * dual**2) @ G
    unit, own = (1 + curvature.diagonal()) ** -0.5, scipy.sparse.diags_array(curvature.diagonal())
    gap = least_eigenvalue(((curvature - own) * unit * unit[:, None]).tocsr())
    return Interior(point, slack[: A.shape[0]], np.array(np.clip(gap, 1e-12, 1)))


def _by_callback(
    problem: Problem, coupling: Entries, A: "scipy.sparse.csr_array", dtype: np.dtype
) -> Interior:
    """A gap of zero says that no point was found."""
    check_host()
    failed = Interior(np.zeros(A.shape[1]), np.ones(A.shape[0]), np.zeros(()))

    def callback(raw: Problem) -> Interior:
        values = on_host(jax.tree.map(lambda a: np.ascontiguousarray(a).view(dtype)[..., 0], raw))
        try:
            sound = np.isfinite(values.mean).all()
            found = find_interior(values, coupling, A, dtype) if sound else failed
        except ValueError:
            found = failed
        return jax.tree.map(lambda leaf: as_bytes(leaf.astype(dtype)), found)

    wire = jax.tree.map(lambda a: jax.ShapeDtypeStruct((*a.shape, dtype.itemsize), "u1"), failed)
    given = jax.tree.map(as_bytes, cast(problem, dtype))
    raw = jax.pure_callback(callback, wire, given, vmap_method="sequential")
    found = jax.tree.map(lambda leaf: jax.lax.bitcast_convert_type(leaf, dtype), raw)
    return varying_like(found, lambda: problem)


def with_rows(
    graph: Graph, problem: Problem, coupling: Entries, A: "scipy.sparse.csr_array", dtype: np.dtype
) -> Graph:
    values, table = without_tangents(problem), A.tocoo()
    if is_concrete(values):
        point, slack, gap = find_interior(on_host(values), coupling, A, dtype)
    else:
        point, slack, gap = _by_callback(values, coupling, A, dtype)
    rows, columns = (shared(index.astype(np.int32)) for index in table.coords)
    return graph._replace(
        rows=Rows((rows, columns, shared(table.data)), shared(point), shared(slack)),
        gap=namespace(gap).minimum(gap, graph.gap),
    )
