"""The quadratic failure criterion that gives a model of strength its trend and its frame.

There is one geometry, `Ellipsoid`, and two ways to vary it, because the priors differ. Failure
loads give a radius in each direction, so `fit_to_radii` works in a frame that the specimens have
made round and treats every direction alike. Pass/fail samples give no such frame, so
`AxisEllipsoid` keeps each load's own axis: any size along it is likely, and couplings are not.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import linalg, optimize

from surrogates.base._directions import Frame, polar, unit
from surrogates.base._families import LOGLOGISTIC
from surrogates.base._typing import BoolArray, FloatArray

_ROUNDNESS = 1e-3  # keeps the ellipsoid bounded where the coupling alone would open it
_START_SCATTER = 0.08  # of the logistic likelihood that finds a first ellipsoid
_PULL = 0.1  # the misfit in log radius expected of an ellipsoid, over its parameters' prior sd
_NUDGE = 1e-3  # the step along a path over which its rate of approach is measured
_GRAZING = 0.02  # smooths that rate where a path runs along the ellipsoid, or leaves it
_CROSSING = 0.15  # the pull on that rate towards a ray's, which is slight within a factor of 1.5

_pairs = cache(np.triu_indices)  # which takes longer than a small fit's arithmetic


@dataclass(frozen=True)
class Ellipsoid:
    """An off-centre ellipsoid, as Tsai and Wu's: ‖z‖² + 2 z·shift = 1, where z = ray @ frame."""

    frame: FloatArray
    shift: FloatArray

    def locate(self, rays: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The log of the multiple of each ray that reaches it, and the direction of z."""
        stretch, turned = polar(rays @ self.frame)
        return -stretch - np.arcsinh(turned @ self.shift), turned

    @cached_property
    def even_frame(self) -> Frame:
        """The frame in which a ray and its reverse have the same mean utilisation everywhere."""
        lean = self.frame @ self.shift
        return Frame(linalg.cholesky(self.frame @ self.frame.T + np.outer(lean, lean), lower=True))


def trend_terms(turned: FloatArray, shift: FloatArray) -> FloatArray:
    """How an ellipsoid's log radius changes with its parameters, alike for any order of loads."""
    lean = (turned @ shift)[:, None]
    return np.hstack([turned, products(turned) * np.exp(-np.arcsinh(lean))]) / np.hypot(1, lean)


def products(directions: FloatArray) -> FloatArray:
    """The products of each pair of components: a unit vector that reversal does not change."""
    i, j = _pairs(directions.shape[1], 0)
    return directions[:, i] * directions[:, j] * np.where(i == j, 1.0, np.sqrt(2))


def fit_to_radii(
    log_radius: FloatArray,
    directions: FloatArray,
    broke: BoolArray,
    paths: FloatArray | None = None,
    covariates: FloatArray | None = None,
) -> Ellipsoid:
    """Least squares in log radius, drawn towards a sphere. A run-out counts only from outside.

    Misfits are measured along ``paths``, where those are not the rays: an ellipsoid could otherwise
    run along a row of specimens. One row fits at any slope, so paths are expected to cross it about
    as fast as rays do, which reads the row's spread as scatter and is the cautious reading. Log
    radius may also have a linear trend in ``covariates``.
    """
    width = directions.shape[1]
    i, j = np.triu_indices(width)
    count, known = 1 + width + len(i), directions[:, :0] if covariates is None else covariates

    def build(parameters: FloatArray) -> Ellipsoid:
        log_frame = np.zeros((width, width))
        log_frame[i, j] = parameters[1 + width : count] / np.where(i == j, 1, np.sqrt(2))
        values, vectors = np.linalg.eigh(log_frame, UPLO="U")
        frame = vectors * np.exp(values + parameters[0]) @ vectors.T
        return Ellipsoid(frame, parameters[1 : 1 + width])

    def residuals(parameters: FloatArray) -> FloatArray:
        ellipsoid = build(parameters)
        radius = ellipsoid.locate(directions)[0]
        beyond = log_radius - radius - known @ parameters[count:]
        misfit = np.where(broke, beyond, np.maximum(beyond, 0.0))
        if paths is not None:
            rate = (ellipsoid.locate(directions - _NUDGE * paths)[0] - radius)[broke] / _NUDGE
            stretch = np.exp(-np.log((rate + np.hypot(rate, _GRAZING)) / 2).mean())
            misfit = np.r_[misfit * stretch, _CROSSING * (stretch - 1 / stretch) ** 2]
        return np.r_[misfit, _PULL * parameters[1:]]

    start = np.r_[-log_radius[broke].mean(), np.zeros(count - 1 + known.shape[1])]
    tolerance = 1e-12 if paths is None else 1e-4  # along paths the last digits come slowly
    best = optimize.least_squares(residuals, start, method="lm", x_scale=1.0, ftol=tolerance)
    return build(best.x)


@dataclass(frozen=True)
class AxisEllipsoid:
    """An ellipsoid by the size and offset along each load's axis, and the couplings of loads.

    With z = exp(size)·x, the utilisation is U = t + √(t² + |(I + C) z|²), where t = offset·z and
    C is symmetric with a zero diagonal. U is 1 on the ellipsoid and linear along every ray.
    ``parameters`` holds the d sizes, the d offsets, then the upper triangle of C.
    """

    parameters: FloatArray
    n_loads: int

    @property
    def size(self) -> FloatArray:
        return self.parameters[: self.n_loads]

    @property
    def offset(self) -> FloatArray:
        return self.parameters[self.n_loads : 2 * self.n_loads]

    @cached_property
    def geometry(self) -> Ellipsoid:
        root = np.linalg.cholesky(self._quadratic())
        return Ellipsoid(np.exp(self.size)[:, None] * root, np.linalg.solve(root, self.offset))

    def directions(self, x: FloatArray) -> FloatArray:
        """Unit directions in the frame in which the ellipsoid is even."""
        return unit(x @ self.geometry.even_frame.matrix)

    def linearise(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return log U at non-zero loads, and its derivatives in the parameters."""
        z = x * np.exp(self.size)
        pull = z @ (self._quadratic() + np.outer(self.offset, self.offset))
        root = np.sqrt(np.einsum("ij,ij->i", pull, z))[:, None]
        utilisation = root + (z @ self.offset)[:, None]
        y = z @ self._coupling / (root * utilisation)
        i, j = _pairs(self.n_loads, 1)
        by_size = z * (self.offset + pull / root) / utilisation
        jacobian = np.hstack([by_size, z / root, y[:, i] * z[:, j] + y[:, j] * z[:, i]])
        return np.log(utilisation[:, 0]), jacobian

    def _quadratic(self) -> FloatArray:
        coupling = self._coupling
        return coupling @ coupling + _ROUNDNESS * np.eye(self.n_loads)

    @cached_property
    def _coupling(self) -> FloatArray:
        upper = np.zeros((self.n_loads, self.n_loads))
        upper[_pairs(self.n_loads, 1)] = self.parameters[2 * self.n_loads :]
        return np.eye(self.n_loads) + upper + upper.T


def fit_to_outcomes(
    x: FloatArray, failed: BoolArray, weights: FloatArray, covariates: FloatArray
) -> tuple[AxisEllipsoid, FloatArray]:
    """Fit a first ellipsoid, and the slopes of log U in ``covariates``, by Gauss-Newton steps."""
    d = x.shape[1]
    counts = [d, d, d * (d - 1) // 2, covariates.shape[1]]
    precision, own = np.repeat([1.0, 0.5, 0.25, 1.0], counts) ** -2.0, sum(counts[:3])

    def evaluate(parameters: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        log_utilisation, jacobian = AxisEllipsoid(parameters[:own], d).linearise(x)
        log_utilisation += covariates @ parameters[own:]
        jacobian = np.hstack([jacobian, covariates])
        value, slope, curvature = LOGLOGISTIC.outcome_terms(log_utilisation, _START_SCATTER, failed)
        return (
            weights @ value - precision @ parameters**2 / 2,
            (weights * slope) @ jacobian - precision * parameters,
            (jacobian.T * (weights * curvature)) @ jacobian + np.diag(precision),
        )

    parameters = np.zeros(len(precision))
    value, gradient, hessian = evaluate(parameters)
    for _ in range(40):
        step = linalg.cho_solve(linalg.cho_factor(hessian), gradient)
        if gradient @ step < 0.05:
            break
        step /= max(1.0, 2 * np.abs(step).max())
        for _ in range(10):
            trial = evaluate(parameters + step)
            if trial[0] > value:
                break
            step /= 2
        else:
            break
        parameters = parameters + step
        value, gradient, hessian = trial
    return AxisEllipsoid(parameters[:own], d), parameters[own:]
