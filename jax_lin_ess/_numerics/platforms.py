"""Code that depends on the platform that it is lowered for.

A CPU wants work that fits its cache, and tests a flag for nothing. An accelerator wants few and
wide kernels, and at each conditional, or turn of a loop of unknown length, waits for the host to
read a flag.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jax_lin_ess._numerics.arrays import own_arithmetic

A = TypeVar("A")
T = TypeVar("T")

MEMORY = 2**30
"""Bytes that one loop may work in on an accelerator."""


class Platform(NamedTuple):
    is_cpu: bool
    batch: int = 1  # on an accelerator, the members of the caller's `vmap`, which share `MEMORY`

    @classmethod
    def named(cls, name: str) -> "Platform":
        return cls(name == "cpu")

    def fitting(self, numbers: int, dtype: np.dtype) -> int:
        """How many pieces of work, of so many `numbers` each, fit in `MEMORY`. At least one."""
        return max(MEMORY // max(self.batch * numbers * dtype.itemsize, 1), 1)


CPU, ACCELERATOR = Platform(True), Platform(False)


class _Call(NamedTuple):
    function: Callable[..., list[jax.Array]]  # of a platform and the operands
    results: tuple[jax.core.ShapedArray, ...]
    platform: Platform


def _call(*operands: jax.Array, call: _Call) -> list[jax.Array]:
    return own_arithmetic(call.function)(call.platform, *operands)


def _batched(
    operands: Sequence[jax.Array], axes: Sequence[int | None], call: _Call
) -> tuple[list[jax.Array], list[int]]:
    count = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)

    def mapped(platform: Platform, *operands: jax.Array) -> list[jax.Array]:
        return jax.vmap(functools.partial(call.function, platform), tuple(axes))(*operands)

    results = tuple(aval.update(shape=(count, *aval.shape)) for aval in call.results)
    platform = call.platform._replace(batch=count * call.platform.batch)
    return _DEFERRED.bind(*operands, call=_Call(mapped, results, platform)), [0] * len(results)


def _no_tangents(
    operands: Sequence[jax.Array], _: Sequence[jax.Array], call: _Call
) -> tuple[list[jax.Array], list[ad.Zero]]:
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in call.results]
    return _DEFERRED.bind(*operands, call=call), zeros


_DEFERRED = Primitive("jax_lin_ess_deferred")
"""A call that is traced only if it is lowered."""
_DEFERRED.multiple_results = True
_DEFERRED.def_impl(_call)
_DEFERRED.def_abstract_eval(lambda *_, call: call.results)
mlir.register_lowering(_DEFERRED, mlir.lower_fun(_call, multiple_results=True))
ad.primitive_jvps[_DEFERRED] = _no_tangents
batching.primitive_batchers[_DEFERRED] = _batched


def by_platform(function: Callable[[Platform, A], T], arguments: A, pure: bool = True) -> T:
    """`function(platform, arguments)`, which closes over no tracer and has no derivative.

    Its results have the same types on every platform. So they are taken from the CPU's trace, and
    a program for a CPU never pays for the other. Unless `function` is `pure`, both are traced at
    once, since JAX must know of its effects.
    """
    operands, structure = jax.tree.flatten(arguments)
    traced: list[T] = []

    def on_cpu() -> T:
        traced.append(function(Platform.named("cpu"), arguments))
        return traced[-1]

    def flat(platform: Platform, *operands: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(function(platform, jax.tree.unflatten(structure, operands)))

    def elsewhere() -> T:
        if not (pure and traced):  # with `jit` disabled, JAX calls only the branch that it needs
            return function(ACCELERATOR, arguments)
        leaves, shape = jax.tree.flatten(traced.pop())
        call = _Call(flat, tuple(map(jax.typeof, leaves)), ACCELERATOR)
        return jax.tree.unflatten(shape, _DEFERRED.bind(*operands, call=call))

    return jax.lax.platform_dependent(cpu=on_cpu, default=elsewhere)
