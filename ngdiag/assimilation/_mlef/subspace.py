"""The span of an ensemble, as the observations see it. Weights w stand for z = z_b + Σ w_i b_i."""

from functools import cached_property

import numpy as np

from ngdiag.assimilation._shared.checks import Array, Mask
from ngdiag.assimilation._shared.operators import Linearisation, MatrixOperator
from ngdiag.assimilation._shared.transform import Transform
from ngdiag.assimilation._variational.observations import Observations


class Subspace:
    """`perturbations` holds the columns b_i of P_f^½ as rows."""

    def __init__(
        self, background: Array, members: Array, inflation: float, transform: Transform
    ) -> None:
        self.transform, self.background = transform, transform.to_gaussian(background)
        self.members, self.scale = members, np.sqrt(len(members) - 1)
        self.reach = self.scale / inflation  # the weight that leads to a member
        self.perturbations = (transform.to_gaussian(members) - self.background) / self.reach

    @cached_property
    def member_weights(self) -> Array:
        """Row i is the shortest w that gives member i."""
        spread = np.linalg.norm(self.perturbations, axis=0)
        scaled = self.perturbations / np.where(spread > 0, spread, 1.0)
        values, vectors = np.linalg.eigh(scaled @ scaled.T)
        basis = vectors[:, values > 1e-13 * values[-1]]
        return self.reach * basis @ basis.T

    def is_linear(self, observations: Observations) -> bool:
        untransformed = self.transform.is_identity and observations.transform.is_identity
        return untransformed and isinstance(observations.operator, MatrixOperator)

    def member_departures(self, observations: Observations) -> Array:
        """Row i is e at member i, which is not finite where the member is outside g's domain."""
        return observations.values - observations.predict(self.members)

    def secants(self, departure: Array, member_departures: Array) -> Array:
        """Slopes of g along each b_i, from the background all the way to the member."""
        slopes = (departure - member_departures) / self.reach
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def responses(
        self, observations: Observations, z: Array, at_z: Linearisation
    ) -> tuple[Array, Array, Mask]:
        """Rows g(z + b_i) - g(z); their stand-ins; and where z + b_i is outside the domain of g.

        An analysis that sees such a place takes that member's whole stand-in, its tangent.
        """
        states = self.transform.from_gaussian(z + self.perturbations)
        differences = observations.predict(states) - at_z.value
        outside, stand_ins = ~np.isfinite(differences), differences.copy()
        for member in np.flatnonzero(outside.any(axis=1)):
            stand_ins[member] = at_z.tangent(self.perturbations[member])
        return np.where(outside, 0.0, differences), stand_ins, outside
