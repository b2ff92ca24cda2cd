"""Factorisations with derivatives, and values that are kept apart from their derivatives.

Past the first order, JAX drops a derivative rule that lies inside a loop, and differentiates the
formula behind it. So each formula here takes LAPACK's result as a constant, and goes on with two
steps of Newton's method. Those alone have the right derivatives up to the third order.
"""

import jax
import jax.numpy as jnp

from jax_lin_ess.formulas.arrays import Array, Tree, identity, namespace
from jax_lin_ess.formulas.linalg import cholesky_upper, invert_upper


def constant(tree: Tree) -> Tree:
    """The same values with no derivative, in NumPy or in JAX."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, tree
    )


def with_value(formula: Array, value: Array | float) -> Array:
    """`value`, with the derivatives of a finite `formula` that gives it to fewer digits."""
    return constant(value) + (formula - constant(formula))


def _upper_half(symmetric: Array) -> Array:
    """The upper triangular `U` with `U + U' = symmetric`."""
    return namespace(symmetric).triu(symmetric) - symmetric * identity(symmetric) / 2


def _root_by_newton(matrix: Array, num_steps: int) -> Array:
    root = invert_upper(cholesky_upper(constant(matrix)))
    for _ in range(num_steps):
        root = root - root @ _upper_half(root.mT @ matrix @ root - identity(matrix))
    return root


_inverse_root = jax.custom_jvp(lambda matrix: _root_by_newton(matrix, num_steps=2))


@_inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Array, Array]:
    """From `X' A X = I`, the triangular `U = X^-1 dX` has `U + U' = -X' dA X`."""
    root = _inverse_root(*primals)
    with jax.default_matmul_precision("highest"):
        return root, -root @ _upper_half(root.mT @ tangents[0] @ root)


def inverse_root(matrix: Array) -> Array:
    """The upper triangular `X` with `X X' = matrix^-1`, for a positive definite `matrix`."""
    if isinstance(matrix, jax.Array):
        return _inverse_root(matrix)
    return _root_by_newton(matrix, num_steps=1)  # which removes the ridge of `cholesky_upper`


@jax.custom_jvp
def _inverse_upper(upper: jax.Array) -> jax.Array:
    inverse = jnp.asarray(invert_upper(constant(upper)))
    for _ in range(2):
        inverse = inverse + inverse @ (identity(upper) - upper @ inverse)
    return inverse


@_inverse_upper.defjvp
def _inverse_upper_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    inverse = _inverse_upper(*primals)
    with jax.default_matmul_precision("highest"):
        return inverse, -inverse @ tangents[0] @ inverse


def inverse_upper(upper: Array) -> Array:
    """`linalg.invert_upper`, with derivatives."""
    return _inverse_upper(upper) if isinstance(upper, jax.Array) else invert_upper(upper)
