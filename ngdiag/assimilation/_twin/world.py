"""The synthetic truth, its climate and its observations, which all experiments share."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ngdiag._base.errors import NgdiagError
from ngdiag.assimilation._mlef.localisation import Localisation
from ngdiag.assimilation._models.runge_kutta import Model
from ngdiag.assimilation._shared.checks import Array, Indices, Mask, OutsideDomain, require_finite
from ngdiag.assimilation._shared.transform import Transform
from ngdiag.assimilation._twin.network import Network
from ngdiag.assimilation._twin.settings import ObservationSettings, TwinSettings, require_feasible

# Free runs start from rounded values, or chaos would amplify one machine's matrix rounding.
DIGITS = 4
# Random streams are keyed by purpose and seed, so adding an experiment or a seed changes no other.
CLIMATE, _TRUTH, _MEMBERS = range(3)


class Realisation(NamedTuple):
    """One seed's truth and observations, by cycle, and the guess made one cycle before them."""

    seed: int
    first_guess: Array
    truth: Array
    observations: Array

    def member_generator(self) -> np.random.Generator:
        return np.random.default_rng([_MEMBERS, self.seed])


class World(ABC):
    """A root of a covariance is a matrix or a LinearOperator, with a row for each value."""

    area: Array  # each point's share of the domain
    coordinates: dict[str, Any]  # of the dimensions that the points fill, in order

    def __init__(self, settings: TwinSettings, model: Model) -> None:
        self.settings, self.model = settings, model
        self.points = model.size // len(model.fields)
        positions = [self._observed_points(group) for group in settings.observations]
        require_feasible(settings, model, sum(map(len, positions)))
        self.network = Network(settings, model.fields, self.points, positions)
        # Random errors multiply the heights, so that they stay positive.
        self.positive = self.mask_of(["h"])
        self._of_errors = Transform(self.positive)

    @property
    @abstractmethod
    def climate(self) -> Array:
        """Rows of typical states."""

    @property
    @abstractmethod
    def error_root(self) -> Any:
        """That of one cycle's model error, or None."""

    @abstractmethod
    def climate_root(self, lognormal: Mask) -> Any:
        """That of the climatological covariance of (x_p, ln x_q)."""

    @abstractmethod
    def localisation(self, half_width: float, rows: Mask) -> Localisation:
        """For these rows of the observations."""

    @abstractmethod
    def _observed_points(self, group: ObservationSettings) -> Indices: ...

    @abstractmethod
    def _true_states(self, rng: np.random.Generator) -> Array:
        """The truth one cycle before the first analysis, and then at each."""

    @cached_property
    def _initial_root(self) -> Any:
        self._check_bounds(self.climate)
        return self.settings.initial_spread * self.climate_root(self.positive)

    @cached_property
    def useless_error(self) -> Array:
        """For each field, the error of its observations, or half the climate's spread if less."""
        error, network = np.sqrt(self.field_means(self.climate.var(axis=0))) / 2, self.network
        typical = np.where(network.lognormal, self.climate.mean(axis=0)[network.index], 1.0)
        np.minimum.at(error, network.index // self.points, network.sigma * typical)
        return error

    def mask_of(self, fields: list[str]) -> Mask:
        return np.repeat(np.isin(self.model.fields, fields), self.points)

    def field_means(self, states: Array | Mask) -> Array:
        """The area mean of each field."""
        return states.reshape(*states.shape[:-1], -1, self.points) @ self.area

    def forecast(self, x: Array) -> Array:
        """One cycle of the model."""
        with np.errstate(all="ignore"):
            x = self.model(x)
        require_finite("forecast", x)
        return x

    def evolve(self, x: Array, rng: np.random.Generator) -> Array:
        """One cycle as the truth goes through it: with model error, if there is any."""
        x = self.forecast(x)
        return x if self.error_root is None else self._perturb(x, self.error_root, rng)

    def first_members(self, centre: Array, count: int, rng: np.random.Generator) -> Array:
        white = rng.standard_normal((count, self._initial_root.shape[1]))
        return self._with_errors(centre, (white - white.mean(axis=0)) @ self._initial_root.T)

    def realise(self, seed: int) -> Realisation:
        rng = np.random.default_rng([_TRUTH, seed])
        states = self._true_states(rng)
        first_guess, truth = self._perturb(states[0], self._initial_root, rng), states[1:]
        self._check_bounds(truth)
        return Realisation(seed, first_guess, truth, self.network.observe(truth, rng))

    def _perturb(self, x: Array, root: Any, rng: np.random.Generator) -> Array:
        return self._with_errors(x, rng.standard_normal((*x.shape[:-1], root.shape[1])) @ root.T)

    def _with_errors(self, x: Array, errors: Array) -> Array:
        return self._of_errors.from_gaussian(self._of_errors.to_gaussian(x) + errors)

    def _free_run(self, x: Array, count: int, rng: np.random.Generator, stride: int = 1) -> Array:
        states = []
        try:
            for _ in range(count):
                for _ in range(stride):
                    x = self.evolve(x, rng)
                states.append(x)
        except OutsideDomain:
            raise NgdiagError(
                "The model blows up before any assimilation. Lower model.dt (and raise "
                "model.steps to match), or lower the model error."
            ) from None
        return np.array(states)

    def _check_bounds(self, states: Array) -> None:
        experiments = self.settings.experiments
        names = {name for experiment in experiments for name in experiment.lognormal_state}
        for name in sorted(names | set(self.network.field[self.network.lognormal].tolist())):
            if (lowest := states[:, self.mask_of([name])].min()) <= 0:
                raise NgdiagError(
                    f"The field {name!r} falls to {lowest:.3g}, so neither it nor its "
                    "observations can be lognormal. Treat it as Gaussian."
                )
        for name, bound in (pair for m in experiments for pair in m.upper_bound.items()):
            if (highest := states[:, self.mask_of([name])].max()) >= bound:
                raise NgdiagError(
                    f"The field {name!r} rises to {highest:.3g}, so {bound:g} is no upper_bound."
                )
