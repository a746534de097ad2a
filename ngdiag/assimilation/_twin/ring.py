"""The world of the models on a ring of points, whose climate is sampled from free runs."""

from functools import cached_property

import numpy as np
from scipy import linalg

from ngdiag._base.errors import NgdiagError
from ngdiag.assimilation._mlef.localisation import Localisation
from ngdiag.assimilation._shared.checks import Array, Indices, Mask
from ngdiag.assimilation._shared.transform import to_gaussian
from ngdiag.assimilation._twin.settings import ObservationSettings, TwinSettings
from ngdiag.assimilation._twin.world import CLIMATE, DIGITS, World

# In the model's units of time.
_SPIN_UP, _SAMPLE_SPACING, _SHORTEST_STEP = 20.0, 0.25, 1e-5
_CLIMATE_RUNS, _SAMPLES_PER_RUN = 64, 64


class Ring(World):
    def __init__(self, settings: TwinSettings) -> None:
        super().__init__(settings, settings.model.build())
        if self.model.dt < _SHORTEST_STEP:
            raise NgdiagError(
                f"model.dt must be at least {_SHORTEST_STEP:g}, or the spin-up would not end."
            )
        self.area = np.full(self.points, 1 / self.points)
        self.coordinates = {"position": np.arange(self.points)}

    @cached_property
    def climate(self) -> Array:
        rng = np.random.default_rng([CLIMATE])
        rest = np.tile(self.positive.astype(np.float64), (_CLIMATE_RUNS, 1))
        waves = 0.2 * _smoother(self.points, self.points / 10)
        start = self._perturb(rest, linalg.block_diag(*[waves] * len(self.model.fields)), rng)
        (start,) = self._free_run(start.round(DIGITS), 1, rng, self._cycles_in(_SPIN_UP))
        samples = self._free_run(start, _SAMPLES_PER_RUN, rng, self._cycles_in(_SAMPLE_SPACING))
        return samples.reshape(-1, self.model.size)

    @cached_property
    def error_root(self) -> Array | None:
        if (error := self.settings.model_error) is None:
            return None
        smoother = _smoother(self.points, error.correlation_length)
        return linalg.block_diag(*(error.sigma.get(f, 0.0) * smoother for f in self.model.fields))

    def climate_root(self, lognormal: Mask) -> Array:
        values, vectors = np.linalg.eigh(np.cov(to_gaussian(self.climate, lognormal).T))
        return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T

    def localisation(self, half_width: float, rows: Mask) -> Localisation:
        state = np.arange(self.model.size) % self.points
        return Localisation(half_width, state, self.network.position[rows], period=self.points)

    def _observed_points(self, group: ObservationSettings) -> Indices:
        return np.arange(0, self.points, group.every)

    def _true_states(self, rng: np.random.Generator) -> Array:
        typical = np.asarray(rng.choice(self.climate))
        start = self._perturb(typical, self._initial_root, rng).round(DIGITS)
        spin_up = self._cycles_in(_SPIN_UP / 4)
        return self._free_run(start, spin_up + self.settings.cycles, rng)[spin_up - 1 :]

    def _cycles_in(self, time: float) -> int:
        return max(1, round(time / (self.model.dt * self.model.steps)))


def _smoother(points: int, length: float) -> Array:
    """Turns white noise on a ring into unit-variance noise correlated as exp(-d²/2 length²)."""
    if length == 0:
        return np.eye(points)
    distance = np.minimum(np.arange(points), points - np.arange(points))
    weights = np.exp(-((distance / length) ** 2))
    return linalg.circulant(weights / np.linalg.norm(weights))
