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
from jax_lin_ess.prepare.factor import tolerances
from jax_lin_ess.prepare.rounding import FLOAT32_ROUNDING, relative_error
from jax_lin_ess.sparse.entries import Entries
from jax_lin_ess.sparse.equalities import components, has_a_level, improper
from jax_lin_ess.sparse.pairs import Totals
from jax_lin_ess.sparse.rounded import without_rounding
from jax_lin_ess.sparse.slowest import (
    HOPELESS_GAP,
    LEAST_GAP,
    Slowest,
    least_eigenvalue,
    slowest_directions,
    sweep_gap,
)

GROUP_SIZE = 1024
"""Variables drawn at once: enough to spread the cost of an operation, and few for the cache."""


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
    slowest: Slowest | None  # by place; None if the gap alone tells the rate
    rows: Rows | None = None
    totals: Totals | None = None
    point: Array | None = None  # well inside those two
    has_moved: Array | None = None  # the mean, since that point was found
    distance: Array | None = None  # from there to the mode, once `start.py` has measured it
    warm_up: Array | None = None  # in sweeps, once `warm_up.py` has checked it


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
    columns = np.append(matrix.indices.astype(np.int32), np.int32(-1))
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


def _in_groups(links: "scipy.sparse.csr_array", colours: np.ndarray) -> list[np.ndarray]:
    """In tiers by the number of neighbours, so that a hub does not pad every other move."""
    degrees, groups = np.diff(links.indptr), []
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
    rounding = min(relative_error(given.data), FLOAT32_ROUNDING)
    given = scipy.sparse.csr_array(
        (without_rounding(given.data), given.indices, given.indptr), (n, n)
    )
    diagonal = given.diagonal()
    whole = given - scipy.sparse.diags_array(diagonal)
    free = np.arange(n) if bounds is None else np.flatnonzero(bounds[0] < bounds[1])
    free = free if len(free) else np.arange(1)
    matrix, unit = whole[free][:, free], scipy.sparse.diags_array(diagonal[free] ** -0.5)
    check_symmetry(given, rounding)
    coupling = (unit @ matrix @ unit).tocsr()
    _check_definite(least := least_eigenvalue(coupling), rounding)
    if bounds is not None and A is None:
        paired = False if moves is None else abs(moves[np.diff(moves.indptr) > 1]).sum(0) > 0
        _check_level(given, free, np.isfinite(bounds) | paired, rounding)

    A = None if A is None else A[:, free]
    links = matrix if A is None else abs(matrix) + abs(A).T @ abs(A)
    if moves is not None:
        least = least if precision is None else sweep_gap(given, moves)
        moves = moves[:, free]
        links = abs(moves) @ (abs(links) + scipy.sparse.eye_array(len(free))) @ abs(moves).T
    colours = _colours(links := links.tocsr())
    groups = _in_groups(links, colours)
    in_order = [group.ravel() for group in groups] if moves is None else [np.arange(len(free))]
    slots = np.concatenate([*in_order, [-1]])
    own = np.full(len(free) + 1, len(slots) - 1, np.int32)
    own[slots[slots >= 0]] = np.flatnonzero(slots >= 0)
    place = np.full(n, len(slots) - 1, np.int32)
    place[free] = own[:-1]
    slowest, has_two_colours = None, len(groups) == 1 and colours.max() <= 2
    if precision is not None and moves is None and not has_two_colours and least > HOPELESS_GAP:
        in_turn = [members[members >= 0] for tier in groups for members in tier]
        weights, damping = slowest_directions(coupling, in_turn, least)
        slowest = Slowest(shared(np.append(weights * diagonal[free] ** 0.5, 0)[slots]), damping)
    return Graph(
        coupling=None if precision is None else Entries.of(whole),
        diagonal=None if precision is None else shared(diagonal),
        order=shared(np.append(free, n)[slots].astype(np.int32)),
        place=shared(place),
        tiers=[_tier(matrix, A, moves, group, own) for group in groups],
        gap=shared(np.array(np.clip(least, LEAST_GAP, 1))),
        slowest=slowest,
    )
