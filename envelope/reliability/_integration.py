"""The probability that a margin is zero or less in standard normal space, by directional sampling.

A standard normal point is r·θ, with θ uniform on the sphere and r² distributed as χ². So

    Pf = E over θ of P(r lies in a failed stretch of the ray along θ),

and the inner probability is exact once the ray's roots are known. The steps are:

1. Scan evenly spread rays, and descend from the best ones to the design points.
2. Draw directions from a mixture of normalised Gaussians, placed about the design points.
3. Adapt the mixture to the rays' contributions, by weighted expectation-maximisation (EM).
4. Add rays until the standard error is small enough.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy import special
from scipy.optimize import elementwise
from scipy.stats import qmc

from surrogates.base._directions import unit
from surrogates.base._typing import BoolArray, FloatArray, IntArray

Margin = Callable[[FloatArray], FloatArray]  # from (n, d) scores to (n,) finite values

_NEGLIGIBLE = 1e-30  # the probability beyond the end of every ray
_ROOT_TOLERANCE = 1e-3  # in radius, which changes a ray's probability by under 1% either way
_SCAN_RAYS, _STARTS_AN_AXIS, _DESCENTS = 256, 16, 20
_SAME_START, _SAME_POINT = 0.9, 0.97  # the cosines above which two rays count as one
_SETTLED = 0.005  # radians: a ray that turns by less has reached its design point
_UNIFORM_SHARE = 0.1  # of the directions. It caps every weight at 10, whatever the search missed.
_ADAPT_RAYS, _ADAPTATIONS = 512, 2
_FIRST_RAYS, _BLOCKS = 1024, 16


@dataclass(frozen=True)
class Integral:
    """A probability of failure, with a weighted sample of the points that fail."""

    pf: float
    error: float  # the standard error of pf
    points: FloatArray  # (n, d)
    weights: FloatArray  # (n,), which add up to pf
    design_points: FloatArray  # (k, d) the points of the limit state that are locally nearest to 0


class _Stretches(NamedTuple):
    """The failed stretches of some rays, each with the χ² tail beyond its two ends."""

    ray: IntArray
    outer_tail: FloatArray
    mass: FloatArray  # the inner tail less the outer


def integrate(
    margin: Margin,
    width: int,
    rng: np.random.Generator,
    *,
    accuracy: float = 0.004,
    most_rays: int = 2**16,
    steps: int = 4,
    counted: Callable[[FloatArray], BoolArray] | None = None,
) -> Integral:
    """Return P(margin ≤ 0) in ``width`` dimensions, to a relative standard error ``accuracy``.

    The part of each ray that matters is scanned in ``steps`` steps, and every change of sign is
    counted. A failed stretch that lies between two steps is missed. ``counted`` says which
    failed points count, if not all do.
    """
    end = _radius(width, _NEGLIGIBLE)
    scan = np.linspace(0, end, 2 * steps + 1)
    origin_fails = margin(np.zeros((1, width)))[0] <= 0
    design = _design_points((lambda u: -margin(u)) if origin_fails else margin, width, scan, rng)
    if not len(design) and not origin_fails:
        return Integral(0.0, 0.0, design, np.empty(0), design)

    beta = np.linalg.norm(design, axis=1).min(initial=end)
    last = _radius(width, max(1e-4 * special.ndtr(-beta), _NEGLIGIBLE))
    radii = np.r_[0.0, np.linspace(0.9 * beta, max(last, beta + 1), steps)]

    def sample(mixture: _Mixture, shares: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
        """For each failed stretch, its ray, a point drawn within it, and that point's weight."""
        directions = mixture.directions(shares[:, :-1])
        ray, outer_tail, mass = _failed_stretches(margin, directions, radii)
        radius = _radius(width, np.maximum(outer_tail + shares[ray, -1] * mass, _NEGLIGIBLE))
        points = radius[:, None] * directions[ray]
        if counted is not None and len(ray):
            mass = mass * counted(points)
        return ray, points, mass / mixture.densities(directions[ray]).sum(axis=1)

    mixture = _Mixture.around(design[:0] if origin_fails else design)
    for _ in range(0 if origin_fails else _ADAPTATIONS):
        _, points, weights = sample(mixture, qmc.Sobol(width + 2, rng=rng).random(_ADAPT_RAYS))
        mixture = mixture.adapted(unit(points), weights)

    sobol, count = qmc.Sobol(width + 2, rng=rng), _FIRST_RAYS
    points, weights, by_ray = np.empty((0, width)), np.empty(0), np.empty(0)
    while True:
        ray, point, weight = sample(mixture, sobol.random(count))
        points, weights = np.vstack([points, point]), np.r_[weights, weight]
        by_ray = np.r_[by_ray, np.bincount(ray, weight, count)]
        # Each block of a Sobol sequence is evenly spread by itself, so their spread is the error.
        blocks, count = by_ray.reshape(_BLOCKS, -1).mean(axis=1), len(by_ray)
        pf, error = blocks.mean(), blocks.std(ddof=1) / np.sqrt(_BLOCKS)
        if error <= accuracy * pf or count >= most_rays:
            return Integral(min(float(pf), 1.0), float(error), points, weights / count, design)


def resample(weights: FloatArray, count: int, rng: np.random.Generator) -> IntArray:
    """Return ``count`` rows, in proportion to their weights, by systematic resampling."""
    total = np.cumsum(weights)
    return np.searchsorted(total, total[-1] * (np.arange(count) + rng.random()) / count)


def _radius(width: int, tail: float | FloatArray) -> FloatArray:
    """The radius beyond which the probability is ``tail``."""
    return np.sqrt(special.chdtri(width, tail))


def _scan(margin: Margin, directions: FloatArray, radii: FloatArray) -> FloatArray:
    """The (n, k) margins at these radii of each ray, (k,) or (n, k). The first radius is 0."""
    points = directions[:, None] * radii[..., 1:, None]
    values = margin(np.vstack([0 * directions[0], points.reshape(-1, points.shape[2])]))
    return np.column_stack([np.full(len(points), values[0]), values[1:].reshape(len(points), -1)])


def _roots(
    margin: Margin, directions: FloatArray, radii: FloatArray, values: FloatArray
) -> FloatArray:
    """The root on each ray, between (2, n) radii at which the margin has these values."""
    known = list(values)  # the root finder begins by asking for both ends

    def along(radius: FloatArray, ray: IntArray) -> FloatArray:
        found = known.pop(0) if known else margin(radius[:, None] * directions[ray])
        return np.where(found == 0, -1e-300, found)  # a plateau at zero has failed

    if not len(directions):
        return np.empty(0)
    limits = {"xatol": _ROOT_TOLERANCE, "fatol": 0.0}
    rays = np.arange(len(directions))
    return elementwise.find_root(along, tuple(radii), args=(rays,), tolerances=limits).x


def _failed_stretches(margin: Margin, directions: FloatArray, radii: FloatArray) -> _Stretches:
    """Find where each ray fails. Beyond the last radius it is taken to stay as it is."""
    values = _scan(margin, directions, radii)
    ray, step = np.nonzero(np.diff(values <= 0))
    ends = np.array([step, step + 1])
    roots = _roots(margin, directions[ray], radii[ends], values[ray, ends])
    tails = np.zeros((len(directions), len(radii) + 1))
    tails[:, 0], tails[ray, step + 1] = 1.0, special.chdtrc(directions.shape[1], roots**2)
    change = np.diff((values <= 0).astype(int), prepend=0, append=0)
    inner, outer = tails[change == 1], tails[change == -1]
    return _Stretches(np.nonzero(change == 1)[0], outer, inner - outer)


def _design_points(
    margin: Margin, width: int, radii: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Return the design points, the nearest first, of a margin that is positive at the origin.

    Each step turns a ray towards the margin's steepest descent, as in the Hasofer-Lind-Rackwitz-
    Fiessler iteration. It is kept only if it lowers the margin, and the point then moves in along
    its ray to the limit state. A ray that has not met failure descends from its lowest point.
    """
    spread = special.ndtri(qmc.Sobol(width, rng=rng).random(_SCAN_RAYS).clip(1e-12))
    directions = np.vstack([np.eye(width), -np.eye(width), unit(spread)])
    radius, lowest = _nearest_failure(margin, directions, radii)
    moving = np.ones(len(directions), dtype=bool)
    for descent in range(_DESCENTS + 1):
        order = np.lexsort([radius, lowest])
        kept = order[_distinct(directions[order], _SAME_POINT if descent else _SAME_START)]
        directions, radius, lowest, moving = (a[kept] for a in (directions, radius, lowest, moving))
        rows = np.flatnonzero(moving)
        if descent == _DESCENTS or not len(rows):
            break
        turned = _turned(margin, directions[rows], radius[rows])
        moving[rows] = np.sum(turned * directions[rows], axis=1) < np.cos(_SETTLED)
        directions[rows] = turned
        radius[rows], lowest[rows] = _nearest_failure(margin, turned, radii, radius[rows])
    return (radius[:, None] * directions)[lowest == 0]


def _nearest_failure(
    margin: Margin, directions: FloatArray, radii: FloatArray, likely: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """Each ray's first root and 0; or, if it has none, the radius and value of its least margin.

    A ray is also examined at its ``likely`` radius, so that a narrow failure is not lost again.
    """
    stations = np.tile(radii, (len(directions), 1))
    if likely is not None:
        stations = np.sort(np.column_stack([stations, likely]))
    values = _scan(margin, directions, stations)
    step = 1 + values[:, 1:].clip(min=0).argmin(axis=1)
    rays = np.arange(len(step))
    radius, lowest = stations[rays, step], values[rays, step].clip(min=0)
    met = rays[(lowest == 0) & (values[:, 0] > 0)]
    ends = met, np.array([step[met] - 1, step[met]])
    radius[met] = _roots(margin, directions[met], stations[ends], values[ends])
    return radius, lowest


def _turned(margin: Margin, directions: FloatArray, radius: FloatArray) -> FloatArray:
    """Turn each ray downhill, by whichever of some steps gives the least margin at that radius."""
    count, width = directions.shape
    probes = (radius[:, None] * directions)[:, None] + 0.005 * np.eye(width + 1, width, -1)
    values = margin(probes.reshape(-1, width)).reshape(count, -1)
    downhill = values[:, :1] - values[:, 1:]
    downhill /= np.linalg.norm(downhill, axis=1, keepdims=True).clip(1e-300)
    steps = np.array([0.0, 0.05, 0.15, 0.4, 1.0, 3.0])[:, None, None]
    trials = unit((directions + steps * (downhill - directions)).reshape(-1, width) + 1e-12)
    tried = margin(np.tile(radius, len(steps))[:, None] * trials).reshape(-1, count)
    return trials[tried.argmin(axis=0) * count + np.arange(count)]


def _distinct(directions: FloatArray, cosine: float) -> list[int]:
    """The first rows that are each further than this from all those before."""
    free, kept = np.ones(len(directions), dtype=bool), list[int]()
    while free.any() and len(kept) < _STARTS_AN_AXIS * directions.shape[1]:
        kept.append(int(free.argmax()))
        free &= directions @ directions[kept[-1]] < cosine
    return kept


@dataclass(frozen=True)
class _Mixture:
    """A mixture of the directions of N(0, I), which are uniform, of N(0, Σ), and of some N(m, I).

    Over the uniform density, that of N(0, Σ) is |Σ|^(−1/2)·(θᵀΣ⁻¹θ)^(−d/2). It suits a ring of
    design points, and loads that do not matter. That of N(m, I) is exp(−|m|²/2)·M(θ·m), where M(t)
    is E[exp(r·t)] for r distributed as χ.
    """

    covariance: FloatArray
    means: FloatArray
    shares: FloatArray  # in the order above

    @classmethod
    def around(cls, design_points: FloatArray) -> Self:
        """A component at each design point, and a wider one for curved limit states."""
        count, width = design_points.shape
        if not count:
            return cls(np.eye(width), design_points, np.array([1.0, 0.0]))
        shares = special.softmax(-np.sum(design_points**2, axis=1) / 4)
        covariance = np.eye(width) + (design_points.T * shares) @ design_points
        means = np.vstack([design_points, 0.6 * design_points])
        return cls(covariance, means, _with_uniform(np.r_[0.5, shares, shares]))

    def directions(self, shares: FloatArray) -> FloatArray:
        """Turn (n, 1 + d) points of the unit cube into directions."""
        component = np.searchsorted(np.cumsum(self.shares)[:-1], shares[:, 0])
        points = special.ndtri(shares[:, 1:].clip(1e-12))
        points[component == 1] = points[component == 1] @ np.linalg.cholesky(self.covariance).T
        points[component > 1] += self.means[component[component > 1] - 2]
        return unit(points)

    def densities(self, directions: FloatArray) -> FloatArray:
        """The (n, k) parts of the mixture's density, over the uniform density."""
        width = directions.shape[1]
        grid, log_m, _ = _chi_moments(width)
        shifted = np.interp(directions @ self.means.T, grid, log_m) - np.sum(self.means**2, 1) / 2
        stretched = np.linalg.slogdet(self.covariance)[1] + width * np.log(self._form(directions))
        return self.shares * np.exp(np.column_stack([0 * stretched, -stretched / 2, shifted]))

    def adapted(self, directions: FloatArray, weights: FloatArray) -> Self:
        """Take EM steps towards the density that is proportional to the rays' probabilities."""
        if not weights.any():
            return self
        weights = weights * weights.sum() / np.sum(weights**2)  # in all, the effective count
        width, mixture = directions.shape[1], self
        grid, _, mean_radius = _chi_moments(width)
        prior = 3 * width  # the mixture so far counts as so many rays, which keeps EM from chance
        for _ in range(3):
            parts = mixture.densities(directions)
            counts = (weights / parts.sum(axis=1))[:, None] * parts
            totals = counts.sum(axis=0)
            radius = np.interp(directions @ mixture.means.T, grid, mean_radius)
            means = (counts[:, 2:] * radius).T @ directions + prior * self.means
            squares = counts[:, 1] * width / mixture._form(directions)  # count times E[r²]
            covariance = (directions.T * squares) @ directions + prior * self.covariance
            mixture = type(self)(
                covariance / (totals[1] + prior),
                means / (totals[2:, None] + prior),
                _with_uniform((totals + prior * self.shares)[1:]),
            )
        return mixture

    def _form(self, directions: FloatArray) -> FloatArray:
        return np.sum(directions @ np.linalg.inv(self.covariance) * directions, axis=1)


def _with_uniform(shares: FloatArray) -> FloatArray:
    return np.r_[_UNIFORM_SHARE, (1 - _UNIFORM_SHARE) * shares / shares.sum()]


@cache
def _chi_moments(width: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """A grid of t, log M(t), and its derivative, which is the mean radius along such a ray."""
    t, r = np.linspace(-30, 30, 3001), np.arange(0.025, 38 + np.sqrt(width), 0.05)
    log_chi = special.log_softmax((width - 1) * np.log(r) - r**2 / 2)
    log_m = special.logsumexp(log_chi + np.outer(t, r), axis=1)
    return t, log_m, np.gradient(log_m, t)
