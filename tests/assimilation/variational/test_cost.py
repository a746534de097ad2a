import numpy as np
import pytest
from numpy.testing import assert_allclose

from ngdiag import NgdiagError
from ngdiag.assimilation import Cost, Lorenz63, Operator, ShallowWater

XB = np.array([1.5, -2.0, 20.0])
STATE_MASK, OBS_MASK = np.array([False, False, True]), np.array([True, False])
B = np.array([[1.0, 0.3, 0.1], [0.3, 2.0, -0.1], [0.1, -0.1, 0.05]])
R = np.array([[0.2, 0.1], [0.1, 1.5]])
Y = np.array([30.0, -1.0])


def observe(x):
    return np.array([x[0] ** 2 + x[2], x[0] * x[1]])


def jacobian(x):
    return np.array([[2 * x[0], 0, 1], [x[1], x[0], 0]])


H = Operator(
    observe,
    adjoint=lambda x, w: jacobian(x).T @ w,
    tangent=lambda x, dx: jacobian(x) @ dx,
    curvature=lambda x, dx, w: np.array([2 * w[0] * dx[0] + w[1] * dx[1], w[1] * dx[0], 0]),
)
ADJOINT_ONLY = Operator(observe, adjoint=lambda x, w: jacobian(x).T @ w)


def build(kind, estimator):
    errors = (STATE_MASK, OBS_MASK, estimator)
    if kind.startswith("3d"):
        return Cost(XB, B, Y, R, H if kind == "3d" else ADJOINT_ONLY, *errors)
    if kind == "shallow water":
        model, is_height = ShallowWater(points=4, steps=2), np.arange(12) < 4
        xb, y = np.linspace(1.2, 0.1, 12), np.linspace(0.8, 0.3, 12)
        return Cost(
            xb, 0.01, [None, y], 0.1, np.eye(12), is_height, is_height, estimator, model=model
        )
    Q = B / 10 if kind == "weak" else None
    return Cost(XB, B, [Y, None, Y + 1], R, H, *errors, model=Lorenz63(steps=3), Q=Q)


def differences(function, v, step=1e-5):
    shifts = step * np.eye(v.size)
    return np.array([(function(v + s) - function(v - s)) / (2 * step) for s in shifts])


@pytest.mark.parametrize("estimator", ["median", "mode", "fletcher"])
@pytest.mark.parametrize("kind", ["3d", "3d, adjoint only", "strong", "weak", "shallow water"])
def test_gradient_and_exact_hessian_match_finite_differences(kind, estimator):
    cost = build(kind, estimator)
    v = 0.5 * np.random.default_rng(0).standard_normal(cost.size)
    assert_allclose(cost.gradient(v), differences(cost.value, v), rtol=1e-6, atol=1e-7)
    hessian = cost.hessian(v, exact=True) @ np.eye(cost.size)
    assert_allclose(hessian, differences(cost.gradient, v), rtol=1e-6, atol=1e-6)


def departure(x):
    return np.array([np.log(Y[0] / observe(x)[0]), Y[1] - observe(x)[1]])


@pytest.mark.parametrize(
    ("estimator", "c_b", "c_o"), [("median", 0, 0), ("mode", 1, 0), ("fletcher", 1, 1)]
)
def test_value_is_the_printed_formula(estimator, c_b, c_o):
    x = np.array([2.0, -1.0, 26.0])
    dz, e = np.array([0.5, 1.0, np.log(26 / 20)]), departure(x)
    quadratic = dz @ np.linalg.inv(B) @ dz + e @ np.linalg.inv(R) @ e
    cost = build("3d", estimator)
    assert_allclose(cost.state(cost.control(x)), x)
    assert_allclose(cost.value(cost.control(x)), quadratic / 2 + c_b * dz[2] + c_o * e[0])


def test_gauss_newton_hessian_comes_from_the_jacobian_of_the_departure():
    cost, v = build("3d", "fletcher"), np.array([0.3, -0.2, 0.5])
    G = differences(lambda v: departure(cost.state(v)), v)
    assert_allclose(cost.hessian(v) @ np.eye(3), np.eye(3) + G @ np.linalg.inv(R) @ G.T, 1e-7)


def test_value_is_infinite_outside_the_domain_and_the_gradient_refuses():
    cost = Cost([1.0], 1.0, [1.0], 1.0, [[1.0]], None, [True])
    assert cost.value([-2.0]) == np.inf
    with pytest.raises(NgdiagError, match="must be positive"):
        cost.gradient([-2.0])
    with pytest.raises(NgdiagError, match=r"v has shape \(2,\)"):
        cost.value([0.0, 0.0])
