"""The three ways of Fletcher and Zupanski to present mixed observations to a solver."""

from typing import NamedTuple

import numpy as np

from ngdiag.assimilation._shared.checks import Array, Mask
from ngdiag.assimilation._twin.network import Network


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


def present(network: Network, treatment: str, y: Array, background: Array) -> Presented:
    lognormal, R = network.lognormal, network.covariance
    if not treatment.startswith("gaussian"):
        return Presented(y, R, lognormal)
    # The Gaussian experiment is given the exact covariance of y, were the background the truth.
    bias = np.where(lognormal, np.exp(network.sigma**2 / 2), 1.0)
    scale = np.where(lognormal, background[network.index], 1.0)
    if treatment == "gaussian_debiased":
        y = y / bias
    else:
        scale = scale * bias
    pairs = np.multiply if R.ndim == 1 else np.outer
    R = np.expm1(R, out=R.copy(), where=pairs(lognormal, lognormal)) * pairs(scale, scale)
    return Presented(y, R, np.zeros_like(lognormal))


def passes(network: Network, treatment: str) -> list[Mask]:
    """The observations of each analysis in a cycle. Between passes, correlations are lost."""
    if treatment == "sequential":
        return [rows for rows in (network.lognormal, ~network.lognormal) if rows.any()]
    return [np.ones_like(network.lognormal)]
