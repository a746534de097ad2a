"""The analysis step of the maximum likelihood ensemble filter."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from ngdiag._base.errors import NgdiagError, unknown_name
from ngdiag.assimilation._mlef.local import LocalAnalyses, require_matching
from ngdiag.assimilation._mlef.localisation import Localisation
from ngdiag.assimilation._mlef.subspace import Subspace
from ngdiag.assimilation._shared import checks
from ngdiag.assimilation._shared.checks import Array, Flattened
from ngdiag.assimilation._shared.covariance import SquareRoot, as_covariance
from ngdiag.assimilation._shared.operators import (
    DerivedOperator,
    Linearisation,
    MatrixOperator,
    central_difference,
    is_plain_function,
)
from ngdiag.assimilation._shared.transform import Transform, state_transform
from ngdiag.assimilation._variational import minimise
from ngdiag.assimilation._variational.cost import Cost, checked_state
from ngdiag.assimilation._variational.minimise import Analysis, Convergence, Objective
from ngdiag.assimilation._variational.observations import Observations

HESSIANS = ("gauss_newton", "fletcher")
MAX_MEMBERS = 20_000

# A promised fall in cost: as much as one observation gives that is off by its standard deviation.
_WORTH_A_SEARCH = 0.5


def mlef(
    xb: Any,
    members: Any,
    y: Any,
    R: Any,
    h: Any,
    lognormal_state: Any = None,
    lognormal_obs: Any = None,
    estimator: str = "median",
    *,
    inflation: float = 1.0,
    hessian: str = "gauss_newton",
    localisation: Localisation | None = None,
    reverse_lognormal_state: Any = None,
    upper_bound: Any = None,
    tolerance: float = minimise.TOLERANCE,
    max_iterations: int = minimise.MAX_ITERATIONS,
) -> Analysis:
    """One analysis of the maximum likelihood ensemble filter (Fletcher and Zupanski).

    Minimises `Cost` in the span of the ensemble. With z = (x_p, ln x_q) and N members, the
    columns of P_f^½ are b_i = inflation (z_i - z_b)/√(N - 1). With g = (h_p, ln h_q), column i of
    Y equal to g(z + b_i) - g(z), and C = YᵀR⁻¹Y, the search is preconditioned by I + C at the
    background, and P_a^½ = P_f^½ (I + C)^-½ at the analysis. The result's `members` are
    z_a + √(N - 1) times its columns, mapped back. The search starts again from any member
    whose cost is lower, and from the ensemble's linear regression where that promises a lower one.

    Arguments are those of `var3d`, apart from the following.

    Parameters
    ----------
    xb
        The control forecast, or the mean of the members' z mapped back.
    members
        The forecast ensemble, with members along the first axis or, if it and `xb` are
        DataArrays, along the dimension that `xb` lacks.
    h
        May also be a plain function, which is then differenced along the ensemble.
    inflation
        The factor on the forecast perturbations.
    hessian
        "fletcher" puts the paper's R⁻¹ + I for R⁻¹ in C, on lognormal observations. That leaves
        the analysis alone and shrinks the ensemble too much.
    localisation
        Gives each position an analysis of its own, from the observations near it, as in the LETKF
        of Hunt et al. (2007). `cost` is then the mean of the local costs, and `gradient_norm` the
        root mean square of their gradients' lengths.
    """
    checks.require_positive_number("inflation", inflation)
    if hessian not in HESSIANS:
        raise unknown_name("hessian", hessian, HESSIANS)
    minimise.check_stopping_rule(tolerance, max_iterations)
    state = checked_state(xb, estimator)
    transform = state_transform(state, lognormal_state, reverse_lognormal_state, upper_bound)
    ordered = state.aligned("members", members)
    space = Subspace(state.values, _member_rows(ordered, state, transform), inflation, transform)
    if localisation is not None:
        require_matching(localisation, state.size, Flattened("y", y).size)
        localisation = None if localisation._is_global else localisation
    if is_plain_function(h):
        h = _Differenced(h, space) if localisation is None else _TangentOnly(h)
    observations = Observations(y, R, h, lognormal_obs, state)
    solver: _GlobalAnalysis | LocalAnalyses
    with np.errstate(all="ignore"):
        if localisation is None:
            solver = _GlobalAnalysis(space, observations, state, estimator, hessian)
        else:
            solver = LocalAnalyses(space, observations, localisation, estimator, hessian)
        z, perturbations, report = solver.analyse(tolerance, max_iterations)
    ensemble = transform.from_gaussian(z + space.scale * perturbations)
    x = state.restore(transform.from_gaussian(z))
    if not isinstance(members, xr.DataArray):
        return Analysis(x, *report, members=state.restore(ensemble, "member"))
    labelled = ordered.copy(data=ensemble.reshape(ordered.shape)).drop_encoding()
    return Analysis(x, *report, members=labelled.transpose(*members.dims))


def _member_rows(members: Any, state: Flattened, transform: Transform) -> Array:
    array = checks.as_finite("members", members)
    if array.ndim == 1 and state.size == 1:
        array = array[:, np.newaxis]
    if array.shape[1:] not in (state.shape, (state.size,)):
        raise NgdiagError(
            f"members has shape {array.shape}, but it needs members along its first axis, "
            f"followed by the shape of xb, {state.shape}."
        )
    if not 2 <= len(array) <= MAX_MEMBERS:
        raise NgdiagError(
            f"mlef needs at least 2 members and at most {MAX_MEMBERS:,}, but members has "
            f"{len(array)}."
        )
    transform.require_inside("members", array, array.shape[1:])
    return array.reshape(len(array), -1)


class _GlobalAnalysis:
    def __init__(
        self,
        space: Subspace,
        observations: Observations,
        state: Flattened,
        estimator: str,
        hessian: str,
    ) -> None:
        self._space, self._observations = space, observations
        self._estimator, self._hessian = estimator, hessian
        B = as_covariance("B", SquareRoot(space.perturbations.T), state)
        self._cost = Cost._of_checked(state, space.transform, B, [observations], estimator)

    def analyse(self, tolerance: float, max_iterations: int) -> tuple[Array, Array, Convergence]:
        """z, the columns of P_a^½ as rows, and the report."""
        space, cost = self._space, self._cost
        root = self._shrinkage(space.background)
        objective = Objective(
            cost.size, cost.value, cost.gradient, cost.hessian, root @ root, self._other_starts
        )
        weights, report = minimise.find_minimum(objective, tolerance, max_iterations)
        z = space.background + weights @ space.perturbations
        if not space.is_linear(self._observations):
            root = self._shrinkage(z)
        return z, root @ space.perturbations, report

    def _shrinkage(self, z: Array) -> Array:
        """The symmetric (I + C)^-½, which keeps perturbations that sum to zero doing so."""
        observations, R = self._observations, self._observations.covariance
        at_z = observations.linearise(z, self._space.transform)
        _, responses, _ = self._space.responses(observations, z, at_z)
        Z = np.array([R.colour_adjoint(row) for row in R.solve(responses)])  # Z Zᵀ = C
        if self._hessian == "fletcher":
            Z = np.hstack([Z, responses[:, observations.lognormal]])
        checks.require_finite("The ensemble in observation space", Z)
        # Forming C would square the condition number, which precise observations make large.
        vectors, values, _ = np.linalg.svd(Z, full_matrices=False)
        return np.eye(len(Z)) + (vectors * (1 / np.hypot(1, values) - 1)) @ vectors.T

    def _other_starts(self, found: Array, cost: float) -> Iterator[Array]:
        """The gradient at the background knows nothing of what h does further out. Members do."""
        space, observations = self._space, self._observations
        if space.is_linear(observations):
            return
        departures = space.member_departures(observations)
        yield from self._better_member(departures, cost - minimise.rounding(cost))
        if isinstance(observations.operator, MatrixOperator):
            return
        departure = (
            observations.values - observations.linearise(space.background, space.transform).value
        )
        secants, solve = space.secants(departure, departures), observations.covariance.solve
        weighted = solve(secants)
        hessian = np.eye(len(secants)) + weighted @ secants.T
        weights = np.asarray(np.linalg.lstsq(hessian, weighted @ departure)[0], np.float64)
        left = departure - weights @ secants
        promised = (weights @ weights + left @ solve(left)) / 2
        if promised < cost - _WORTH_A_SEARCH or self._cost.value(
            weights
        ) < cost - minimise.rounding(cost):
            yield weights

    def _better_member(self, departures: Array, cost: float) -> Iterator[Array]:
        inside = np.isfinite(departures).all(axis=1)
        if not inside.any():
            return
        e, weights = departures[inside], self._space.member_weights[inside]
        costs = np.vecdot(weights, weights / 2 + self._cost._linear_term)
        costs += np.vecdot(e, self._observations.covariance.solve(e)) / 2
        if self._estimator == "fletcher":
            costs += e @ self._observations.lognormal
        if costs.min() < cost:
            yield weights[costs.argmin()]


class _TangentOnly(DerivedOperator):
    """A function with no adjoint, which local analyses do not need."""

    def __init__(self, function: Callable[[Array], Any]) -> None:
        self._function = function

    def __call__(self, x: Any) -> Array:
        return checks.as_floats("The result of h", self._function(x.copy())).ravel()

    def _linearise(self, x: Array) -> Linearisation:
        missing: Any = None
        return Linearisation(self(x), lambda dx: central_difference(self, x, dx), missing, missing)


class _Differenced(_TangentOnly):
    """A function with no adjoint. Its derivatives hold in the span of the ensemble only."""

    def __init__(self, function: Callable[[Array], Any], space: Subspace) -> None:
        super().__init__(function)
        self._perturbations, self._transform = space.perturbations, space.transform
        # Gives the weights of the members in a change of z; scaled so that units do not matter.
        spread = np.linalg.norm(space.perturbations, axis=0)
        spread[spread == 0] = 1.0
        self._coordinates = np.linalg.pinv(space.perturbations / spread, 1e-10).T / spread

    def _linearise(self, x: Array) -> Linearisation:
        into = self._transform.stretch(x)
        slopes = np.array([central_difference(self, x, into * b) for b in self._perturbations])
        return Linearisation(
            self(x),
            lambda dx: self._coordinates @ (dx / into) @ slopes,
            lambda weights: slopes @ weights @ self._coordinates / into,
            self._differenced_curvature(x),
        )
