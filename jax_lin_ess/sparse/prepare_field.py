"""Recognise and prepare a `Field`.

Known values of the precision are factorised on the host, in float64, and so is a known matrix that
only a traced number multiplies. Other traced values are factorised on the device.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy

from jax_lin_ess._numerics.arrays import (
    HUGE,
    MANY_ROUNDINGS,
    Array,
    epsilon,
    jit,
    namespace,
    on_host,
    own_arithmetic,
    shared,
)
from jax_lin_ess._numerics.provenance import as_multiple, folded
from jax_lin_ess._numerics.tracing import cast, fetched, is_concrete, or_numpy, without_tangents
from jax_lin_ess.errors import ImproperError, InfeasibleError, SolverError, Status
from jax_lin_ess.prepare.arguments import MAX_ENTRIES, Named, Numbers, check_entries, is_sparse
from jax_lin_ess.prepare.covariance import Precision
from jax_lin_ess.prepare.factor import tolerances
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.prepare.rounding import FLOAT32_ROUNDING, relative_error
from jax_lin_ess.prepare.routes import around
from jax_lin_ess.sparse import recognise
from jax_lin_ess.sparse.conflicts import infeasible, refusal
from jax_lin_ess.sparse.entries import Entries, read_entries, shape_of
from jax_lin_ess.sparse.equalities import check_levels, components, describe_component, has_a_level
from jax_lin_ess.sparse.field import Field
from jax_lin_ess.sparse.graph import check_symmetry
from jax_lin_ess.sparse.kriging import Kriging, Structure, TooLarge, analyse, condition
from jax_lin_ess.sparse.prepare import SLOW_TO_PREPARE
from jax_lin_ess.sparse.rounded import is_rounded, rounding_error, without_rounding

MOST_WORK = 1e11
"""Variables times the bandwidth squared: some ten seconds. Without `C`, sweeps then take over."""

SINGULAR = 8
"""Roundings, of the least eigenvalue of a precision with a unit diagonal."""

RIDGE = 1e-11

MOST_UNCERTAIN = 0.02
"""The relative error that the rounding of a precision may put into its least eigenvalue."""

ROUNDING_REMEDY = (
    "Pass a SciPy matrix that was computed in float64, or one number times a matrix of small whole "
    "numbers; or set JAX_ENABLE_X64=1."
)


class _Precision(NamedTuple):
    U: Entries  # the precision is `U + U'`; its entries start with the diagonal
    base: np.ndarray | None  # the values of `U` over `scale`, if that is known
    scale: Array
    valid: Array
    rounding: float
    stored: np.ndarray  # which variables have any entry
    rounded: Entries | None = None  # the precision over `scale`, if float32 has rounded that


@jit
def _ratio(values: Array, index: np.integer, base: float) -> Array:
    return values[index] / base


def _from_entries(given: Entries) -> _Precision:
    n, (rows, columns, values), found = given.width, given, as_multiple(given.values)
    rounding, scale = min(relative_error(values), FLOAT32_ROUNDING), shared(np.ones(()))
    if found:
        check_entries({"precision": shared(found.base)})
        known = given.holding(shared(base := without_rounding(found.base)))
        matrix = known.in_scipy()
        if found.scaled and base.any():
            greatest, sign = abs(base).argmax(), -1 if matrix.trace() < 0 else 1
            matrix, scale = sign * matrix, _ratio(values, greatest, float(sign * base[greatest]))
        check_symmetry(matrix, rounding)
        matrix.eliminate_zeros()
        rows, columns, values = Entries.of(matrix)
    first, last = (np.r_[:n, end(rows, columns)] for end in (np.minimum, np.maximum))
    places, slot = np.unique((last - first) * n + first, return_inverse=True)
    index = np.arange(len(rows))
    mean_of_both = Entries.at(slot[n:], index, 0 * index + 0.5, len(places), len(rows))
    halves, valid = mean_of_both @ values, shared(np.array(True))
    U = Entries.at(places % n, places % n + places // n, halves, n, n)
    stored = np.bincount(rows, minlength=n) > 0
    if found:
        U, rounded = U.holding(scale * halves), known if is_rounded(base) else None
        return _Precision(U, np.asarray(halves), scale, valid, rounding, stored, rounded)
    skew, own = mean_of_both @ (values * np.sign(rows - columns)), 2 * halves[:n]
    valid = (skew**2 <= tolerances(rounding)[1] ** 2 * own[U.rows] * own[U.columns]).all()
    return _Precision(U, None, scale, valid, rounding, stored)


def _read_precision(name: str, value: Numbers, n: int) -> _Precision | None:
    shape, index = shape_of(name, value), np.arange(n)
    if shape == (n, n) and is_sparse(value) and name == "precision":
        entries = read_entries(name, value)
        return _from_entries(entries) if entries else None
    if n < recognise.LEAST_SPARSE or not (found := recognise.variances(name, value, n)):
        return None
    variances, multiple = found[0], as_multiple(found[0])
    if found[1] is not None or (multiple and not (multiple.base > 0).all()):
        return None
    if multiple:
        return _from_entries(Entries.at(index, index, 1 / variances, n, n))
    certain = variances == 0
    values = namespace(variances).where(certain, HUGE, 1 / (variances + certain))
    return _from_entries(Entries.at(index, index, values, n, n))


@or_numpy
@jit
def conditional_mean(
    kriging: Kriging, C: Entries, mean: Array, d: Array, error: float
) -> tuple[Array, Array]:
    """Also by how many times their rounding the redundant rows are missed."""
    xp, rows, x = namespace(mean), kriging.rows, mean
    for _ in range(2 if len(rows.taken) else 0):  # the second pass removes the first's rounding
        level = xp.concatenate([rows.sparse @ x, rows.dense_times(x)]) + d[rows.taken]
        x = x - kriging.solve(None, level[:, None])[:, 0]
    if len(rows.taken) == len(d):
        return x, 0 * d
    size = abs(C) @ (abs(x) + abs(x).mean() + epsilon(x) * abs(mean)) + abs(d)
    return x, abs(C @ x + d) / (error * max(len(x) ** 0.5, MANY_ROUNDINGS) * size + 1 / HUGE)


def _centred(dist: Field, problem: Problem, kriging: Kriging, C: Entries, error: float) -> Field:
    """`kriging` and `C` are those of `dist`, perhaps with more digits."""
    if known := is_concrete(given := (kriging, C, problem.mean, problem.d)):
        given = on_host(given)
    else:
        given = cast((dist.kriging, dist.C, problem.mean, problem.d), dist.dtype)
        error = max(error, epsilon(dist.start))
    x, miss = conditional_mean(*given, error)
    if known and (miss > 1).any():
        raise infeasible([("C", int(miss.argmax()))])  # `prepare_field` finds the other rows
    problem, x = cast((problem, x), dist.dtype)
    values = fetched(without_tangents(x))
    dist = dataclasses.replace(dist, problem=problem, reference=x, start=without_tangents(x))
    dist = dist.unless(namespace(values).isfinite(values).all(), Status.INVALID)
    return dist.unless((without_tangents(miss) <= 1).all(), Status.INFEASIBLE)


@around.register
def _around(dist: Field, mean: Array) -> Field:
    problem = dataclasses.replace(dist.problem, mean=mean)
    return _centred(dist, problem, dist.kriging, dist.C, epsilon(dist.start))


def _check_rounding(rounded: Entries, slowest: np.ndarray) -> None:
    """`slowest` is the direction in which the field varies most, and so is the most sensitive."""
    share = rounding_error(rounded, slowest) / abs(slowest @ (rounded.in_scipy() @ slowest))
    if share > MOST_UNCERTAIN:
        raise SolverError(
            "float32 has rounded the entries of `precision`, and the field is so smooth that this "
            f"changes its largest variance by about {share:.0%}. {ROUNDING_REMEDY}"
        )


def _singular(structure: Structure, U: Entries, rounded: bool) -> ValueError:
    """With a ridge a singular precision has a factor, which shows where it is singular."""
    ridge = 1 + RIDGE * (np.arange(len(U.values)) < U.width)
    slowest = condition(structure, U.values * ridge)[1]
    if not np.isfinite(slowest).all():
        return ValueError(
            "`precision` is not positive semi-definite. Check its entries, or add to its diagonal."
            + f" Rounding to float32 may have made it so. {ROUNDING_REMEDY}" * rounded
        )
    part = components(U.in_scipy())
    where = describe_component(np.flatnonzero(part == part[abs(slowest).argmax()]))
    return ImproperError(
        f"`precision` is singular, to rounding, on {where}, in a direction that the constraints "
        "leave open, so the density is improper. Add to its diagonal, or give `C` a row for each "
        "such direction: a second-order random walk has a trend as well as a level."
    )


def _structure(given: _Precision, C: "scipy.sparse.csr_array", most_work: float) -> Structure:
    """A lone variable needs a pin only if it has no precision, and a component most if no level."""
    U, n = given.U, given.U.width
    linked = np.bincount(np.r_[U.rows[n:], U.columns[n:]], minlength=n) > 0
    if given.base is None:
        return analyse(U, C, np.where(linked | ~given.stored, 1, linked.any() / 2), most_work)
    upper = U.holding(shared(given.base)).in_scipy()
    precision = upper + upper.T
    check_levels(precision, C, given.rounding)
    part = components(precision)
    level = (np.bincount(part, has_a_level(precision, given.rounding)) > 0)[part]
    return analyse(U, C, np.where(level, linked / n, 1), most_work)


def _without_a_copy(leaf: Array, dtype: np.dtype) -> Array:
    """On the device, if it is the blocks of a factor. `cast` would copy those twice."""
    if leaf.ndim < 3 or leaf.dtype != dtype or not is_concrete(leaf):
        return leaf
    with jax.core.eval_context():
        return jax.device_put(leaf)


@own_arithmetic
@np.errstate(all="ignore")
def _prepare(
    problem: Problem,
    given: _Precision,
    C: "scipy.sparse.csr_array",
    dtype: np.dtype,
    rounding: float,
) -> Field:
    U, n = given.U, given.U.width
    structure = _structure(given, C, np.inf if C.shape[0] else MOST_WORK)
    is_point = len(structure.rows.taken) == n
    if given.base is None:
        kriging, slowest = condition(*cast((structure, U.values), dtype))
        values, remainder = U.values, np.zeros(len(U.values))
    else:
        kriging, slowest = condition(structure, shared(given.base))
        values, remainder = shared(given.base), given.base - given.base.astype(dtype)
    least = without_tangents(kriging.least)
    definite = namespace(least).isfinite(without_tangents(kriging.log_det))
    definite = definite & (is_point | (least > SINGULAR * epsilon(least)))
    if given.base is not None and not definite:
        raise _singular(structure, U.holding(values), given.rounded is not None)
    if given.rounded and not is_point:
        _check_rounding(given.rounded, np.asarray(slowest))
    status = shared(np.array(Status.POINT if is_point else Status.OK, np.int32))
    blank, matrices = shared(np.zeros(n)), (U.holding(values), shared(remainder), Entries.of(C))
    stored = jax.tree.map(functools.partial(_without_a_copy, dtype=dtype), kriging)
    dist = Field(status, blank, problem, blank, *matrices, stored, given.scale)
    dist = cast(dist, dtype)
    dist = _centred(dist, problem, kriging, Entries.of(C), rounding)
    scale = fetched(without_tangents(given.scale))
    valid = definite & given.valid & (scale > 0) & (scale < np.inf)
    return dist.unless(valid, Status.INVALID)


def standard_normal_on(field: Field) -> Field:
    n = field.num_variables
    unit = _from_entries(Entries.of(scipy.sparse.eye_array(n)))
    problem = dataclasses.replace(field.problem, cov=Precision(unit.U.values))
    return _prepare(problem, unit, field.C.in_scipy().astype(float), field.dtype, FLOAT32_ROUNDING)


def prepare_field(
    mean: Array, covariance: Named, constraints: Named, dtype: np.dtype
) -> Field | None:
    """None if the arguments are no such problem, or if another route should have it."""
    given, n = recognise.the_covariance(covariance), len(mean)
    if not given or constraints.get("A") is not None or constraints.get("b") is not None:
        return None
    if not is_sparse(given[1]) and (n < recognise.LEAST_SPARSE or constraints.get("C") is None):
        return None
    bounds = [folded(bound) for bound in recognise.read_bounds(constraints, n)]
    if not is_concrete(bounds):
        return None
    lower, upper = bounds
    observed = (lower == upper) & np.isfinite(lower)
    if not (observed | ((lower == -np.inf) & (upper == np.inf))).all():
        return None
    equalities, precision = recognise.read_equalities(constraints, n), _read_precision(*given, n)
    if not equalities or not precision:
        return None
    C, d = equalities
    rounding = relative_error(d, C.data)
    if len(precision.U.rows) == n and not C.shape[0]:
        return None
    if precision.base is None and dtype != np.float64 and n < recognise.LEAST_SPARSE:
        return None  # the dense route's callback has float64

    check_entries({"mean": mean})
    C = scipy.sparse.vstack([C, scipy.sparse.eye_array(n, format="csr")[observed]], "csr")
    d = namespace(d).concatenate([d, -lower[observed].astype(d.dtype)])
    none, no_rows = shared(np.zeros(0)), shared(np.zeros((0, n)))
    bounds = bounds if observed.any() else [none, none]
    problem = Problem(
        folded(mean), Precision(precision.U.values), no_rows, none, no_rows, d, *bounds
    )
    try:
        return _prepare(problem, precision, C, dtype, rounding)
    except TooLarge:
        if n * n <= MAX_ENTRIES or (not equalities[0].shape[0] and is_concrete(precision)):
            return None
        raise
    except InfeasibleError as error:
        if n <= SLOW_TO_PREPARE:  # the dense route forgives more rounding
            return None
        labels = [("C", row) for row in range(equalities[0].shape[0])]
        labels += [("lower", variable) for variable in np.flatnonzero(observed).tolist()]
        as_given = recognise.read_constraints(constraints, np.full(n, np.nan))
        raise refusal(as_given, [labels[row] for _, row in error.conflict]) from None
