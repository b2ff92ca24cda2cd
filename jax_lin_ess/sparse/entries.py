"""A sparse matrix as a pytree, and the reading of SciPy's and JAX's."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import Array, EitherArray, namespace, scattered, shared
from jax_lin_ess._numerics.provenance import folded
from jax_lin_ess._numerics.tracing import is_concrete
from jax_lin_ess.prepare.arguments import Numbers, as_array, check_entries, is_sparse


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Entries:
    """Repeated ones add up."""

    rows: Array
    columns: Array
    values: Array
    height: int = dataclasses.field(metadata={"static": True})
    width: int = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(matrix: "scipy.sparse.sparray") -> "Entries":
        table = matrix.tocoo()
        return Entries.at(table.row, table.col, table.data, *table.shape)

    @staticmethod
    def at(rows: np.ndarray, columns: np.ndarray, values: EitherArray, *shape: int) -> "Entries":
        places = shared(rows.astype(np.int32)), shared(columns.astype(np.int32))
        return Entries(*places, shared(values), int(shape[0]), int(shape[1]))

    def __iter__(self) -> Iterator[Array]:
        return iter((self.rows, self.columns, self.values))

    def holding(self, values: Array) -> "Entries":
        return dataclasses.replace(self, values=values)

    def __abs__(self) -> "Entries":
        return self.holding(abs(self.values))

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def T(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values, self.width, self.height)

    def __matmul__(self, x: Array) -> Array:
        if x.ndim == 2 and all(namespace(array) is np for array in (x, *self)):
            return scipy.sparse.coo_array((self.values, (self.rows, self.columns)), self.shape) @ x
        blank = namespace(x).zeros((self.height, *x.shape[1:]), x.dtype)
        return scattered("add", blank, self.rows, (self.values * x[self.columns].T).T)

    def dense(self) -> Array:
        blank = namespace(self.values).zeros(self.shape, self.values.dtype)
        return scattered("add", blank, (self.rows, self.columns), self.values)

    def in_scipy(self) -> "scipy.sparse.csr_array":
        rows, columns, values = map(np.asarray, self)
        return scipy.sparse.csr_array((values, (rows, columns)), self.shape)


def shape_of(name: str, value: Numbers) -> tuple[int, ...]:
    return tuple(value.shape if hasattr(value, "shape") else as_array(name, value).shape)


def _widened(name: str, values: Numbers) -> Array:
    """Half precision, which SciPy lacks, becomes float32."""
    array = as_array(name, values)
    return array if array.itemsize >= 4 else array.astype(np.float32)


def _of_jax(name: str, matrix: Numbers) -> Entries | None:
    """A `BCOO` may have batch and dense axes, and either kind pads with indices past its ends."""
    data, *tables = jax.tree.leaves(matrix)
    indices, *starts = tables = [*map(folded, tables)]
    if not is_concrete(tables):
        return None
    (height, width), data = shape_of(name, matrix), _widened(name, data)
    if starts:
        full: tuple[int, ...] = data.shape
        axes = [np.searchsorted(starts[0], np.arange(len(data)), "right") - 1, indices]
    else:
        batch, sparse = indices.ndim - 2, indices.shape[-1]
        full = *(height, width)[:batch], indices.shape[-2], *(height, width)[batch + sparse :]
        grid, spread = np.indices(full, sparse=True), (..., *[None] * (2 - batch - sparse))
        axes = [*grid[:batch], *np.moveaxis(indices, -1, 0)[spread], *grid[batch + 1 :]]
    rows, columns = (np.broadcast_to(axis, full).ravel() for axis in axes)
    real = (rows < height) & (columns < width)
    values = namespace(data).broadcast_to(data, full).ravel()
    values = values if real.all() else values[real]
    return Entries.at(rows[real] % height, columns[real] % width, values, height, width)


def read_entries(name: str, matrix: Numbers) -> Entries | None:
    """Of any matrix, or of a vector as one row, unless their places are traced."""
    if hasattr(matrix, "n_dense") and len(shape_of(name, matrix)) == 2:
        return _of_jax(name, matrix)
    if not is_sparse(matrix) or len(shape_of(name, matrix)) != 2:
        matrix = folded(_widened(name, matrix))
        if not is_concrete(matrix):
            return None
        matrix = np.atleast_2d(matrix)
    entries = Entries.of(scipy.sparse.coo_array(matrix))
    return entries.holding(_widened(name, entries.values))


def read_known(name: str, matrix: Numbers) -> "scipy.sparse.csr_array | None":
    """Without zeros or repeats, unless it is traced."""
    entries = read_entries(name, matrix)
    if not entries or not is_concrete(values := folded(entries.values)):
        return None
    table = entries.holding(values).in_scipy()
    table.eliminate_zeros()
    check_entries({name: table.data})
    return table
