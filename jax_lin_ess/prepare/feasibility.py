"""Whether one known problem leaves a region, a flat set or nothing.

`classify` answers in the standard coordinates of one normal. `decide` tries the user's normal and
then surrogates, until the answer is certified. `irreducible` names the constraints of a conflict.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from jax_lin_ess._numerics.arrays import MARGIN, Array, EitherArray, reciprocal, shared, take
from jax_lin_ess._numerics.linalg import identity, norm
from jax_lin_ess.approximation.centre import Centre, find_centre
from jax_lin_ess.errors import SolverError
from jax_lin_ess.prepare.certificate import Certificate, Statement, Uncertain, state
from jax_lin_ess.prepare.error_bounds import inconsistent_rows
from jax_lin_ess.prepare.factor import Factor
from jax_lin_ess.prepare.linear_programs import always_tight, is_sparser, sparse_form, widest_margin
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.prepare.reduction import (
    UNREACHABLE,
    Plane,
    ReducedConstraints,
    condition,
    restrict,
)
from jax_lin_ess.prepare.rounding import Rounding
from jax_lin_ess.prepare.surrogate import surrogate

LARGE = 40_000
"""Past this many entries in `G` a dense program is slow: prefer a sparse one."""

CLEARANCE = 8
"""A centre with this many times the slack that rounding could explain needs no linear program."""

NEGLIGIBLE_SHARE = 1e-11
"""An equality whose multiplier is below this share of the largest has no part in a certificate."""

REPEAT = 1e-13, 1e-8
"""The angle within which constraints are repeats is what rounding explains, but stays in this
range."""

FARTHEST = 1e8
"""A linear program cannot place a point to its tolerance this many standard deviations away."""


class Scaling(NamedTuple):
    """The normal that sets the scale: the user's, or a surrogate."""

    mean: Array
    factor: Factor
    unreachable: float  # constraints this many of its standard deviations away are dropped


class Classified(NamedTuple):
    """A problem with its hidden equalities conditioned on, and its shapes trimmed."""

    plane: Plane
    constraints: ReducedConstraints
    z: Array  # a point inside
    rows: np.ndarray  # for each constraint, its row in `Problem.constraints`
    is_equality: np.ndarray  # for each constraint, whether it is one of the plane's equalities
    factor: Factor  # of the coordinates
    centre: Centre | None = None  # as found from the origin, if that search arrived


class Conflict(NamedTuple):
    rows: np.ndarray  # constraints that cannot hold together; perhaps more than are needed
    factor: Factor  # of the coordinates


def _tightest_of_parallel(constraints: ReducedConstraints) -> np.ndarray:
    """Indices of the used constraints, less repeats, which would make the approximation too
    narrow."""
    used = np.flatnonzero(constraints.scale)
    # Repeats lie side by side in the order of any one projection.
    used = used[
        np.argsort(
            constraints.G[used] @ np.random.default_rng(0).normal(size=constraints.G.shape[1])
        )
    ]
    angle = np.clip(
        MARGIN * (constraints.angle_error[used[1:]] + constraints.angle_error[used[:-1]]), *REPEAT
    )
    group = np.cumsum(
        np.r_[True, norm(constraints.G[used[1:]] - constraints.G[used[:-1]]) > angle]
    )[: len(used)]
    order = np.lexsort((used, constraints.k[used], group))
    return np.sort(used[order[np.unique(group[order], return_index=True)[1]]])


def classify(
    problem: Problem,
    scaling: Scaling,
    statement: Callable[[], Statement],
    rounding: Rounding,
    among: np.ndarray,
) -> Classified | Conflict:
    """Condition on hidden equalities until what is left has an interior, or cannot hold.

    `among` masks the constraints that take part. Raises `Uncertain` unless the `statement` bears
    out each step; most problems take no such step, and never need it.
    """
    (rows, offsets), (mean, factor, unreachable) = problem.constraints(), scaling
    if (impossible := among & (offsets == -np.inf)).any():
        return Conflict(np.flatnonzero(impossible)[:1], factor)
    given = among & (np.arange(len(rows)) < len(problem.C))
    is_equality, proofs = given.copy(), np.zeros(0, int)

    def certify(indices: np.ndarray, values: EitherArray) -> Certificate:
        """From weights on some rows, joined by those on the equalities that cancel them."""
        weights = np.zeros(len(rows))
        weights[indices] = values
        weights[is_equality] -= weights @ rows @ plane.gain
        size = norm(rows * norm(factor.root))
        share = abs(weights) * size
        weights = np.where((share > NEGLIGIBLE_SHARE * share.max()) | (size == 0), weights, 0)
        return statement().certify(weights, is_equality)

    while True:
        equal, free = np.flatnonzero(is_equality), np.flatnonzero(among & ~is_equality)
        equalities, inequalities = (rows[equal], offsets[equal]), (rows[free], offsets[free])
        plane = condition(mean, factor, *equalities, rounding)
        nonzero = plane.nonzero
        plane = plane._replace(W=plane.W[:, nonzero], V=plane.V[nonzero], nonzero=nonzero[nonzero])
        constraints = restrict(mean, factor, plane, equalities, inequalities, rounding, unreachable)
        if len(equal) or constraints.constant.any():
            fixed = free[constraints.constant]
            both, constant = np.r_[equal, fixed], (rows[fixed], offsets[fixed])
            errors = shared(statement().forgiven[both])
            contradicted, false = inconsistent_rows(
                mean, factor, plane, equalities, constant, shared(fixed >= 0), errors, rounding
            )
            if contradicted.any():
                raise Uncertain(both[contradicted])
            if false.any():
                proof = certify(both[false][:1], np.ones(1))
                if not proof.conflict:
                    raise Uncertain(proof.rows)
                return Conflict(np.union1d(proof.rows, proofs), factor)

        # Constraints parallel on a singular support part ways when `with_mean` moves it.
        kept = (
            np.flatnonzero(constraints.scale)
            if factor.singular
            else _tightest_of_parallel(constraints)
        )
        constraints, free, z = take(constraints, kept), free[kept], shared(np.zeros(nonzero.sum()))
        if not len(kept):
            return Classified(plane, constraints, z, free, is_equality, factor)
        if (far := ~(constraints.k > -FARTHEST)).any():
            raise Uncertain(free[far])
        large, A, C, sparse = constraints.G.size > LARGE, rows[free], equalities[0], None
        sparser = large and not factor.singular and is_sparser(A, C, constraints.G)
        # A flux model has hidden equalities as a rule, and its sparse program is the quicker.
        if not (sparser and len(z) < len(kept)):
            centre = find_centre(identity(constraints.G), z, constraints.G, constraints.k)
            clear = constraints.G @ centre.z + constraints.k > CLEARANCE * constraints.tolerance(
                plane, centre.z
            )
            if centre.error < 1 and clear.all():
                return Classified(plane, constraints, centre.z, free, is_equality, factor, centre)
        if sparser:
            sparse = sparse_form(plane, constraints, A, C, norm(factor.root))
        margin = widest_margin(plane, constraints, sparse, rounding.constraints)
        if margin.sign > 0:
            return Classified(plane, constraints, margin.z, free, is_equality, factor)
        proof = certify(free, margin.weights * constraints.scale)
        if proof.conflict:
            return Conflict(np.union1d(proof.rows, proofs), factor)
        hidden = proof.rows
        if len(proofs) or large:  # the duals name one group at a time; a flux model has hundreds
            duals = always_tight(plane, constraints, sparse, margin.z, rounding.constraints)
            with contextlib.suppress(Uncertain):
                more = certify(free, duals * constraints.scale)
                hidden = hidden if more.conflict else np.union1d(hidden, more.rows)
        is_equality[hidden], proofs = True, np.union1d(proofs, hidden)


T = TypeVar("T")

MOST_SURROGATES = 6

EMPHASIS = 100
"""The weight of the rows that one surrogate got wrong, in choosing the next."""


def decide(
    problem: Problem,
    factor: Factor,
    rounding: Rounding,
    finish: Callable[[Classified], T],
    among: np.ndarray | None = None,
) -> T | Conflict:
    """`finish` of a region, or a conflict. `finish` may refuse coordinates with a `SolverError`.

    Every verdict is certified, so the order is a matter of speed: the user's normal goes first.
    """
    among = np.ones(len(problem.labels()), bool) if among is None else among
    statement = functools.cache(lambda: state(problem, factor, rounding))

    def attempt(scaling: Scaling) -> T | Conflict:
        found = classify(problem, scaling, statement, rounding, among)
        return found if isinstance(found, Conflict) else finish(found)

    if not factor.flat:
        with contextlib.suppress(SolverError, np.linalg.LinAlgError):
            return attempt(Scaling(problem.mean, factor, UNREACHABLE))
    importance, tries = among * 1.0, 1
    while True:
        try:
            mean, other = surrogate(problem, factor, importance)
            return attempt(Scaling(shared(mean), other, np.inf))
        except np.linalg.LinAlgError:
            raise Uncertain(np.flatnonzero(among)) from None
        except Uncertain as error:
            if tries == MOST_SURROGATES:
                raise
            importance[error.rows] *= EMPHASIS
            tries += 1


def closes(problem: Problem, directions: Factor, rounding: Rounding) -> bool:
    """Whether the constraints stop every ray in the support of `directions`."""

    def through_zero(offsets: Array, absent: float) -> Array:
        return shared(np.where(np.isfinite(offsets), 0, absent))

    cone = dataclasses.replace(
        problem,
        mean=0 * problem.mean,
        d=0 * problem.d,
        b=through_zero(problem.b, np.inf),
        lower=through_zero(problem.lower, -np.inf),
        upper=through_zero(problem.upper, np.inf),
    )
    return decide(cone, directions, rounding, lambda found: len(found.z)) == 0


CLEARLY_NONZERO = 1e-5
"""For unit rows. A doubtful case only loses a shortcut."""


def irreducible(
    problem: Problem, factor: Factor, rounding: Rounding, conflict: Conflict
) -> np.ndarray:
    """Shrink the rows of a `conflict` until removing any one of them ends the conflict."""
    (normals, offsets), rows = problem.constraints(), conflict.rows

    def conflicts(subset: np.ndarray) -> bool:
        among = np.isin(np.arange(len(normals)), subset)
        try:
            return isinstance(decide(problem, factor, rounding, lambda _: None, among), Conflict)
        except SolverError:
            return False

    def is_circuit(subset: np.ndarray) -> bool:
        """Whether the rows have one linear dependence, and it needs them all."""
        G = normals[subset] @ conflict.factor.root
        if len(subset) > G.shape[1] + 1 or not np.isfinite(offsets[subset]).all():
            return False
        left, values, _ = np.linalg.svd(G * reciprocal(norm(G))[:, None])
        return (values > CLEARLY_NONZERO).sum() == len(subset) - 1 and abs(
            left[:, -1]
        ).min() > CLEARLY_NONZERO

    chunk = len(rows)
    while chunk > 1 and not is_circuit(rows):
        chunk = (chunk + 1) // 2
        for group in np.array_split(rows, -(-len(rows) // chunk)):
            rest = np.setdiff1d(rows, group)
            rows = rest if conflicts(rest) else rows
    return rows
