"""Small operations on vectors and pytrees, in NumPy or in JAX."""

from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = np.ndarray | jax.Array
Flag: TypeAlias = Array | np.bool_ | bool
Tree = TypeVar("Tree")


def namespace(*trees: object) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array, and otherwise `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def epsilon(array: Array) -> float:
    """The machine epsilon of the array's float type."""
    return float(jnp.finfo(array.dtype).eps)


def matvec(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def vecmat(vector: Array, matrix: Array) -> Array:
    return (vector[..., None, :] @ matrix)[..., 0, :]


def norm(vectors: Array) -> Array:
    """The Euclidean length along the last axis."""
    xp = namespace(vectors)
    return xp.sqrt(xp.einsum("...i,...i->...", vectors, vectors))


def norm_or_one(vectors: Array) -> Array:
    """`norm`, but one for a vector of zeros. It can be divided by, and always has a derivative."""
    xp = namespace(vectors)
    square = xp.einsum("...i,...i->...", vectors, vectors)
    return xp.sqrt(xp.where(square > 0, square, 1))


def reciprocal(x: Array) -> Array:
    """`1 / x`, but zero where `x` is zero."""
    xp = namespace(x)
    return xp.where(x == 0, 0, 1 / xp.where(x == 0, 1, x))


def identity(like: Array) -> Array:
    """Identity matrices with the float type, the batch and the last dimension of `like`."""
    xp, size = namespace(like), like.shape[-1]
    return xp.broadcast_to(xp.eye(size, dtype=like.dtype), (*like.shape[:-2], size, size))


def diagonal(matrix: Array) -> Array:
    return matrix.diagonal(axis1=-2, axis2=-1)


def take_rows(matrix: Array, indices: Array) -> Array:
    """`matrix[indices]`, for each member of a batch."""
    if indices.ndim == 1:
        return matrix[..., indices, :]
    return namespace(matrix, indices).take_along_axis(matrix, indices[..., None], -2)


def take(vector: Array, indices: Array) -> Array:
    """`vector[indices]`, for each member of a batch."""
    return take_rows(vector[..., None], indices)[..., 0]


def full_flag(like: Array, value: bool) -> Array:
    """`value`, with the batch axes of the boolean `like`, also those of `vmap` and `shard_map`."""
    return like | True if value else like & False


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`where` for whole pytrees. `condition` has one entry for each member of a batch."""
    xp = namespace(condition, if_true, if_false)

    def choose(first: Array, second: Array) -> Array:
        axes = (1,) * (xp.ndim(first) - condition.ndim)
        return xp.where(condition.reshape(condition.shape + axes), first, second)

    return jax.tree.map(choose, if_true, if_false)
