"""Which observations each part of the state sees, and with what weight."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ngdiag._base.errors import NgdiagError, warn
from ngdiag._kernels.grid.geometry import in_space
from ngdiag.assimilation._models.sphere import RADIUS
from ngdiag.assimilation._shared.checks import Array, Indices, as_finite, as_floats, describe_first

_MAX_PAIRS = 200_000_000
# A block's arrays hold about this many values each, so that they stay in the cache.
_BLOCK_VALUES = 2**15


def gaspari_cohn(ratio: Array) -> Array:
    """Gaspari and Cohn (1999, eq. 4.10), of distance over half-width: 1 at 0, and 0 from 2 on."""
    near, far = np.minimum(ratio, 1), np.clip(ratio, 1, 2)
    inner = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    # Factored, so that rounding cannot make it negative.
    outer = (2 - far) ** 4 * (2 * far**2 + 4 * far - 1) / (24 * far)
    return np.where(ratio <= 1, inner, outer)


class SiteBatch(NamedTuple):
    """Sites that are analysed in one batch. Rows are padded with the index -1 and no weight."""

    sites: Indices
    components: Indices
    observations: Indices
    root_taper: Array


class Localisation:
    """The positions that localise `mlef`, with the taper of Gaspari and Cohn (1999, eq. 4.10).

    Components of the state at one position share a local analysis, in which an observation at
    distance d has its error variance divided by the taper of d/`half_width`. Build it once, and
    use it for as long as the positions hold.

    Parameters
    ----------
    half_width
        In the units of the positions. The taper is 5/24 there, and 0 from twice as far. Infinity
        gives the global filter.
    state, obs
        Cartesian positions: a number, or a row of coordinates, for each value of the flattened
        `xb` and `y`. Scale a coordinate to give it a half-width of its own.
    period
        The length of a periodic domain, or one for each coordinate, with 0 for an open one.

    Notes
    -----
    A nonlinear problem is linearised about the state assembled from all positions, again and again
    until the weights move by less than `tolerance`. So `h` always sees a whole state, and time is
    linear in its size. The sums of "mode" and "fletcher" are tapered too. Errors that correlate
    between positions cost a factorisation of R at each position. The limits are 20,000 members and
    200 million pairs of positions within reach.
    """

    def __init__(self, half_width: float, state: Any, obs: Any, *, period: Any = None) -> None:
        state, obs = _positions("state", state), _positions("obs", obs)
        if obs.size == 0:
            obs = obs.reshape(0, state.shape[1])
        if state.shape[1] != obs.shape[1]:
            raise NgdiagError(
                f"state has {state.shape[1]} coordinates for each position, but obs has "
                f"{obs.shape[1]}. Give one row for each value."
            )
        box = None
        if period is not None:
            box = as_finite("period", period)
            if box.shape not in ((), state.shape[1:]) or (box < 0).any():
                raise NgdiagError("period must be a length of at least 0, or one a coordinate.")
            state, obs = _wrapped(state, box), _wrapped(obs, box)
        self._place(half_width, state, obs, partial(_straight_distances, box=box))

    @classmethod
    def on_sphere(cls, half_width: float, state: Any, obs: Any) -> Self:
        """By great-circle distance on the Earth.

        `half_width` is in km, and positions are rows of (latitude, longitude) in degrees.
        """
        self = cls.__new__(cls)
        self._place(half_width, _unit_vectors("state", state), _unit_vectors("obs", obs), _arcs)
        return self

    @classmethod
    def from_distances(cls, half_width: float, distances: Any, state_distances: Any = None) -> Self:
        """By any distances, in a matrix with a row for each value of `xb` and a column for `y`'s.

        In a sparse matrix an absent entry is infinitely far, so **zeros must be stored**, as
        `scipy.spatial.KDTree.sparse_distance_matrix` does. `state_distances`, between the values
        of `xb`, are needed only for a lognormal state with an estimator other than "median".
        """
        self = cls.__new__(cls)
        pairs = _given_distances("distances", distances)
        size, count = pairs.shape
        among = None
        if state_distances is not None:
            among = _given_distances("state_distances", state_distances)
            if among.shape != (size, size):
                raise NgdiagError(f"state_distances has shape {among.shape}, not {(size, size)}.")
        self._start(half_width, np.arange(size), np.arange(count), lambda: pairs, lambda: among)
        return self

    def _place(self, half_width: float, state: Array, obs: Array, find: Callable[..., Any]) -> None:
        sites, site_of = np.unique(state, axis=0, return_inverse=True)
        obs_site = np.unique(obs, axis=0, return_inverse=True)[1]
        to_obs, to_sites = (partial(find, sites, other, half_width) for other in (obs, sites))
        self._start(half_width, site_of.ravel(), obs_site.ravel(), to_obs, to_sites)

    def _start(
        self,
        half_width: float,
        site_of: Indices,
        obs_site: Indices,
        to_obs: Callable[[], Any],
        to_sites: Callable[[], Any],
    ) -> None:
        if not (isinstance(half_width, int | float | np.number) and half_width > 0):
            raise NgdiagError(f"half_width must be a positive number, not {half_width!r}.")
        self._half_width, self._is_global = half_width, half_width == math.inf
        self._site_of, self._obs_site, self._to_sites = site_of, obs_site, to_sites
        self._blocks_by_members: dict[int, list[SiteBatch]] = {}
        if self._is_global:
            return
        self._taper = self._tapered(to_obs())
        if obs_site.size and not self._taper.nnz:
            warn(
                f"No observation lies within twice half_width = {half_width:g} of the state. "
                "Check that they share their units, and that sparse distances store their zeros."
            )

    def _tapered(self, distances: sparse.coo_array) -> sparse.csr_array:
        weights = gaspari_cohn(distances.data / self._half_width)
        taper = sparse.csr_array((weights, distances.coords), shape=distances.shape)
        taper.eliminate_zeros()
        return taper

    @cached_property
    def _site_taper(self) -> sparse.csr_array:
        if (distances := self._to_sites()) is None:
            raise NgdiagError(
                "This estimator sums over the lognormal components near each one. Give "
                'Localisation.from_distances the state_distances too, or use "median".'
            )
        return self._tapered(distances)

    @cached_property
    def _components(self) -> sparse.csr_array:
        """1 where a site (row) holds a component of the state."""
        size = self._site_of.size
        return sparse.csr_array((np.ones(size), (self._site_of, np.arange(size))))

    def _blocks(self, members: int) -> list[SiteBatch]:
        if members not in self._blocks_by_members:
            self._blocks_by_members = {members: self._divide(members)}
        return self._blocks_by_members[members]

    def _divide(self, members: int) -> list[SiteBatch]:
        """Sites with much the same work go together, so that little of a block is padding."""
        rows = np.maximum(np.diff(self._taper.indptr), np.diff(self._components.indptr))
        order, blocks, start = np.argsort(-rows, kind="stable"), [], 0
        while start < order.size:
            count = max(1, _BLOCK_VALUES // (members * max(members, int(rows[order[start]]))))
            sites, start = order[start : start + count], start + count
            observations, taper = _padded(self._taper, sites)
            components, _ = _padded(self._components, sites)
            blocks.append(
                SiteBatch(sites, components, observations, np.sqrt(taper)[..., np.newaxis])
            )
        return blocks


def _padded(matrix: sparse.csr_array, rows: Indices) -> tuple[Indices, Array]:
    first, last = matrix.indptr[rows, np.newaxis], matrix.indptr[rows + 1, np.newaxis]
    entries = first + np.arange((last - first).max())
    is_real = entries < last
    entries = np.where(is_real, entries, 0)
    columns = np.where(is_real, matrix.indices[entries], -1).astype(np.intp)
    return columns, is_real * matrix.data[entries]


def _positions(name: str, values: Any) -> Array:
    array = np.atleast_1d(as_finite(name, values))
    if array.ndim > 2 or (name == "state" and array.size == 0):
        raise NgdiagError(
            f"{name} has shape {array.shape}, but it needs one position, a number or a row of "
            "coordinates, for each value. Flatten the field in C order."
        )
    return array[:, np.newaxis] if array.ndim == 1 else array


def _wrapped(positions: Array, box: Array) -> Array:
    # Twice, as the remainder of a tiny negative number rounds to the period itself.
    for _ in range(2):
        positions = np.mod(positions, box, out=positions, where=box > 0)
    return positions


def _unit_vectors(name: str, values: Any) -> Array:
    degrees = _positions(name, values)
    if degrees.size == 0:
        return np.empty((0, 3))
    if degrees.shape[1] != 2 or (np.abs(degrees[:, 0]) > 90).any():
        raise NgdiagError(
            f"{name} must hold rows of (latitude, longitude) in degrees, in that order, with "
            "latitudes from -90 to 90."
        )
    return in_space(degrees[:, 1], degrees[:, 0])


def _straight_distances(a: Array, b: Array, half_width: float, box: Any = None) -> sparse.coo_array:
    first, second = KDTree(a, boxsize=box), KDTree(b, boxsize=box)
    reach = min(2 * half_width, 1e150)  # the tree squares it
    if (
        len(a) * len(b) > _MAX_PAIRS
        and (count := first.count_neighbors(second, reach)) > _MAX_PAIRS
    ):
        raise NgdiagError(
            f"{count:,} pairs of positions lie within twice half_width, and the limit is "
            f"{_MAX_PAIRS:,}. Lower half_width, or thin the observations."
        )
    pairs = first.sparse_distance_matrix(second, reach, output_type="ndarray")
    return sparse.coo_array((pairs["v"], (pairs["i"], pairs["j"])), shape=(len(a), len(b)))


def _arcs(a: Array, b: Array, half_width: float) -> sparse.coo_array:
    kilometres = RADIUS / 1000
    angle = half_width / kilometres
    pairs = _straight_distances(a, b, math.sin(angle) if angle < math.pi / 2 else math.inf)
    pairs.data = 2 * kilometres * np.arcsin(np.minimum(pairs.data / 2, 1))
    return pairs


def _given_distances(name: str, value: Any) -> sparse.coo_array:
    is_sparse = sparse.issparse(value)
    matrix: Any = sparse.coo_array(value, dtype=np.float64) if is_sparse else as_floats(name, value)
    if matrix.ndim != 2 or matrix.shape[0] == 0:
        raise NgdiagError(f"{name} has shape {matrix.shape}, but needs a row for each value of xb.")
    values = matrix.data if is_sparse else matrix
    if (bad := ~(np.asarray(values) >= 0)).any():
        place = describe_first(f"{name}.data" if is_sparse else name, np.asarray(values), bad)
        raise NgdiagError(f"{place}; a distance must be at least 0.")
    if is_sparse:
        # A pair that is listed twice would get twice its weight.
        _, first = np.unique(np.ravel_multi_index(matrix.coords, matrix.shape), return_index=True)
        pairs = matrix.row[first], matrix.col[first]
        return sparse.coo_array((matrix.data[first], pairs), shape=matrix.shape)
    finite = np.nonzero(np.isfinite(matrix))
    return sparse.coo_array((matrix[finite], finite), shape=matrix.shape)
