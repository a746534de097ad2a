import numpy as np
import pytest
from numpy.testing import assert_allclose

from ngdiag import NgdiagError
from ngdiag.assimilation import Lorenz96, ShallowWater, SphericalShallowWater, adjoint_test

A, OMEGA, G = 6.37122e6, 7.292e-5, 9.80616


def fields(model, x):
    return x.reshape(3, model.latitude.size, model.longitude.size)


def area_mean(field):
    return np.polynomial.legendre.leggauss(len(field))[1] @ field.mean(axis=1) / 2


def test_case_2_is_steady_to_rounding():
    model = SphericalShallowWater(steps=5 * 72)
    h, u, _ = fields(model, start := model.steady_flow())
    assert_allclose(u[:, 0] / np.cos(np.radians(model.latitude)), 38.61068276698372)
    assert_allclose(area_mean(h), (2.94e4 - (A * OMEGA * 38.610683 + 38.610683**2 / 2) / 3) / G)
    assert_allclose(model(start), start, rtol=0, atol=1e-9)


def test_case_2_is_steady_across_the_poles_of_a_tilted_earth():
    model, tilt, speed = SphericalShallowWater(truncation=10, steps=100), 1.2, 38.0
    lat, lon = np.radians(np.meshgrid(model.latitude, model.longitude, indexing="ij"))
    sine = np.sin(lat) * np.cos(tilt) - np.cos(lon) * np.cos(lat) * np.sin(tilt)
    u = speed * (np.cos(lat) * np.cos(tilt) + np.cos(lon) * np.sin(lat) * np.sin(tilt))
    h = 3000 - (A * OMEGA * speed + speed**2 / 2) * sine**2 / G
    start = np.ravel([h, u, -speed * np.sin(lon) * np.sin(tilt)])
    model._coriolis = 2 * OMEGA * sine.T[..., np.newaxis]
    assert_allclose(model(start), start, rtol=0, atol=1e-9)


def test_the_wave_travels_for_14_days_and_keeps_its_mass():
    model = SphericalShallowWater(steps=72)
    days = [model.rossby_haurwitz()]
    for _ in range(14):
        days.append(model(days[-1]))
    wave = np.array([np.fft.rfft(fields(model, x)[2, 22])[4] for x in days])
    speed = -np.polyfit(86400 * np.arange(15), np.unwrap(np.angle(wave)), 1)[0] / 4
    # Divergence slows the wave, so the analytic speed is an upper bound.
    assert 0.9 < speed / ((28 * 7.848e-6 - 2 * OMEGA) / 30) < 1
    assert 0.8 < abs(wave[-1] / wave[0]) < 1.1
    mass = [area_mean(fields(model, x)[0]) for x in days]
    assert_allclose(mass, mass[0], rtol=1e-12)


def test_without_diffusion_energy_is_conserved():
    model = SphericalShallowWater(hyperdiffusion=0, dt=600, steps=144)

    def energy(x):
        h, u, v = fields(model, x)
        return area_mean(h * (u**2 + v**2) + G * (h - area_mean(h)) ** 2)

    assert_allclose(energy(model(model.rossby_haurwitz())), energy(model.rossby_haurwitz()), 1e-5)


@pytest.mark.parametrize("wavenumber", [1, 4, 9])
def test_each_wave_starts_in_balance(wavenumber):
    """A height that is out of balance would make divergence grow in proportion to time."""
    model = SphericalShallowWater(hyperdiffusion=0)
    tendency = model._tendency(model._project(model.rossby_haurwitz(wavenumber)))
    assert np.abs(tendency[model._divergent]).max() < 1e-9 * np.abs(tendency[model._wind]).max()


def test_a_batch_is_its_members_one_by_one_and_the_adjoint_is_exact():
    model = SphericalShallowWater(truncation=20, steps=2)
    members = model.rossby_haurwitz() + np.random.default_rng(0).normal(size=(11, model.size))
    assert_allclose(model(members), [model(x) for x in members], rtol=0, atol=1e-9)
    assert adjoint_test(model, members[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SphericalShallowWater(truncation=10**6), "at most 213"),
        (lambda: SphericalShallowWater(steps=10**9), "at most 1,000,000"),
        (lambda: SphericalShallowWater(hyperdiffusion=-1), "hyperdiffusion"),
        (lambda: SphericalShallowWater().rossby_haurwitz(10), "wavenumber.*at most 9"),
        (lambda: SphericalShallowWater()(np.zeros(6144)), "heights must be positive"),
        (lambda: ShallowWater(points=10**12), "at most 100,000,000"),
        (lambda: Lorenz96(points=10**12), "at most 100,000,000"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(NgdiagError, match=message):
        call()
