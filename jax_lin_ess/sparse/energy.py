"""The quadratic form `x' Q x / 2` of a sparse precision, without the loss of digits.

A smooth field has large values and small differences, so the terms `Q[i, j] x[j]` of a row nearly
cancel. In a second-order random walk of a year of days they are 10,000 times their sum, and the
form multiplies the rounding of that sum by `x[i]` again. Plain float32 then leaves no digit. So the
product `Q x` is computed to twice the digits of the float type.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace
from jax_lin_ess.prepare.perturbation import is_zero
from jax_lin_ess.sparse.entries import Entries

IN_BOUNDS = "promise_in_bounds"


def _at(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode=IN_BOUNDS, wrap_negative_indices=False)


def _split(value: Array) -> tuple[Array, Array]:
    """Two numbers that add up to `value`, each with half of its digits. The product of two such
    halves is exact (Dekker, 1971)."""
    kind = jnp.finfo(value.dtype)
    head = jax.lax.reduce_precision(jax.lax.stop_gradient(value), kind.nexp, (kind.nmant - 1) // 2)
    return head, value - head


def accurate_product(matrix: Entries, columns: Array, remainder: Array | float = 0.0) -> Array:
    """`(matrix + remainder) @ columns`, with a rounding of the result's size, not of its terms'.

    `remainder` is what the float type could not hold of each entry. Each term is cut in two (Rump,
    Ogita and Oishi, 2008). The coarse part is a multiple of a power of two, `grid`, that is chosen
    for the row so that such parts add up exactly, in any order. The fine part is under `grid`, so
    the rounding of its sum is negligible.
    """
    if namespace(columns) is np:
        return matrix.holding(matrix.values.astype(float) + remainder) @ columns.astype(float)
    # Without the barrier XLA would work out known arguments while it compiles, and slowly.
    matrix, columns = jax.lax.optimization_barrier((matrix, columns))
    kind, values, x = jnp.finfo(columns.dtype), matrix.values[:, None], _at(columns, matrix.columns)

    def row_sums(terms: Array) -> Array:
        sums = jnp.zeros((matrix.height, columns.shape[1]), columns.dtype)
        return sums.at[matrix.rows].add(terms, mode=IN_BOUNDS, wrap_negative_indices=False)

    terms = jax.lax.stop_gradient(values * x)
    power_of_two = jax.lax.reduce_precision(row_sums(abs(terms)), kind.nexp, 0)
    grid = _at(jnp.maximum(2 * kind.eps * power_of_two, kind.tiny), matrix.rows)
    coarse = jnp.round(terms / grid) * grid

    (value_head, value_tail), (x_head, x_tail) = _split(values), _split(x)
    fine = value_head * x_head - coarse + value_head * x_tail + value_tail * x_head
    fine = fine + (value_tail * x_tail + (remainder * x.T).T)
    return row_sums(coarse) + row_sums(fine)


def _precision_times(U: Entries, remainder: Array, columns: Array) -> Array:
    rows, others = jnp.concatenate([U.rows, U.columns]), jnp.concatenate([U.columns, U.rows])
    both = Entries(rows, others, jnp.tile(U.values, 2), U.height, U.width)
    return accurate_product(both, columns, jnp.tile(remainder, 2))


@jax.custom_jvp
def energy(U: Entries, remainder: Array, columns: Array) -> Array:
    """`x' Q x / 2` for each of the `columns`, where `Q = U + U'`. `remainder` is what the float
    type could not hold of the values of `U`, and has no derivative."""
    return (columns * _precision_times(U, remainder, columns)).sum(0) / 2


def _energy_jvp(
    primals: tuple[Entries, Array, Array], tangents: tuple[Entries, Array, Array]
) -> tuple[Array, Array]:
    """The change is `(Q x)' dx + x' dU x`. The first term reuses the accurate product. The second
    is a plain sum, so a caller keeps a common factor of the precision outside `U`."""
    (U, remainder, x), (dU, _, dx) = primals, tangents
    force = _precision_times(U, remainder, x)
    value = (x * force).sum(0) / 2
    change = jnp.zeros_like(value)
    if not is_zero(dx):
        change = change + (force * dx).sum(0)
    if not is_zero(dU.values):
        change = change + dU.values @ (x[U.rows] * x[U.columns])
    return value, change


energy.defjvp(_energy_jvp, symbolic_zeros=True)
