"""Factorise a sparse symmetric matrix as a chain of dense blocks (Rue and Held, 2005, chapter 2).

In reverse Cuthill-McKee order the entries lie near the diagonal. Cut into blocks as wide as that
band, the matrix is block tridiagonal, and each job is one scan over the blocks. The factor has
`n` times the bandwidth in entries, and takes `n` times its square in time.

Lagrange multipliers may follow the variables of each block. The matrix is then `L S L'`, where the
signs `S` are negative for those.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import Array, aligned, namespace, put, shared, take
from jax_lin_ess._numerics.linalg import diagonal, identity, inverse_root
from jax_lin_ess._numerics.loops import scan
from jax_lin_ess.sparse.entries import Entries

S = TypeVar("S")
X = TypeVar("X")
Y = TypeVar("Y")

LEAST_SIZE = 24
"""A smaller block would cost more as a step than it saves in arithmetic."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Places:
    order: Array  # (blocks, size), the unknown at each place; their number at a spare one
    place: Array  # (unknowns,)
    variables: int = dataclasses.field(metadata={"static": True})  # of a block's places

    def signs(self, like: Array) -> np.ndarray:
        return np.where(np.arange(self.order.shape[1]) < self.variables, 1, -1).astype(like.dtype)


class Layout(NamedTuple):
    """Where the entries of `U` go, for the matrix `U + U'`."""

    places: Places
    own: Entries  # for each block; a value is the entry's number, or their count at a spare one
    links: Entries  # the same to its left


def _in_groups(group: np.ndarray, count: int) -> np.ndarray:
    """The indices in each `group`, padded with their number."""
    order, sizes = np.argsort(group, stable=True), np.bincount(group, minlength=count)
    table = np.full((count, sizes.max()), len(group), np.int32)
    table[np.arange(table.shape[1]) < sizes[:, None]] = order
    return table


def cut_into_blocks(n: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A block for each variable, such that entries only link neighbouring blocks."""
    links = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (n, n))
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(links + links.T, symmetric_mode=True)
    rank = min(np.arange(n), np.argsort(order), key=lambda r: abs(r[rows] - r[columns]).max())
    return rank // max(abs(rank[rows] - rank[columns]).max(), LEAST_SIZE)


def lay_out(block: np.ndarray, n: int, rows: np.ndarray, columns: np.ndarray) -> Layout:
    """The unknowns from `n` on are multipliers, each in the last `block` of its variables."""
    count = block.max() + 1
    variables, multipliers = _in_groups(block[:n], count), _in_groups(block[n:], count)
    order = np.hstack([np.where(variables < n, variables, len(block)), multipliers + n])
    size, place = order.shape[1], np.argsort(order.ravel(), stable=True)[: len(block)]
    first, last = (end(place[rows], place[columns]) for end in (np.minimum, np.maximum))

    def within(chosen: np.ndarray) -> Entries:
        entry = np.append(np.flatnonzero(chosen), len(rows))[
            _in_groups(last[chosen] // size, count)
        ]
        at = (np.append(side % size, 0)[entry] for side in (last, first))
        return Entries.at(next(at), next(at), entry.astype(np.int32), size, size)

    places = Places(
        shared(order.astype(np.int32)), shared(place.astype(np.int32)), variables.shape[1]
    )
    return Layout(
        places, within(last // size == first // size), within(last // size > first // size)
    )


def _scan(body: Callable[[S, X], tuple[S, Y]], state: S, inputs: X, reverse: bool = False) -> Y:
    """The outputs of `lax.scan`, on either backend."""
    if namespace(jax.tree.leaves(state)[0]) is jnp:
        return scan(body, state, inputs, reverse)[1]
    count, outputs = len(jax.tree.leaves(inputs)[0]), None
    for i in range(count)[:: -1 if reverse else 1]:
        state, found = body(state, take(inputs, i))
        if outputs is None:
            outputs = jax.tree.map(lambda a: aligned((count, *a.shape), a.dtype), found)
        jax.tree.map(lambda whole, part, i=i: put(whole, i, part), outputs, found)
    assert outputs is not None
    return outputs


def _with_zero(array: Array) -> Array:
    xp = namespace(array)
    return xp.concatenate([array, xp.zeros_like(array[:1])])


class Band(NamedTuple):
    places: Places
    roots: Array  # (blocks, size, size), the inverses of the diagonal blocks of `L`
    links: Entries  # the matrix's own blocks to their left

    @property
    def noise_size(self) -> int:
        return self.places.order.size

    def log_det(self) -> Array:
        """Of the absolute value."""
        return -2 * namespace(self.roots).log(diagonal(self.roots)).sum()

    def root_times(self, columns: Array) -> Array:
        """`L'^-1 columns`. Of standard normal noise, that has the matrix for its precision."""

        signs = self.places.signs(columns)[:, None]

        def step(pull: Array, given: tuple[Array, Entries, Array]) -> tuple[Array, Array]:
            root, link, right = given
            x = root.T @ (right - signs * (root @ pull))
            return link.T @ x, x

        blocks = columns.reshape(*self.places.order.shape, -1)
        x = _scan(step, 0 * blocks[0], (self.roots, self.links, blocks), reverse=True)
        return x.reshape(self.noise_size, -1)[self.places.place]

    def solve(self, columns: Array) -> Array:
        signs = self.places.signs(columns)[:, None]

        def step(before: Array, given: tuple[Array, Entries, Array]) -> tuple[Array, Array]:
            root, link, right = given
            y = signs * (root @ (right - link @ before))
            return root.T @ y, y

        blocks = _with_zero(columns)[self.places.order]
        y = _scan(step, 0 * blocks[0], (self.roots, self.links, blocks))
        return self.root_times(y)


class Diagonal(NamedTuple):
    """A `Band` of no width."""

    roots: Array

    @property
    def noise_size(self) -> int:
        return len(self.roots)

    def log_det(self) -> Array:
        return -2 * namespace(self.roots).log(self.roots).sum()

    def root_times(self, columns: Array) -> Array:
        return self.roots[:, None] * columns

    def solve(self, columns: Array) -> Array:
        return self.roots[:, None] ** 2 * columns


def _inverse_root(matrix: Array) -> Array:
    """JAX's own routines, since only they keep their second derivatives in a `scan`."""
    if namespace(matrix) is np:
        return inverse_root(matrix)
    lower = jnp.linalg.cholesky(matrix)
    return jax.scipy.linalg.solve_triangular(lower, identity(lower), lower=True)


def _next_root(own: Entries, spare: Array, link: Array, k: int) -> Array:
    """The inverse of a diagonal block of `L`. Its signs are negative from `k` on."""
    xp, lower = namespace(link), own.dense()
    if xp is np and k == len(link):  # in place, and in SciPy's BLAS alone: three times as quick
        put(lower.reshape(-1), slice(None, None, k + 1), 2 * lower.diagonal() + spare)
        upper = scipy.linalg.blas.dsyrk(-1.0, link.T, 1.0, lower.T, trans=1, overwrite_c=True)
        upper, failed = scipy.linalg.lapack.dpotrf(upper, overwrite_a=True)
        return link * np.nan if failed else scipy.linalg.lapack.dtrtri(upper, overwrite_c=True)[0].T
    matrix = lower + lower.T + xp.diag(spare) - link[:, :k] @ link[:, :k].T
    if k == len(link):
        return _inverse_root(matrix)
    matrix = matrix + link[:, k:] @ link[:, k:].T
    top = _inverse_root(matrix[:k, :k])
    link = matrix[k:, :k] @ top.T
    bottom = _inverse_root(link @ link.T - matrix[k:, k:])
    return xp.block([[top, 0 * link.T], [-bottom @ link @ top, bottom]])


def factorise(layout: Layout, values: Array) -> Band:
    """NaN unless the matrix is positive definite in the variables."""
    xp, places, values = namespace(values), layout.places, _with_zero(values)
    size, signs = places.order.shape[1], places.signs(values)

    def step(before: Array, given: tuple[Entries, Entries, Array]) -> tuple[Array, Array]:
        own, link, spare = given
        root = _next_root(own, spare, link @ before.T, places.variables)
        return root, root

    own, links = (part.holding(values[part.values]) for part in (layout.own, layout.links))
    given = own, links, (places.order == len(places.place)) * signs
    return Band(places, _scan(step, xp.zeros((size, size), values.dtype), given), links)
