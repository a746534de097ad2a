"""Which values of the state are observed, with what errors, and how a solver is given them."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ngdiag._base.errors import NgdiagError
from ngdiag.assimilation._shared.checks import Array, Indices, Mask
from ngdiag.assimilation._shared.transform import from_gaussian, to_gaussian
from ngdiag.assimilation._twin.settings import TwinSettings

_MAX_CORRELATED = 10_000


class Presented(NamedTuple):
    """One cycle's observations as an experiment sees them. R is a matrix or its diagonal."""

    y: Array
    R: Array
    lognormal: Mask

    def subset(self, rows: Mask) -> "Presented":
        R = self.R[rows] if self.R.ndim == 1 else self.R[np.ix_(rows, rows)]
        return Presented(self.y[rows], R, self.lognormal[rows])

    def deviations(self) -> Array:
        return np.sqrt(self.R if self.R.ndim == 1 else np.diag(self.R))


class Network:
    """`positions` lists the points of each group. `covariance`, of the errors or their logarithms,
    is a matrix if they correlate, and otherwise their variances.
    """

    def __init__(
        self, settings: TwinSettings, fields: tuple[str, ...], points: int, positions: list[Indices]
    ) -> None:
        groups = settings.observations
        group_of = np.repeat(np.arange(len(groups)), [len(p) for p in positions])
        self.position = np.concatenate(positions)
        self.field = np.array([group.field for group in groups])[group_of]
        first = np.array([fields.index(group.field) * points for group in groups])
        self.index = first[group_of] + self.position
        self.lognormal = np.array([group.distribution == "lognormal" for group in groups])[group_of]
        self.sigma = np.array([group.sigma for group in groups])[group_of]
        self.covariance = self._covariance(settings.observation_correlation)
        self.matrix = sparse.eye_array(len(fields) * points, format="csr")[self.index]

    def _covariance(self, at_one_point: float) -> Array:
        if not at_one_point:
            return self.sigma**2
        if self.index.size > _MAX_CORRELATED:
            raise NgdiagError(
                f"observation_correlation allows at most {_MAX_CORRELATED:,} observations a cycle, "
                f"not {self.index.size:,}. Raise `every`."
            )
        correlation = at_one_point * np.equal.outer(self.position, self.position)
        np.fill_diagonal(correlation, 1.0)
        return correlation * np.outer(self.sigma, self.sigma)

    def observe(self, truth: Array, rng: np.random.Generator) -> Array:
        observed = truth[:, self.index]
        errors = draw_errors(self.covariance, len(observed), rng)
        return from_gaussian(to_gaussian(observed, self.lognormal) + errors, self.lognormal)

    def present(self, treatment: str, y: Array, background: Array) -> Presented:
        """Fletcher and Zupanski have three ways to present mixed observations to a solver."""
        lognormal, R = self.lognormal, self.covariance
        if not treatment.startswith("gaussian"):
            return Presented(y, R, lognormal)
        # The Gaussian experiment is given the exact covariance of y, were the background the truth.
        bias = np.where(lognormal, np.exp(self.sigma**2 / 2), 1.0)
        scale = np.where(lognormal, background[self.index], 1.0)
        if treatment == "gaussian_debiased":
            y = y / bias
        else:
            scale = scale * bias
        pairs = np.multiply if R.ndim == 1 else np.outer
        R = np.expm1(R, out=R.copy(), where=pairs(lognormal, lognormal)) * pairs(scale, scale)
        return Presented(y, R, np.zeros_like(lognormal))

    def passes(self, treatment: str) -> list[Mask]:
        """The observations of each analysis in a cycle. Between passes, correlations are lost."""
        if treatment == "sequential":
            return [rows for rows in (self.lognormal, ~self.lognormal) if rows.any()]
        return [np.ones_like(self.lognormal)]


def draw_errors(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    white = rng.standard_normal((count, len(covariance)))
    if covariance.ndim == 1:
        return white * np.sqrt(covariance)
    return white @ linalg.cholesky(covariance)
