"""Tell known values from traced ones, and move arrays between NumPy and JAX."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.formulas.loops import vary_together

Tree = TypeVar("Tree")
Arguments = ParamSpec("Arguments")


def is_known(*trees: object) -> bool:
    """Whether no leaf is a tracer."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_eager() -> bool:
    """Whether an operation on known values runs now, and is not staged as under `jit` or `scan`."""
    return is_known(jax.device_put(0))


def without_tangents(tree: Tree) -> Tree:
    """`stop_gradient` that leaves known leaves alone. Under an eager `grad`, all become known."""
    if is_known(tree):
        return tree
    return jax.tree.map(lambda leaf: leaf if is_known(leaf) else jax.lax.stop_gradient(leaf), tree)


def is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def to_numpy(tree: Tree, dtype: DTypeLike = np.float64) -> Tree:
    """Known leaves as NumPy arrays, with the floats in `dtype`."""
    tree = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if is_float(leaf) else leaf, tree)


def on_host(tree: Tree) -> Tree:
    """Known leaves as NumPy arrays of the same type, whose arithmetic compiles nothing."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if is_known(leaf) else leaf, tree)


def as_jax(array: Array) -> jax.Array:
    """`to_jax` for one array, which keeps its type."""
    return cast(jax.Array, to_jax(array, array.dtype))


def to_jax(tree: Tree, dtype: DTypeLike) -> Tree:
    """Leaves as JAX arrays, with the floats in `dtype`. Known ones stay known, also under `jit`."""

    def convert(leaf: Array) -> jax.Array:
        if not is_known(leaf):
            return jnp.asarray(leaf, dtype if is_float(leaf) else leaf.dtype)
        if isinstance(leaf, jax.Array) and (leaf.dtype == dtype or not is_float(leaf)):
            return leaf
        leaf = np.asarray(leaf)
        with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
            return jax.device_put(np.array(leaf, dtype if is_float(leaf) else leaf.dtype))

    return jax.tree.map(convert, tree)


def own_arithmetic(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """Trace `function` with NumPy's rules of broadcasting and promotion, whichever the caller has
    set, and with matrix products in full precision, which is not an accelerator's default."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tree:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            np.errstate(all="ignore"),
        ):
            return function(*args, **kwargs)

    return wrapped


def compiled(num_static: int = 0) -> Callable[[Callable[..., Tree]], Callable[..., Tree]]:
    """A decorator: `jax.jit` under `own_arithmetic`, with `num_static` static arguments first."""

    def decorate(function: Callable[..., Tree]) -> Callable[..., Tree]:
        @functools.wraps(function)
        def program(*args: object) -> Tree:
            return function(*args[:num_static], *vary_together(args[num_static:]))

        return jax.jit(own_arithmetic(program), static_argnums=tuple(range(num_static)))

    return decorate


def run_formula(formula: Callable[..., Tree], dtype: DTypeLike, *args: object) -> Tree:
    """Run a function of `formulas/` in NumPy if its arguments are known, and otherwise in JAX.

    NumPy works in float64 and compiles nothing. Its results are NumPy arrays.
    """
    if is_known(args):
        return formula(*to_numpy(args))
    return _compiled_formula(formula)(*to_jax(args, dtype))


@functools.cache
def _compiled_formula(formula: Callable[..., Tree]) -> Callable[..., Tree]:
    return compiled()(formula)


def when(is_wanted: Array, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`update(state)` if it is wanted, and otherwise `state`.

    Under `vmap`, `lax.cond` would always run `update`. This loop of at most one turn runs it only
    if some member of the batch wants it.
    """
    start = vary_together((is_wanted, state))
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: vary_together((carry[0] & False, update(carry[1]))),
        start,
    )[1]


@jax.custom_batching.custom_vmap
def max_over_batch(value: jax.Array) -> jax.Array:
    """A count, or under `vmap` the greatest of the batch. A loop or a branch on that is not
    batched, so it needs no masks."""
    return value


@max_over_batch.def_vmap
def _max_over_axis(_: int, __: list[bool], values: jax.Array) -> tuple[jax.Array, bool]:
    return max_over_batch(values.max(0, initial=0)), False
