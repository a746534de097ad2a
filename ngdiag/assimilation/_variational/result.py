"""What every solver returns."""

from dataclasses import dataclass, field
from typing import Any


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
