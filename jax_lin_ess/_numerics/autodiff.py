"""Give a value the derivatives of a formula, and refuse derivatives that would be wrong."""

import functools
from collections.abc import Callable
from typing import NoReturn, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jax_lin_ess._numerics.arrays import Array, namespace, shared
from jax_lin_ess._numerics.fusion import elementwise
from jax_lin_ess._numerics.loops import only_if
from jax_lin_ess._numerics.tracing import is_concrete, nonzero_tangents, surely

T = TypeVar("T")
R = TypeVar("R")
_Given: TypeAlias = tuple[dict[int, jax.Array], jax.Array]


_TANGENT = elementwise("tangent", jnp.zeros_like, jnp.zeros_like)
ad.defjvp(_TANGENT, lambda tangent, _: tangent)


def tangent_of(formula: Array) -> Array:
    """Zero, with all the derivatives of `formula`. XLA does not compute the formula's value."""
    return shared(np.zeros_like(formula)) if namespace(formula) is np else _TANGENT.bind(formula)


def with_value(formula: T, value: T) -> T:
    """`value`, which is known to more digits, with the derivatives of `formula`."""
    return jax.tree.map(lambda a, b: b + tangent_of(a), formula, value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse(message: str, tree: T) -> T:
    return tree


@_refuse.defjvp
def _refuse_jvp(message: str, primals: tuple[T], tangents: tuple[T]) -> NoReturn:
    raise TypeError(message)


def not_differentiable(tree: T, message: str) -> T:
    """`tree`, unless it is being differentiated: that raises a `TypeError` with `message`."""
    return tree if is_concrete(tree) else _refuse(message, tree)


FIRST_ORDER = (
    "This has first derivatives only: it is the mode, an average over draws, or a chart of a "
    "degenerate region. For curvature, take finite differences of the gradient with a fixed key, "
    "or use an optimiser that needs only gradients."
)


def first_order_only(tree: T) -> T:
    """For the primals of a derivative rule whose own derivative would be wrong."""
    return not_differentiable(tree, FIRST_ORDER)


def _second_order(*_: object) -> NoReturn:
    raise TypeError(FIRST_ORDER)


_BEHIND_A_RULE = Primitive("jax_lin_ess_behind_a_rule")
_BEHIND_A_RULE.def_impl(lambda x, *_: x)
_BEHIND_A_RULE.def_abstract_eval(lambda x, *_: x)
mlir.register_lowering(_BEHIND_A_RULE, lambda _, x, *__: [x])
ad.primitive_jvps[_BEHIND_A_RULE] = _second_order
batching.primitive_batchers[_BEHIND_A_RULE] = lambda xs, axes: (_BEHIND_A_RULE.bind(*xs), axes[0])


def behind_a_rule(result: T, sources: object) -> T:
    """`result`, whose derivative in the `sources` must come from a `custom_jvp` rule.

    Past the first order JAX drops a rule that lies in a `scan`, and would differentiate the formula
    behind it, which gives zero. A primitive stays, and raises.
    """
    traced = [leaf for leaf in jax.tree.leaves(sources) if not is_concrete(leaf)]
    return (
        jax.tree.map(lambda leaf: _BEHIND_A_RULE.bind(leaf, *traced), result) if traced else result
    )


def _unknown_slope(leaves: list[jax.Array], where: jax.Array) -> jax.Array:
    """One, with a derivative of NaN `where` that is true."""
    total = sum(jnp.where(jnp.isfinite(leaf), leaf, 0).mean() for leaf in leaves if leaf.size)
    return 1 + 0 * jnp.sqrt(jnp.where(where, total - jax.lax.stop_gradient(total), 1))


def nan_past_first_order(
    function: Callable[..., R], arguments: tuple[object, ...], where: jax.Array
) -> R:
    """`function(*arguments)`, for a branch that is traced but may never run, and so must not raise.

    Its second derivatives are NaN `where` that is true.
    """
    leaves, structure = jax.tree.flatten(arguments)
    known = [leaf if is_concrete(leaf) else None for leaf in leaves]
    traced = {i: leaf for i, leaf in enumerate(leaves) if not is_concrete(leaf)}

    def call(traced: dict[int, jax.Array]) -> R:
        return function(
            *jax.tree.unflatten(structure, [traced.get(i, a) for i, a in enumerate(known)])
        )

    def rule(primals: _Given, tangents: _Given) -> tuple[R, R]:
        moving = nonzero_tangents(tangents[0].items())
        fixed = jax.lax.stop_gradient(primals[0])
        point = {i: fixed[i] for i in moving}
        found = jax.jvp(lambda point: call(fixed | point), (point,), (moving,))
        one = _unknown_slope([primals[0][i] for i in moving], primals[1])
        return jax.tree.map(lambda leaf: leaf * one, found)

    wrapped = jax.custom_jvp(lambda traced, _: call(traced))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(traced, where)


def guarded(usable: Array, tree: T) -> T:
    """`tree`, with no derivative unless `usable`: a discarded NaN would spoil a gradient."""
    if is_concrete(usable):
        return tree
    return jax.tree.map(
        lambda a: a if is_concrete(a) else jnp.where(usable, a, jax.lax.stop_gradient(a)), tree
    )


def or_fallback(found: T, good: Array, fallback: Callable[..., T], *given: object) -> T:
    """`found` if it is `good`, and otherwise `fallback(*given)`, which closes over no tracer."""
    if is_concrete(good):
        return found if surely(good) else fallback(*given)
    return only_if(~good, lambda: nan_past_first_order(fallback, given, ~good), found)
