"""Arguments with leading batch axes, as NumPyro's distributions have them."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace, shared
from jax_lin_ess._numerics.tracing import fetched, is_concrete, on_device
from jax_lin_ess.prepare.arguments import Named, Numbers, as_array, as_point, read_problem
from jax_lin_ess.prepare.labels import BATCH, VARIABLES, Labels, check_labels, labels_to_keep
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.sparse.entries import shape_of
from jax_lin_ess.sparse.field import Field

T = TypeVar("T")

COVARIANCES = ("cov", "precision", "cov_factor")


class Fields(NamedTuple):
    centred: Field  # with a mean of zero
    plane: Field  # a standard normal under the same equalities


class Batch(NamedTuple):
    """Every leaf has all the batch axes, of length one where it is shared."""

    problem: Problem
    start: Array | None
    key_data: Array  # of the normaliser's key
    fields: Fields | None = None  # these hold the matrices, if they are sparse
    labels: Labels | None = None

    @property
    def rank(self) -> int:
        return self.key_data.ndim - 1

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(leaf.shape[: self.rank] for leaf in jax.tree.leaves(self)))


def padded(tree: T, count: int) -> T:
    """With so many more leading axes of length one."""
    return jax.tree.map(lambda leaf: leaf.reshape((1,) * count + leaf.shape), fetch_each(tree))


def fetch_each(tree: T) -> T:
    """Known leaves in NumPy, so that indexing them inside `jit` leaves them known."""
    return jax.tree.map(fetched, tree)


def _mapped(function: Callable[..., T], rank: int, trees: tuple[object, ...]) -> T:
    if not rank:
        return function(*trees)
    leaves, structure = jax.tree.flatten(trees)
    varied = {i: leaf for i, leaf in enumerate(leaves) if len(leaf) != 1}

    def member(own: dict[int, Array]) -> T:
        each = [own[i] if i in own else leaf[0] for i, leaf in enumerate(leaves)]
        return _mapped(function, rank - 1, jax.tree.unflatten(structure, each))

    return jax.vmap(member)(on_device(varied)) if varied else padded(member({}), 1)


def over(function: Callable[..., T], rank: int, *trees: object) -> T:
    """`function` of each member. Shared leaves stay shared, and so does what comes of them alone.

    On known arguments it runs now, and not at every leapfrog step.
    """
    if not is_concrete(trees):
        return _mapped(function, rank, fetch_each(trees))
    with jax.core.eval_context():
        return fetched(_mapped(function, rank, fetched(trees)))


def at_points(function: Callable[[T, Array], Array], rank: int, tree: T, x: Array) -> Array:
    """`function(member, point)`, with the batch broadcast against the leading axes of `x`."""
    more = x.ndim - 1 - rank
    return over(function, rank + max(more, 0), padded(tree, max(more, 0)), padded(x, max(-more, 0)))


def _is_one_vector(shape: tuple[int, ...], size: int) -> bool:
    return len(shape) < 2 or shape in ((1, 1), (size, 1), (1, size))


def _batch_axes(arrays: dict[str, Array], n: int) -> tuple[dict[str, int], dict[str, int]]:
    """How many each argument has. Also the length of each column that is read as one vector."""
    sizes = dict.fromkeys(("lower", "upper", "start", "cov", "precision"), n)
    for offset, name in (("b", "A"), ("d", "C")):
        shape = arrays[name].shape if name in arrays else (0, n)
        sizes[offset] = shape[-2] if len(shape) > 1 else arrays[name].size // n
    ranks = {}
    for name, array in arrays.items():
        if name in ("A", "C", *COVARIANCES):
            ranks[name] = max(array.ndim - 2, 0)
        elif name == "mean" or not _is_one_vector(array.shape, sizes[name]):
            ranks[name] = max(array.ndim - 1, 0)
        else:
            ranks[name] = 0
    columns = {k: size for k, size in sizes.items() if k in arrays and arrays[k].shape == (size, 1)}
    return ranks, columns


def _batch_shape(arrays: dict[str, Array], ranks: dict[str, int]) -> tuple[int, ...]:
    shapes = {name: arrays[name].shape[:rank] for name, rank in ranks.items() if rank}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"`{name}` {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"The batch axes do not broadcast: {found}. Give each the same length, or one."
        ) from None


def _warn_of_column(name: str, size: int) -> None:
    full = "(batch, 1, 1)" if name in COVARIANCES else f"(batch, {size})"
    warnings.warn(
        f"`{name}` has shape ({size}, 1) in a batch of {size}. It is read as one vector, shared by "
        f"the batch: write that as shape ({size},). For a value for each member, pass {full}.",
        stacklevel=5,
    )


def warn_if_ambiguous(mean: Numbers, named: Named) -> None:
    """A column for a mean is a batch here, and one vector to `constrained_normal`."""
    shape = shape_of("mean", mean)
    if len(shape) != 2 or not shape[0] > shape[1] == 1:
        return
    try:
        read_problem(mean, {name: named.get(name) for name in COVARIANCES}, named, dense=False)
    except ValueError:
        return
    warnings.warn(
        f"`mean` has shape {shape}. It is read as a batch of {shape[0]}, but `constrained_normal` "
        f"would read it as one vector. For a vector, pass shape ({shape[0]},). For a batch, give "
        "`cov` a batch axis, as in (1, 1, 1).",
        stacklevel=4,
    )


def read_batch(mean: Numbers, named: Named, key_data: Array) -> Batch:
    """A shape that `constrained_normal` accepts means what it does there, but for the mean."""
    arrays = {k: as_array(k, v) for k, v in {"mean": mean, **named}.items() if v is not None}
    n = arrays["mean"].shape[-1] if arrays["mean"].ndim else 1
    square = [a.shape[-2:] for name, a in arrays.items() if name in COVARIANCES and a.ndim > 1]
    if n == 1 and square and square[0][0] == square[0][1]:
        n = square[0][0]
    mean = arrays["mean"]
    arrays["mean"] = namespace(mean).broadcast_to(mean, (*mean.shape[:-1], n))
    ranks, columns = _batch_axes(arrays, n)
    shape = _batch_shape(arrays, ranks)
    for name, size in columns.items():
        if size > 1 and shape[-1:] == (size,):
            _warn_of_column(name, size)

    def blank(name: str) -> Array:
        core = arrays[name].shape[ranks[name] :]
        if core in ((1,), (1, 1)) and name in ("b", "d", "cov", "precision"):
            core = ()
        return shared(np.zeros(core, arrays[name].dtype))

    one = {name: blank(name) if ranks[name] else array for name, array in arrays.items()}
    separable = "cov" in one and one["cov"].size <= n and not one.keys() & {"A", "C"}
    member = read_problem(one["mean"], {k: one.get(k) for k in COVARIANCES}, one, not separable)
    start = as_point("start", one["start"], n) if "start" in one else None
    fields = member.arguments() | ({} if start is None else {"start": start})

    def full(name: str, like: Array) -> Array:
        rank = ranks.get(name, 0)
        if not rank:
            return padded(like, len(shape))
        array, xp = arrays[name], namespace(arrays[name])
        if name in ("cov", "precision") and array.shape[-2:] != like.shape:
            array = array.reshape(*array.shape[:-2], -1)
            array = array[..., None] * np.eye(n, dtype=like.dtype) if like.ndim == 2 else array
        return padded(xp.broadcast_to(array, array.shape[:rank] + like.shape), len(shape) - rank)

    fields = {k: full(k, like) for k, like in fields.items()}
    start = fields.pop("start", None)
    return Batch(member.replacing(fields), start, padded(key_data, len(shape)))


def labelled(batch: Batch, arguments: Named) -> Batch:
    """`batch` with the pandas labels of the `arguments` that it was read from, if they agree."""
    problem, rows = batch.problem, batch.shape[-1] if batch.rank else 1
    n = problem.mean.shape[-1]
    columns = {
        "lower": n,
        "upper": n,
        "start": n,
        "b": problem.b.shape[-1],
        "d": problem.d.shape[-1],
    }
    axes = check_labels(arguments, n, columns)
    labels = Labels(labels_to_keep(axes[VARIABLES], n), labels_to_keep(axes[BATCH], rows))
    return batch._replace(labels=padded(labels, batch.rank))
