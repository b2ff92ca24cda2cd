"""A sparse precision and sparse rows, laid out for sweeps.

Variables of one colour share no entry and no row, so they are independent given the rest and can
be drawn at once. Each colour is cut into groups of one size, so a sweep compiles one group's
program. The precision's least eigenvalue says how slowly the sweeps mix.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import Array, namespace, reciprocal, scattered, shared
from jax_lin_ess.errors import ImproperError
from jax_lin_ess.prepare.factor import LEAST_TOLERANCE, tolerances
from jax_lin_ess.prepare.rounding import FLOAT32_ROUNDING, relative_error

GROUP_SIZE = 1024
"""Variables drawn at once: enough to spread the cost of an operation, and few for the cache."""

MOST_LANCZOS_STEPS, RESOLUTION = 1000, 3
"""Lanczos's method sees an eigenvalue once it has taken a few times its inverse root in steps."""

LEAST_GAP = 1e-12
"""Lanczos's method resolves no less in float64. A gap of exactly zero marks a failure."""

LEVEL = 8
"""A row of a precision whose sum is within so many roundings of its diagonal adds up to zero."""


class Entries(NamedTuple):
    """Of a sparse matrix, row by row, without zeros or repeats."""

    rows: Array
    columns: Array
    values: Array

    @staticmethod
    def of(matrix: "scipy.sparse.sparray") -> "Entries":
        table = matrix.tocoo()
        rows, columns = (shared(index.astype(np.int32)) for index in table.coords)
        return Entries(rows, columns, table.data)

    def dense(self, shape: tuple[int, int]) -> Array:
        blank = namespace(self.values).zeros(shape, self.values.dtype)
        return scattered("add", blank, (self.rows, self.columns), self.values)


class Rows(NamedTuple):
    """The matrix `A`, and a point well inside its rows."""

    entries: Entries
    point: Array  # (n,)
    slack: Array  # (m,), there

    def __abs__(self) -> "Rows":
        return self._replace(entries=self.entries._replace(values=abs(self.entries.values)))

    def __matmul__(self, x: Array) -> Array:
        rows, columns, values = self.entries
        blank = namespace(x).zeros((len(self.slack), *x.shape[1:]), x.dtype)
        return scattered("add", blank, rows, (values * x[columns].T).T)


class Incidence(NamedTuple):
    """The rows that each variable of some groups is in. A spare one has no entries."""

    rows: Array  # (groups, most rows, size)
    reach: Array  # one over the variable's own entry
    members: Array  # (groups, widest row, most rows, size), their places
    weights: Array  # their entries


class Groups(NamedTuple):
    """Variables with about as many neighbours. Spare places point at a last one, which is zero."""

    neighbours: Array  # (groups, most neighbours, size), their places
    weights: Array  # the precision's entries
    incidence: Incidence | None


class Graph(NamedTuple):
    coupling: Entries | None  # of the precision, off its diagonal; None for independent variables
    diagonal: Array | None  # of the precision
    order: Array  # (places,), the variable at each; `n` at a spare one
    place: Array  # (n,); observed variables share the last
    tiers: list[Groups]
    gap: Array  # the least eigenvalue of the free variables' precision, with a unit diagonal
    rows: Rows | None


def _colours(matrix: "scipy.sparse.csr_array") -> np.ndarray:
    """Greedily, in the given order, which finds the chequerboard of a lattice."""
    earlier = scipy.sparse.tril(matrix, -1, format="csr")
    starts, neighbours = earlier.indptr.tolist(), memoryview(earlier.indices)
    bits: list[int] = []
    for first, end in itertools.pairwise(starts):
        taken = 0
        for j in neighbours[first:end]:
            taken |= bits[j]
        bits.append(~taken & (taken + 1))
    return np.array([bit.bit_length() for bit in bits], np.int32)


def _check(coupling: "scipy.sparse.csr_array", least: float, rounding: float) -> None:
    tolerance, skew_tolerance = tolerances(rounding)
    if (defect := abs(coupling - coupling.T).max()) > skew_tolerance:
        raise ValueError(
            f"`precision` is not symmetric: opposite entries differ by {defect:.2g} of the "
            "diagonal's size. Pass both of its triangles."
        )
    if least < -tolerance:
        raise ValueError(
            f"`precision` is not positive semi-definite: with a unit diagonal it has an eigenvalue "
            f"of {least:.2g} or less. Check its entries, or add to its diagonal."
        )


def _check_level(
    matrix: "scipy.sparse.csr_array", diagonal: np.ndarray, bounded: np.ndarray, rounding: float
) -> None:
    """A connected part whose rows add up to zero has no level, unless bounds hold it both ways."""
    part = scipy.sparse.csgraph.connected_components(matrix, directed=False)[1]
    held = abs(matrix.sum(1) + diagonal) > LEVEL * rounding * diagonal
    below, above = (np.bincount(part, held | side) > 0 for side in bounded)
    if not (below & above).all():
        raise ImproperError(
            "`precision` is singular, and the bounds leave the level of some variables open, so "
            "the density is improper. Observe one of them with `lower == upper`, or add to the "
            "diagonal of `precision`."
        )


def _padded(matrix: "scipy.sparse.csr_array", members: np.ndarray) -> tuple[Array, Array]:
    """The columns and values of the rows `members`, along a new second axis. -1 marks a spare."""
    first = matrix.indptr[members][:, None]
    count = np.where(members < 0, 0, matrix.indptr[members + 1] - matrix.indptr[members])[:, None]
    slot = np.arange(max(count.max(), 1), dtype=np.int32).reshape(-1, *[1] * (members.ndim - 1))
    entry = np.where(slot < count, first + slot, matrix.nnz)
    columns = np.append(matrix.indices, -1).astype(np.int32)
    return shared(columns[entry]), shared(np.append(matrix.data, 0)[entry])


def _tier(
    matrix: "scipy.sparse.csr_array",
    A: "scipy.sparse.csr_array | None",
    members: np.ndarray,
    place: np.ndarray,
) -> Groups:
    (neighbours, weights), incidence = _padded(matrix, members), None
    if A is not None:
        rows, own = _padded(A.T.tocsr(), members)
        others, entries = _padded(A, np.asarray(rows))
        incidence = Incidence(rows.clip(0), reciprocal(own), shared(place[others]), entries)
    return Groups(shared(place[neighbours]), weights, incidence)


def build_graph(
    n: int,
    precision: "scipy.sparse.csr_array | None",
    A: "scipy.sparse.csr_array | None",
    bounds: np.ndarray | None,
) -> Graph:
    """Known `bounds`, `(2, n)`, let the observed variables be left out of the sweeps."""
    given = scipy.sparse.eye_array(n, format="csr") if precision is None else precision
    rounding = min(relative_error(given.data), FLOAT32_ROUNDING)
    diagonal = given.diagonal().astype(float)
    whole = given.astype(float) - scipy.sparse.diags_array(diagonal)
    free = np.arange(n) if bounds is None else np.flatnonzero(bounds[0] < bounds[1])
    free = free if len(free) else np.arange(1)
    matrix, unit = whole[free][:, free], scipy.sparse.diags_array(diagonal**-0.5)
    scaled = unit @ whole @ unit
    least = least_eigenvalue(scaled[free][:, free])
    _check(scaled, least, rounding)
    if bounds is not None and A is None:
        _check_level(matrix, diagonal[free], np.isfinite(bounds[:, free]), rounding)

    # Tiers by the number of neighbours, so that a hub does not pad every other variable.
    A = None if A is None else A[:, free]
    links = matrix if A is None else abs(matrix) + abs(A).T @ abs(A)
    colours, degrees, groups = _colours(links), np.diff(links.indptr), []
    tiers = np.ceil(np.log(np.maximum(degrees / (2 * degrees.mean() + 1), 1)) / np.log(4))
    for tier in np.unique(tiers):
        members = np.flatnonzero(tiers == tier)
        members = members[np.argsort(colours[members], stable=True)]
        classes = np.split(members, np.flatnonzero(np.diff(colours[members])) + 1)
        typical = -(-len(members) // len(classes))
        size = -(-typical // -(-typical // GROUP_SIZE))
        filled = [np.pad(c, (0, -len(c) % size), constant_values=-1) for c in classes]
        groups.append(np.concatenate(filled).reshape(-1, size))
    slots = np.concatenate([group.ravel() for group in groups] + [[-1]])
    own = np.full(len(free) + 1, len(slots) - 1, np.int32)
    own[slots[slots >= 0]] = np.flatnonzero(slots >= 0)
    place = np.full(n, len(slots) - 1, np.int32)
    place[free] = own[:-1]
    return Graph(
        coupling=None if precision is None else Entries.of(whole),
        diagonal=None if precision is None else shared(diagonal),
        order=shared(np.append(free, n)[slots].astype(np.int32)),
        place=shared(place),
        tiers=[_tier(matrix, A, group, own) for group in groups],
        gap=shared(np.array(np.clip(least, LEAST_GAP, 1))),
        rows=None,
    )


def least_eigenvalue(coupling: "scipy.sparse.csr_array") -> float:
    """Of `coupling` plus the identity, from above, by Lanczos's method.

    It stops once the eigenvalue is resolved, long before its vector is. On 100,000 variables
    SciPy's `eigsh` takes five to nine times as long, and `lobpcg` one to twenty times.
    """
    vector = np.random.default_rng(0).standard_normal(coupling.shape[0]) + 1
    vector, previous, least = vector / np.linalg.norm(vector), 0 * vector, 1.0
    diagonal, beside = [], [0.0]
    for step in range(1, MOST_LANCZOS_STEPS + 1):
        image = coupling @ vector - beside[-1] * previous
        diagonal.append(image @ vector)
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        least = 1 + scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1], "i", (0, 0))[0]
        if least * step**2 > RESOLUTION**2 or least < -LEAST_TOLERANCE or beside[-1] < LEAST_GAP:
            break
        previous, vector = vector, image / beside[-1]
    return least
