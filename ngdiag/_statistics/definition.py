"""What a statistic declares, to be listed in the registry."""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum, IntEnum, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ngdiag._base.checks import check_alpha
from ngdiag._conventions.labels import flag_attrs
from ngdiag._kernels.moments.sample import MIN_FOR_SHAPE, Sample


class OutputRole(Enum):
    """What kind of thing a field of a result is, which decides how it is summarised and drawn."""

    VALUE = auto()  # a number, which has profiles, differences and maps
    P_VALUE = auto()  # its mean says little, so its profile gives the share that is rejected
    CATEGORY = auto()  # CF flags, whose profile gives each one's share
    STATUS = auto()  # CF flags that say why another field has no value; 0 if all is well
    PARAMETER = auto()  # says little as a picture, so a report only lists it


class Output(NamedTuple):
    """One variable of a result."""

    name: str
    long_name: str
    units: str | None = "1"  # None: those of the input
    dtype: Any = np.float64
    attrs: Mapping[str, Any] = {}
    axis: tuple[str, tuple[Any, ...]] | None = None  # an added dimension and its labels
    role: OutputRole = OutputRole.VALUE

    @property
    def dims(self) -> list[str]:
        """Those that it adds to the points' own."""
        return [self.axis[0]] if self.axis else []


class BoundStatistic(NamedTuple):
    """A function of a Sample that returns one array for each of its outputs."""

    compute: Callable[[Sample], Any]  # module-level, or a partial of such, so that it pickles
    outputs: Sequence[Output]
    min_members: int = MIN_FOR_SHAPE
    needs_members: bool = False  # moments are not enough
    advised_members: int = 0
    fields: Mapping[str, float | xr.DataArray] = {}  # reach `compute` as `Sample.fields`


FieldValue = float | xr.DataArray
Built = tuple[Callable[[Sample], Any], Sequence[Output]]


p_value_output = partial(Output, role=OutputRole.P_VALUE)


def flags(name: str, meaning: str, values: type[IntEnum], role: OutputRole, **attrs: Any) -> Output:
    """An output that holds one of `values` at each point."""
    return Output(name, meaning, dtype=np.int8, attrs=flag_attrs(values) | attrs, role=role)


class Option(NamedTuple):
    """A setting: a keyword in Python, and a key of the statistic's own table in a config."""

    default: Any
    check: Callable[[Any], Any]  # returns the value to use, or raises NgdiagError
    table: str | None = None  # another table of the config, if that one sets it for the whole run


ALPHA = Option(0.05, check_alpha, table="significance")


class FieldArgument(NamedTuple):
    """A further input with a value at each point. Each variable may have its own."""

    check: Callable[[Any, xr.DataArray], FieldValue]  # takes the value and the variable
    required: bool = False  # only the variables that have it get the statistic


class Measure(NamedTuple):
    """An output that grows with non-Gaussianity, so that it can rank variables."""

    statistic: str
    label: str
    preference: int  # of the measures in a result, the lowest is used


class Statistic(NamedTuple):
    """One statistic. The accessor, the config, the runner and the report know only this of it."""

    name: str
    build: Callable[..., Built]  # takes the options, and each field or None, as keywords
    min_members: int = MIN_FOR_SHAPE
    needs_members: bool = False  # moments are not enough
    advised_members: int = 0
    options: Mapping[str, Option] = {}
    fields: Mapping[str, FieldArgument] = {}
    prefix: str = ""  # for outputs whose names would clash with those of other statistics
    measure: Measure | None = None

    @property
    def is_plain(self) -> bool:
        """Whether its name alone says what to compute."""
        return not (self.options or self.fields)

    @property
    def outputs(self) -> Sequence[Output]:
        """All that it can give."""
        return self.bind(**dict.fromkeys(self.fields, 1.0)).outputs

    def bind(self, **settings: Any) -> BoundStatistic:
        """The statistic with these options and checked fields. It ignores other settings."""
        options = {
            name: option.check(settings.get(name, option.default))
            for name, option in self.options.items()
        }
        fields = {name: settings.get(name) for name in self.fields}
        compute, outputs = self.build(**options, **fields)
        return BoundStatistic(
            compute,
            [output._replace(name=self.prefix + output.name) for output in outputs],
            self.min_members,
            self.needs_members,
            self.advised_members,
            {name: field for name, field in fields.items() if field is not None},
        )


def simple(
    name: str,
    long_name: str,
    function: Callable[[Sample], np.ndarray],
    traits: Mapping[str, Any],
    **output: Any,
) -> Statistic:
    """A statistic with no settings and one output. `traits` are for `Statistic`."""
    built = partial(_once, function), (Output(name, long_name, **output),)
    return Statistic(name, lambda: built, **traits)


def _once(function: Callable[[Sample], np.ndarray], sample: Sample) -> np.ndarray:
    return sample.shared(function)
