"""Keep what suits XLA's CPU backend on the CPU, by the platform that the code is lowered for."""

from collections.abc import Callable
from typing import TypeAlias

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Elementwise: TypeAlias = Callable[[jax.Array], jax.Array]


def elementwise(name: str, on_cpu: Elementwise, elsewhere: Elementwise) -> Primitive:
    """A function with two formulas, and no derivative yet. `lax.platform_dependent` would trace
    both at each of a kernel's many uses."""
    primitive = Primitive(f"jax_lin_ess_{name}")
    primitive.def_impl(elsewhere)
    primitive.def_abstract_eval(lambda x: x)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(elsewhere, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
    return primitive


def identity(name: str, on_cpu: Elementwise) -> Primitive:
    primitive = elementwise(name, on_cpu, lambda x: x)
    ad.deflinear2(primitive, lambda cotangent, _: [primitive.bind(cotangent)])
    return primitive
