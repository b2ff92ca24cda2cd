"""Read the arguments of a problem into a `Problem`. Known arrays keep their own float types."""

import numpy as np

from jax_lin_ess.api.arrays import Named, Numbers, as_array, as_point, as_vector, check_entries
from jax_lin_ess.formulas.arrays import Array, epsilon
from jax_lin_ess.formulas.problem import Form, Problem, Rounding
from jax_lin_ess.formulas.spectrum import FLOAT32_ROUNDING, FLOAT64_ROUNDING
from jax_lin_ess.prepare.sizes import check_size


def _read_mean(mean: Numbers) -> Array:
    array = as_array("mean", mean)
    is_vector = array.ndim <= 2 and max(array.shape, default=1) == array.size
    if array.size == 0 or not is_vector:
        raise ValueError(
            f"`mean` has shape {array.shape}. Pass a vector; use `jax.vmap` for a batch of "
            "problems."
        )
    return array.reshape(array.size)


def _read_spread(arguments: Named, n: int) -> tuple[Form, Array]:
    forms: list[Form] = ["cov", "precision", "cov_factor"]
    given = {form: value for form in forms if (value := arguments.get(form)) is not None}
    if len(given) != 1:
        raise ValueError(
            f"Pass exactly one of `cov`, `precision` and `cov_factor`; got {[*given] or 'none'}."
        )
    ((form, value),) = given.items()
    array = as_array(form, value)
    check_size(f"`{form}`", array.shape)
    if form == "cov_factor":
        if array.ndim < 2 and (array.size == n or n == 1):
            array = array.reshape(n, -1)
        if array.ndim == 2 and len(array) == n:
            return form, array if array.size else np.zeros((n, 1))
    elif array.shape == (n, n):
        return form, array
    elif array.shape in ((), (n,), (n, 1), (1, n)):
        return form, as_point(form, array, n, broadcast=True)
    wanted = f"({n}, width)" if form == "cov_factor" else f"({n}, {n}), ({n},) or a scalar"
    raise ValueError(
        f"`{form}` has shape {array.shape}, but `mean` has shape ({n},). Pass shape {wanted}."
    )


def _read_rows(arguments: Named, name: str, offset_name: str, n: int) -> tuple[Array, Array]:
    given, offset = arguments.get(name), arguments.get(offset_name)
    if given is None and offset is not None:
        raise ValueError(f"`{offset_name}` was given without `{name}`. Pass both, or neither.")
    rows = as_array(name, [] if given is None else given)
    if rows.size == 0 and rows.shape[0] == 0:
        rows = np.zeros((0, n))
    elif rows.ndim < 2 and (rows.size == n or n == 1):
        rows = rows.reshape(-1, n)
    if rows.ndim != 2 or rows.shape[1] != n:
        raise ValueError(
            f"`{name}` has shape {rows.shape}, but `mean` has shape ({n},). Pass one row for each "
            f"constraint, shape (rows, {n}); it may need transposing."
        )
    offsets = as_array(offset_name, 0.0 if offset is None else offset)
    reason = f"`{name}` has shape {rows.shape}"
    return rows, as_vector(offset_name, offsets, len(rows), reason, broadcast=offsets.ndim == 0)


def _read_bound(arguments: Named, name: str, absent: float, n: int) -> Array:
    value = arguments.get(name)
    return as_point(name, absent if value is None else value, n, broadcast=True)


def read_problem(mean: Numbers, arguments: Named) -> Problem:
    """Check the shapes, and the entries that are known. An argument may be missing or None."""
    vector = _read_mean(mean)
    n = len(vector)
    form, spread = _read_spread(arguments, n)
    (A, b), (C, d) = _read_rows(arguments, "A", "b", n), _read_rows(arguments, "C", "d", n)
    check_size("`A` stacked on `C`", (len(A) + len(C), n))
    lower = _read_bound(arguments, "lower", -np.inf, n)
    upper = _read_bound(arguments, "upper", np.inf, n)
    problem = Problem(vector, spread, C, d, A, b, lower, upper, form)
    check_entries(problem.arguments())
    return problem


def rounding_of(problem: Problem) -> Rounding:
    """Two roundings of the coarsest float type among the arrays, or `FLOAT64_ROUNDING` if more.

    Constraints in half precision count as float32, or rows that are far from parallel would be
    taken for it. The mean has no say in any rank.
    """

    def error(*arrays: Array) -> float:
        return max(FLOAT64_ROUNDING, *(2 * epsilon(array) * bool(array.size) for array in arrays))

    constraints = problem.C, problem.d, problem.A, problem.b, problem.lower, problem.upper
    of_constraints = min(error(*constraints), FLOAT32_ROUNDING)
    return Rounding(spread=error(problem.spread), constraints=of_constraints)
