"""Which values of the state are observed, and with what errors."""

import numpy as np
from scipy import linalg, sparse

from ngdiag._base.errors import NgdiagError
from ngdiag.assimilation._mlef.localisation import Index
from ngdiag.assimilation._shared.checks import Array
from ngdiag.assimilation._shared.transform import from_gaussian, to_gaussian
from ngdiag.assimilation._twin.settings import TwinSettings

_MAX_CORRELATED = 10_000


class Network:
    """`positions` lists the points of each group. `covariance`, of the errors or their logarithms,
    is a matrix if they correlate, and otherwise their variances.
    """

    def __init__(
        self, settings: TwinSettings, fields: tuple[str, ...], points: int, positions: list[Index]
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


def draw_errors(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    white = rng.standard_normal((count, len(covariance)))
    if covariance.ndim == 1:
        return white * np.sqrt(covariance)
    return white @ linalg.cholesky(covariance)
