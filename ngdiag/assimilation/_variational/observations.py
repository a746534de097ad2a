"""The observations of one time, and how arguments are spread over a window of times."""

from typing import Any

import numpy as np

from ngdiag._base.errors import NgdiagError
from ngdiag.assimilation._shared.checks import Array, Flattened
from ngdiag.assimilation._shared.covariance import as_covariance
from ngdiag.assimilation._shared.operators import Linearisation, MatrixOperator, as_operator
from ngdiag.assimilation._shared.transform import Transform, linearise_transformed


class Observations:
    """Checked observations. `time` is appended to argument names in messages."""

    def __init__(
        self, y: Any, R: Any, h: Any, lognormal: Any, state: Flattened, time: str = ""
    ) -> None:
        field = Flattened(f"y{time}", y)
        self.lognormal = field.lognormal_mask("lognormal_obs", lognormal)
        self.transform = Transform(self.lognormal)
        self.values = self.transform.to_gaussian(field.values)
        self.covariance = as_covariance(f"R{time}", R, field)
        self.operator = as_operator(f"h{time}", h, state.size)
        self._prediction_name = f"h(x{time})" if time else "h(xb)"
        with np.errstate(all="ignore"):
            predicted = self.operator(state.values).size
        if predicted != field.size:
            raise NgdiagError(
                f"h{time} gives {predicted} values, but {field.name} has {field.size}."
            )

    def linearise(self, z: Array, state: Transform) -> Linearisation:
        """g = (h_p, ln h_q) and its derivatives at the transformed state z."""
        return linearise_transformed(self.operator, z, state, self.transform, self._prediction_name)

    def predict(self, states: Array) -> Array:
        """g for each row x of `states`. It is not finite outside its domain."""
        return self.transform.to_gaussian(self.operator._each(states))

    def tangents(self, g: Linearisation, directions: Array) -> Array:
        if isinstance(self.operator, MatrixOperator):
            return g.tangent(directions)
        return np.array([g.tangent(direction) for direction in directions])


def for_each_time(name: str, value: Any, count: int) -> list[Any]:
    """A list of arrays or operators holds one for each time; anything else serves all times."""
    if isinstance(value, list | tuple):
        varies = any(not (np.isscalar(item) or isinstance(item, list | tuple)) for item in value)
    else:
        varies = isinstance(value, np.ndarray) and value.ndim == 3
    if not varies:
        return [value] * count
    if len(value) != count:
        raise NgdiagError(f"{name} has {len(value)} entries, but this window needs {count}.")
    return list(value)


def window_of_observations(
    y: Any, R: Any, h: Any, lognormal: Any, state: Flattened
) -> list[Observations | None]:
    if not (isinstance(y, list | tuple) or np.ndim(y) > 0) or len(y) == 0:
        raise NgdiagError(
            "y must list the observations of each time, starting at the time of xb, with None "
            "for a time that has none."
        )
    columns = [
        for_each_time(name, value, len(y))
        for name, value in (("R", R), ("h", h), ("lognormal_obs", lognormal))
    ]
    return [
        None if values is None else Observations(values, R_k, h_k, mask, state, f"[{time}]")
        for time, (values, R_k, h_k, mask) in enumerate(zip(y, *columns, strict=True))
    ]
