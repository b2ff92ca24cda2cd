"""Call NumPy code on the host from traced code: once for a whole `vmap` batch, and in float64.

Floats cross as bytes. JAX would round a float64 constant to its default type, and the callback's
thread may not see a local switch to float64.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import EitherArray, is_floating
from jax_lin_ess._numerics.loops import varying_like

T = TypeVar("T")
R = TypeVar("R")


def _check_host() -> None:
    mesh = jax.sharding.get_abstract_mesh()
    if 0 < len(mesh.manual_axes) < len(mesh.axis_names):
        raise NotImplementedError(
            "A traced problem is prepared by a callback, which JAX cannot make in a `shard_map` "
            "over only some axes of its mesh. Pass `start`, a point of the region, to "
            "`constrained_normal`; or prepare outside, and use `with_mean`; or map over all axes."
        )
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise RuntimeError(
            "A traced problem is prepared by a callback, which needs JAX's CPU backend, and "
            "JAX_PLATFORMS leaves that out. Add it, as in JAX_PLATFORMS=cuda,cpu; or pass `start`; "
            "or call `constrained_normal` outside `jit`."
        ) from None


def _as_bytes(leaf: EitherArray) -> EitherArray:
    if isinstance(leaf, jax.Array):
        return jax.lax.bitcast_convert_type(leaf, jnp.uint8)
    return np.array(leaf, order="C")[..., None].view(np.uint8)


def packed(arguments: T, dtype: np.dtype) -> T:
    """Floats for `call_host`. NumPy leaves are copied now, and keep all their digits."""
    _check_host()
    return jax.tree.map(
        lambda a: _as_bytes(a.astype(dtype if isinstance(a, jax.Array) else float)), arguments
    )


def call_host(function: Callable[[T], R], arguments: T, example: R, dtype: np.dtype) -> R:
    """`function` of the `packed` arguments, which it gets with one batch axis. It must not raise.

    Each member of its result has the shapes of `example`, and its floats come back in `dtype`.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = [leaf.shape[:-1] for leaf in leaves]

    def to_wire(leaf: np.ndarray) -> EitherArray:
        return _as_bytes(leaf.astype(dtype)) if is_floating(leaf) else leaf

    def callback(*raw: np.ndarray) -> R:
        rank = raw[0].ndim - len(shapes[0]) - 1
        batch = np.broadcast_shapes(*(leaf.shape[:rank] for leaf in raw))

        def read(leaf: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
            values = np.ascontiguousarray(leaf).view(f"f{leaf.shape[-1]}")[..., 0].astype(float)
            return np.broadcast_to(values, batch + shape).reshape(math.prod(batch), *shape)

        with np.errstate(all="ignore"):
            result = function(jax.tree.unflatten(structure, map(read, raw, shapes)))
            return jax.tree.map(lambda leaf: to_wire(leaf.reshape(batch + leaf.shape[1:])), result)

    blank = jax.tree.map(lambda leaf: to_wire(np.zeros_like(leaf)), example)
    wire = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), blank)
    result = jax.tree.map(
        lambda a: jax.lax.bitcast_convert_type(a, dtype) if a.dtype == jnp.uint8 else a,
        jax.pure_callback(callback, wire, *leaves, vmap_method="expand_dims"),
    )
    return varying_like(result, lambda: leaves)
