"""Generated pass/fail problems whose true envelopes are known."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from surrogates.base._typing import BoolArray, FloatArray


@dataclass(frozen=True)
class Shape:
    """A part fails when its utilisation, which is linear along a ray, exceeds a random strength.

    The strength has a median of 1 and a relative scatter of about ``scatter``.
    """

    name: str
    utilisation: Callable[[FloatArray], FloatArray]
    box: tuple[tuple[float, float], ...]
    scatter: float
    distribution: str = "lognormal"

    @property
    def bounds(self) -> FloatArray:
        return np.array(self.box, dtype=np.float64)

    @property
    def strength(self) -> Any:
        if self.distribution == "weibull":
            modulus = np.pi / np.sqrt(6) / self.scatter
            return stats.weibull_min(modulus, scale=np.log(2) ** (-1 / modulus))
        if self.distribution == "normal":
            return stats.norm(1, self.scatter)
        return stats.lognorm(self.scatter)

    def with_scatter(self, distribution: str) -> "Shape":
        return replace(self, name=f"{self.name}, {distribution}", distribution=distribution)

    def fails(self, loads: FloatArray, rng: np.random.Generator) -> BoolArray:
        return self.utilisation(loads) > self.strength.rvs(len(loads), random_state=rng)

    def sample(self, n: int, seed: int) -> tuple[FloatArray, BoolArray]:
        """Loads that are uniform in the box, and whether each failed."""
        rng = np.random.default_rng(seed)
        loads = rng.uniform(self.bounds[:, 0], self.bounds[:, 1], size=(n, len(self.box)))
        return loads, self.fails(loads, rng)

    def boundary(self, pf: float, n: int = 400) -> FloatArray:
        """Points of the true envelope inside the box, in directions uniform in the box's units.

        An envelope's reserve factor at these points is estimated over true tolerance.
        """
        rng = np.random.default_rng(2016)
        rays = rng.normal(size=(20 * n, len(self.box))) * np.ptp(self.bounds, axis=1)
        rays = np.where(self.bounds[:, 0] >= 0, abs(rays), rays)
        points = rays * (self.strength.ppf(pf) / self.utilisation(rays))[:, None]
        inside = ((points >= self.bounds[:, 0]) & (points <= self.bounds[:, 1])).all(axis=1)
        return points[inside][:n]


def _beam(x: FloatArray) -> FloatArray:
    angle = np.arctan2(x[:, 1], x[:, 0])
    return np.hypot(*x.T) / 2000 * (1 - 0.06 * np.cos(angle - 0.6) + 0.03 * np.sin(2 * angle))


def _corners(x: FloatArray) -> FloatArray:
    a, b = x.T
    return np.max([a / 2400, -a / 1500, abs(b) / 90, (a / 2400 + b / 90) / 1.5], axis=0)


def _tsai_wu(x: FloatArray) -> FloatArray:
    s1, s2, shear = x.T
    f11, f22 = 1 / (1500 * 1200), 1 / (50 * 250)
    linear = (1 / 1500 - 1 / 1200) * s1 + (1 / 50 - 1 / 250) * s2
    square = f11 * s1**2 + f22 * s2**2 - np.sqrt(f11 * f22) * s1 * s2 + (shear / 70) ** 2
    return (linear + np.sqrt(linear**2 + 4 * square)) / 2


def _shaft(x: FloatArray) -> FloatArray:
    axial, vy, vz, torque, my, mz = x.T
    normal = abs(axial) / 900 + np.hypot(my, mz) / 40
    shear = abs(torque) / 80 + np.hypot(vy, vz) / 1400
    return np.sqrt(normal**2 + 3 * shear**2)


def _bolt(x: FloatArray) -> FloatArray:
    """Tension and shear with a cubic interaction; both are one-sided."""
    return np.cbrt(abs(x[:, 0] / 48e3) ** 3 + abs(x[:, 1] / 31) ** 3)


def facet_modes(x: FloatArray) -> FloatArray:
    """The (n, 12) utilisations of twelve modes, each linear in the loads, with no symmetry."""
    rng = np.random.default_rng(x.shape[1])
    normals = rng.normal(size=(x.shape[1], 6))
    normals /= np.linalg.norm(normals, axis=0)
    modes = np.hstack([normals, -normals]) * rng.uniform(1.0, 1.5, 12)
    return x @ modes


def _facets(x: FloatArray) -> FloatArray:
    return facet_modes(x).max(axis=1)


def _skewed_shaft(x: FloatArray) -> FloatArray:
    """The shaft in rotated loads, which removes its symmetry in each load's sign."""
    rotation = np.linalg.qr(np.random.default_rng(6).normal(size=(6, 6)))[0]
    return _shaft(x @ rotation * SHAFT.bounds[:, 1])


def _frame(x: FloatArray) -> FloatArray:
    """Ten loads of unequal effect, in a norm between the sum and the root of squares."""
    effects = abs(x + 0.15 * np.roll(x, 1, axis=1)) * np.linspace(0.2, 0.7, 10)
    return (effects**1.6).sum(axis=1) ** (1 / 1.6) + 0.1 * x[:, -1]


def _panel(x: FloatArray) -> FloatArray:
    """Compression and shear buckle it along a parabola, unless it yields first."""
    compression, shear = -x[:, 0] / 180, x[:, 1] / 0.26
    buckling = (compression + np.sqrt(compression**2 + 4 * shear**2)) / 2
    return np.maximum(buckling, np.hypot(x[:, 0] / 420, x[:, 1] / 0.4))


def _bolt_group(x: FloatArray) -> FloatArray:
    """Two shears and a moment on three unevenly placed bolts; the most loaded one fails."""
    places = np.array([[-0.05, -0.02], [0.07, -0.03], [-0.02, 0.05]])
    twist = x[:, 2:] / (places**2).sum()
    forces = np.hypot(x[:, :1] / 3 - twist * places[:, 1], x[:, 1:2] / 3 + twist * places[:, 0])
    return forces.max(axis=1) / 12


def _foundation(x: FloatArray) -> FloatArray:
    """Four loads on a footing: an off-centre ellipsoid with a strong coupling of two of them."""
    vertical, shear, moment, torque = (x / [900, 140, 260, 75]).T
    square = vertical**2 + shear**2 + moment**2 - 0.9 * shear * moment + torque**2
    return np.sqrt(square + (0.35 * vertical) ** 2) - 0.35 * vertical


BEAM = Shape("beam", _beam, ((-3000, 3000),) * 2, 0.05)
CORNERS = Shape("corners", _corners, ((-2300, 3400), (-140, 140)), 0.07)
TSAI_WU = Shape("Tsai-Wu", _tsai_wu, ((-2800, 1900), (-400, 110), (-120, 120)), 0.08)
SHAFT = Shape(
    "shaft", _shaft, ((-600, 600), (-500, 500), (-500, 500), (-30, 30), (-25, 25), (-25, 25)), 0.06
)
BAR = Shape("bar", lambda x: np.maximum(x[:, 0] / 40, -x[:, 0] / 15), ((-25, 60),), 0.1)
BOLT = Shape("bolt", _bolt, ((0, 70e3), (0, 45)), 0.04)
FACETS = Shape("facets", _facets, ((-1.3, 1.3),) * 3, 0.05)
SKEWED_SHAFT = Shape("skewed shaft", _skewed_shaft, ((-1, 1),) * 6, 0.06)
FRAME = Shape("frame", _frame, ((-1, 1),) * 10, 0.06)
PANEL = Shape("panel", _panel, ((-280, 560), (-0.47, 0.47)), 0.09)
BOLT_GROUP = Shape("bolt group", _bolt_group, ((-38, 38), (-38, 38), (-1.9, 1.9)), 0.05)
FOUNDATION = Shape(
    "foundation", _foundation, ((-750, 1400), (-170, 170), (-320, 320), (-85, 85)), 0.12
)
