"""Directions for sweeps that keep equalities: one variable up, and another down.

Variables whose columns of `C` are proportional enter it only through one weighted total. If the
equalities fix each such total, moves within those groups reach the whole plane. That covers rows
that share no variable, and nested ones. A group's pairs are the edges of random cycles through it.
Together they expand, so a share spreads over the group in a few sweeps, where neighbours in a line
would take its size squared.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import Array, namespace, reciprocal, scattered
from jax_lin_ess.prepare.rounding import FLOAT64_ROUNDING
from jax_lin_ess.sparse.entries import Entries
from jax_lin_ess.sparse.equalities import independent_rows

CYCLES = 2

ALIKE = 4
"""A pair moves on the smaller of its two scales. So the cycles first go through the variables whose
scales are within this factor, and one more mixes them all."""


class Sums(NamedTuple):
    """On the host: `C` is `mixing @ totals` on the free variables."""

    C: "scipy.sparse.csr_array"
    mixing: "scipy.sparse.csr_array"
    totals: "scipy.sparse.csr_array"  # (groups, n)


def as_sums(C: "scipy.sparse.csr_array", free: np.ndarray) -> Sums | None:
    """None unless the equalities just fix such totals."""
    columns = (C * free).tocsr().T.tocsr()
    columns.eliminate_zeros()
    columns.sort_indices()
    if not len(members := np.flatnonzero(np.diff(columns.indptr))):
        return None
    first = columns.indptr[members]
    weights = columns.data[first]
    shapes = (columns[members] / weights[:, None]).tocsr()
    marks = (shapes @ np.random.default_rng(0).uniform(1, 2, C.shape[0])).astype(np.float32)
    names = columns.indices[first].astype(np.int64) << 32 | marks.view(np.uint32)
    _, leaders, group = np.unique(names, return_index=True, return_inverse=True)
    alike = abs(shapes - shapes[leaders[group]]) - FLOAT64_ROUNDING * abs(shapes)
    if len(leaders) > C.shape[0] or alike.max() > 0:
        return None
    if len(independent_rows(shapes[leaders])[0]) < len(leaders):
        return None
    totals = scipy.sparse.csr_array((weights, (group, members)), (len(leaders), C.shape[1]))
    return Sums(C, shapes[leaders].T.tocsr(), totals)


def directions(sums: Sums, free: np.ndarray, scale: np.ndarray) -> "scipy.sparse.csr_array":
    """As rows: the pairs, and each `free` variable that is in no total. `scale` is how far each
    variable moves."""
    (group, members, weights), rng = Entries.of(sums.totals), np.random.default_rng(0)
    size = abs(weights) * scale[members]
    greatest = np.maximum.reduceat(size, sums.totals.indptr[:-1])[group]
    tier, starts = np.floor(np.log(greatest / size) / np.log(ALIKE)), sums.totals.indptr
    following = np.arange(1, len(group) + 1)
    following[starts[1:] - 1] = starts[:-1]
    edges = []
    for levels in [tier] * CYCLES + [0 * tier] * bool(tier.any()):
        order = np.lexsort((rng.uniform(size=len(group)), levels, group))
        low, high = np.sort([order, order[following]], 0)
        edges.append((low * len(group) + high)[low < high])
    low, high = np.divmod(np.unique(np.concatenate(edges)), len(group))
    unit, eye = (
        np.minimum(*abs(weights[[low, high]])),
        scipy.sparse.eye_array(len(free), format="csr"),
    )
    up, down = (eye[members[side]] * (unit / weights[side])[:, None] for side in (low, high))
    alone = free & ~np.isin(np.arange(len(free)), members)
    spare = scipy.sparse.csr_array((int(not len(low) and not alone.any()), len(free)))
    return scipy.sparse.vstack([up - down, eye[alone], spare], "csr")


class Totals(NamedTuple):
    C: Entries
    totals: Entries  # over a position's places

    def restored(self, a: Array) -> Array:
        """Positions, `(chains, places)`, whose totals are zero again: the side that outweighs the
        other shrinks toward the reference point, and so keeps its bounds."""
        xp, (group, places, weights) = namespace(a), self.totals
        excess, size = self.totals @ a.T, abs(self.totals) @ abs(a.T)
        share = (2 * excess * reciprocal(size + abs(excess)))[group]
        own = a.T[places]
        change = xp.where(share * weights[:, None] * xp.sign(own) > 0, -abs(share) * own, 0)
        return scattered("add", a.T, places, change).T
