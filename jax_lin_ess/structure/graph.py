"""A sparse precision, laid out for sweeps.

Variables of one colour have no entry in common, so they are independent given the rest and can be
drawn at once. Each colour is cut into slabs of one size, so a sweep compiles one slab's program.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy

from jax_lin_ess.numerics.arrays import Array, shared
from jax_lin_ess.problem.errors import ImproperError
from jax_lin_ess.structure.recognise import Entries

SLAB = 1024
"""Variables drawn at once: enough to spread the cost of an operation, and few for the cache."""

MOST_LANCZOS_STEPS, RESOLUTION = 1000, 3
"""Lanczos's method sees an eigenvalue once it has taken a few times its inverse root in steps."""


class Slabs(NamedTuple):
    """Variables with about as many neighbours. Spare places point at a last one, which is zero."""

    neighbours: Array  # (slabs, most neighbours, size), their places
    weights: Array  # the precision's entries


class Graph(NamedTuple):
    coupling: tuple[Array, Array, Array]  # the `Entries` off the diagonal
    order: Array  # (places,), the variable at each; `n` at a spare one
    place: Array  # (n,); observed variables share the last
    tiers: list[Slabs]
    gap: Array  # the least eigenvalue of the free variables' precision, with a unit diagonal


def _colours(matrix: "scipy.sparse.csr_array") -> np.ndarray:
    """Greedily, in the given order, which finds the chequerboard of a lattice."""
    earlier = scipy.sparse.tril(matrix, format="csr")
    starts, neighbours = earlier.indptr.tolist(), memoryview(earlier.indices)
    bits: list[int] = []
    for first, end in itertools.pairwise(starts):
        taken = 0
        for j in neighbours[first:end]:
            taken |= bits[j]
        bits.append(~taken & (taken + 1))
    return np.array([bit.bit_length() for bit in bits], np.int32)


def _least_eigenvalue(coupling: "scipy.sparse.csr_array") -> float:
    """Of `coupling` plus the identity, from above."""
    vector = np.random.default_rng(0).standard_normal(coupling.shape[0]) + 1
    vector, previous, least = vector / np.linalg.norm(vector), 0 * vector, 1.0
    diagonal, beside = [], [0.0]
    for step in range(1, MOST_LANCZOS_STEPS + 1):
        image = coupling @ vector - beside[-1] * previous
        diagonal.append(image @ vector)
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        least = 1 + scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1], "i", (0, 0))[0]
        if least * step**2 > RESOLUTION**2 or least < -1e-6 or beside[-1] < 1e-12:
            break
        previous, vector = vector, image / beside[-1]
    return least


def _check(coupling: "scipy.sparse.csr_array", least: float, rounding: float) -> None:
    if (defect := abs(coupling - coupling.T).max()) > max(1e-5, 320 * rounding):
        raise ValueError(
            f"`precision` is not symmetric: opposite entries differ by {defect:.2g} of the "
            "diagonal's size. Pass both of its triangles."
        )
    if least < -max(1e-6, 32 * rounding):
        raise ValueError(
            f"`precision` is not positive semi-definite: with a unit diagonal it has an eigenvalue "
            f"of {least:.2g} or less. Check its entries, or add to its diagonal."
        )


def _check_level(
    matrix: "scipy.sparse.csr_array", diagonal: np.ndarray, bounded: np.ndarray, rounding: float
) -> None:
    """A connected part whose rows add up to zero has no level, unless bounds hold it both ways."""
    part = scipy.sparse.csgraph.connected_components(matrix, directed=False)[1]
    held = abs(matrix.sum(1) + diagonal) > 8 * rounding * diagonal
    below, above = (np.bincount(part, held | side) > 0 for side in bounded)
    if not (below & above).all():
        raise ImproperError(
            "`precision` is singular, and the bounds leave the level of some variables open, so "
            "the density is improper. Observe one of them with `lower == upper`, or add to the "
            "diagonal of `precision`."
        )


def _tier(matrix: "scipy.sparse.csr_array", members: np.ndarray, place: np.ndarray) -> Slabs:
    """`members` is `(slabs, size)`, with -1 for a spare place."""
    first = matrix.indptr[members][:, None]
    count = np.where(members < 0, 0, matrix.indptr[members + 1] - matrix.indptr[members])[:, None]
    slot = np.arange(max(count.max(), 1), dtype=np.int32)[:, None]
    entry = np.where(slot < count, first + slot, matrix.nnz)
    neighbours = np.append(place[matrix.indices], place[-1])
    return Slabs(shared(neighbours[entry]), shared(np.append(matrix.data, 0)[entry]))


def build_graph(
    diagonal: np.ndarray, entries: Entries, bounds: np.ndarray | None, rounding: float
) -> Graph:
    """Known `bounds`, `(2, n)`, let the observed variables be left out of the sweeps."""
    n, diagonal = len(diagonal), diagonal.astype(float)
    whole = scipy.sparse.csr_array((entries.values.astype(float), entries[:2]), (n, n))
    free = np.arange(n) if bounds is None else np.flatnonzero(bounds[0] < bounds[1])
    free = free if len(free) else np.arange(1)
    matrix, unit = whole[free][:, free], scipy.sparse.diags_array(diagonal**-0.5)
    scaled = unit @ whole @ unit
    least = _least_eigenvalue(scaled[free][:, free])
    _check(scaled, least, rounding)
    if bounds is not None:
        _check_level(matrix, diagonal[free], np.isfinite(bounds[:, free]), rounding)

    # Tiers by the number of neighbours, so that a hub does not pad every other variable.
    colours, degrees, groups = _colours(matrix), np.diff(matrix.indptr), []
    tiers = np.ceil(np.log(np.maximum(degrees / (2 * degrees.mean() + 1), 1)) / np.log(4))
    for tier in np.unique(tiers):
        members = np.flatnonzero(tiers == tier)
        members = members[np.argsort(colours[members], stable=True)]
        classes = np.split(members, np.flatnonzero(np.diff(colours[members])) + 1)
        typical = -(-len(members) // len(classes))
        size = -(-typical // -(-typical // SLAB))
        filled = [np.pad(c, (0, -len(c) % size), constant_values=-1) for c in classes]
        groups.append(np.concatenate(filled).reshape(-1, size))
    slots = np.concatenate([group.ravel() for group in groups] + [[-1]])
    own = np.full(len(free) + 1, len(slots) - 1, np.int32)
    own[slots[slots >= 0]] = np.flatnonzero(slots >= 0)
    place = np.full(n, len(slots) - 1, np.int32)
    place[free] = own[:-1]
    rows, columns = (shared(index.astype(np.int32)) for index in entries[:2])
    return Graph(
        coupling=(rows, columns, shared(entries.values)),
        order=shared(np.append(free, n)[slots].astype(np.int32)),
        place=shared(place),
        tiers=[_tier(matrix, group, own) for group in groups],
        gap=shared(np.array(np.clip(least, 1e-12, 1))),
    )
