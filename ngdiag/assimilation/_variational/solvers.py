"""3D-Var and 4D-Var."""

from typing import Any

from ngdiag._base.errors import NgdiagError
from ngdiag.assimilation._variational.cost import Cost
from ngdiag.assimilation._variational.minimise import MAX_ITERATIONS, TOLERANCE, Analysis


def var3d(
    xb: Any,
    B: Any,
    y: Any,
    R: Any,
    h: Any,
    lognormal_state: Any = None,
    lognormal_obs: Any = None,
    estimator: str = "median",
    *,
    reverse_lognormal_state: Any = None,
    upper_bound: Any = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Analysis:
    """3D-Var with any mix of Gaussian and lognormal errors (Fletcher and Zupanski).

    Minimises `Cost`.

    Parameters
    ----------
    xb, y
        The background and the observations, in their own units and not as logarithms. A lognormal
        component of `xb` is the median of its prior. Either may be a field or a DataArray;
        matrices and operators then see it flattened in C order.
    B, R
        The error covariances of (x_p, ln x_q) and of (y_p, ln y_q): one variance, a variance for
        each component, a matrix, or a `SquareRoot`.
    h
        From the state to the observations, both in their own units: a dense or sparse matrix, a
        `scipy.sparse.linalg.LinearOperator`, or an `Operator`.
    lognormal_state, lognormal_obs
        Boolean, true at the lognormal components. By default all are Gaussian.
    estimator
        "median" maximises the posterior density of (x_p, ln x_q), and "mode" that of x.
        "fletcher" minimises the published cost, which maximises the posterior density of x times
        the product of the lognormal components of h(x).
    reverse_lognormal_state, upper_bound
        Boolean, true where ln(`upper_bound` - x) is Gaussian, and that bound: a number or a field.
        There B is the covariance of that logarithm, which falls as x rises.
    tolerance, max_iterations
        The search has converged once a Newton step is below `tolerance` background standard
        deviations (root mean square), and gives up after `max_iterations` steps.

    Notes
    -----
    Leave missing observations out. No covariance is inverted, and with variances, sparse matrices
    and operators, memory is linear in the size of the state.

    The search takes damped Gauss-Newton steps, then scipy's trust-ncg with the exact Hessian, then
    plain Newton steps. To converge, the cost must also be no lower to either side along a test
    direction; `mlef` never reports convergence at a cost above a member's.
    """
    cost = Cost(
        xb,
        B,
        y,
        R,
        h,
        lognormal_state,
        lognormal_obs,
        estimator,
        reverse_lognormal_state=reverse_lognormal_state,
        upper_bound=upper_bound,
    )
    return cost.minimise(tolerance=tolerance, max_iterations=max_iterations)


def var4d(
    xb: Any,
    B: Any,
    y: Any,
    R: Any,
    h: Any,
    model: Any,
    lognormal_state: Any = None,
    lognormal_obs: Any = None,
    estimator: str = "median",
    *,
    Q: Any = None,
    reverse_lognormal_state: Any = None,
    upper_bound: Any = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Analysis:
    """4D-Var with a strong constraint or, given `Q`, a weak one (Fletcher's lecture).

    Arguments are those of `var3d`, apart from the following. The result's
    `x` is the analysis at the time of `xb`, and its `trajectory` holds every time.

    Parameters
    ----------
    y
        The observations of each time, starting at that of `xb`; None for a time without any.
    model
        The matrix or `Operator` that advances the state from one of these times to the next.
    Q
        The covariance of one step's error in (x_p, ln x_q), so lognormal components are
        multiplied by their error.

    `R`, `h` and `lognormal_obs` serve all times, unless given as a list of numpy arrays or
    operators with one for each time. Likewise `model` and `Q`, with one for each step.
    """
    if model is None:
        raise NgdiagError("var4d needs a model. For a single time, use var3d.")
    cost = Cost(
        xb,
        B,
        y,
        R,
        h,
        lognormal_state,
        lognormal_obs,
        estimator,
        model=model,
        Q=Q,
        reverse_lognormal_state=reverse_lognormal_state,
        upper_bound=upper_bound,
    )
    return cost.minimise(tolerance=tolerance, max_iterations=max_iterations)
