"""What each solver carries from cycle to cycle, and how it forecasts and analyses."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

from ngdiag._base import budgets
from ngdiag._statistics.registry import diagnose_alone
from ngdiag.assimilation._mlef.analysis import mlef
from ngdiag.assimilation._shared.checks import Array, Flattened, Mask
from ngdiag.assimilation._shared.covariance import SquareRoot, as_covariance
from ngdiag.assimilation._shared.operators import as_operator
from ngdiag.assimilation._shared.transform import Transform, stretch
from ngdiag.assimilation._twin.network import Presented, draw_errors
from ngdiag.assimilation._twin.settings import ExperimentSettings
from ngdiag.assimilation._twin.world import Realisation, World
from ngdiag.assimilation._variational.solvers import var3d, var4d


class Scheme(ABC):
    """`x` and `members` (None without an ensemble) are the latest forecast or analysis."""

    members: Any = None

    def __init__(self, world: World, experiment: ExperimentSettings, realisation: Realisation):
        self._world, self._experiment = world, experiment
        self._rng, self.x = realisation.member_generator(), realisation.first_guess
        self.lognormal = world.mask_of(experiment.lognormal_state)
        self.reverse = np.zeros_like(self.lognormal)
        self.transform = Transform(self.lognormal)
        self._passes = world.network.passes(experiment.treatment)
        self._h = [as_operator("h", world.network.matrix[r], self.x.size) for r in self._passes]
        self.unconverged = 0
        if experiment.has_members:
            self.members = world.first_members(self.x, experiment.members, self._rng)

    def analyse(self, window: list[Presented]) -> Array:
        """The analysis at each cycle of the window."""
        states = self.x[np.newaxis]
        for number, rows in enumerate(self._passes):
            states = self._analyse(states[0], [given.subset(rows) for given in window], number)
        self.x = states[-1]
        return states

    def _mean(self) -> Array:
        return self.transform.from_gaussian(self.transform.to_gaussian(self.members).mean(axis=0))

    @abstractmethod
    def forecast(self) -> None: ...

    @abstractmethod
    def assumed_error(self) -> Array:
        """The standard deviation of the background's z, as the solver has it."""

    @abstractmethod
    def _analyse(self, xb: Array, window: list[Presented], number: int) -> Array:
        """One pass over the observations."""


class Variational(Scheme):
    def __init__(self, world: World, experiment: ExperimentSettings, realisation: Realisation):
        super().__init__(world, experiment, realisation)
        self._B = SquareRoot(experiment.background_scale**0.5 * world.climate_root(self.lognormal))
        self._deviations = np.sqrt(as_covariance("B", self._B, Flattened("xb", self.x)).variances())

    @cached_property
    def _Q(self) -> SquareRoot | None:
        world, root = self._world, self._world.error_root
        if self._experiment.constraint == "strong" or root is None:
            return None
        typical = np.median(world.climate, axis=0)
        conversion = sparse.diags_array(
            stretch(typical, world.positive) / stretch(typical, self.lognormal)
        )
        return SquareRoot(
            (conversion if isinstance(root, np.ndarray) else aslinearoperator(conversion)) @ root
        )

    def forecast(self) -> None:
        self.x = self._world.forecast(self.x)

    def assumed_error(self) -> Array:
        return self._deviations

    def _analyse(self, xb: Array, window: list[Presented], number: int) -> Array:
        h, (y, R, lognormal_obs) = self._h[number], window[0]
        errors = (self.lognormal, lognormal_obs, self._experiment.estimator)
        if self._experiment.solver == "var4d":
            ys, Rs = [given.y for given in window], [given.R for given in window]
            analysis = var4d(xb, self._B, ys, Rs, h, self._world.model, *errors, Q=self._Q)
        else:
            analysis = var3d(xb, self._B, y, R, h, *errors)
        self.unconverged += not analysis.converged
        return analysis.x[np.newaxis] if analysis.trajectory is None else analysis.trajectory


class PerturbedVariational(Variational):
    """An ensemble of 3D-Vars, each with its own forecast and its own perturbed observations."""

    def forecast(self) -> None:
        self.members = self._world.evolve(self.members, self._rng)
        self.transform.require_inside("members", self.members)
        self.x = self._mean()

    def _analyse(self, xb: Array, window: list[Presented], number: int) -> Array:
        (given,), z = window, self.transform.to_gaussian(self.members)
        if number == 0:
            z = z.mean(axis=0) + self._experiment.inflation * (z - z.mean(axis=0))
        of_obs = Transform(given.lognormal)
        ys = of_obs.to_gaussian(given.y) + draw_errors(given.R, len(z), self._rng)
        index = self._world.network.index[self._passes[number]]
        is_linear = (given.lognormal == self.lognormal[index]).all() and (
            self._experiment.estimator == "median" or self.transform.is_identity
        )
        if is_linear and index.size <= budgets.FACTORISED_OBSERVATIONS:
            z = z + self._increments(ys - z[:, index], given.R, number)
            self.members = self.transform.from_gaussian(z)
        else:
            pairs = zip(self.transform.from_gaussian(z), of_obs.from_gaussian(ys), strict=True)
            alone = super()._analyse
            self.members = np.vstack([alone(x, [given._replace(y=y)], number) for x, y in pairs])
        return self._mean()[np.newaxis]

    @cached_property
    def _observed_roots(self) -> list[Array]:
        """(H L)ᵀ for each pass."""
        matrix = self._world.network.matrix
        return [self._B.factor.T @ matrix[rows].T.toarray() for rows in self._passes]

    def _increments(self, departures: Array, R: Array, number: int) -> Array:
        """B Hᵀ (H B Hᵀ + R)⁻¹ d, the minimum of a linear 3D-Var, for each row d."""
        root = self._observed_roots[number]
        factor = linalg.cho_factor(root.T @ root + (np.diag(R) if R.ndim == 1 else R))
        return (self._B.factor @ (root @ linalg.cho_solve(factor, departures.T))).T


class Filter(Scheme):
    """The MLEF."""

    def __init__(self, world: World, experiment: ExperimentSettings, realisation: Realisation):
        super().__init__(world, experiment, realisation)
        width = experiment.localisation
        self._localisations = [
            None if width is None else world.localisation(width, rows) for rows in self._passes
        ]
        bounds = [experiment.upper_bound.get(name, np.inf) for name in world.model.fields]
        self._bound = np.repeat(bounds, world.points)
        self._always: Mask = self.lognormal
        self._chosen: Mask = world.mask_of(experiment.choose_distribution)

    def forecast(self) -> None:
        self.members = self._world.evolve(self.members, self._rng)
        has_control = self._experiment.centre == "control"
        if has_control:
            self.x = self._world.forecast(self.x)
        if self._experiment.choose_distribution:
            self._choose(self.x if has_control else self.members[0])
        self.transform.require_inside("members", self.members)
        if not has_control:
            self.x = self._mean()

    def _choose(self, control: Array) -> None:
        """By `best_fit`. A family that the control forecast rules out gives way to the Gaussian."""
        members = xr.DataArray(self.members, dims=("member", "point"))
        bound = xr.DataArray(self._bound, dims="point")
        fit = diagnose_alone(members, "best_fit", "member", upper_bound=bound)
        self.lognormal = self._always | (self._chosen & fit.lognormal.values & (control > 0))
        self.reverse = self._chosen & fit.reverse_lognormal.values & (control < self._bound)
        self.transform = Transform(self.lognormal, self.reverse, self._bound)

    def assumed_error(self) -> Array:
        spread = self.transform.to_gaussian(self.members) - self.transform.to_gaussian(self.x)
        return self._experiment.inflation * np.sqrt(np.sum(spread**2, axis=0) / (len(spread) - 1))

    def _analyse(self, xb: Array, window: list[Presented], number: int) -> Array:
        experiment, (y, R, lognormal_obs) = self._experiment, window[0]
        errors = (self.lognormal, lognormal_obs, experiment.estimator)
        is_bounded = self.reverse.any()
        analysis = mlef(
            *(xb, self.members, y, R, self._h[number], *errors),
            inflation=experiment.inflation if number == 0 else 1.0,
            hessian=experiment.hessian,
            localisation=self._localisations[number],
            reverse_lognormal_state=self.reverse if is_bounded else None,
            upper_bound=self._bound if is_bounded else None,
        )
        self.members = analysis.members
        self.unconverged += not analysis.converged
        return analysis.x[np.newaxis]


SCHEMES: dict[str, type[Scheme]] = {
    "var3d": Variational,
    "var4d": Variational,
    "perturbed_var3d": PerturbedVariational,
    "mlef": Filter,
}
