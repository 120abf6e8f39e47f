"""Conservative Pf from a constrained fit (Picheny, Kim and Haftka 2007, section 3).

A CDF is fitted to the empirical CDF of many samples at once. It is F(a + b·x) with b > 0, so "F at
xᵢ is at least pᵢ" is the linear constraint a + b·xᵢ ≥ F⁻¹(pᵢ). Rows are sorted and standardised,
and failure is in the lower tail: the mirror image of the paper's Eqs. 7 to 11.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from envelope.probability._estimators import CELLS, Model, PfEstimator, Solved, plug_in
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_choice
from surrogates.base._warnings import Diagnostic

_ADVISED_SIZE = 50

# The least slope b. A fit that ends here is flat: it has no finite scale.
_FLAT = 1e-6
# Unless its mean square error is this small, or its probability plot has this correlation, a fit
# starts again from lines through these pairs of quantiles.
_CLOSE, _STRAIGHT = 0.06**2, 0.97
_RESTARTS = [(0.25, 0.75), (0.0, 0.5), (0.5, 1.0), (0.1, 0.3), (0.4, 0.6), (0.7, 0.9)]


class ConstrainedFitPf(PfEstimator):
    """The tail of a CDF fitted to the empirical one, but held on its cautious side.

    The constraints apply to the half of the sample nearer to failure. They promise no set
    confidence: ``simulate_pf_estimator`` finds the one that they give. It warns below 50 values.

    Parameters
    ----------
    constraint : {"cec", "csp", None}, default="cec"
        The fitted chance of a value worse than the k-th worst of n is at least k/n for "cec"
        (conservative to the empirical CDF), and (k − 1)/n for "csp" (conservative at the sample
        points). None fits without constraint, and is not conservative.
    distance : {"rms", "ks"}, default="rms"
        What the fit minimises: the root mean square or the Kolmogorov-Smirnov distance.
    {shared}

    Examples
    --------
    >>> import numpy as np
    >>> margins = np.random.default_rng(0).normal(30, 10, (200, 1))  # Pf is 0.00135
    >>> ConstrainedFitPf().fit(margins).pf_.round(3)
    array([0.004])
    """

    _fewest_values = 3

    def __init__(
        self,
        constraint: str | None = "cec",
        distance: str = "rms",
        *,
        threshold: ArrayLike = 0.0,
        fails: str = "below",
        distribution: str = "normal",
    ) -> None:
        self.constraint = constraint
        self.distance = distance
        self.threshold = threshold
        self.fails = fails
        self.distribution = distribution

    def _estimate(self, model: Model, samples: FloatArray, limits: FloatArray) -> Solved:
        check_choice(self.constraint, "constraint", ("cec", "csp", None))
        check_choice(self.distance, "distance", ("rms", "ks"))
        fit = _fit_rms if self.distance == "rms" else _fit_ks
        least = _floors(model, samples.shape[1], self.constraint)
        blocks = np.array_split(samples, min(len(samples), 1 + samples.size // CELLS))
        a, b = np.hstack([fit(model, block, least) for block in blocks])
        if (b <= _FLAT).any():
            raise ValueError(
                "The values hold too many ties for a constrained fit: its CDF comes out flat. "
                "Record more digits, or use the exact method (ExactPf)."
            )
        return plug_in(-a / b, 1 / b, model, limits)

    def _cautions(self, values: FloatArray) -> dict[str, Diagnostic]:
        if (n := len(values)) >= _ADVISED_SIZE or self.constraint is None:
            return {}
        finding = Diagnostic.failure(
            f"A constrained fit is often too low on a small sample ({n} values): CEC is "
            "conservative in about 80% of normal samples of 10, and CSP in about half.",
            "Use the exact method (ExactPf).",
            "Use --method exact.",
        )
        return {"small_sample": finding}


def _floors(model: Model, n: int, constraint: str | None) -> FloatArray:
    """The least a + b·xᵢ allowed at each rank i ≤ n/2 + 1, and −inf where there is no limit."""
    least = np.full(n, -np.inf)
    if constraint is not None:
        ranks = np.arange(n // 2 + 1)
        least[ranks] = model.ppf((ranks + (constraint == "cec")) / n)
    return least


def _fit_ks(model: Model, x: FloatArray, least: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Minimise the Kolmogorov-Smirnov distance (Eq. 9); of equal fits, take the widest.

    A distance d is within reach if a line passes between F⁻¹(i/n − d) and F⁻¹((i − 1)/n + d) at
    every xᵢ, so bisection on d finds the global minimum.
    """
    k, n = x.shape
    steps = np.arange(n + 1) / n
    out_of_reach, reached = np.zeros(k), np.ones(k)
    a, b = np.zeros(k), np.full(k, _FLAT)
    for _ in range(34):
        d = (out_of_reach + reached) / 2
        lower = np.maximum(model.ppf(np.maximum(steps[1:] - d[:, None], 0)), least)
        upper = model.ppf(np.minimum(steps[:-1] + d[:, None], 1))
        # The least slope that fits can only rise as d falls, so the search resumes from it.
        intercept, slope = _flattest_line(x, lower, upper, b)
        found = ~np.isnan(intercept)
        a[found], b[found], reached[found] = intercept[found], slope[found], d[found]
        out_of_reach[~found] = d[~found]
    return a, b


def _flattest_line(
    x: FloatArray, lower: FloatArray, upper: FloatArray, start: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The highest line of least slope ≥ ``start`` between two limits; its a is NaN if none fits."""
    a, b, rows = np.full(len(x), np.nan), start.copy(), np.arange(len(x))
    while rows.size:
        rise = b[rows, None] * x[rows]
        i, j = (lower[rows] - rise).argmax(axis=1), (upper[rows] - rise).argmin(axis=1)
        climb, run = lower[rows, i] - upper[rows, j], x[rows, i] - x[rows, j]
        fits = climb - b[rows] * run <= 1e-12 * (1 + b[rows])
        a[rows[fits]] = (upper[rows, j] - b[rows] * x[rows, j])[fits]
        steeper = ~fits & (run > 0)  # otherwise a steeper line would only miss by more
        rows = rows[steeper]
        b[rows] = climb[steeper] / run[steeper]
    return a, b


def _fit_rms(model: Model, x: FloatArray, least: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Minimise the mean square of F − (i − ½)/n (Eq. 7) by sequential quadratic programming.

    Clusters and outliers give it several minima. A sample that its first fit leaves far from the
    empirical CDF is fitted again from lines through other pairs of its quantiles.
    """
    n = x.shape[1]
    target = (np.arange(n) + 0.5) / n
    scores = model.ppf(target)
    a, b, error = _descend(model, x, least, target, np.full(len(x), scores.mean()), x @ scores / n)
    straight = x @ scores / (np.sqrt(n * (n - 1)) * scores.std()) > _STRAIGHT
    poor = np.flatnonzero((error > _CLOSE * n) & ~straight)
    if poor.size:
        for shares in _RESTARTS:
            i, j = np.round(np.multiply(shares, n - 1)).astype(int)
            rows = poor[x[poor, j] - x[poor, i] > 1e-9]
            slope = (scores[j] - scores[i]) / (x[rows, j] - x[rows, i])
            trial = _descend(model, x[rows], least, target, scores[i] - slope * x[rows, i], slope)
            better = trial[2] < error[rows] * (1 - 1e-9)
            for best, values in zip((a, b, error), trial, strict=True):
                best[rows[better]] = values[better]
    return a, b


def _descend(
    model: Model, x: FloatArray, least: FloatArray, target: FloatArray, a: FloatArray, b: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Newton steps within the constraints, halved until the error falls. Returns a, b and error."""
    a, b = np.maximum(a, (least - b[:, None] * x).max(axis=1)), b.copy()
    error, share = np.full(len(x), np.inf), np.ones(len(x))
    step_a, step_b, rows = np.zeros(len(x)), np.zeros(len(x)), np.arange(len(x))
    for _ in range(200):
        if not rows.size:
            break
        trial_a, trial_b = a[rows] + (share * step_a)[rows], b[rows] + (share * step_b)[rows]
        z = trial_a[:, None] + trial_b[:, None] * x[rows]
        residual = model.cdf(z) - target
        trial_error = np.einsum("ij,ij->i", residual, residual)
        fell = (trial_error <= error[rows] * (1 + 1e-14)) & (trial_b > 0)
        share[rows] = np.where(fell, 1.0, share[rows] / 2)
        moved = rows[fell]
        a[moved], b[moved], error[moved] = trial_a[fell], trial_b[fell], trial_error[fell]
        step_a[moved], step_b[moved] = _newton_step(model, x[moved], z[fell], residual[fell], least)
        size = share * (np.abs(step_a) + np.abs(step_b)) / (1 + b)
        rows = rows[size[rows] > 1e-9]
    return a, b, error


def _newton_step(
    model: Model, x: FloatArray, z: FloatArray, residual: FloatArray, least: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The step in a and b that minimises the local quadratic model within the constraints."""
    log_density, log_slope = model.log_pdf(z)
    density = np.exp(log_density)
    gradient = density * residual
    gauss_newton = density * density + 1e-12
    quadratic = _quadratic(x, gradient, gauss_newton + gradient * log_slope)
    indefinite = ~((quadratic[1] > 0) & (quadratic[2] > 0))
    if indefinite.any():
        quadratic[:, indefinite] = _quadratic(
            x[indefinite], gradient[indefinite], gauss_newton[indefinite]
        )
    pivot, level_curvature, slope_curvature, level, slope = quadratic

    # Dual active set: the optimum with one more violated constraint lies on that constraint.
    limited = np.isfinite(least)
    offset, need = x[:, limited] - pivot[:, None], least[limited] - z[:, limited]
    free_level, free_slope = level.copy(), slope.copy()
    rows, held = np.arange(len(x)), np.zeros((len(x), 0), dtype=np.intp)
    for _ in range(limited.sum()):
        shortfall = need[rows] - level[rows, None] - slope[rows, None] * offset[rows]
        worst = shortfall.argmax(axis=1)
        violated = shortfall[np.arange(len(rows)), worst] > 1e-12
        rows, worst, held = rows[violated], worst[violated], held[violated]
        if not rows.size:
            break
        at, up = offset[rows, worst], need[rows, worst]
        best = slope_curvature[rows] * free_slope[rows] + level_curvature[rows] * at * (
            up - free_level[rows]
        )
        best /= slope_curvature[rows] + level_curvature[rows] * at**2
        run, climb = (
            offset[rows[:, None], held] - at[:, None],
            need[rows[:, None], held] - up[:, None],
        )
        through = np.divide(climb, run, out=np.zeros(run.shape), where=run != 0)
        slope[rows] = np.clip(
            best,
            through.max(axis=1, where=run > 0, initial=-np.inf),
            through.min(axis=1, where=run < 0, initial=np.inf),
        )
        level[rows] = up - slope[rows] * at
        held = np.column_stack([held, worst])
    return level - slope * pivot, slope


def _quadratic(x: FloatArray, gradient: FloatArray, curvature: FloatArray) -> FloatArray:
    """Write Σ gradient·δ + curvature·δ²/2, δ = level + slope·(x − pivot), with no cross term.

    Returns the pivot, the curvature in level and in slope, and the level and slope at the minimum.
    """
    level_curvature = curvature.sum(axis=1)
    pivot = np.einsum("ij,ij->i", curvature, x) / level_curvature
    offset = x - pivot[:, None]
    slope_curvature = np.einsum("ij,ij,ij->i", curvature, offset, offset)
    level, slope = (
        -gradient.sum(axis=1) / level_curvature,
        -np.einsum("ij,ij->i", gradient, offset) / slope_curvature,
    )
    return np.array([pivot, level_curvature, slope_curvature, level, slope])
