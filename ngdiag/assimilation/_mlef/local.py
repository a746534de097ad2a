"""The localised MLEF: each site has its own weights, fitted to the observations near it.

Evaluating h for each site's weights would take time quadratic in the state. So h is linearised
about the one state assembled from all sites, their linear problems are solved, and this is
repeated until the weights stand still. With no taper, that is Gauss-Newton on the global cost.
"""

from typing import NamedTuple

import numpy as np

from ngdiag._base.errors import NgdiagError, warn
from ngdiag.assimilation._mlef.local_algebra import LinearProblems, LocalObservations
from ngdiag.assimilation._mlef.localisation import Localisation, SiteBatch
from ngdiag.assimilation._mlef.subspace import Subspace
from ngdiag.assimilation._shared.checks import Array, OutsideDomain
from ngdiag.assimilation._shared.operators import Linearisation, MatrixOperator
from ngdiag.assimilation._variational.minimise import Convergence, rounding
from ngdiag.assimilation._variational.observations import Observations

# A linearised exponential overshoots, so no step moves a logarithm further than this.
_LONGEST_LOG_STEP = 2.0
_LOCAL_RETREATS, _RETREATS = 30, 90


class _Iterate(NamedTuple):
    weights: Array  # a row for each site
    z: Array
    g: Linearisation


class _Outcome(NamedTuple):
    point: _Iterate
    costs: Array
    gradient: Array
    failure: str | None


class LocalAnalyses:
    def __init__(
        self,
        space: Subspace,
        observations: Observations,
        localisation: Localisation,
        estimator: str,
        hessian: str,
    ) -> None:
        self._space, self._observations, self._localisation = space, observations, localisation
        self._estimator, self._hessian = estimator, hessian
        self._columns = space.perturbations.T.copy()
        self._shape = localisation._taper.shape[0], len(space.members)
        self._local = LocalObservations(localisation, observations.covariance, len(space.members))
        self._iterations = 0
        # The coefficients of w in the sum over the lognormal components near each site.
        self._prior_slope = np.zeros(self._shape)
        if estimator != "median" and not space.transform.is_identity:
            logarithmic = self._columns * space.transform.logarithmic[:, np.newaxis]
            self._prior_slope = localisation._site_taper @ (localisation._components @ logarithmic)

    def analyse(self, tolerance: float, max_iterations: int) -> tuple[Array, Array, Convergence]:
        """z, the columns of P_a^½ as rows, and a report whose cost is the mean over sites."""
        if self._space.is_linear(self._observations):
            return self._analyse_linear()
        (_, z, g), costs, gradient, failure = self._search(tolerance, max_iterations)
        if failure:
            warn(f"The minimisation did not converge. {failure}")
        return z, self._shrunk_at(z, g), self._report(costs, gradient, failure)

    def _shrunk_at(self, z: Array, g: Linearisation) -> Array:
        differences, stand_ins, outside = self._space.responses(self._observations, z, g)
        count, needs_stand_ins = len(differences), outside.any()
        rows = [differences, np.zeros_like(g.value), *([stand_ins] if needs_stand_ins else [])]
        table, shrunk = np.vstack(rows), np.empty((z.size + 1, count))
        plain = table * self._observations.lognormal if self._hessian == "fletcher" else None
        for block, local in self._local.gather(table, plain):
            if needs_stand_ins:
                swap = (self._localisation._taper[block.sites] @ outside.T > 0)[:, np.newaxis]
                local[..., :count] = np.where(swap, local[..., count + 1 :], local[..., :count])
            self._shrink(block, LinearProblems(local[..., : count + 1]), shrunk)
        return shrunk[:-1].T

    def _analyse_linear(self) -> tuple[Array, Array, Convergence]:
        space, h = self._space, self._observations.operator
        table = h._each(np.vstack([space.perturbations, -space.background]))
        table[-1] += self._observations.values
        weights, gradient = np.empty((2, *self._shape))
        costs, shrunk = np.empty(len(weights)), np.empty((len(self._columns) + 1, self._shape[1]))
        for block, local in self._local.gather(table):
            problems, sites = LinearProblems(local), block.sites
            self._shrink(block, problems, shrunk)
            none = self._prior_slope[sites]
            weights[sites] = w = problems.minimum(none)
            costs[sites], gradient[sites] = problems.cost_and_gradient(w, none)
        self._iterations = 1
        z = space.background + self._increment(weights)
        return z, shrunk[:-1].T, self._report(costs, gradient, None)

    def _shrink(self, block: SiteBatch, problems: LinearProblems, shrunk: Array) -> None:
        """Padding goes to the spare last row of `shrunk`."""
        shrunk[block.components] = self._columns[block.components] @ problems.inverse_root()

    def _report(self, costs: Array, gradient: Array, failure: str | None) -> Convergence:
        length = float(np.linalg.norm(gradient) / np.sqrt(len(gradient)))
        message = failure or "Converged."
        return Convergence(not failure, message, float(costs.mean()), length, self._iterations)

    def _increment(self, weights: Array) -> Array:
        return np.vecdot(self._columns, weights[self._localisation._site_of])

    def _at(self, weights: Array) -> _Iterate:
        z = self._space.background + self._increment(weights)
        return _Iterate(weights, z, self._observations.linearise(z, self._space.transform))

    def _search(self, tolerance: float, max_iterations: int) -> _Outcome:
        space, observations = self._space, self._observations
        start = background = self._at(np.zeros(self._shape))
        departure = observations.values - background.g.value
        of_members = space.member_departures(observations)
        if not isinstance(observations.operator, MatrixOperator):
            # h may be flat at the background, so the first step follows the members' secants.
            step, _, _ = self._solve(start.weights, space.secants(departure, of_members), departure)
            start, _ = self._advance(start, step)
        outcome = self._iterate(start, tolerance, max_iterations)
        costs = self._member_costs(of_members)
        lowest = costs.min(axis=1)
        if (beaten := lowest < outcome.costs - rounding(outcome.costs)).any():
            step = space.member_weights[costs.argmin(axis=1)] - outcome.point.weights
            start, _ = self._advance(outcome.point, step * beaten[:, np.newaxis], limit=np.inf)
            again = self._iterate(start, tolerance, max_iterations)
            outcome = min(again, outcome, key=lambda found: found.costs.sum())
            beaten = lowest < outcome.costs - rounding(outcome.costs)
        if beaten.any() and not outcome.failure:
            failure = f"At {beaten.sum()} positions a member has a lower cost than the analysis."
            return outcome._replace(failure=failure)
        return outcome

    def _member_costs(self, departures: Array) -> Array:
        """The local cost of each member, by (site, member)."""
        weights, outside = self._space.member_weights, ~np.isfinite(departures)
        departures = np.where(outside, 0.0, departures)
        costs = np.vecdot(weights, weights) / 2 + self._prior_slope @ weights.T
        costs += self._published_sum(departures)
        for block, local in self._local.gather(departures):
            costs[block.sites] += np.einsum("som,som->sm", local, local) / 2
        if outside.any():
            costs[self._localisation._taper @ outside.T > 0] = np.inf
        return costs

    def _published_sum(self, rows: Array) -> Array:
        """By (site, row), the tapered sum over lognormal observations that "fletcher" adds to J."""
        if self._estimator != "fletcher":
            return np.zeros((self._shape[0], len(rows)))
        return self._localisation._taper @ (rows * self._observations.lognormal).T

    def _solve(self, weights: Array, slopes: Array, departure: Array) -> tuple[Array, Array, Array]:
        """For e = departure - wᵀ slopes: the step to the minimum, and J and its gradient here."""
        table = np.vstack([slopes, departure])
        sums = self._published_sum(table)
        linear, costs = self._prior_slope - sums[:, :-1], sums[:, -1].copy()
        target, gradient = np.empty((2, *self._shape))
        for block, local in self._local.gather(table):
            problems, sites = LinearProblems(local), block.sites
            target[sites] = problems.minimum(linear[sites])
            cost, gradient[sites] = problems.cost_and_gradient(weights[sites], linear[sites])
            costs[sites] += cost
        self._iterations += 1
        return target - weights, costs, gradient

    def _iterate(self, point: _Iterate, tolerance: float, max_iterations: int) -> _Outcome:
        space, observations = self._space, self._observations
        share, last = np.ones(self._shape[0]), None
        while True:
            directions = np.vstack([space.perturbations, point.z - space.background])
            slopes = observations.tangents(point.g, directions)
            departure = observations.values - point.g.value + slopes[-1]
            step, costs, gradient = self._solve(point.weights, slopes[:-1], departure)
            if np.sqrt(np.mean(step**2)) <= tolerance:
                return _Outcome(point, costs, gradient, None)
            if self._iterations >= max_iterations:
                failure = f"It reached max_iterations = {max_iterations}. Check that h is smooth."
                return _Outcome(point, costs, gradient, failure)
            if last is not None:
                share = _relaxed(share, last, step)
            point, taken = self._advance(point, share[:, np.newaxis] * step)
            share, last = share * taken, step

    def _advance(
        self, point: _Iterate, step: Array, limit: float = _LONGEST_LOG_STEP
    ) -> tuple[_Iterate, Array]:
        """Go as much of each site's step as keeps g defined, and say how much that was."""
        transform, localisation = self._space.transform, self._localisation
        longest = np.zeros(len(step))
        np.maximum.at(
            longest, localisation._site_of, np.abs(self._increment(step)) * transform.logarithmic
        )
        taken = 1 / np.maximum(1, longest / limit)
        for retreat in range(_RETREATS):
            weights = point.weights + taken[:, np.newaxis] * step
            try:
                return self._at(weights), taken
            except OutsideDomain:
                x = transform.from_gaussian(self._space.background + self._increment(weights))
                outside = ~np.isfinite(self._observations.predict(x[np.newaxis])[0])
                near = localisation._taper @ outside > 0
                taken[near if near.any() and retreat < _LOCAL_RETREATS else ...] /= 2
        return point, np.ones(len(step))


def _relaxed(share: Array, last: Array, step: Array) -> Array:
    """Aitken's rule for the share of its step that each site takes, which damps oscillation."""
    change = last - step
    ratio = np.nan_to_num(np.vecdot(last, change) / np.vecdot(change, change), nan=1.0)
    return np.clip(share * np.where(ratio > 0, np.clip(ratio, 0.1, 2), 2), 1e-6, 1)


def require_matching(localisation: Localisation, state_size: int, obs_size: int) -> None:
    if not isinstance(localisation, Localisation):
        raise NgdiagError(
            "localisation needs positions as well as a half-width. Pass "
            f"Localisation(half_width, state, obs), not this {type(localisation).__name__}."
        )
    placed = localisation._site_of.size, localisation._obs_site.size
    if placed != (state_size, obs_size):
        raise NgdiagError(
            f"localisation places {placed[0]} values of the state and {placed[1]} observations, "
            f"but xb has {state_size} and y has {obs_size}. Give a position for each value."
        )
