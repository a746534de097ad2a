import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from ngdiag import NgdiagError
from ngdiag.assimilation import Lorenz63, Lorenz96, Operator, ShallowWater, adjoint_test

MODELS = [Lorenz63(steps=10), Lorenz96(points=7, steps=4), ShallowWater(points=9, steps=6)]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_adjoint_is_exact_and_members_advance_independently(model):
    members = np.random.default_rng(0).uniform(0.5, 1.5, (3, model.size))
    report = adjoint_test(model, members[0])
    assert report
    assert report.adjoint_error < 1e-13
    assert_allclose(model(members), [model(member) for member in members], rtol=1e-13)


def lorenz63(_, s):
    return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]


def lorenz96(_, x):
    return [(x[(i + 1) % 6] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(6)]


@pytest.mark.parametrize(
    ("model", "equations"),
    [(Lorenz63(dt=1e-3, steps=300), lorenz63), (Lorenz96(points=6, dt=1e-3, steps=300), lorenz96)],
)
def test_lorenz_models_solve_their_equations(model, equations):
    x = np.arange(1.0, model.size + 1)
    expected = solve_ivp(equations, (0, 0.3), x, rtol=1e-11, atol=1e-11).y[:, -1]
    assert_allclose(model(x), expected, rtol=1e-6)


def test_shallow_water_carries_an_inertia_gravity_wave_on_a_current():
    points, current, frequency = 256, 0.3, np.sqrt(2)  # ω² = f² + g H k²
    model = ShallowWater(points=points, viscosity=0, drag=0, dt=0.01, steps=100)
    cells = np.arange(points) * 2 * np.pi / points

    def wave(time):
        # The current turns inertially and carries the wave along.
        phase = cells - current * np.sin(time) - frequency * time
        faces = phase + np.pi / points
        mean = np.repeat([1, current * np.cos(time), -current * np.sin(time)], points)
        return mean + 1e-5 * np.r_[np.cos(phase), frequency * np.cos(faces), np.sin(faces)]

    assert_allclose(model(wave(0)), wave(1), rtol=0, atol=2e-8)


def test_shallow_water_keeps_mass_and_a_positive_height():
    height = 1 + 0.95 * np.cos(np.arange(32) * np.pi / 16)
    end = ShallowWater(dt=0.02, steps=300)(np.r_[height, np.zeros(64)])[:32]
    assert end.min() > 0
    assert_allclose(end.mean(), 1, rtol=1e-5)
    with pytest.raises(NgdiagError, match=r"state\[0\] is 0.*heights must be positive"):
        ShallowWater()(np.zeros(96))


def test_models_refuse_bad_settings():
    with pytest.raises(NgdiagError, match="advances 40 values"):
        Lorenz96()(np.ones(39))
    with pytest.raises(NgdiagError, match="steps must be a whole number"):
        Lorenz63(steps=0.5)


def test_adjoint_test_tells_which_derivative_is_wrong():
    x = np.array([1e-6, 0.0, 0.7])

    def check(tangent_factor, adjoint_factor):
        def tangent(x, dx):
            return tangent_factor * np.cos(x) * dx

        def adjoint(x, w):
            return adjoint_factor * np.cos(x) * w

        given = None if tangent_factor is None else tangent
        return adjoint_test(Operator(np.sin, adjoint=adjoint, tangent=given), x)

    assert check(1, 1)
    assert check(None, 1)
    assert not check(None, 1.001)
    in_small_units = check(1, np.array([1.001, 1, 1]))
    assert not in_small_units
    assert in_small_units.derivative_error < 1e-6 < in_small_units.adjoint_error
    both = check(1.001, 1.001)
    assert not both
    assert both.adjoint_error < 1e-10 < 1e-6 < both.derivative_error
