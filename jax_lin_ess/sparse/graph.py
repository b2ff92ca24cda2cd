"""A sparse precision and sparse rows, laid out for sweeps.

A sweep moves each variable, or under equalities each pair of `pairs.py`. Moves of one colour share
no variable, no entry and no row, so they are independent given the rest and can be made at once.
Each colour is cut into groups of one size, so a sweep compiles one group's program. The precision's
least eigenvalue says how slowly the sweeps mix.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import Array, reciprocal, shared
from jax_lin_ess._numerics.loops import even_part
from jax_lin_ess.prepare.factor import LEAST_TOLERANCE, tolerances
from jax_lin_ess.prepare.rounding import FLOAT32_ROUNDING, relative_error
from jax_lin_ess.sparse.entries import Entries
from jax_lin_ess.sparse.equalities import components, has_a_level, improper
from jax_lin_ess.sparse.pairs import Totals

GROUP_SIZE = 1024
"""Variables drawn at once: enough to spread the cost of an operation, and few for the cache."""

MOST_LANCZOS_STEPS, RESOLUTION = 1000, 3.5
"""An eigenvalue far below the rest gains on them by `exp(2 sqrt(least / greatest))` a step. Its
vector may lie on a few variables, and then has one over the root of their number in the start. So
the search goes on until it would have gained that, and `exp(2 RESOLUTION)` more for bad luck."""

CHECKS, FROM_ROUNDING = 10, 1e-9
"""The least eigenvalues, so many of them, are looked at after so many steps. One whose vector has
less than the second number in the start grew from rounding, outside the start's span."""

LEAST_GAP = 1e-12
"""Lanczos's method resolves no less in float64. A gap of exactly zero marks a failure."""


class Rows(NamedTuple):
    entries: Entries  # of `A`
    slack: Array  # (m,), at the graph's point


class Pairs(NamedTuple):
    """The two variables of each move of some groups. A spare one has no step."""

    members: Array  # (groups, 2, size), their places
    steps: Array
    curvature: Array  # (groups, size), what the precision's entry between them adds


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
    pairs: Pairs | None


class Graph(NamedTuple):
    coupling: Entries | None  # of the precision, off its diagonal; None for independent variables
    diagonal: Array | None  # of the precision
    order: Array  # (places,), the variable at each; `n` at a spare one
    place: Array  # (n,); observed variables share the last
    tiers: list[Groups]
    gap: Array  # the least eigenvalue of the free variables' precision, with a unit diagonal
    rows: Rows | None = None
    totals: Totals | None = None
    point: Array | None = None  # well inside those two
    distance: Array | None = None  # from there to the mode, once `start.py` has measured it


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


def check_symmetry(precision: "scipy.sparse.csr_array", rounding: float) -> None:
    unit = np.asarray(reciprocal(shared(abs(precision.diagonal()) ** 0.5)))
    defect = (abs(precision - precision.T) * unit * unit[:, None]).max()
    if defect > tolerances(rounding)[1]:
        raise ValueError(
            f"`precision` is not symmetric: opposite entries differ by {defect:.2g} of the "
            "diagonal's size. Pass both of its triangles."
        )


def _check_definite(least: float, rounding: float) -> None:
    if least < -tolerances(rounding)[0]:
        raise ValueError(
            f"`precision` is not positive semi-definite: with a unit diagonal it has an eigenvalue "
            f"of {least:.2g} or less. Check its entries, or add to its diagonal."
        )


def _check_level(
    precision: "scipy.sparse.csr_array", free: np.ndarray, bounded: np.ndarray, rounding: float
) -> None:
    """A component whose rows add up to zero has no level, unless it is `bounded` both ways."""
    matrix = precision[free][:, free]
    part, held = components(matrix), has_a_level(matrix, rounding)
    below, above = (np.bincount(part, held | side[free]) > 0 for side in bounded)
    for index in np.flatnonzero(~(below & above))[:1]:
        raise improper(free[part == index])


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
    moves: "scipy.sparse.csr_array | None",
    members: np.ndarray,
    place: np.ndarray,
) -> Groups:
    slopes, incidence, pairs = matrix if moves is None else (moves @ matrix).tocsr(), None, None
    neighbours, weights = _padded(slopes, members)
    if A is not None:
        rows, own = _padded((A.T if moves is None else moves @ A.T).tocsr(), members)
        others, entries = _padded(A, np.asarray(rows))
        incidence = Incidence(rows.clip(0), reciprocal(own), shared(place[others]), entries)
    if moves is not None:
        both, steps = _padded(moves, members)
        pairs = Pairs(shared(place[both]), steps, np.append((slopes * moves).sum(1), 0)[members])
    return Groups(shared(place[neighbours]), weights, incidence, pairs)


def _in_groups(links: "scipy.sparse.csr_array") -> list[np.ndarray]:
    """In tiers by the number of neighbours, so that a hub does not pad every other move."""
    colours, degrees, groups = _colours(links), np.diff(links.indptr), []
    tiers = np.ceil(np.log(np.maximum(degrees / (2 * degrees.mean() + 1), 1)) / np.log(4))
    for tier in np.unique(tiers):
        members = np.flatnonzero(tiers == tier)
        members = members[np.argsort(colours[members], stable=True)]
        classes = np.split(members, np.flatnonzero(np.diff(colours[members])) + 1)
        typical = -(-len(members) // len(classes))
        size = even_part(typical, GROUP_SIZE)
        filled = [np.pad(c, (0, -len(c) % size), constant_values=-1) for c in classes]
        groups.append(np.concatenate(filled).reshape(-1, size))
    return groups


def build_graph(
    n: int,
    precision: "scipy.sparse.csr_array | None",
    A: "scipy.sparse.csr_array | None",
    bounds: np.ndarray | None,
    moves: "scipy.sparse.csr_array | None",
) -> Graph:
    """Known `bounds`, `(2, n)`, let the observed variables be left out of the sweeps. `moves` has
    a row for each, unless they are of one variable at a time."""
    given = scipy.sparse.eye_array(n, format="csr") if precision is None else precision
    rounding, given = min(relative_error(given.data), FLOAT32_ROUNDING), given.astype(float)
    diagonal = given.diagonal()
    whole = given - scipy.sparse.diags_array(diagonal)
    free = np.arange(n) if bounds is None else np.flatnonzero(bounds[0] < bounds[1])
    free = free if len(free) else np.arange(1)
    matrix, unit = whole[free][:, free], scipy.sparse.diags_array(diagonal[free] ** -0.5)
    check_symmetry(given, rounding)
    _check_definite(least := least_eigenvalue(unit @ matrix @ unit), rounding)
    if bounds is not None and A is None:
        paired = False if moves is None else abs(moves[np.diff(moves.indptr) > 1]).sum(0) > 0
        _check_level(given, free, np.isfinite(bounds) | paired, rounding)

    A = None if A is None else A[:, free]
    links = matrix if A is None else abs(matrix) + abs(A).T @ abs(A)
    if moves is not None:
        least = least if precision is None else sweep_gap(given, moves)
        moves = moves[:, free]
        links = abs(moves) @ (abs(links) + scipy.sparse.eye_array(len(free))) @ abs(moves).T
    groups = _in_groups(links.tocsr())
    in_order = [group.ravel() for group in groups] if moves is None else [np.arange(len(free))]
    slots = np.concatenate([*in_order, [-1]])
    own = np.full(len(free) + 1, len(slots) - 1, np.int32)
    own[slots[slots >= 0]] = np.flatnonzero(slots >= 0)
    place = np.full(n, len(slots) - 1, np.int32)
    place[free] = own[:-1]
    return Graph(
        coupling=None if precision is None else Entries.of(whole),
        diagonal=None if precision is None else shared(diagonal),
        order=shared(np.append(free, n)[slots].astype(np.int32)),
        place=shared(place),
        tiers=[_tier(matrix, A, moves, group, own) for group in groups],
        gap=shared(np.array(np.clip(least, LEAST_GAP, 1))),
    )


def sweep_gap(curvature: "scipy.sparse.csr_array", moves: "scipy.sparse.csr_array") -> float:
    """The least eigenvalue of `curvature` along the `moves`, with a unit diagonal. If they are more
    than a basis it is the least above zero, since the search stays in their span."""
    lengths = ((moves @ curvature) * moves).sum(1) ** 0.5
    units = (moves * np.asarray(reciprocal(shared(lengths)))[:, None]).tocsr()
    back, size = units.T.tocsr(), len(lengths)
    coupling = scipy.sparse.linalg.LinearOperator(
        (size, size), lambda v: units @ (curvature @ (back @ v)) - v, dtype=float
    )
    noise = np.random.default_rng(0).standard_normal(moves.shape[1]) + 1
    start = units @ (noise * curvature.diagonal() ** 0.5)
    return least_eigenvalue(coupling, start) if start.any() else 1.0


def _least_ritz_value(diagonal: list[float], beside: list[float]) -> float:
    lowest = 0, min(len(diagonal), CHECKS) - 1
    values, vectors = scipy.linalg.eigh_tridiagonal(
        diagonal, beside, select="i", select_range=lowest
    )
    return values[np.argmax(abs(vectors[0]) > FROM_ROUNDING)]


def least_eigenvalue(coupling: "scipy.sparse.csr_array", start: np.ndarray | None = None) -> float:
    """Of `coupling` plus the identity, from above, by Lanczos's method.

    It stops once the eigenvalue is resolved, long before its vector is, which SciPy's `eigsh` and
    `lobpcg` wait for.
    """
    vector = np.random.default_rng(0).standard_normal(coupling.shape[0]) + 1
    vector = vector if start is None else start
    vector, previous, least = vector / np.linalg.norm(vector), 0 * vector, 1.0
    diagonal, beside, greatest = [], [0.0], 1.0
    enough = RESOLUTION + np.log(len(vector)) / 4
    for step in range(1, MOST_LANCZOS_STEPS + 1):
        image = coupling @ vector - beside[-1] * previous
        diagonal.append(image @ vector)
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        if step < 2 * CHECKS or step % CHECKS == 0 or beside[-1] < LEAST_GAP:
            least = 1 + _least_ritz_value(diagonal, beside[1:-1])
        greatest = max(greatest, 1 + diagonal[-1] + beside[-2] + beside[-1])
        resolved = least / greatest * step**2 > enough**2
        if resolved or least < -LEAST_TOLERANCE or beside[-1] < LEAST_GAP:
            break
        previous, vector = vector, image / beside[-1]
    return least
