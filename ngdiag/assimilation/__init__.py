"""Assimilation with any mix of Gaussian and lognormal errors: 3D-Var, 4D-Var and the MLEF."""

from ngdiag.assimilation._mlef.analysis import mlef
from ngdiag.assimilation._mlef.localisation import Localisation
from ngdiag.assimilation._models.runge_kutta import Lorenz63, Lorenz96
from ngdiag.assimilation._models.shallow_water import ShallowWater
from ngdiag.assimilation._models.sphere import SphericalShallowWater
from ngdiag.assimilation._shared.covariance import SquareRoot
from ngdiag.assimilation._shared.distributions import MixedGaussianLognormal, MultivariateLognormal
from ngdiag.assimilation._shared.operators import Operator, adjoint_test
from ngdiag.assimilation._twin import twin
from ngdiag.assimilation._variational.cost import Cost
from ngdiag.assimilation._variational.minimise import Analysis
from ngdiag.assimilation._variational.solvers import var3d, var4d

__all__ = [
    "Analysis",
    "Cost",
    "Localisation",
    "Lorenz63",
    "Lorenz96",
    "MixedGaussianLognormal",
    "MultivariateLognormal",
    "Operator",
    "ShallowWater",
    "SphericalShallowWater",
    "SquareRoot",
    "adjoint_test",
    "mlef",
    "twin",
    "var3d",
    "var4d",
]
