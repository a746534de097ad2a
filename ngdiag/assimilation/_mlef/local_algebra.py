"""Linear local analyses, a block of sites at a time, by batched matrix products."""

from collections.abc import Iterator

import numpy as np

from ngdiag.assimilation._mlef.localisation import Localisation, SiteBatch
from ngdiag.assimilation._shared.checks import Array, require_finite
from ngdiag.assimilation._shared.covariance import Covariance, Factored

# Forming C = SᵀS squares the condition number. Above this trace, S is factorised instead.
_STIFF = 1e6


class LocalObservations:
    """Gives each site its observations, tapered and whitened: R_local^-½ taper^½ times a table."""

    def __init__(self, localisation: Localisation, R: Covariance, members: int) -> None:
        self._blocks, self._R = localisation._blocks(members), R
        self._correlated = None
        # Among observations at one position the taper is constant, so it commutes with whitening.
        if isinstance(R, Factored):
            matrix, site = R.matrix(), localisation._obs_site
            if ((matrix != 0) & (site[:, np.newaxis] != site)).any():
                self._correlated = matrix

    def gather(self, rows: Array, plain: Array | None = None) -> Iterator[tuple[SiteBatch, Array]]:
        """Each block with its (site, observation, row) array, for `rows` in observation space.

        `plain` is tapered but not whitened, and follows as further observations.
        """
        table = (rows if self._correlated is not None else self._R.whiten(rows)).T.copy()
        require_finite("The ensemble in observation space", table)
        for block in self._blocks:
            local = table.take(block.observations, axis=0)
            local *= block.root_taper
            if self._correlated is not None and local.size:
                local[:] = np.linalg.solve(self._local_root(self._correlated, block), local)
            if plain is not None:
                extra = plain.T[block.observations] * block.root_taper
                local = np.concatenate([local, extra], axis=1)
            yield block, local

    @staticmethod
    def _local_root(R: Array, block: SiteBatch) -> Array:
        rows, columns = block.observations[:, :, np.newaxis], block.observations[:, np.newaxis]
        is_real = (rows >= 0) & (columns >= 0)
        return np.linalg.cholesky(np.where(is_real, R[rows, columns], np.eye(rows.shape[1])))


class LinearProblems:
    """At each site, J = wᵀw/2 + |d - S w|²/2 + aᵀw. `table` holds S, with d as a last column."""

    def __init__(self, table: Array) -> None:
        self._S, self._d = table[..., :-1], table[..., -1:]
        products = table.mT @ table
        self._identity = np.eye(self._S.shape[-1])
        self._C, self._pull = products[:, :-1, :-1], products[:, :-1, -1]
        self._root: Array | None = None
        self._is_stiff = not np.einsum("sii->s", self._C).max() < _STIFF

    def minimum(self, a: Array) -> Array:
        if self._is_stiff:
            left, values, right = np.linalg.svd(self._S, full_matrices=False)
            gain = values / (1 + values**2) * _times(left.mT, self._d[..., 0])
            root = self.inverse_root()
            return _times(right.mT, gain) - _times(root, _times(root, a))
        if self._root is not None:
            return _times(self._root, _times(self._root, self._pull - a))
        solved = np.linalg.solve(self._C + self._identity, (self._pull - a)[..., np.newaxis])
        return np.asarray(solved[..., 0], np.float64)

    def cost_and_gradient(self, w: Array, a: Array) -> tuple[Array, Array]:
        residual = self._d[..., 0] - _times(self._S, w)
        cost = np.vecdot(w, w / 2 + a) + np.vecdot(residual, residual) / 2
        return cost, w + a - _times(self._S.mT, residual)

    def inverse_root(self) -> Array:
        """The symmetric (I + C)^-½, which keeps perturbations that sum to zero doing so."""
        if self._root is None:
            self._root = self._factorised() if self._is_stiff else self._iterated()
        return self._root

    def _factorised(self) -> Array:
        _, values, right = np.linalg.svd(self._S, full_matrices=False)
        return self._identity + right.mT @ (right * (1 / np.hypot(1, values) - 1)[..., np.newaxis])

    def _iterated(self) -> Array:
        """Coupled Newton-Schulz steps, which for small matrices take far less time than `eigh`.

        Y → A^½ and Z → A^-½ for A = (I + C)/top. The eigenvalues of (ZY)^½ lie in [low, 1], and
        each step is scaled to map both ends of that range to the same, higher value.
        """
        top = 1 + np.sqrt(np.einsum("sij,sij->s", self._C, self._C).max())
        low = top**-0.5
        Y = product = (self._C + self._identity) / top
        Z = None
        while True:
            scale = np.sqrt(3 / (1 + low + low**2))
            step = product * (-(scale**3) / 2)
            step += (1.5 * scale) * self._identity
            Z = step if Z is None else step @ Z
            low = scale * low * (3 - (scale * low) ** 2) / 2
            if low > 1 - 1e-14:
                return Z * top**-0.5
            Y = Y @ step
            product = Z @ Y


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., np.newaxis])[..., 0]
