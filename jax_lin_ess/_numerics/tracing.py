"""Known or traced values, and the moves between NumPy and JAX.

Most code asks only `surely(x)` or `possibly(x)`, to skip work that a known value makes needless.
"""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.typing import DTypeLike

from jax_lin_ess._numerics.arrays import EitherArray, is_floating, namespace, shared
from jax_lin_ess._numerics.fusion import identity_primitive

T = TypeVar("T")
P = ParamSpec("P")

HOST_SIZE = 2**14
"""NumPy passes over this many numbers in about the time that a call of XLA takes."""

NEVER = shared(np.array(False))


_PROBE = identity_primitive("probe", lambda x: x)
"""Costs nothing unless it is traced."""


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
        wanted = dtype if is_floating(leaf) else leaf.dtype
        if isinstance(leaf, jax.Array) and leaf.dtype == wanted and not leaf.weak_type:
            return leaf
        return (
            leaf.astype(wanted)
            if isinstance(leaf, jax.core.Tracer)
            else np.array(leaf, wanted, order="C")
        )

    with np.errstate(over="ignore"):
        leaves, structure = jax.tree.flatten(jax.tree.map(convert, tree))
    with jax.core.eval_context():
        copies = iter(jax.device_put([leaf for leaf in leaves if isinstance(leaf, np.ndarray)]))
    return jax.tree.unflatten(
        structure, (next(copies) if isinstance(leaf, np.ndarray) else leaf for leaf in leaves)
    )


def on_device(tree: T) -> T:
    """`tree` with JAX arrays for its NumPy ones. The others may lie across several processes."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), tree)


def runs_now(*trees: object) -> bool:
    """Whether a computation on `trees` gives values. Inside `jit` not even a concrete one does."""
    return is_concrete(trees, _PROBE.bind(np.int32(0)))


def fetched_if_small(size: int, tree: T) -> T:
    """`tree` in NumPy if a computation on it is wanted now, and works on few numbers."""
    leaves = jax.tree.leaves(tree)
    local = all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves if is_concrete(leaf))
    return fetched(tree) if size <= HOST_SIZE and local and runs_now(leaves) else tree


def or_numpy(function: Callable[P, T]) -> Callable[P, T]:
    """`function` has `jit` or a derivative rule. NumPy arguments go past those to its formula,
    which then compiles nothing."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if any(namespace(leaf) is not np for leaf in jax.tree.leaves((args, kwargs))):
            return function(*args, **kwargs)
        with np.errstate(all="ignore"):
            return inspect.unwrap(function)(*args, **kwargs)

    return wrapped


def without_tangents(tree: T) -> T:
    """`stop_gradient` that keeps concrete leaves concrete. Under an eager `grad` all become so."""
    return jax.tree.map(
        lambda a: jax.lax.stop_gradient(a) if isinstance(a, jax.core.Tracer) else a, tree
    )


def nonzero_tangents(tangents: Iterable[tuple[int, jax.Array]]) -> dict[int, jax.Array]:
    """Of a rule's numbered tangents, those that are neither symbolic zeros nor of an integer."""
    return {
        i: t
        for i, t in tangents
        if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    }
