"""Covariances C = L Lᵀ, used through products with L and solves, never through an inverse."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from ngdiag._base.errors import NgdiagError
from ngdiag.assimilation._shared import checks
from ngdiag.assimilation._shared.checks import Array, Flattened
from ngdiag.assimilation._shared.operators import as_linear_map

# The largest matrix that is made dense on the user's behalf: 200 MB.
_DENSE_LIMIT = 5000
# In units of correlation. It admits a matrix that was computed in single precision.
_ASYMMETRY_LIMIT = 1e-6


class SquareRoot:
    """A covariance L Lᵀ, given by its factor L.

    `factor` is an array, a sparse matrix or a `scipy.sparse.linalg.LinearOperator` with
    `rmatvec`, of shape (n, k). As B or Q it may have any rank. As R it must have rank n.
    """

    def __init__(self, factor: Any) -> None:
        self.factor = as_linear_map("The factor of SquareRoot", factor)


class Diagonal:
    """Uncorrelated errors, with the methods of `Factored` except `matrix`."""

    def __init__(self, variances: Array) -> None:
        self._variances, self._deviations = variances, np.sqrt(variances)
        self.size = self.rank = variances.size

    def colour(self, white: Array) -> Array:
        return self._deviations * white

    def colour_adjoint(self, vector: Array) -> Array:
        return self.colour(vector)

    def solve(self, vector: Array) -> Array:
        return vector / self._variances

    def whiten(self, rows: Array) -> Array:
        return rows / self._deviations

    def variances(self) -> Array:
        return self._variances

    def log_determinant(self) -> float:
        return float(np.log(self._variances).sum())


class Factored:
    """`rank` is the number of columns of L. `colour` and `solve` also take rows of vectors."""

    def __init__(self, name: str, factor: Any) -> None:
        self._name, self._factor, self._transpose = name, factor, factor.T
        self.size, self.rank = factor.shape

    def colour(self, white: Array) -> Array:
        """L v."""
        if white.ndim > 1 and isinstance(self._factor, LinearOperator):
            return np.array([self._factor @ row for row in white]).reshape(-1, self.size)
        return (self._factor @ white.T).T

    def colour_adjoint(self, vector: Array) -> Array:
        """Lᵀ x."""
        return self._transpose @ vector

    def solve(self, vector: Array) -> Array:
        """The w for which C w = x."""
        self._require_full_rank()
        if isinstance(self._factor, np.ndarray) or self.size <= _DENSE_LIMIT // 10:
            return linalg.cho_solve((self._cholesky, True), vector.T, check_finite=False).T
        return np.apply_along_axis(self._solve_iteratively, -1, vector)

    def whiten(self, rows: Array) -> Array:
        """Each row times the inverse of C's Cholesky factor."""
        return linalg.solve_triangular(self._cholesky, rows.T, lower=True, check_finite=False).T

    def matrix(self) -> Array:
        self._require_full_rank()
        if self._is_too_large_to_form:
            raise NgdiagError(
                f"Local analyses need the entries of {self._name}, and a square root is multiplied "
                f"out only up to {_DENSE_LIMIT:,} rows. Give variances or a dense matrix."
            )
        return self._cholesky @ self._cholesky.T

    def variances(self) -> Array:
        if not isinstance(self._factor, LinearOperator):
            return (self._factor * self._factor).sum(axis=1)
        columns = (self.colour(np.eye(1, self.rank, k)[0]) for k in range(self.rank))
        return sum((column**2 for column in columns), np.zeros(self.size))

    def log_determinant(self) -> float:
        self._require_full_rank()
        if self._is_too_large_to_form:
            raise NgdiagError(
                f"A density needs the determinant of {self._name}, which is too large to form "
                f"from an operator of size {self.size}. Give variances or a dense matrix."
            )
        return float(2 * np.log(np.diag(self._cholesky)).sum())

    @property
    def _is_too_large_to_form(self) -> bool:
        return self.size > _DENSE_LIMIT and not isinstance(self._factor, np.ndarray)

    def _require_full_rank(self) -> None:
        if self.rank < self.size:
            raise NgdiagError(
                f"{self._name} is not positive definite: its square root has {self.size} rows "
                f"but only {self.rank} columns. Give a covariance of full rank."
            )

    @cached_property
    def _cholesky(self) -> Array:
        if isinstance(self._factor, np.ndarray):
            return _cholesky(self._name, self._factor @ self._transpose)
        return _cholesky(self._name, np.array([self._times(row) for row in np.eye(self.size)]))

    def _times(self, vector: Array) -> Array:
        return self.colour(self.colour_adjoint(vector))

    @cached_property
    def _rough_variances(self) -> Array:
        """Enough to take mixed units out of the iterative solve."""
        draws = self.colour(np.random.default_rng(0).standard_normal((32, self.rank)))
        variances = np.mean(draws**2, axis=0)
        _require_positive_variances(f"the variance of {self._name}", variances)
        return variances

    def _solve_iteratively(self, vector: Array) -> Array:
        scale = 1 / np.sqrt(self._rough_variances)
        shape = (self.size, self.size)
        scaled = LinearOperator(shape, lambda w: scale * self._times(scale * w), dtype=float)
        with np.errstate(all="ignore"):
            solution, failed = cg(scaled, scale * vector, rtol=1e-13, maxiter=5000)
        if failed:
            raise NgdiagError(
                f"{self._name} is not positive definite, or too badly conditioned to solve with "
                "as an operator. Add uncorrelated error to it, or give it as a dense matrix."
            )
        return scale * solution


class _Dense(Factored):
    def __init__(self, name: str, matrix: Array) -> None:
        self._cholesky = _cholesky(name, matrix)
        super().__init__(name, self._cholesky)


Covariance = Diagonal | Factored


def _require_positive_variances(name: str, variances: Array) -> None:
    if (variances <= 0).any():
        raise NgdiagError(
            f"{checks.describe_first(name, variances, variances <= 0)}, so the covariance is not "
            "positive definite. Every variance must be above zero."
        )


def _require_symmetric(name: str, matrix: Array) -> None:
    deviations = np.sqrt(np.abs(np.diag(matrix)))
    bad = np.abs(matrix - matrix.T) > _ASYMMETRY_LIMIT * np.outer(deviations, deviations)
    if bad.any():
        i, j = checks.first_index(bad)
        raise NgdiagError(
            f"{name} is not symmetric: {name}[{i}, {j}] is {matrix[i, j]:g} but {name}[{j}, {i}] "
            f"is {matrix[j, i]:g}. If it is a square root, pass SquareRoot({name})."
        )


def _cholesky(name: str, matrix: Array) -> Array:
    factor, failed_order = linalg.lapack.dpotrf(matrix, lower=True, clean=True)
    # Rounding can leave a singular matrix a tiny positive pivot.
    negligible = np.diag(factor) ** 2 <= 4 * len(matrix) * np.finfo(float).eps * np.diag(matrix)
    if failed_order or negligible.any():
        index = failed_order - 1 if failed_order else int(np.argmax(negligible))
        raise NgdiagError(
            f"{name} is not positive definite: at index {index} no variance is left once the "
            "earlier components are known. Check that row, or add a little to the diagonal. "
            "A background covariance of low rank can be given as SquareRoot(factor)."
        )
    return factor


def _from_sparse(name: str, value: Any) -> Array:
    matrix = as_linear_map(name, value)
    diagonal = matrix.diagonal()
    is_square = matrix.shape[0] == matrix.shape[1]
    if is_square and matrix.count_nonzero() == np.count_nonzero(diagonal):
        return diagonal
    if max(matrix.shape) > _DENSE_LIMIT:
        raise NgdiagError(
            f"{name} is sparse but not diagonal, and too large to factorise. "
            "Pass a sparse square root of it as SquareRoot(factor)."
        )
    return matrix.toarray()


def as_covariance(name: str, value: Any, field: Flattened) -> Covariance:
    """The covariance of `field` from a variance, variances, a matrix or a `SquareRoot`."""
    if isinstance(value, SquareRoot):
        if value.factor.shape[0] != field.size:
            raise NgdiagError(
                f"The square root of {name} has shape {value.factor.shape}, but it needs one row "
                f"for each of the {field.size} values of {field.name}."
            )
        return Factored(name, value.factor)
    if callable(value):
        raise NgdiagError(f"Give {name} by its square root L, as SquareRoot(LinearOperator).")
    if sparse.issparse(value):
        value = _from_sparse(name, value)
    array = checks.as_finite(name, field.aligned(name, value))
    if array.shape in ((), (field.size,), field.shape) or array.size == field.size == 0:
        _require_positive_variances(name, array)
        return Diagonal(np.broadcast_to(array.ravel(), field.size))
    if array.shape != (field.size, field.size):
        raise NgdiagError(
            f"{name} has shape {array.shape}, but {field.name} has {field.size} values. Give one "
            f"variance, {field.size} variances, or a matrix of shape {(field.size, field.size)}."
        )
    _require_symmetric(name, array)
    return _Dense(name, array)
