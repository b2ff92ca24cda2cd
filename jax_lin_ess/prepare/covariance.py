"""The four forms in which a covariance may be given, behind one interface.

`arguments.py` chooses the form. A new one is a subclass here, and a case there.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax

from jax_lin_ess._numerics.arrays import Array, epsilon, jit, namespace
from jax_lin_ess._numerics.autodiff import with_value
from jax_lin_ess._numerics.linalg import cholesky, identity, inverse_root
from jax_lin_ess._numerics.tracing import or_numpy
from jax_lin_ess.prepare.factor import (
    Factor,
    from_covariance,
    from_precision,
    from_root,
    from_variances,
)
from jax_lin_ess.prepare.rounding import Rounding


class Directions(NamedTuple):
    """Some columns, in both forms: a covariance acts on the one, and a precision on the other."""

    offsets: Array
    forces: Array  # the precision times `offsets`


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


@dataclasses.dataclass(frozen=True)
class Covariance(abc.ABC):
    """A pytree whose one leaf is the user's array. Only `factorise` takes batch axes."""

    array: Array

    name: ClassVar[str]
    """The argument that it came from."""
    is_diagonal: ClassVar[bool] = False
    can_be_improper: ClassVar[bool] = False
    """Whether a singular `array` means a flat density. Otherwise it means a smaller support."""

    @abc.abstractmethod
    def matrix(self) -> Array:
        """The covariance, `(n, n)`, if it is regular."""

    @abc.abstractmethod
    def factorise(self, C: Array, rounding: Rounding) -> Factor:
        """A square root that is right where the equalities with rows `C` hold."""

    def solve(self, whitener: Array, vector: Array) -> Array:
        """The precision times `vector`. `whitener` is the inverse of the root."""
        return whitener.T @ (whitener @ vector)

    def follow(self, whitener: Array) -> Array:
        """`whitener`, with the derivatives that keep `solve` right as this covariance moves."""
        return (
            inverse_root(with_value(whitener @ self.matrix() @ whitener.T, identity(whitener.T)))
            @ whitener
        )

    def condition_number(self, variances: Array) -> Array | float:
        """By how much `matrix`, whose diagonal is `variances`, magnifies a rounding."""
        return 1.0

    def tangent_times(self, tangent: Self, columns: Array) -> Array:
        """The change of the matrix that `array` stands for, times `columns`."""
        return _symmetric(tangent.array) @ columns

    def bilinear_tangent(self, tangent: Self, left: Directions, right: Directions) -> Array:
        """The change of `-left.offsets' precision right.offsets`."""
        return left.forces.T @ self.tangent_times(tangent, right.forces)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CovarianceMatrix(Covariance):
    name = "cov"

    def matrix(self) -> Array:
        return _symmetric(self.array)

    def factorise(self, C: Array, rounding: Rounding) -> Factor:
        return from_covariance(self.array, rounding)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Variances(Covariance):
    name = "cov"
    is_diagonal = True

    def matrix(self) -> Array:
        return namespace(self.array).diag(self.array)

    def factorise(self, C: Array, rounding: Rounding) -> Factor:
        return from_variances(self.array)

    def tangent_times(self, tangent: Self, columns: Array) -> Array:
        return tangent.array[:, None] * columns


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CovarianceRoot(Covariance):
    name = "cov_factor"

    def matrix(self) -> Array:
        return self.array @ self.array.T

    def factorise(self, C: Array, rounding: Rounding) -> Factor:
        return from_root(self.array, rounding)

    def tangent_times(self, tangent: Self, columns: Array) -> Array:
        return tangent.array @ (self.array.T @ columns) + self.array @ (tangent.array.T @ columns)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Precision(Covariance):
    name = "precision"
    can_be_improper = True

    def matrix(self) -> Array:
        root = inverse_root(_symmetric(self.array))
        return root.T @ root

    def factorise(self, C: Array, rounding: Rounding) -> Factor:
        return from_precision(self.array, C, rounding)

    def solve(self, whitener: Array, vector: Array) -> Array:
        return _symmetric(self.array) @ vector

    def follow(self, whitener: Array) -> Array:
        return whitener

    def condition_number(self, variances: Array) -> Array:
        return (variances * namespace(variances).diag(self.array)).max()

    def bilinear_tangent(self, tangent: Self, left: Directions, right: Directions) -> Array:
        return -left.offsets.T @ self.tangent_times(tangent, right.offsets)


@or_numpy
@jit
def whitened(cov: Covariance) -> tuple[Array, Array, Array]:
    """The Cholesky factor, its inverse, and the relative error of a squared distance."""
    matrix = cov.matrix()
    whitener, variances = inverse_root(matrix), namespace(matrix).diag(matrix)
    sharpness = (variances * (whitener**2).sum(0)).max() * cov.condition_number(variances)
    return cholesky(matrix), whitener, epsilon(matrix) * sharpness
