"""The MSESS of a prior and a Gaussian observation error, fast enough for a map.

The truth u takes the values of some nodes: Gauss nodes of a maximum-entropy density, or the members
themselves. The observation y = u + ratio z takes those of a lattice. Each node spreads its mass
over the nearby cells, which gives p(y) and p(y) (E[u | y] - BLUE).
"""

import math

import numpy as np

from ngdiag._kernels.jit import kernel
from ngdiag._kernels.maxent.posterior import ENDS_SIZE, quartic
from ngdiag._kernels.maxent.quadrature import MAX_STRETCHES, Quartic, find_stretches, value
from ngdiag._kernels.moments.sample import Sample
from ngdiag._kernels.normality.ordered import in_order
from ngdiag._kernels.normality.ties import untie
from ngdiag._kernels.simd.vector_math import exp

_DEPTH = 22.0
_RULE = np.array(np.polynomial.legendre.leggauss(16))
# Lengths in standard deviations of the observation error.
_PANEL = 10.0
_CELL = 0.48
_WINDOW = 24  # cells that a node reaches
_FINEST = 160.0  # of these at most along the prior's stretches; a smaller error is extrapolated
_OFFSETS = _CELL * (np.arange(_WINDOW) - (_WINDOW - 1) / 2)
_KERNEL = np.exp(-0.5 * _OFFSETS**2)
_STEP_SKILL = 0.9032  # the integral of φ²/Φ: a step of height ρ in the prior adds this times ρ r
_LEAST_RATIO = 1e-9  # for members, whose cells must be countable
_MAX_NODES = (int(_FINEST / _PANEL) + 2 * MAX_STRETCHES) * _RULE.shape[1]


@kernel
def _discretise(
    q: Quartic, peak: float, ends: np.ndarray, ratio: float, nodes: np.ndarray, masses: np.ndarray
) -> int:
    """Increasing nodes that resolve both the prior and the observation error."""
    count = 0
    for stretch in range(ends.size // 2):
        low, length = ends[2 * stretch], ends[2 * stretch + 1] - ends[2 * stretch]
        panels = int(length / (_PANEL * ratio) + 1.5)
        half = 0.5 * length / panels
        for panel in range(panels):
            for i in range(_RULE.shape[1]):
                nodes[count] = low + half * (2 * panel + 1 + _RULE[0, i])
                masses[count] = half * _RULE[1, i]
                count += 1
    for i in range(count):
        masses[i] *= exp(value(q, nodes[i]) - peak)
    return count


@kernel
def _lattice_skill(
    nodes: np.ndarray, masses: np.ndarray, ratio: float, scratch: np.ndarray, sampled: bool
) -> float:
    """`scratch` must be zero and is left so.

    If the nodes are `sampled`, the sampling variance of E[u | y] would pass for skill, and is
    taken off. With S the sum of the squared posterior weights, it is about S/2 of the BLUE's error
    variance where many nodes share the weight, and all of it where one has it: S (1 + S)/2.
    As `ratio` passes 1 the BLUE, fitted to the same nodes, shares more and more of that error.
    """
    density, moment, squares = scratch[0], scratch[1], scratch[2]
    cell, gain = _CELL * ratio, 1.0 / (1.0 + ratio * ratio)
    start, previous = 0, math.floor(nodes[0] / cell + 0.5)
    for i in range(nodes.size):
        nearest = math.floor(nodes[i] / cell + 0.5)
        # The empty cells between distant peaks are not stored.
        start, previous = start + min(max(nearest - previous, 0), _WINDOW), max(nearest, previous)
        z = (nodes[i] - previous * cell) / ratio
        weight, growth = masses[i] * exp(z * (_OFFSETS[0] - 0.5 * z)), exp(z * _CELL)
        correction = nodes[i] - gain * cell * previous
        for j in range(_WINDOW):
            at, share = np.uint64(start + j), weight * _KERNEL[j]
            density[at] += share
            moment[at] += share * (correction - gain * ratio * _OFFSETS[j])
            if sampled:
                squares[at] += share * share
            weight *= growth
    total = square = by_chance = 0.0
    for j in range(start + _WINDOW):
        total += density[j]
        if density[j] > 0.0:
            square += moment[j] ** 2 / density[j]
            if sampled:
                s = squares[j] / density[j] / density[j]
                by_chance += 0.5 * s * (1.0 + s) * density[j]
        density[j] = moment[j] = squares[j] = 0.0
    skill, equal = square / (total * gain * ratio * ratio), 1.0 / nodes.size
    shared = 0.5 * equal * (1.0 + equal) * min(1.0, 2.0 - 2.0 * gain)
    return skill - (by_chance / total - shared) * min(1.0, 2.0 * gain) if sampled else skill


@kernel
def _extrapolate(skill: float, ratio: float, smaller: float, end_density: float) -> float:
    """The skill at a ratio too small for the lattice.

    For a smooth prior with Fisher information I it tends to r² (I - 1)/(1 + I r²), so its odds are
    proportional to r²/(1 + r²). What the ends of the support add is proportional to r.
    """
    from_ends = min(skill, _STEP_SKILL * end_density * ratio)
    smooth, shrink = skill - from_ends, (1.0 + ratio**-2) / (1.0 + smaller**-2)
    smooth = smooth * shrink / (1.0 - smooth + smooth * shrink)
    return smooth + min(from_ends, _STEP_SKILL * end_density * smaller)


@kernel
def gaussian_observation_skill(
    multipliers: np.ndarray, ratios: np.ndarray, support: float
) -> np.ndarray:
    """The MSESS for each row of multipliers and ratio σ_o/σ_b; NaN where the multipliers are."""
    skills, ends = np.full(ratios.size, np.nan), np.empty(ENDS_SIZE)
    nodes, masses = np.empty(_MAX_NODES), np.empty(_MAX_NODES)
    scratch = np.zeros((3, _MAX_NODES * _WINDOW))
    for point in range(ratios.size):
        q = quartic(multipliers[point])
        if math.isnan(q[0] + ratios[point]):
            continue
        count, peak = find_stretches(q, -support, support, _DEPTH, ends)
        length = 0.0
        for stretch in range(count):
            length += ends[2 * stretch + 1] - ends[2 * stretch]
        ratio = max(ratios[point], length / _FINEST)
        size = _discretise(q, peak, ends[: 2 * count], ratio, nodes, masses)
        skill = min(_lattice_skill(nodes[:size], masses[:size], ratio, scratch, False), 1.0)
        if ratio > ratios[point]:
            steps = exp(value(q, -support) - peak) + exp(value(q, support) - peak)
            skill = _extrapolate(skill, ratio, ratios[point], steps / masses[:size].sum())
        skills[point] = skill
    return skills


@kernel
def _members_skill(values: np.ndarray, counts: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    skills, size = np.full(counts.size, np.nan), values.shape[1]
    nodes, masses, scratch = np.empty(size), np.ones(size), np.zeros((3, (size + 1) * _WINDOW))
    for point in range(counts.size):
        x, count, ratio = values[point], counts[point], max(ratios[point], _LEAST_RATIO)
        if count == 0 or math.isnan(ratios[point]):
            continue
        mean = square = 0.0
        for i in range(count):
            nodes[i] = (x[i] - x[count // 2]) / (x[count - 1] - x[0])
            mean += nodes[i] / count
        for i in range(count):
            square += (nodes[i] - mean) ** 2 / count
        for i in range(count):
            nodes[i] = (nodes[i] - mean) / math.sqrt(square)
        skill = _lattice_skill(nodes[:count], masses[:count], ratio, scratch, True)
        skills[point] = min(max(skill, 0.0), 1.0)
    return skills


def members_skill(sample: Sample, ratios: np.ndarray) -> np.ndarray:
    """The MSESS of the distribution that the members are drawn from; NaN for under 8 members."""
    return _members_skill(sample.shared(untie)[1], in_order(sample).counts, ratios)
