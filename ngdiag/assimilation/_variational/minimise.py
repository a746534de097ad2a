"""Minimise a cost whose control variable has unit scale, and judge the outcome."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from scipy.sparse.linalg import LinearOperator, cg

from ngdiag._base.errors import NgdiagError, warn
from ngdiag.assimilation._shared.checks import Array, require_positive_number

TOLERANCE = 1e-8
MAX_ITERATIONS = 200

# Gauss-Newton is safer far from the minimum, but slow near one with large departures.
_FULL_STEPS_BEFORE_NEWTON = 4
# Below about this gradient, rounding hides the fall in cost that a trust region relies on.
_HANDOVER_GRADIENT = 1e-5
_MAX_FINISHING_STEPS = 12
_COST_ROUNDING = 1e-9
_CHECK_DERIVATIVES = "Check that h and the model are smooth and pass adjoint_test"


class Objective(NamedTuple):
    size: int
    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    hessian: Callable[..., LinearOperator]
    preconditioner: Array | None = None  # near the inverse of the Hessian
    # Given a minimum and its cost, the points from which a lower one may be reached.
    other_starts: Callable[[Array, float], Iterable[Array]] = lambda point, cost: ()


class Convergence(NamedTuple):
    converged: bool
    message: str
    cost: float
    gradient_norm: float
    iterations: int


@dataclass(frozen=True, eq=False)
class Analysis:
    """An analysis and how its minimisation went.

    Attributes
    ----------
    x
        The analysis at the time of `xb`, with the shape and labels of `xb`.
    converged, message
        Whether `x` is a local minimum to the tolerance, and if not, why not.
    cost, gradient_norm
        J and the length of its gradient with respect to the control vector, at `x`.
    iterations
        The number of Newton steps tried.
    trajectory
        From `var4d`: the state at each time, along a leading axis (`step`).
    members
        From `mlef`: the analysis ensemble, along a leading axis.
    """

    x: Any
    converged: bool
    message: str
    cost: float
    gradient_norm: float
    iterations: int
    trajectory: Any = field(default=None, repr=False)
    members: Any = field(default=None, repr=False)


class _Stalled(Exception):
    """scipy's inner conjugate gradients have no limit, and a wrong adjoint never ends them."""


def check_stopping_rule(tolerance: float, max_iterations: int) -> None:
    require_positive_number("tolerance", tolerance)
    if not isinstance(max_iterations, int | np.integer) or max_iterations < 1:
        raise NgdiagError(f"max_iterations must be a positive integer, not {max_iterations!r}.")


@np.errstate(all="ignore")
def find_minimum(
    objective: Objective, tolerance: float, max_iterations: int
) -> tuple[Array, Convergence]:
    """The lowest point reached from zero and the other starts. A failure is warned of."""
    check_stopping_rule(tolerance, max_iterations)
    point, report = _Search(objective, np.zeros(objective.size), tolerance, max_iterations).run()
    for start in objective.other_starts(point, report.cost):
        if np.isfinite(objective.value(start)):
            other, outcome = _Search(objective, start, tolerance, max_iterations).run()
            if outcome.cost < report.cost - rounding(report.cost):
                point, report = other, outcome
    if not report.converged:
        warn(f"The minimisation did not converge. {report.message}")
    return point, report


class _Search:
    """The stages of a minimisation. Those that can fail return the reason."""

    def __init__(
        self, objective: Objective, start: Array, tolerance: float, max_iterations: int
    ) -> None:
        self._objective, self._tolerance = objective, tolerance
        self._max_iterations = max_iterations
        self._max_products = min(100 + 20 * objective.size, 5000)
        self._unit_length = np.sqrt(objective.size)
        self._close_enough = max(_HANDOVER_GRADIENT, tolerance) * self._unit_length
        self._hessian: LinearOperator | None = None
        self._products = 0
        self.point, self.iterations = start, 0

    def run(self) -> tuple[Array, Convergence]:
        self.descend()
        self.approach()
        failure = self.finish() or self.probe()
        slope = float(np.linalg.norm(self._objective.gradient(self.point)))
        cost = self._objective.value(self.point)
        return self.point, Convergence(
            not failure, failure or "Converged.", cost, slope, self.iterations
        )

    def _is_far(self, gradient: Array) -> bool:
        in_budget = self.iterations < self._max_iterations
        return in_budget and bool(self._close_enough < np.linalg.norm(gradient) < np.inf)

    def _newton_step(self, gradient: Array, *, exact: bool, **accuracy: float) -> tuple[Array, int]:
        hessian, M = (
            self._objective.hessian(self.point, exact=exact),
            self._objective.preconditioner,
        )
        return cg(hessian, -gradient, M=M, maxiter=self._max_products, **accuracy)

    def descend(self) -> None:
        """Damped Gauss-Newton steps, until they need no damping.

        A trust region alone creeps along the edge when one of many lognormal values nears zero.
        """
        full_steps, first_slope = 0, np.linalg.norm(self._objective.gradient(self.point))
        while full_steps < _FULL_STEPS_BEFORE_NEWTON:
            gradient = self._objective.gradient(self.point)
            if not self._is_far(gradient):
                return
            # Rough early solves keep to the best-observed directions, and so to the nearest basin.
            accuracy = min(0.25, np.sqrt(np.linalg.norm(gradient) / first_slope))
            step, _ = self._newton_step(gradient, exact=False, rtol=accuracy)
            if not (share := self._useful_share(step, float(gradient @ step))):
                return
            self._record(self.point + share * step)
            full_steps = full_steps + 1 if share == 1 else 0

    def _useful_share(self, step: Array, slope: float) -> float:
        """Halve the step until the cost falls by a fair part of what `slope` promises."""
        cost, share = self._objective.value(self.point), 1.0
        while -share * slope > rounding(cost) and share > 1e-12:
            if self._objective.value(self.point + share * step) < cost + 0.1 * share * slope:
                return share
            share /= 2
        return 0.0

    def approach(self) -> None:
        """Trust-region Newton with the exact Hessian, which may be indefinite."""
        gradient = self._objective.gradient(self.point)
        if not self._is_far(gradient):
            return
        slope = float(np.linalg.norm(gradient))
        options = {
            "gtol": self._close_enough,
            "maxiter": self._max_iterations - self.iterations,
            "initial_trust_radius": min(2 * slope, 10 * self._unit_length),
            "max_trust_radius": np.inf,
        }
        with suppress(_Stalled):
            optimize.minimize(
                self._objective.value,
                self.point,
                method="trust-ncg",
                jac=self._objective.gradient,
                hessp=self._hessian_product,
                callback=self._record,
                options=options,
            )

    def _record(self, point: Array) -> None:
        self.point, self._hessian, self._products = point, None, 0
        self.iterations += 1

    def _hessian_product(self, point: Array, direction: Array) -> Array:
        if self._hessian is None:
            self._hessian = self._objective.hessian(point, exact=True)
        self._products += 1
        product = self._hessian.matvec(direction)
        if self._products > self._max_products or not np.isfinite(direction @ product):
            raise _Stalled
        return product

    def finish(self) -> str | None:
        """Full Newton steps, which need no visible fall in cost."""
        small_step = self._tolerance * self._unit_length
        # The Hessian is about I or more, so a residual bounds the error of a step.
        negligible = 1e-3 * small_step
        for _ in range(_MAX_FINISHING_STEPS):
            gradient = self._objective.gradient(self.point)
            if not np.isfinite(gradient).all():
                return f"The gradient is not finite. {_CHECK_DERIVATIVES}."
            if np.linalg.norm(gradient) <= negligible:
                return None
            if self.iterations >= self._max_iterations:
                return f"It reached max_iterations = {self._max_iterations}."
            step, unsolved = self._newton_step(gradient, exact=True, rtol=0, atol=negligible / 2)
            is_last = not unsolved and np.linalg.norm(step) <= small_step
            cost = self._objective.value(self.point)
            if self._objective.value(self.point + step) <= cost + rounding(cost):
                self._record(self.point + step)
            elif not is_last:
                break
            if is_last:
                return None
        return (
            f"No step lowers the cost any further. {_CHECK_DERIVATIVES}. The minimum may also lie "
            "where a lognormal value reaches zero, or rounding may need a looser tolerance."
        )

    def probe(self) -> str | None:
        """Look to either side: a wrong gradient vanishes too, and so does one at a maximum."""
        direction = np.random.default_rng(0).standard_normal(self.point.size)
        direction /= np.linalg.norm(direction)
        if self.point.any():
            direction = direction / 2 + self.point / np.linalg.norm(self.point)
        step = direction * max(1e-3, 10 * self._tolerance * self._unit_length)
        cost = self._objective.value(self.point)
        beside = min(self._objective.value(self.point + sign * step) for sign in (1, -1))
        if beside >= cost - rounding(cost):
            return None
        return (
            "The gradient vanishes at a point that is not a minimum. "
            f"{_CHECK_DERIVATIVES}, or start from another xb."
        )


def rounding(cost: Any) -> Any:
    return _COST_ROUNDING * (1 + abs(cost))
