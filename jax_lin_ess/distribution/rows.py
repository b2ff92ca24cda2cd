"""Give a graph its sparse rows and a point inside them: at once, or by a callback if traced."""

import jax
import numpy as np
import scipy

from jax_lin_ess.distribution.callback import as_bytes, check_host
from jax_lin_ess.numerics.arrays import namespace, on_host, shared
from jax_lin_ess.numerics.loops import varying_like
from jax_lin_ess.numerics.tracing import cast, is_concrete, without_tangents
from jax_lin_ess.problem.arguments import Problem
from jax_lin_ess.structure.graph import Graph, Rows
from jax_lin_ess.structure.interior import Interior, find_interior
from jax_lin_ess.structure.recognise import Entries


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
