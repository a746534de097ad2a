"""The one cost function that 3D-Var, 4D-Var and the MLEF minimise."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ngdiag._base.errors import NgdiagError, unknown_name
from ngdiag.assimilation._shared import checks
from ngdiag.assimilation._shared.checks import Array, Flattened, OutsideDomain
from ngdiag.assimilation._shared.covariance import Covariance, as_covariance
from ngdiag.assimilation._shared.operators import (
    Linearisation,
    MatrixOperator,
    Operator,
    as_operator,
)
from ngdiag.assimilation._shared.transform import Transform, linearise_transformed, state_transform
from ngdiag.assimilation._variational.minimise import (
    MAX_ITERATIONS,
    TOLERANCE,
    Analysis,
    Objective,
    find_minimum,
)
from ngdiag.assimilation._variational.observations import (
    Observations,
    for_each_time,
    window_of_observations,
)

ESTIMATORS = ("median", "mode", "fletcher")

# h is flat if a standard deviation of the state explains less than this share of a departure.
_FLAT = 0.01
_SCOUT_PAIRS = 16


@dataclass
class _Sweep:
    """What a run through the window leaves for the derivatives. Dictionaries are by time."""

    control: Array
    value: float
    states: list[Array] = field(default_factory=list)
    steps: dict[int, Linearisation] = field(default_factory=dict)  # from the time before
    predictions: dict[int, Linearisation] = field(default_factory=dict)
    weights: dict[int, Array] = field(default_factory=dict)  # minus dJ/dg
    sensitivities: dict[int, Array] = field(default_factory=dict)  # dJ/dz


class Cost:
    """The cost of a mixed Gaussian-lognormal analysis, as a function of the control vector v.

    With z = (x_p, ln x_q) = z_b + L v, B = L Lᵀ, and e = (y_p, ln y_q) - (h_p(x), ln h_q(x)),

        J = vᵀv/2 + eᵀR⁻¹e/2 + c_b Σ_q (z - z_b) + c_o Σ_q e,

    where the sums run over lognormal components. (c_b, c_o) is (0, 0) for "median", (1, 0) for
    "mode" and (1, 1) for "fletcher", the cost of Fletcher and Zupanski. A reverse-lognormal
    component counts as lognormal, with ln(upper_bound - x) for ln x.

    The arguments are those of `var3d`, or with `model` those of `var4d`. With `Q`, v continues
    with the whitened model error of each step. v = 0 is the background, and `size` is v's length.
    """

    def __init__(
        self,
        xb: Any,
        B: Any,
        y: Any,
        R: Any,
        h: Any,
        lognormal_state: Any = None,
        lognormal_obs: Any = None,
        estimator: str = "median",
        *,
        model: Any = None,
        Q: Any = None,
        reverse_lognormal_state: Any = None,
        upper_bound: Any = None,
    ) -> None:
        if model is None and Q is not None:
            raise NgdiagError("Q is the covariance of the model's error, so it needs a model.")
        state = checked_state(xb, estimator)
        transform = state_transform(state, lognormal_state, reverse_lognormal_state, upper_bound)
        B = as_covariance("B", B, state)
        observations: list[Observations | None]
        if model is None:
            observations = [Observations(y, R, h, lognormal_obs, state)]
        else:
            observations = window_of_observations(y, R, h, lognormal_obs, state)
        self._assemble(state, transform, B, observations, estimator, model, Q)

    @classmethod
    def _of_checked(cls, *parts: Any) -> Self:
        cost = cls.__new__(cls)
        cost._assemble(*parts)
        return cost

    def _assemble(
        self,
        state: Flattened,
        transform: Transform,
        B: Covariance,
        observations: list[Observations | None],
        estimator: str,
        model: Any = None,
        Q: Any = None,
    ) -> None:
        self._estimator, self._is_window = estimator, model is not None
        self._state, self._transform, self._observations = state, transform, observations
        self._background = transform.to_gaussian(state.values)
        self._errors = {0: B}  # the covariance of the error that enters at each time
        self._models = _models(model, len(self._observations) - 1, state)
        if Q is not None:
            self._errors |= _model_errors(Q, len(self._models), state)
        ends = np.cumsum([error.rank for error in self._errors.values()])
        self._parts = {k: slice(ends[k] - e.rank, ends[k]) for k, e in self._errors.items()}
        self.size = int(ends[-1])
        self._linear_term = self._linear_coefficients()
        self._recent = [self._run(np.zeros(self.size))]

    def value(self, v: Any) -> float:
        """J, or infinity where a lognormal component of h or the model is not positive."""
        v = self._checked(v)
        try:
            return self._sweep(v).value
        except OutsideDomain:
            return np.inf

    def gradient(self, v: Any) -> Array:
        """dJ/dv, from one run of the adjoint."""
        sweep = self._adjoint_sweep(self._checked(v))
        return sweep.control + self._linear_term + self._to_control(sweep.sensitivities)

    def hessian(self, v: Any, *, exact: bool = False) -> LinearOperator:
        """The Gauss-Newton Hessian I + GᵀR⁻¹G, with G = -de/dv, or the exact one.

        For a dense matrix, multiply the result by ``numpy.eye(cost.size)``.
        """
        sweep = self._adjoint_sweep(self._checked(v))

        def product(direction: Array) -> Array:
            # Operators that difference their derivatives expect about one standard deviation.
            scale = np.abs(direction).max() or 1.0
            return scale * self._hessian_product(sweep, direction.ravel() / scale, exact)

        return LinearOperator((self.size, self.size), product, product, dtype=np.float64)

    def state(self, v: Any) -> Any:
        """The state x, at the first time, that the control vector stands for."""
        z = self._background + self._errors[0].colour(self._checked(v)[self._parts[0]])
        return self._state.restore(self._transform.from_gaussian(z))

    def control(self, x: Any) -> Array:
        """The control vector of the state x, with no model error. B must have full rank."""
        given = Flattened("x", self._state.aligned("x", x))
        if given.size != self._state.size:
            raise NgdiagError(f"x has {given.size} values, but xb has {self._state.size}.")
        self._transform.require_inside("x", given.values)
        increment = self._transform.to_gaussian(given.values) - self._background
        v, B = np.zeros(self.size), self._errors[0]
        v[self._parts[0]] = B.colour_adjoint(B.solve(increment))
        return v

    def minimise(
        self, *, tolerance: float = TOLERANCE, max_iterations: int = MAX_ITERATIONS
    ) -> Analysis:
        """The analysis, searched for from the background.

        It has converged once the root mean square of a Newton step in v, whose unit is the
        background standard deviation, is below `tolerance`.
        """
        objective = Objective(
            self.size, self.value, self.gradient, self.hessian, None, self._starts_off_plateau
        )
        v, report = find_minimum(objective, tolerance, max_iterations)
        states = self._transform.from_gaussian(np.array(self._sweep(v).states))
        trajectory = self._state.restore(states, "step") if self._is_window else None
        return Analysis(self._state.restore(states[0]), *report, trajectory=trajectory)

    def _starts_off_plateau(self, v: Array, cost: float) -> Iterator[Array]:
        """Where h is flat, as for rain in a dry state, look along a gradient averaged around v."""
        if not self._has_flat_observation(v):
            return
        rng, slope = np.random.default_rng(0), np.zeros(self.size)
        for _ in range(_SCOUT_PAIRS):
            draw = rng.standard_normal(self.size)
            # In opposite pairs, the quadratic part of J cancels.
            if self.value(v + draw) + self.value(v - draw) < np.inf:
                slope += self.gradient(v + draw) + self.gradient(v - draw)
        if 0 < (steepest := np.abs(slope).max()) < np.inf:
            start = min((v - slope * (far / steepest) for far in (0.5, 1, 2, 3, 4)), key=self.value)
            if self.value(start) < cost:
                yield start

    def _has_flat_observation(self, v: Array) -> bool:
        nonlinear = {
            time: given
            for time, given in enumerate(self._observations)
            if given is not None and not isinstance(given.operator, MatrixOperator)
        }
        if not nonlinear:
            return False
        sweep = self._sweep(v)
        changes = self._tangent_sweep(sweep, np.random.default_rng(0).standard_normal(self.size))
        for time, given in nonlinear.items():
            g = sweep.predictions[time]
            if (np.abs(g.tangent(changes[time])) < _FLAT * np.abs(given.values - g.value)).any():
                return True
        return False

    def _checked(self, v: Any) -> Array:
        v = np.atleast_1d(checks.as_floats("v", v))
        if v.shape != (self.size,):
            raise NgdiagError(f"v has shape {v.shape}, but the control has {self.size} values.")
        return v

    def _linear_coefficients(self) -> Array:
        """The part of the gradient that comes from summing errors over lognormal components."""
        coefficients = np.zeros(self.size)
        times = {"median": [], "mode": [0], "fletcher": list(self._errors)}[self._estimator]
        for time in times:
            ones = self._transform.logarithmic.astype(np.float64)
            coefficients[self._parts[time]] = self._errors[time].colour_adjoint(ones)
        return coefficients

    def _has_jacobian_term(self, time: int) -> bool:
        """Under a weak constraint each later state is a variable of the posterior density too."""
        return self._estimator == "mode" and time > 0 and time in self._errors

    def _sweep(self, v: Array) -> _Sweep:
        # A trust region goes back to the last point after a rejected trial, so keep two.
        for sweep in self._recent:
            if np.array_equal(sweep.control, v):
                break
        else:
            sweep = self._run(v)
        if sweep is not self._recent[0]:
            self._recent = [sweep, self._recent[0]]
        return sweep

    @np.errstate(all="ignore")
    def _run(self, v: Array) -> _Sweep:
        sweep = _Sweep(v, float(v @ (v / 2 + self._linear_term)))
        z, transform = self._background, self._transform
        for time, observations in enumerate(self._observations):
            if time > 0:
                model, name = self._models[time - 1], f"model(x[{time - 1}])"
                sweep.steps[time] = linearise_transformed(model, z, transform, transform, name)
                z = sweep.steps[time].value
            if time in self._errors:
                z = z + self._errors[time].colour(v[self._parts[time]])
            if self._has_jacobian_term(time):
                sweep.value += float((z - self._background)[transform.logarithmic].sum())
            sweep.states.append(z)
            if observations is not None:
                self._observe(sweep, time, observations)
        checks.require_finite("The cost", np.asarray(sweep.value))
        return sweep

    def _observe(self, sweep: _Sweep, time: int, observations: Observations) -> None:
        prediction = observations.linearise(sweep.states[time], self._transform)
        departure = observations.values - prediction.value
        weights = observations.covariance.solve(departure)
        sweep.value += float(departure @ weights) / 2
        if self._estimator == "fletcher":
            sweep.value += float(departure[observations.lognormal].sum())
            weights = weights + observations.lognormal
        sweep.predictions[time], sweep.weights[time] = prediction, weights

    def _adjoint_sweep(self, v: Array) -> _Sweep:
        sweep = self._sweep(v)
        if 0 in sweep.sensitivities:
            return sweep
        sensitivity = np.zeros(self._state.size)
        for time in reversed(range(len(sweep.states))):
            if time in sweep.predictions:
                sensitivity = sensitivity - sweep.predictions[time].adjoint(sweep.weights[time])
            if self._has_jacobian_term(time):
                sensitivity = sensitivity + self._transform.logarithmic
            sweep.sensitivities[time] = sensitivity
            if time > 0:
                sensitivity = sweep.steps[time].adjoint(sensitivity)
        return sweep

    def _to_control(self, by_time: dict[int, Array]) -> Array:
        return np.concatenate([e.colour_adjoint(by_time[k]) for k, e in self._errors.items()])

    def _tangent_sweep(self, sweep: _Sweep, direction: Array) -> list[Array]:
        changes = [self._errors[0].colour(direction[self._parts[0]])]
        for time, step in sweep.steps.items():
            change = step.tangent(changes[-1])
            if time in self._errors:
                change = change + self._errors[time].colour(direction[self._parts[time]])
            changes.append(change)
        return changes

    def _hessian_product(self, sweep: _Sweep, direction: Array, exact: bool) -> Array:
        """The derivative of the adjoint sweep along `direction`."""
        changes = self._tangent_sweep(sweep, direction)
        response, responses = np.zeros(self._state.size), {}
        for time in reversed(range(len(changes))):
            if (observations := self._observations[time]) is not None:
                g = sweep.predictions[time]
                weighted = observations.covariance.solve(g.tangent(changes[time]))
                response = response + g.adjoint(weighted)
                if exact:
                    response -= g.curvature(changes[time], sweep.weights[time])
            responses[time] = response
            if time > 0:
                step, sensitivity = sweep.steps[time], sweep.sensitivities[time]
                response = step.adjoint(response)
                if exact:
                    response = response + step.curvature(changes[time - 1], sensitivity)
        return direction + self._to_control(responses)


def checked_state(xb: Any, estimator: str) -> Flattened:
    if estimator not in ESTIMATORS:
        raise unknown_name("estimator", estimator, ESTIMATORS)
    state = Flattened("xb", xb)
    if state.size == 0:
        raise NgdiagError("xb is empty: there is no state to analyse.")
    return state


def _models(model: Any, steps: int, state: Flattened) -> list[Operator]:
    given = for_each_time("model", model, steps)
    operators = {id(item): as_operator("model", item, state.size) for item in given}
    for operator in operators.values():
        with np.errstate(all="ignore"):
            size = operator(state.values).size
        if size != state.size:
            raise NgdiagError(f"model gives {size} values, but xb has {state.size}.")
    return [operators[id(item)] for item in given]


def _model_errors(Q: Any, steps: int, state: Flattened) -> dict[int, Covariance]:
    given = for_each_time("Q", Q, steps)
    distinct = {id(item): item for item in given}
    covariances = {key: as_covariance("Q", item, state) for key, item in distinct.items()}
    return {time: covariances[id(item)] for time, item in enumerate(given, start=1)}
