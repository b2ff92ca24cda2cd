"""A normal with a sparse precision `Q`, given `C x = 0` (Rue and Held, 2005, chapters 2 and 3).

`Q` may be singular, so a definite matrix is factorised in its place:

    P = Q + sum(weight * row row') + sum(weight * e e'),

over the sparse rows of `C` and some pinned variables. The first sum is zero where the equalities
hold. The sparse rows join `P` in a banded saddle-point system. The dense ones are a correction of
low rank, which is conditioning by kriging. A second such correction takes the pins away again.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import Array, jit, namespace, scattered, shared
from jax_lin_ess._numerics.linalg import diagonal, inverse_root
from jax_lin_ess._numerics.tracing import or_numpy, without_tangents
from jax_lin_ess.prepare.arguments import MAX_ENTRIES
from jax_lin_ess.sparse.band import Band, Diagonal, Layout, cut_into_blocks, factorise, lay_out
from jax_lin_ess.sparse.entries import Entries
from jax_lin_ess.sparse.equalities import components, independent_rows

FEW_ROWS, WIDEST_SPARSE = 64, 64
"""So few rows all count as dense, since they then need no second factor. Of more, the wide do."""

MOST_DENSE_ENTRIES = 2**25

LONGEST_SUM, MOST_SUMS = 2**14, 64
"""A product with the dense rows is cut into sums of so many terms, but into no more sums."""

SPARE_PINS = 4, 16
"""The most pins, as a line in the number of dense rows. A proper problem needs at most one for
each, but which is not known."""


class TooLarge(ValueError):
    """The factor would not fit in memory."""


class Equalities(NamedTuple):
    sparse: Entries
    dense: Array
    taken: Array  # the rows of `C` that those are; the others are redundant
    log_gram: Array  # the log determinant of their products

    def dense_times(self, columns: Array) -> Array:
        """`dense @ columns`, as a sum of shorter products. One running sum over a million values
        of a smooth field would be off by hundreds of roundings."""
        starts = range(0, len(columns), max(LONGEST_SUM, len(columns) // MOST_SUMS))
        parts = (slice(start, start + starts.step) for start in starts)
        first, *others = (self.dense[:, part] @ columns[part] for part in parts)
        return sum(others, first)


class Structure(NamedTuple):
    """All that does not depend on the precision's values."""

    rows: Equalities
    pins: Array
    squares: Entries  # from the sparse rows' weights to their entries in `P`
    definite: Layout | None  # None if `P` is diagonal
    saddle: Layout | None


def _split(C: "scipy.sparse.csr_array") -> Equalities:
    kept, log_gram = independent_rows(C)
    widths = np.diff(C.indptr)[kept]
    count = len(kept) if len(kept) <= FEW_ROWS else (widths > WIDEST_SPARSE).sum()
    count = min(count, max(MOST_DENSE_ENTRIES // C.shape[1], FEW_ROWS))
    taken = kept[np.argsort(widths, stable=True)]
    sparse, dense = (C[part] for part in np.split(taken, [len(taken) - count]))
    numbers = taken.astype(np.int32), np.array(log_gram)
    return Equalities(Entries.of(sparse), dense.toarray(), *map(shared, numbers))


def _pins(part: np.ndarray, doubt: np.ndarray, dense: np.ndarray) -> np.ndarray:
    """The pivots of the `dense` rows on each component, those of greatest `doubt` first."""
    most = SPARE_PINS[0] * len(dense) + SPARE_PINS[1]
    merit = np.bincount(part, doubt) * (np.bincount(part, dense.any(0)) > 0)
    tie_break = 1 + 1e-3 * np.random.default_rng(0).uniform(size=len(part))
    turns: list[tuple[int, int]] = []
    for index in np.argsort(-merit)[: min(np.count_nonzero(merit), most)]:
        members = np.flatnonzero(part == index)
        own = dense[:, members] * tie_break[members]
        own = own[own.any(1)]
        pivots = scipy.linalg.qr(own / abs(own).max(1)[:, None], mode="r", pivoting=True)[1]
        turns += enumerate(members[pivots[: len(own)]])
    return np.array([pin for _, pin in sorted(turns)[:most]], np.int32)


def _check_size(entries: float, cause: str) -> None:
    if entries > MAX_ENTRIES:
        raise TooLarge(
            f"The Cholesky factor of `precision` would take {entries * 8 / 2**30:,.1f} GiB, since "
            f"{cause}; the limit is {MAX_ENTRIES * 8 / 2**30:.0f} GiB. Split off independent "
            "components, use a coarser grid, or take out variables with very many neighbours."
        )


def analyse(
    upper: Entries, C: "scipy.sparse.csr_array", doubt: np.ndarray, most_work: float
) -> Structure:
    """`Q` is `upper + upper.T`, whose entries start with the diagonal. Pins go first where the
    variables have most `doubt` that it is definite."""
    n, rows = upper.width, _split(C)
    count, (which, columns, values) = rows.sparse.height, map(np.asarray, rows.sparse)
    _check_size(4 * (np.bincount(which) ** 2.0).sum(), "`C` has many wide rows")
    index = np.arange(len(which))
    owner = Entries.at(index, which, np.ones(len(which), bool), len(which), count).in_scipy()
    left, right = scipy.sparse.triu(owner @ owner.T, format="coo").coords
    products = values[left] * values[right] / (1 + (left == right))
    squares = Entries.at(np.arange(len(left)), which[left], products, len(left), count)

    i, j = np.r_[upper.rows, columns[left]], np.r_[upper.columns, columns[right]]
    part = components(scipy.sparse.coo_array((np.ones(len(i), bool), (i, j)), (n, n)))
    pins = _pins(part, doubt, np.asarray(rows.dense))
    if len(i) == n:
        return Structure(rows, shared(pins), squares, None, None)
    block = cut_into_blocks(n, i, j)
    last = np.zeros(count, int)
    np.maximum.at(last, which, block[columns])
    size = np.bincount(block).max()
    both = size + np.bincount(last).max() if len(last) else 0
    _check_size((block.max() + 1.0) * (size**2 + both**2), f"its bandwidth is {size:,}")
    if n * float(size) ** 2 > most_work:
        raise TooLarge("The factor would take too long.")
    i, j, saddle = np.r_[i, pins], np.r_[j, pins], None
    if len(last):
        saddle = lay_out(np.r_[block, last], n, np.r_[i, n + which], np.r_[j, columns])
    return Structure(rows, shared(pins), squares, lay_out(block, n, i, j), saddle)


class Kriging(NamedTuple):
    """Its methods take and return columns."""

    rows: Equalities
    definite: Band | Diagonal
    saddle: Band | None
    gain: Array  # (n, dense rows), the likeliest change under `P` that raises one of them by one
    pins: Array
    release: Array  # (n, pins), a root of the covariance that the pins took away
    release_root: Array  # (pins, pins)
    log_det: Array  # of `Q` on the plane
    least: Array  # about its least eigenvalue there, with a unit diagonal

    @property
    def noise_size(self) -> int:
        return self.definite.noise_size + len(self.pins)

    def _kriged(self, x: Array, level: Array | float = 0.0) -> Array:
        return x + self.gain @ (level - self.rows.dense_times(x))

    def _released(self, x: Array) -> Array:
        return x + self.release @ (self.release_root @ x[self.pins])

    def solve(self, force: Array | None, level: Array | None = None) -> Array:
        """The minimum of `x' Q x / 2 - force' x` where the rows that are taken are at `level`.

        One of the two may be None, for zero.
        """
        given = force if level is None else level
        assert given is not None
        xp, (count, n) = namespace(given), (self.rows.sparse.height, len(self.gain))
        zeros = xp.zeros((n + len(self.rows.taken), given.shape[1]), given.dtype)
        level, x = zeros[n:] if level is None else level, zeros[:n]
        if self.saddle:
            x = self.saddle.solve(xp.concatenate([x if force is None else force, level[:count]]))[
                :n
            ]
        elif force is not None:
            x = self.definite.solve(force)
        return self._released(self._kriged(x, level[count:]))

    def draws(self, noise: Array) -> Array:
        xp, split = namespace(noise), self.definite.noise_size
        x = self.definite.root_times(noise[:split])
        if self.saddle:
            x = x - self.saddle.solve(xp.concatenate([0 * x, self.rows.sparse @ x]))[: len(x)]
        # The second pass removes the rounding of the first.
        return self._kriged(self._kriged(x) + self.release @ noise[split:])


def _inverse_root(matrix: Array) -> tuple[Array, Array | float]:
    """Also the log determinant of `matrix`, which may be empty."""
    if not matrix.size:
        return matrix, 0.0
    root = inverse_root((matrix + matrix.T) / 2)
    return root, -2 * namespace(root).log(diagonal(root)).sum()


@or_numpy
@jit
def condition(structure: Structure, values: Array) -> tuple[Kriging, Array]:
    """For the `values` of the upper triangle. Also the direction that `least` belongs to."""
    rows, pins, squares, layout, saddle_layout = structure
    xp, (count, n), dtype = namespace(values), rows.dense.shape, values.dtype
    own = without_tangents(2 * values[:n])
    own = xp.where(own > 0, own, xp.where(own.max() > 0, own.max(), 1))
    weights = 1 / (rows.sparse.holding(rows.sparse.values**2) @ (1 / own))
    entries = xp.concatenate([values, squares @ weights, own[pins] / 2])
    definite: Band | Diagonal = (
        factorise(layout, entries)
        if layout
        else Diagonal(scattered("add", 2 * values, pins, own[pins]) ** -0.5)
    )
    saddle = saddle_layout and factorise(
        saddle_layout, xp.concatenate([entries, rows.sparse.values])
    )

    probe = np.random.default_rng(0).standard_normal(n).astype(dtype) * own**0.5
    pinned = (xp.arange(n, dtype=np.int32)[:, None] == pins) * own[pins] ** 0.5
    nothing = xp.zeros((n, 0), dtype)
    none = Equalities(rows.sparse, nothing.T, rows.taken[: rows.sparse.height], rows.log_gram)
    found = Kriging(none, definite, saddle, nothing, pins[:0], nothing, nothing[:0], own[0], own[0])
    solved = found.solve(xp.concatenate([rows.dense.T, pinned, probe[:, None]], 1))
    root, log_rows = _inverse_root(rows.dense @ solved[:, :count])
    gain = solved[:, :count] @ root.T @ root
    solved = solved[:, count:] - gain @ (rows.dense @ solved[:, count:])
    root, log_pins = _inverse_root(xp.eye(len(pins), dtype=dtype) - pinned.T @ solved[:, :-1])
    release, release_root = solved[:, :-1] @ root.T, root * own[pins] ** 0.5

    slowest = without_tangents(solved[:, -1] + release @ (release_root @ solved[pins, -1]))
    least = abs(slowest @ probe) / (slowest**2 @ own)
    log_det = (saddle or definite).log_det() + log_rows + log_pins - rows.log_gram
    found = Kriging(rows, definite, saddle, gain, pins, release, release_root, log_det, least)
    return found, slowest
