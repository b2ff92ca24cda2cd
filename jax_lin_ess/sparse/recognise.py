"""See whether the arguments have a structure, without making any of them dense."""

from typing import NamedTuple

import jax
import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import Array, namespace, scattered, shared
from jax_lin_ess._numerics.tracing import fetched, is_concrete, without_tangents
from jax_lin_ess.prepare.arguments import (
    Named,
    Numbers,
    as_array,
    as_point,
    as_vector,
    check_entries,
    is_sparse,
)
from jax_lin_ess.prepare.covariance import Variances
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.prepare.rounding import FLOAT64_ROUNDING
from jax_lin_ess.sparse.graph import Entries

LEAST_INDEPENDENT, LEAST_SPARSE = 33, 501
"""Variables. Fewer are prepared densely at little cost, and then every method is at hand; but
independent ones are not, if that would take a callback."""

WIDEST_ROW = 64
"""Entries. Each is a colour of its own, and an update reads them all."""


class Recognised(NamedTuple):
    problem: Problem  # with both bounds, no rows, and each variable's variance given the others
    precision: "scipy.sparse.csr_array | None"  # unless it is diagonal
    A: "scipy.sparse.csr_array | None"  # unless it makes only bounds; `problem` has its `b`


def _as_sparse(name: str, matrix: Numbers) -> "scipy.sparse.csr_array":
    """Without zeros or repeats. Half precision, which SciPy lacks, becomes float32."""

    def widened(values: Numbers) -> np.ndarray:
        array = np.asarray(as_array(name, values))
        return array if array.itemsize >= 4 else array.astype(np.float32)

    if hasattr(matrix, "n_dense"):
        data, indices = fetched(jax.tree.leaves(matrix))
        matrix = scipy.sparse.coo_array((widened(data), tuple(indices.T)), _shape(name, matrix))
    table = scipy.sparse.csr_array(matrix if is_sparse(matrix) else widened(matrix), copy=True)
    table.sum_duplicates()
    table.eliminate_zeros()
    table.data = widened(table.data)
    check_entries({name: table.data})
    return table


def _shape(name: str, value: Numbers) -> tuple[int, ...]:
    return tuple(value.shape if hasattr(value, "shape") else as_array(name, value).shape)


def _variances(
    name: str, value: Numbers, n: int
) -> "tuple[Array, scipy.sparse.csr_array | None] | None":
    """Of each variable given the others, and the precision if it ties them together."""
    shape, known, precision = _shape(name, value), is_concrete(value), None
    if shape in ((), (n,)) and not is_sparse(value):
        diagonal = as_point(name, value, n, broadcast=True)
    elif shape == (n, n) and known:
        if not is_sparse(value) and np.count_nonzero(np.asarray(value)) > n:
            return None
        matrix = _as_sparse(name, value)
        diagonal = matrix.diagonal()
        if matrix.nnz > np.count_nonzero(diagonal):
            if name != "precision" or n < LEAST_SPARSE:
                return None
            precision = matrix
    else:
        return None
    if name == "cov":
        return diagonal, None
    if known and ((diagonal > 0) & (diagonal < np.inf)).all():
        return 1 / diagonal.astype(float), precision
    return None


def _offsets(b: Numbers | None, shape: tuple[int, ...]) -> Array:
    offsets = as_array("b", 0.0 if b is None else b)
    offsets = as_vector("b", offsets, shape[0], f"`A` has shape {shape}", offsets.ndim == 0)
    check_entries({"b": offsets})
    return offsets


def _tightened(bounds: list[Array], rows: Entries, offsets: Array) -> list[Array]:
    """`bounds`, tightened by rows that have one entry each."""
    _, columns, values = rows
    xp, tightened = np if is_concrete(bounds, offsets) else namespace(offsets + sum(bounds)), []
    for side, bound in zip((1, -1), bounds, strict=True):
        own = side * values > 0
        ends, bound = -offsets[own] / abs(values[own]), side * xp.asarray(bound)
        tightened.append(side * scattered("max", bound, shared(columns[own]), ends))
    lower, upper = tightened  # the divisions may have parted an equality by a rounding
    equal = abs(lower - upper) < FLOAT64_ROUNDING * abs(upper)
    return [lower, xp.where(equal, lower, upper)]


@np.errstate(invalid="ignore")
def recognise(
    mean: Numbers, covariance: Named, constraints: Named, has_start: bool
) -> Recognised | None:
    given = [(name, value) for name, value in covariance.items() if value is not None]
    A, b = constraints["A"], constraints["b"]
    others = constraints["C"], constraints["d"], b if A is None else None
    if len(given) != 1 or given[0][0] == "cov_factor" or any(a is not None for a in others):
        return None
    mean = as_array("mean", mean)
    if mean.ndim != 1 or not (n := len(mean)):
        return None
    if n < LEAST_INDEPENDENT and (
        has_start or is_concrete(without_tangents((mean, covariance, constraints)))
    ):
        return None
    if (found := _variances(*given[0], n)) is None:
        return None
    limits = {"lower": constraints["lower"], "upper": constraints["upper"]}
    bounds = [
        as_point(name, far if value is None else value, n, broadcast=True)
        for (name, value), far in zip(limits.items(), (-np.inf, np.inf), strict=True)
    ]
    none, no_rows = shared(np.zeros(0)), shared(np.zeros((0, n)))
    offsets, rows = none, None
    if A is not None:
        if len(shape := _shape("A", A)) != 2 or shape[1] != n or not is_concrete(A):
            return None
        matrix, offsets = _as_sparse("A", A), _offsets(b, shape)
        widths = np.diff(matrix.indptr)
        if (widths == 1).all():
            bounds, offsets = _tightened(bounds, Entries.of(matrix), offsets), none
        elif n >= LEAST_SPARSE and widths.max() <= WIDEST_ROW:
            rows = matrix.astype(float)
        else:
            return None
    problem = Problem(mean, Variances(found[0]), no_rows, offsets, no_rows, none, *bounds)
    return Recognised(problem, found[1], rows)
