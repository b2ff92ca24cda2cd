"""The arguments of `log_cdf` and `log_likelihood`: checked, and made into a batch of boxes."""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import HUGE, Array, epsilon, namespace, rsqrt, shared, where
from jax_lin_ess._numerics.linalg import cholesky, diagonal, identity, jitter_for
from jax_lin_ess._numerics.tracing import fetched, is_concrete
from jax_lin_ess.estimate import as_effort
from jax_lin_ess.prepare.arguments import (
    Numbers,
    as_array,
    check_entries,
    check_key,
    is_sparse,
    result_dtype,
)
from jax_lin_ess.prepare.labels import check_labels
from jax_lin_ess.probability.box import is_regular
from jax_lin_ess.probability.offsets import Offsets, offsets_of
from jax_lin_ess.probability.quadrature import MOST_DIMENSIONS
from jax_lin_ess.probability.student import normal_df

T = TypeVar("T")

ROUNDINGS = 64
"""By how many a correlation matrix may miss being semi-definite. It may miss being symmetric by the
square root of one rounding."""


class Options(NamedTuple):
    """All that is decided while tracing."""

    dtype: np.dtype
    num_draws: int | None
    dependent: bool  # the variables may be linearly dependent, or nearly so
    moving_cov: bool  # `cov` is traced, and so may have a derivative
    thin: bool  # some interval may have a finite width, and so may be very narrow
    heavy: bool  # a `df` may be under one


class TracedLimits(NamedTuple):
    """The limits as the caller gave them. Only their derivatives count."""

    lower: Array
    upper: Array
    rates: Array  # the derivative of an offset in its limit


class Boxes(NamedTuple):
    """The arguments as the integrator takes them. Their leading axes broadcast."""

    offsets: Offsets
    cov: Array
    df: Array | None
    limits: TracedLimits | None

    def in_type(self, dtype: np.dtype) -> Boxes:
        return jax.tree.map(lambda leaf: leaf.astype(dtype), self)


class Call(NamedTuple):
    """The arguments of a public function, checked."""

    shape: tuple[int, ...]  # of the batch, and then the number of variables
    options: Options
    key: Array
    boxes: Boxes  # what is known is still in NumPy, and has not been rounded
    lower: Array  # in the type that it came in
    upper: Array
    log_factors: Array | None  # by which the variables of `boxes` were multiplied, if any was


def _with_integers(value: Numbers, floats: Array) -> Array:
    """`value` as an array if it holds integers, which `floats` may have rounded."""
    if is_sparse(value):
        return floats
    array = shared(np.asarray(value)) if is_concrete(value) else jnp.asarray(value)
    return array if array.dtype.kind in "iu" else floats


def _read_boxes(
    vectors: dict[str, Numbers], cov: Numbers
) -> tuple[dict[str, Array], tuple[int, ...]]:
    arrays = {name: as_array(name, value) for name, value in (vectors | {"cov": cov}).items()}
    shape = arrays["cov"].shape
    if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
        raise ValueError(
            f"`cov` has shape {shape}. Pass (..., n, n); one variance `v` is `v[..., None, None]`."
        )
    full = shape[:-1]
    for name in vectors:
        try:
            full = np.broadcast_shapes(full, arrays[name].shape)
        except ValueError:
            full = ()
        if full[-1:] != shape[-1:]:
            shapes = ", ".join(f"`{other}` {array.shape}" for other, array in arrays.items())
            raise ValueError(
                f"`{name}` does not broadcast with the others: {shapes}. Pass (..., {shape[-1]}), "
                "with leading axes that broadcast against those of `cov`."
            )
    check_entries(arrays)
    return arrays | {name: _with_integers(a, arrays[name]) for name, a in vectors.items()}, full


def _read_df(df: Numbers, shape: tuple[int, ...]) -> tuple[Array, tuple[int, ...]]:
    array = as_array("df", df)
    if is_concrete(array) and not (array > 0).all():
        raise ValueError(f"`df` is {array[~(array > 0)][0]}. Pass a positive number, or `inf`.")
    try:
        return array, (*np.broadcast_shapes(shape[:-1], array.shape), shape[-1])
    except ValueError:
        raise ValueError(
            f"`df` has shape {array.shape}, and the batch {shape[:-1]}. Pass one number, or one "
            "for each member."
        ) from None


def usable_df(df: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """A finite and positive one for each member, and whether the one given was positive.
    `normal_df` is the least at which the float type cannot tell a t from a normal."""
    df = jnp.broadcast_to(df, shape[:-1]).ravel()
    return where((df > 0) & (df < normal_df(df)), df, normal_df(df)), df > 0


def correlation_of(cov: Array, eps: float) -> tuple[Array, Array, Array]:
    """Also one over each deviation, and whether `cov` is symmetric and, as far as that takes no
    factorisation, semi-definite. A variable with no variance is given a standard normal's place."""
    n = cov.shape[-1]
    variances = diagonal(cov)
    unit = rsqrt(where(variances > 0, variances, 1))
    rho = cov * unit[..., None] * unit[..., None, :]
    certain = (variances[..., None] == 0) & (cov != 0)
    sound = (variances[..., None] >= 0) & ~certain & (abs(rho - rho.mT) <= eps**0.5)
    sound = (sound & (abs(rho) <= 1 + ROUNDINGS * eps)).all((-1, -2))
    if n == MOST_DIMENSIONS:
        a, b, c = rho[..., 0, 1], rho[..., 0, 2], rho[..., 1, 2]
        sound = sound & (1 + 2 * a * b * c - a * a - b * b - c * c >= -ROUNDINGS * eps)
    return where(np.eye(n, dtype=bool), 1, (rho + rho.mT) / 2), unit, sound


@np.errstate(all="ignore")
def _check_covariance(cov: Array, dtype: np.dtype) -> bool:
    """Raises unless it is one. Returns whether its variables may be linearly dependent, unless
    they are so few that quadrature takes them, which does not ask."""
    rho, _, sound = correlation_of(cov.astype(dtype), max(epsilon(cov), np.finfo(dtype).eps))
    regular = rho.shape[-1] <= MOST_DIMENSIONS or is_regular(rho)
    if sound.all() and not regular:
        sound = shared(np.isfinite(cholesky(rho + jitter_for(rho) * identity(rho))))
    if not sound.all():
        raise ValueError(
            f"`cov` is not symmetric and positive semi-definite in {dtype}. If rounding has made "
            "it so, compute it in float64, or use `log_mass`, which allows more."
        )
    return not regular


def _in_range(boxes: Boxes, dtype: np.dtype) -> tuple[Boxes, Array | None]:
    """`boxes` in units in which `dtype` holds each known variance, as float32 does not for a mass
    in kilograms. Also the logs of the factors, unless all are one."""
    if not is_concrete(boxes.cov) or boxes.cov.dtype.itemsize <= dtype.itemsize:
        return boxes, None
    variances = diagonal(boxes.cov)
    extreme = (variances > HUGE) | ((variances > 0) & (variances < 1 / HUGE))
    if not extreme.any():
        return boxes, None
    factors = rsqrt(where(extreme, variances, 1))
    log_factors = shared(np.log(factors))
    with np.errstate(all="ignore"):
        offsets = boxes.offsets.times(factors, log_factors)
    cov = boxes.cov * factors[..., None] * factors[..., None, :]
    limits = boxes.limits and boxes.limits._replace(rates=factors)
    return Boxes(offsets, cov, boxes.df, limits), log_factors


def read(
    vectors: dict[str, Numbers],
    cov: Numbers,
    df: Numbers | None,
    key: Array | None,
    num_draws: int | None,
) -> Call:
    """`vectors` holds `lower`, `upper` and `mean`."""
    dtype = result_dtype(vectors, cov, df)
    arrays, shape = _read_boxes(vectors, cov)
    check_labels({**vectors, "cov": cov, "df": df}, shape[-1], column_lengths={})
    if df is not None:
        arrays["df"], shape = _read_df(df, shape)
        if is_concrete(df) and (arrays["df"] == np.inf).all():
            del arrays["df"]
    key = shared(np.zeros(2, np.uint32)) if key is None else key
    check_key(key)
    lower, upper, known = arrays["lower"], arrays["upper"], is_concrete(arrays["cov"])
    offsets = offsets_of(lower, upper, arrays["mean"], dtype, far="df" in arrays)
    limits = None if is_concrete(lower, upper) else TracedLimits(lower, upper, shared(np.ones(())))
    boxes, log_factors = _in_range(Boxes(offsets, arrays["cov"], arrays.get("df"), limits), dtype)
    widths = offsets.width.value
    options = Options(
        dtype,
        None if num_draws is None else as_effort(num_draws),
        dependent=not known or _check_covariance(fetched(boxes.cov), dtype),
        moving_cov=not known,
        thin=not is_concrete(widths) or bool(((widths > 0) & (widths < np.inf)).any()),
        heavy=boxes.df is not None and (not is_concrete(boxes.df) or bool((boxes.df < 1).any())),
    )
    return Call(shape, options, key, boxes, lower, upper, log_factors)


def as_rows(tree: T, shape: tuple[int, ...]) -> T:
    """Each array broadcast to `shape`, with one axis for the whole batch."""
    return jax.tree.map(lambda a: namespace(a).broadcast_to(a, shape).reshape(-1, shape[-1]), tree)
