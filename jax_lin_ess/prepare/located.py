"""One concrete problem whose centre has been found."""

from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import Array, EitherArray, shared
from jax_lin_ess._numerics.linalg import norm
from jax_lin_ess.approximation.centre import Centre, at_rest, find_centre
from jax_lin_ess.approximation.region import AffineMap, standard_map
from jax_lin_ess.prepare.certificate import Uncertain
from jax_lin_ess.prepare.error_bounds import resolved
from jax_lin_ess.prepare.feasibility import Classified
from jax_lin_ess.prepare.problem import Problem


class Located(NamedTuple):
    standard: AffineMap
    affine: AffineMap  # in which `centre` was searched for
    point: Array  # from which it was; without constraints, the mean
    slack: Array  # there
    centre: Centre
    rows: np.ndarray  # for each constraint, its row in `Problem.constraints`
    scale: Array  # which makes that row a unit constraint
    is_equality: np.ndarray
    gain: Array  # (n, equalities)

    def padded(self, m: int, r: int) -> "Located":
        """With `m` constraints and `r` dimensions, of which the new ones are unused."""
        n, centre = len(self.point), self.centre

        def grow(array: EitherArray, blank: np.ndarray) -> Array:
            blank[tuple(map(slice, array.shape))] = array
            return shared(blank)

        def grown(affine: AffineMap) -> AffineMap:
            return affine._replace(
                basis=grow(affine.basis, np.zeros((n, r))),
                inverse=grow(affine.inverse, np.zeros((r, n))),
                G=grow(affine.G, np.zeros((m, r))),
                directions=grow(affine.directions, np.eye(r)),
            )

        return self._replace(
            standard=grown(self.standard),
            affine=grown(self.affine),
            slack=grow(self.slack, np.ones(m)),
            centre=centre._replace(
                z=grow(centre.z, np.zeros(r)),
                step=grow(centre.step, np.zeros(r)),
                change=grow(centre.change, np.eye(r)),
                directions=grow(centre.directions, np.eye(r)),
                G=grow(centre.G, np.zeros((m, r))),
            ),
            rows=np.pad(self.rows, (0, m - len(self.rows))),
            scale=grow(self.scale, np.zeros(m)),
        )


def in_standard_coordinates(problem: Problem, found: Classified) -> Located:
    """`found` is in the user's own normal. Raises `Uncertain` if that leaves too few digits."""
    plane, G, k, origin = found.plane, found.constraints.G, found.constraints.k, 0 * found.z
    standard, (rows, offsets) = standard_map(plane.W, plane.V, G), problem.constraints()
    C, d, A = rows[found.is_equality], offsets[found.is_equality], rows[found.rows]
    known = found.centre if len(k) else at_rest(origin, standard.directions, G, k)
    # A linear program's point may lie too far out to return from.
    for z in (origin,) if known else (found.z, origin):
        slack = G @ z + k
        centre = known or find_centre(standard.directions, z, G, slack)
        there, distance = slack + G @ centre.step, norm(centre.z) + norm(z)
        if centre.error < 1 and resolved(
            problem.mean, found.factor, plane, (C, A), found.constraints, there, distance
        ):
            point = plane.g + plane.W @ z
            # A wide variable that an equality ties to a tight one has lost digits on the way.
            misfit = C @ (point + plane.W @ centre.step) + d
            return Located(
                standard=standard,
                affine=standard,
                point=point - plane.gain @ misfit,
                slack=slack,
                centre=centre,
                rows=found.rows,
                scale=found.constraints.scale,
                is_equality=found.is_equality,
                gain=plane.gain,
            )
    raise Uncertain(found.rows)
