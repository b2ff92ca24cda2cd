"""Call NumPy code from traced code: once for a whole `vmap` batch, and in float64.

Floats cross as their bytes. JAX would otherwise round a float64 constant to its default type, and
the callback's thread does not see a local switch to float64.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import Buffer, buffer_callback

from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.formulas.loops import vary_together
from jax_lin_ess.prepare.tracing import is_float, is_known

Arguments = TypeVar("Arguments")
Result = TypeVar("Result")


def _to_bytes(leaf: Array) -> Array:
    """A float array gets a last axis of 4 or 8 bytes, and any other array a last axis of one."""
    if not is_float(leaf):
        return leaf[..., None]
    if is_known(leaf):
        return np.array(leaf, order="C")[..., None].view(np.uint8)
    return jax.lax.bitcast_convert_type(leaf, jnp.uint8)


def _from_bytes(leaf: np.ndarray) -> np.ndarray:
    if leaf.dtype != np.uint8:
        return leaf[..., 0]
    return np.ascontiguousarray(leaf).view(f"f{leaf.shape[-1]}")[..., 0].astype(np.float64)


class HostArguments(NamedTuple):
    """A pytree that is ready to cross. Its known leaves have been copied, with all their digits."""

    tree: object

    @staticmethod
    def of(tree: object, dtype: np.dtype) -> "HostArguments":
        """Traced floats are converted to `dtype`."""

        def convert(leaf: Array) -> Array:
            if is_float(leaf):
                leaf = np.asarray(leaf, np.float64) if is_known(leaf) else leaf.astype(dtype)
            return _to_bytes(leaf)

        _check_host()
        return HostArguments(jax.tree.map(convert, tree))

    def blank(self) -> Arguments:  # type: ignore[type-var]
        """A batch of one, in the shapes that the host gets. Floats are NaN, and all else 0."""

        def like(leaf: Array) -> np.ndarray:
            shape = (1, *leaf.shape[:-1])
            return np.full(shape, np.nan) if leaf.dtype == np.uint8 else np.zeros(shape, leaf.dtype)

        return jax.tree.map(like, self.tree)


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


def _call_back(callback: Callable[..., Result], types: Result, leaves: list[Array]) -> Result:
    """`jax.pure_callback`, once for a whole batch.

    That function has a worker thread copy its arguments. On a CPU all workers may be waiting for
    this very call, as on a mesh, and then it never returns. So there the buffers are read in place.
    """

    def write(_: object, outputs: Result, *buffers: Buffer) -> None:
        results = callback(*map(np.asarray, buffers))
        jax.tree.map(lambda output, result: np.copyto(np.asarray(output), result), outputs, results)

    return jax.lax.platform_dependent(
        *leaves,
        cpu=buffer_callback(write, types, vmap_method="expand_dims"),
        default=functools.partial(jax.pure_callback, callback, types, vmap_method="expand_dims"),
    )


def call_host(
    function: Callable[[Arguments], Result],
    arguments: HostArguments,
    example: Result,
    dtype: np.dtype,
) -> Result:
    """Apply `function`, which takes and returns NumPy arrays with one batch axis, and never raises.

    `example` is its result for a batch of one. The floats of the result come back in `dtype`.
    """
    leaves, structure = jax.tree.flatten(arguments.tree)
    shapes = [leaf.shape[:-1] for leaf in leaves]

    def for_device(leaf: np.ndarray, like: np.ndarray) -> Array:
        with np.errstate(over="ignore"):
            return _to_bytes(leaf.astype(dtype if is_float(like) else like.dtype))

    def callback(*received: Array) -> Result:
        arrays = [_from_bytes(np.asarray(leaf)) for leaf in received]
        num_axes = arrays[0].ndim - len(shapes[0])  # one for each enclosing `vmap`
        batch = np.broadcast_shapes(*(array.shape[:num_axes] for array in arrays))
        arrays = [
            np.broadcast_to(array, batch + shape).reshape(math.prod(batch), *shape)
            for array, shape in zip(arrays, shapes, strict=True)
        ]
        result = function(jax.tree.unflatten(structure, arrays))
        result = jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result)
        return jax.tree.map(for_device, result, example)

    def from_host(leaf: jax.Array) -> jax.Array:
        return jax.lax.bitcast_convert_type(leaf, dtype) if leaf.dtype == np.uint8 else leaf[..., 0]

    sent = jax.tree.map(lambda leaf: for_device(leaf, leaf)[0], example)
    types = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), sent)
    result = _call_back(callback, types, leaves)
    return vary_together((jax.tree.map(from_host, result), leaves))[0]
