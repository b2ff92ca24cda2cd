"""Concrete or traced. The architecture page lists the places that ask."""

from typing import TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess.numerics.arrays import EitherArray, is_floating

T = TypeVar("T")


def is_concrete(*trees: object) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def surely(condition: EitherArray | bool) -> bool:
    """Whether `condition` is known to hold everywhere. A traced one is not."""
    return is_concrete(condition) and bool(np.asarray(condition).all())


def possibly(condition: EitherArray | bool) -> bool:
    """Whether `condition` may hold anywhere. A traced one may."""
    return not is_concrete(condition) or bool(np.asarray(condition).any())


def fetched(tree: T) -> T:
    """`tree` in NumPy if it is concrete, so that arithmetic on it compiles nothing."""
    return jax.tree.map(np.asarray, tree) if is_concrete(tree) else tree


def cast(tree: T, dtype: DTypeLike) -> T:
    """Device arrays, with floats in `dtype`. Concrete leaves stay concrete inside `jit`."""

    def convert(leaf: EitherArray) -> EitherArray:
        if not is_concrete(leaf):
            return leaf.astype(dtype) if is_floating(leaf) else leaf
        with jax.core.eval_context(), np.errstate(over="ignore"):
            return jax.device_put(np.array(leaf, dtype if is_floating(leaf) else None, order="C"))

    return jax.tree.map(convert, tree)
