"""See whether the arguments have a structure, without making any of them dense."""

from typing import NamedTuple

import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import Array, namespace, scattered, shared
from jax_lin_ess._numerics.provenance import folded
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
from jax_lin_ess.sparse.conflicts import Constraints
from jax_lin_ess.sparse.entries import Entries, read_known, shape_of
from jax_lin_ess.sparse.pairs import Sums, as_sums

LEAST_INDEPENDENT, LEAST_SPARSE = 33, 501
"""Variables. Fewer are prepared densely at little cost, and then every method is at hand; but
independent ones are not, if that would take a callback."""

WIDEST_ROW = 64
"""Entries. Each is a colour of its own, and an update reads them all."""


class Recognised(NamedTuple):
    problem: Problem  # with both bounds, no rows, and each variable's variance given the others
    precision: "scipy.sparse.csr_array | None"  # unless it is diagonal
    A: "scipy.sparse.csr_array | None"  # unless it makes only bounds; `problem` has its `b`
    sums: Sums | None  # of `C`; `problem` has its `d`


def the_covariance(covariance: Named) -> tuple[str, Numbers] | None:
    """Its name and value, if it is given once and may be sparse."""
    given = [(name, value) for name, value in covariance.items() if value is not None]
    return given[0] if len(given) == 1 and given[0][0] != "cov_factor" else None


def read_mean(mean: Numbers) -> Array | None:
    array = as_array("mean", mean)
    is_vector = array.ndim in (1, 2) and array.size == max(array.shape) > 0
    return array.reshape(-1) if is_vector else None


def read_bounds(constraints: Named, n: int) -> list[Array]:
    ends = {"lower": -np.inf, "upper": np.inf}
    return [
        as_point(
            name, far if (value := constraints.get(name)) is None else value, n, broadcast=True
        )
        for name, far in ends.items()
    ]


def _read_rows(
    name: str, offset_name: str, constraints: Named, n: int
) -> "tuple[scipy.sparse.csr_array, Array] | None":
    """A known matrix, which has no rows if it is absent, and its offsets."""
    rows, offsets = constraints.get(name), constraints.get(offset_name)
    if rows is None:
        return (scipy.sparse.csr_array((0, n)), shared(np.zeros(0))) if offsets is None else None
    shape = shape_of(name, rows)
    if shape[-1:] != (n,) or len(shape) > 2 or (matrix := read_known(name, rows)) is None:
        return None
    array, reason = (
        as_array(offset_name, 0.0 if offsets is None else offsets),
        f"`{name}` has shape {shape}",
    )
    array = as_vector(offset_name, array, matrix.shape[0], reason, array.ndim == 0)
    check_entries({offset_name: array})
    return matrix, array


def read_equalities(constraints: Named, n: int) -> "tuple[scipy.sparse.csr_array, Array] | None":
    found = _read_rows("C", "d", constraints, n)
    return found and (found[0], folded(found[1]))


def read_constraints(constraints: Named, fixed: np.ndarray) -> Constraints:
    """Known ones, on the host and as they were given."""
    n = len(fixed)
    inequalities, equalities = _read_rows("A", "b", constraints, n), read_equalities(constraints, n)
    assert inequalities and equalities
    (A, b), (C, d) = inequalities, equalities
    vectors = without_tangents([b, d, *read_bounds(constraints, n)])
    of_A, of_C, lower, upper = (np.asarray(folded(vector), float) for vector in vectors)
    return Constraints(A.astype(float), of_A, C.astype(float), of_C, lower, upper, fixed)


def _few_entries(matrix: Numbers, most: int) -> bool:
    return bool(np.count_nonzero(np.asarray(matrix)) <= most)


def variances(
    name: str, value: Numbers, n: int
) -> "tuple[Array, scipy.sparse.csr_array | None] | None":
    """Of each variable given the others, and the precision if it ties them together."""
    shape, precision = shape_of(name, value), None
    if shape in ((), (n,), (n, 1), (1, n)) and not is_sparse(value):
        diagonal = as_point(name, value, n, broadcast=True)
    elif shape == (n, n):
        if not is_sparse(value) and not (is_concrete(value) and _few_entries(value, n)):
            return None
        if (matrix := read_known(name, value)) is None:
            return None
        diagonal = matrix.diagonal()
        if matrix.nnz > np.count_nonzero(diagonal):
            if name != "precision" or n < LEAST_SPARSE:
                return None
            precision = matrix
    else:
        return None
    if name == "cov":
        return diagonal, None
    if is_concrete(diagonal) and ((diagonal > 0) & (diagonal < np.inf)).all():
        return 1 / diagonal.astype(float), precision
    return None


def is_independent(problem: Problem) -> bool:
    """Whether a dense problem is known to have only variances and bounds."""
    cov, A = fetched(without_tangents(problem.cov.array)), fetched(without_tangents(problem.A))
    diagonal = problem.cov.is_diagonal or (
        is_concrete(cov) and (np.count_nonzero(cov, 0) <= 1).all()
    )
    bounds = not len(A) or (is_concrete(A) and (np.count_nonzero(A, 1) <= 1).all())
    return bool(diagonal and bounds and not problem.d.size)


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
    mean: Array, covariance: Named, constraints: Named, has_start: bool
) -> Recognised | None:
    given, n = the_covariance(covariance), len(mean)
    if n < LEAST_INDEPENDENT and (
        has_start or is_concrete(without_tangents((mean, covariance, constraints)))
    ):
        return None
    if not given or (found := variances(*given, n)) is None:
        return None
    if n < LEAST_SPARSE and (C := constraints["C"]) is not None and 0 not in shape_of("C", C):
        return None
    inequalities, equalities = _read_rows("A", "b", constraints, n), read_equalities(constraints, n)
    if not inequalities or not equalities:
        return None
    (A, b), (equal, d), bounds = inequalities, equalities, read_bounds(constraints, n)
    widths, rows, sums = np.diff(A.indptr), None, None
    if len(widths) and (widths == 1).all():
        bounds, b = _tightened(bounds, Entries.of(A), b), shared(np.zeros(0))
    elif len(widths):
        if n < LEAST_SPARSE or widths.max() > WIDEST_ROW:
            return None
        rows = A.astype(float)
    if len(d):
        bounds = [*map(folded, bounds)]
        free = np.less(bounds[0], bounds[1]) if is_concrete(bounds) else np.ones(n, bool)
        if not (sums := as_sums(equal.astype(float), free)):
            return None
    no_rows = shared(np.zeros((0, n)))
    problem = Problem(mean, Variances(found[0]), no_rows, b, no_rows, d, *bounds)
    return Recognised(problem, found[1], rows, sums)
