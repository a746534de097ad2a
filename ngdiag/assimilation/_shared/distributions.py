"""The multivariate lognormal and mixed Gaussian-lognormal distributions."""

from typing import Any

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError
from ngdiag._conventions.dimensions import find_member_dim
from ngdiag.assimilation._shared import checks
from ngdiag.assimilation._shared.checks import Array, Flattened
from ngdiag.assimilation._shared.covariance import SquareRoot, as_covariance
from ngdiag.assimilation._shared.transform import from_gaussian, to_gaussian


class MixedGaussianLognormal:
    """The law of x when z = (x_p, ln x_q) is N(mu, cov), like a frozen scipy distribution.

        p(x) = exp(-(z - mu)ᵀ cov⁻¹ (z - mu)/2) / (√det(2π cov) Π x_q)

    (Fletcher and Zupanski, eq. 36, as corrected in docs/departures.md.) `cov` is the
    covariance of z, in any form that `var3d` takes for B, and the boolean `lognormal` marks the
    components q, which may be anywhere in the vector.
    """

    def __init__(self, mu: Any, cov: Any, lognormal: Any) -> None:
        location = Flattened("mu", mu)
        self.mu, self.cov = location.values, cov
        self.lognormal = location.mask("lognormal", lognormal)
        self._covariance = as_covariance("cov", cov, location)

    @classmethod
    def fit(cls, members: Any, lognormal: Any) -> "MixedGaussianLognormal":
        """The maximum-likelihood fit (divisor N) to members along the first axis.

        With no more members than components, `cov` is a singular `SquareRoot`: the result has
        samples, a mean, a median and a mode, but no density.
        """
        return cls(*_fit(members, lognormal))

    def logpdf(self, x: Any) -> Any:
        """The log density, with components along the last axis; -inf outside the support."""
        points, size = checks.as_floats("x", x), self.mu.size
        if size == 1 and points.shape[-1:] != (1,):
            points = points[..., np.newaxis]
        if points.shape[-1:] != (size,):
            raise NgdiagError(f"x has shape {points.shape}; its last axis needs {size} values.")
        rows = points.reshape(-1, size)
        missing = np.isnan(rows).any(axis=1)
        outside = np.any(np.isinf(rows) | (self.lognormal & (rows <= 0)), axis=1)
        z = to_gaussian(np.where((missing | outside)[:, np.newaxis], 1.0, rows), self.lognormal)
        constant = size * np.log(2 * np.pi) + self._covariance.log_determinant()
        distance = np.sum((z - self.mu) * self._covariance.solve(z - self.mu), axis=1)
        result = -(constant + distance) / 2 - z[:, self.lognormal].sum(axis=1)
        result[outside], result[missing] = -np.inf, np.nan
        return result.reshape(points.shape[:-1])[()]

    def pdf(self, x: Any) -> Any:
        """The density, with components along the last axis."""
        return np.exp(self.logpdf(x))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Array:
        """Draws of shape `(*size, components)`. `random_state` is a seed or a numpy generator."""
        shape = () if size is None else tuple(np.atleast_1d(size))
        is_legacy = isinstance(random_state, np.random.RandomState)
        rng = random_state if is_legacy else np.random.default_rng(random_state)
        white = rng.standard_normal((int(np.prod(shape)), self._covariance.rank))
        draws = from_gaussian(self.mu + self._covariance.colour(white), self.lognormal)
        return draws.reshape(*shape, self.mu.size)

    def mean(self) -> Array:
        """mu on Gaussian components and exp(mu + cov_ii/2) on lognormal ones."""
        shift = self.lognormal * self._covariance.variances() / 2
        return from_gaussian(self.mu + shift, self.lognormal)

    def median(self) -> Array:
        """The marginal medians: mu on Gaussian components and exp(mu) on lognormal ones."""
        return from_gaussian(self.mu, self.lognormal)

    def mode(self) -> Array:
        """The joint mode, at z = mu - cov 1_q. Correlation shifts Gaussian components too."""
        ones = self.lognormal.astype(np.float64)
        shift = self._covariance.colour(self._covariance.colour_adjoint(ones))
        return from_gaussian(self.mu - shift, self.lognormal)


class MultivariateLognormal(MixedGaussianLognormal):
    """The law of x when ln x is N(mu, cov): `MixedGaussianLognormal` with no Gaussian part."""

    def __init__(self, mu: Any, cov: Any) -> None:
        super().__init__(mu, cov, True)

    @classmethod
    def fit(cls, members: Any) -> "MultivariateLognormal":  # type: ignore[override]
        """The maximum-likelihood fit (divisor N) to members along the first axis."""
        mu, cov, _ = _fit(members, True)
        return cls(mu, cov)


def _fit(members: Any, lognormal: Any) -> tuple[Array, Any, Any]:
    if isinstance(members, xr.DataArray) and (dim := find_member_dim(members)) is not None:
        members = members.transpose(dim, ...)
    array = np.atleast_1d(checks.as_finite("members", members))
    if len(array) < 2:
        raise NgdiagError(f"A fit needs at least 2 members, but members has {len(array)}.")
    mask = Flattened("a member", members[0]).mask("lognormal", lognormal)
    checks.require_positive("members", array, mask.reshape(array.shape[1:]))
    z = to_gaussian(array.reshape(len(array), -1), mask)
    mu = z.mean(axis=0)
    factor = (z - mu).T / np.sqrt(len(z))
    return mu, factor @ factor.T if len(z) > mu.size else SquareRoot(factor), mask
