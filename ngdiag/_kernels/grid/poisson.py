"""Invert the horizontal Laplacian: eigenvectors along x, then tridiagonal systems along y."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ngdiag._kernels.grid.differences import Metric, steps
from ngdiag._kernels.jit import kernel

_NARROWEST_ROW = 1e-12  # stands in for a pole's zero width, relative to the widest row


def _gaps(coordinate: np.ndarray, periodic: bool = False) -> np.ndarray:
    """The distances between points, with one more beyond each end."""
    inner = np.abs(steps(coordinate, periodic))
    return np.append(inner[-1], inner) if periodic else np.pad(inner, 1, mode="edge")


class _Modes:
    """The eigenvalues of -d²/dx², and the transforms to and from its eigenvectors.

    Where the spacing is the same from both ends, each eigenvector is even or odd. A row is then
    folded into its even and odd halves, which halves the arithmetic.
    """

    def __init__(self, x: np.ndarray, periodic: bool) -> None:
        gaps = _gaps(x, periodic)
        root_width = np.sqrt((gaps[1:] + gaps[:-1]) / 2)
        operator = np.diag(1 / gaps[1:] + 1 / gaps[:-1])
        operator -= np.diag(1 / gaps[1:-1], 1) + np.diag(1 / gaps[1:-1], -1)
        if periodic:
            operator[0, -1] = operator[-1, 0] = -1 / gaps[0]
        operator /= np.outer(root_width, root_width)
        self.pairs = len(x) // 2 if np.allclose(gaps, gaps[::-1], rtol=1e-12, atol=0) else 0
        folding = np.eye(len(x))
        _fold(folding, self.pairs)
        norms = np.linalg.norm(folding, axis=0)
        self._halves, eigenvalues = [], []
        for half in (slice(len(x) - self.pairs), slice(len(x) - self.pairs, None)):
            basis = folding[:, half] / norms[half]
            values, vectors = np.linalg.eigh(basis.T @ operator @ basis)
            eigenvalues.append(values)
            to_modes = vectors * (root_width / norms)[half, None]
            self._halves.append((half, to_modes, vectors.T / (root_width * norms)[half]))
        # Modes, like folded rows, hold the even half first. The lowest of all leads it.
        self.eigenvalues = np.concatenate(eigenvalues)
        if periodic:
            self.eigenvalues[0] = 0.0

    def forward(self, rows: np.ndarray) -> np.ndarray:
        """Overwrites `rows`."""
        _fold(rows, self.pairs)
        modes = np.empty_like(rows)
        for half, to_modes, _ in self._halves:
            np.matmul(rows[:, half], to_modes, out=modes[:, half])
        return modes

    def backward(self, modes: np.ndarray, out: np.ndarray) -> None:
        for half, _, from_modes in self._halves:
            np.matmul(modes[:, half], from_modes, out=out[:, half])
        _fold(out, self.pairs)


@lru_cache(maxsize=2)
def _modes(x: bytes, periodic: bool) -> _Modes:
    return _Modes(np.frombuffer(x), periodic)


@kernel
def _fold(rows: np.ndarray, pairs: int) -> None:
    """Put the sum of each mirrored pair in the place of its first, and the difference opposite.

    The map is its own transpose, so it also unfolds.
    """
    for row in rows:
        mirrored = row[::-1]
        for i in range(pairs):
            row[i], mirrored[i] = row[i] + mirrored[i], row[i] - mirrored[i]


@kernel
def _weigh(source: np.ndarray, area: np.ndarray, mean: float) -> None:
    for row in range(len(source)):
        line, sizes = source[row], area[row]
        for i in range(line.size):
            line[i] = (mean - (line[i] if abs(line[i]) < np.inf else 0.0)) * sizes[i]


@kernel
def _eliminate(modes: np.ndarray, links: np.ndarray, per_pivot: np.ndarray) -> None:
    """Solve every mode's tridiagonal system in place."""
    for i in range(modes.shape[1]):
        modes[0, i] *= per_pivot[0, i]
    for row in range(1, len(modes)):
        line, before, scale, link = modes[row], modes[row - 1], per_pivot[row], links[row]
        for i in range(line.size):
            line[i] = (line[i] + link * before[i]) * scale[i]
    for row in range(len(modes) - 2, -1, -1):
        line, after, scale, link = modes[row], modes[row + 1], per_pivot[row], links[row + 1]
        for i in range(line.size):
            line[i] += link * after[i] * scale[i]


class PoissonSolver:
    """Solves ∇²Φ = source by finite volumes, with Φ = 0 one step beyond every open edge.

    On the whole sphere, the mean of the source is removed and that of Φ is 0. The shape of the
    cells is taken to be the same along each row, as on conformal and latitude-longitude grids.

    A band of rows can be solved alone, given its *seams*: Φ on its first row and on the first row
    of the next band. Sources are contiguous float64 planes, in which all but numbers count as 0.
    """

    def __init__(self, metric: Metric, periodic: bool) -> None:
        self._modes = _modes(metric.x[0].astype(np.float64).tobytes(), bool(periodic))
        aspect = np.abs(metric.scale_x / metric.scale_y).mean(axis=1)
        aspect = np.maximum(aspect, _NARROWEST_ROW * aspect.max())
        gaps, padded = _gaps(metric.y[:, 0]), np.pad(aspect, 1, mode="edge")
        heights = (gaps[1:] + gaps[:-1]) / 2
        self._area = np.abs(metric.scale_x * metric.scale_y) * heights[:, None]
        self._links = (padded[1:] + padded[:-1]) / 2 / gaps
        self._stiffness = heights / aspect

        # Rows that would shrink to nothing within one more step end at a pole.
        poles = [end for end, inner in ((0, 1), (-1, -2)) if aspect[inner] > 1.9 * aspect[end]]
        self._links[poles if periodic else []] = 0.0
        self._is_sphere = periodic and len(poles) == 2
        self._factors: dict[tuple[int, int], np.ndarray] = {}

    def solve(self, source: np.ndarray) -> None:
        """Replace a whole plane of the source by Φ."""
        modes = self._solved_modes(source, self._mean(source))
        self._modes.backward(modes, source)
        if self._is_sphere:
            source -= self._mean(source)

    def seams(self, source: np.ndarray, starts: Sequence[int]) -> np.ndarray:
        """Φ on each band's first row. The first band needs none, and holds the source's mean."""
        mean = self._mean(source)
        if self._is_sphere:  # the mean of Φ takes the whole plane
            self.solve(source)
            seams = source[list(starts)]
        else:
            seams = np.empty((len(starts), source.shape[1]))
            self._modes.backward(self._solved_modes(source, mean)[list(starts)], seams)
        seams[0] = mean
        return seams

    def solve_band(
        self, source: np.ndarray, seams: np.ndarray, starts: Sequence[int], band: int
    ) -> None:
        """Replace one band of the source, of two rows or more, by Φ."""
        stop = starts[band] + len(source)
        first, unknown = (starts[band] + 1, source[1:]) if band else (0, source)
        _weigh(unknown, self._area[first:stop], seams[0, 0])
        if band:
            source[0] = seams[band]
            unknown[0] += self._links[first] * seams[band]
        if band + 1 < len(starts):
            unknown[-1] += self._links[stop] * seams[band + 1]
        self._modes.backward(self._eliminated(unknown, first, stop), unknown)

    def _solved_modes(self, source: np.ndarray, mean: float) -> np.ndarray:
        _weigh(source, self._area, mean)
        return self._eliminated(source, 0, len(source))

    def _eliminated(self, weighed: np.ndarray, first: int, stop: int) -> np.ndarray:
        links = self._links[first : stop + 1]
        if (first, stop) not in self._factors:
            pivots = np.outer(self._stiffness[first:stop], self._modes.eigenvalues)
            pivots += (links[1:] + links[:-1])[:, None]
            if self._is_sphere and len(pivots) == len(self._area):
                pivots[0, 0] += links[1]  # fixes the free constant
            for row in range(1, len(pivots)):
                pivots[row] -= links[row] ** 2 / pivots[row - 1]
            self._factors[first, stop] = 1 / pivots
        modes = self._modes.forward(weighed)
        _eliminate(modes, links, self._factors[first, stop])
        return modes

    def _mean(self, field: np.ndarray) -> float:
        if not self._is_sphere:
            return 0.0
        return np.vdot(np.where(np.isfinite(field), field, 0.0), self._area) / self._area.sum()
