"""Estimators of Pf from a sample: their base class, the classical one and the exact bound.

Every family becomes one problem: a location-scale variable that fails below a limit. The values of
a logarithmic family are taken as logarithms, and values that fail above a threshold change sign.
Each method then works on samples that are sorted and standardised, many at once.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from inspect import cleandoc
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special
from scipy.optimize import elementwise
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from envelope.probability._fits import (
    FEWEST_VALUES,
    anderson_darling,
    fit_location_scale,
    standardise,
)
from envelope.probability._posterior import Posterior, log_evidence, posterior_of
from surrogates.base._families import (
    AUTO_FAMILIES,
    FAMILIES,
    NORMAL,
    Family,
    distribution_choices,
    surviving,
)
from surrogates.base._links import Probit
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._validation import check_choice, check_fraction, check_weights
from surrogates.base._warnings import Diagnostic, warn, warn_of

# Cells of a working array: small enough to stay in cache, large enough to hide Python's overhead.
CELLS = 2**16

_FIT_LEVEL = 0.05  # of the test of fit, as in CMH-17
_COUNT_LEVEL = 0.01  # of the binomial test of the observed failures against Pf
_MAX_REPEATED_CELLS = 10**8

_SHARED_DOC = """threshold : float or array-like of shape (n_features,), default=0.0
        The value at which a part fails, for all columns or for each. A dict, or a Series labelled
        by name, is matched to the column names.
    fails : {"below", "above"}, default="below"
        The side of the threshold that fails: "below" for a margin or a strength.
    distribution : {"normal", "lognormal", "weibull", "loglogistic"}, default="normal"
        All but the normal need values and a threshold above zero. `ExactPf` also takes "auto".

    Attributes
    ----------
    pf_, beta_ : ndarray of shape (n_features,)
        Each column's failure probability, and its reliability index −Φ⁻¹(Pf).
    location_, scale_ : ndarray of shape (n_features,)
        The fitted normal's mean and standard deviation; for a lognormal, those of the
        logarithm; for a Weibull, log(scale) and 1/shape.
    fit_p_value_ : ndarray of shape (n_features,)
        The Anderson-Darling test of the distribution, which warns below 0.05. NaN for fewer
        than 4 values.
    distributions_ : list of tuple of str
        For each column, the family that was fitted, then any others that "auto" kept."""

_NODES, _WEIGHTS = special.roots_legendre(48)
_REACH = 8.0  # Φ(−8) is 6e-16


@dataclass(frozen=True)
class Model:
    """A family, turned so that its location-scale variable fails when it is low.

    ``sign`` is 1 for values that fail below a threshold, and −1 for those that fail above it.
    The argument z is that variable with location 0 and scale 1.
    """

    family: Family
    sign: int

    def orient(self, values: FloatArray) -> FloatArray:
        """From the user's values to the location-scale variable."""
        return self.sign * (np.log(values) if self.family.logarithmic else values)

    def fit(self, samples: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The usual location and scale of each row."""
        location, scale = fit_location_scale(self.family.link, self.sign * samples)
        return self.sign * location, scale

    def cdf(self, z: FloatArray) -> FloatArray:
        link = self.family.link
        return link.cdf(z) if self.sign > 0 else np.exp(link.log_tail(-z, np.array(False)))

    def ppf(self, p: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore"):
            return self.family.link.ppf(p) if self.sign > 0 else -self.family.link.isf(p)

    def log_pdf(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The log density, and its slope."""
        value, slope, _ = self.family.link.density_terms(self.sign * z)
        return value, self.sign * slope

    def beta(self, z: FloatArray) -> FloatArray:
        """The reliability index −Φ⁻¹(cdf(z)), accurate in both tails."""
        return -self.sign * self.family.link.score(self.sign * z)


def probability(beta: FloatArray) -> FloatArray:
    """Φ(−β), held above zero where it would underflow."""
    return np.maximum(special.ndtr(-beta), np.finfo(np.float64).tiny)


class Solved(NamedTuple):
    """The fit of each sample, in the oriented variable, and its β at each limit."""

    location: FloatArray  # (samples,)
    scale: FloatArray  # (samples,)
    beta: FloatArray  # (samples, limits)
    # Where the family was not named, those left for each sample. The first is the one fitted.
    families: Sequence[tuple[str, ...]] = ()


class PfEstimator(BaseEstimator, ABC):
    """Estimates a failure probability from each column of a sample."""

    threshold: ArrayLike
    fails: str
    distribution: str
    _fewest_values: ClassVar[int] = 2
    _takes_auto: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.__doc__ = cls.__doc__ and cleandoc(cls.__doc__).replace(
            "{shared}", cleandoc(_SHARED_DOC)
        )

    def fit(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate Pf, with a warning where the data reject the distribution.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Independent values, a column for each limit state.
        y : ignored
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row was seen: whole numbers.
        """
        model = self._model()
        values = _repeated(self._read(X, reset=True), sample_weight)
        self._check_varied(values)
        limits = model.orient(self._thresholds(values.shape[1]))[:, None]
        oriented = model.orient(values.T)
        location, self.scale_, beta, families = self._solve(oriented, limits)
        self.location_, self.beta_ = model.sign * location, beta[:, 0]
        self.pf_ = probability(self.beta_)
        self.distributions_ = list(families) or [(self.distribution,)] * len(oriented)
        self.fit_p_value_ = np.full(len(oriented), np.nan)
        for name in FAMILIES if len(values) >= FEWEST_VALUES else ():
            if (kept := np.array([name in names for names in self.distributions_])).any():
                p_value = anderson_darling(values.T[kept], FAMILIES[name])[1]
                self.fit_p_value_[kept] = np.fmax(self.fit_p_value_[kept], p_value)
        failures = (oriented <= limits).sum(axis=1)
        self._warn_of_misfit(failures, len(values))
        warn_of(self._cautions(values))
        return self

    def score(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None) -> float:
        """The mean log-likelihood of a row under the fitted distributions, summed over columns.

        It is in the units of ``X`` for every distribution, so a grid search can compare them.
        """
        check_is_fitted(self)
        values = self._read(X, reset=False)
        total = np.zeros(len(values))
        fits = zip(values.T, self.distributions_, self.location_, self.scale_, strict=True)
        for column, names, location, scale in fits:
            total += _log_density(FAMILIES[names[0]], column, location, scale)
        return float(np.average(total, weights=check_weights(sample_weight, len(values))))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        logarithmic = [name for name, family in FAMILIES.items() if family.logarithmic]
        tags.input_tags.positive_only = self.distribution in logarithmic
        return tags

    @abstractmethod
    def _estimate(self, model: Model, samples: FloatArray, limits: FloatArray) -> Solved:
        """Check the method's own settings and apply it to rows that are sorted and standardised."""

    def _cautions(self, values: FloatArray) -> dict[str, Diagnostic]:
        """What the user must know about this method on these values, if anything."""
        return {}

    def _solve(self, samples: FloatArray, limits: FloatArray) -> Solved:
        """Apply the method to each row of oriented values, at each of that row's limits."""
        return self._solve_as(self._model(), samples, limits)

    def _solve_as(self, model: Model, samples: FloatArray, limits: FloatArray) -> Solved:
        standard, mean, std = standardise(samples)
        limits = (limits - mean[:, None]) / std[:, None]
        location, scale, beta, _ = self._estimate(model, standard, limits)
        return Solved(mean + std * location, std * scale, beta)

    def _model(self) -> Model:
        choices = distribution_choices() if self._takes_auto else FAMILIES
        check_choice(self.distribution, "distribution", choices)
        check_choice(self.fails, "fails", ("below", "above"))
        # With no family named, the values are only turned so that they fail when low.
        return Model(FAMILIES.get(self.distribution, NORMAL), 1 if self.fails == "below" else -1)

    def _thresholds(self, n_columns: int) -> FloatArray:
        given = np.asarray(self._in_column_order(self.threshold))
        if (
            given.dtype.kind not in "iuf"
            or given.shape not in ((), (n_columns,))
            or not np.isfinite(given).all()
        ):
            raise ValueError(
                f"threshold must be a finite number, or one for each of the {n_columns} "
                f"column(s); got {self.threshold!r}."
            )
        if self._model().family.logarithmic and given.min() <= 0:
            raise ValueError(
                f"A {self.distribution} value is never at or below threshold={given.min():g}. "
                "Give strengths or responses, not margins, and set threshold to the value above "
                "zero at which they fail."
            )
        return np.broadcast_to(given.astype(np.float64), n_columns)

    def _in_column_order(self, threshold: Any) -> Any:
        labels = list(threshold.keys()) if hasattr(threshold, "keys") else []
        if not any(isinstance(label, str) for label in labels):
            return threshold
        names = list(getattr(self, "feature_names_in_", []))
        if sorted(labels, key=str) != sorted(names):
            raise ValueError(
                f"threshold names {labels}, but the columns of X are {names or 'unnamed'}. "
                "Use the same names, or a list in the order of the columns."
            )
        return [threshold[name] for name in names]

    def _read(self, X: ArrayLike, reset: bool) -> FloatArray:
        values = validate_data(self, X, dtype=np.float64, reset=reset)
        if self._model().family.logarithmic and values.min() <= 0:
            raise ValueError(
                f"{'Negative values' if values.min() < 0 else 'Zeros'} in data: a "
                f"{self.distribution} distribution needs positive values, but "
                f"{self._name(values.min(axis=0) <= 0)} goes down to {values.min():g}. "
                "Give magnitudes, or use the normal distribution."
            )
        return values

    def _check_varied(self, values: FloatArray) -> None:
        if len(values) < self._fewest_values:
            raise ValueError(
                f"{type(self).__name__} needs at least {self._fewest_values} values to estimate "
                f"their scatter; got {len(values)} sample(s)."
            )
        if (constant := np.ptp(values, axis=0) <= 1e-13 * np.abs(values).max(axis=0)).any():
            raise ValueError(
                f"All values in {self._name(constant)} are equal: a constant sample shows no "
                "scatter to fit. Record more digits, or bound Pf from the count of failures."
            )

    def _warn_of_misfit(self, failures: IntArray, n: int) -> None:
        remedies = (
            "Try another distribution, or count the failures, which assumes none.",
            "Try another --distribution, or --method counts, which assumes none.",
        )
        if (rejected := self.fit_p_value_ < _FIT_LEVEL).any():
            families = self.distributions_[rejected.argmax()]
            warn(
                f"A {' or '.join(families)} distribution does not fit {self._name(rejected)} "
                f"(Anderson-Darling p = {self.fit_p_value_[rejected].min():.2g}), so Pf may be far "
                "too low.",
                "distribution_fit",
                *remedies,
            )
        # A few stray values in a large sample can pass the test of fit, and they are the tail.
        if (too_many := special.bdtrc(failures - 1, n, self.pf_) < _COUNT_LEVEL).any():
            first = too_many.argmax()
            warn(
                f"More values fail in {self._name(too_many)} than the estimate allows: "
                f"{failures[first]} of {n}, against Pf = {self.pf_[first]:.2g}.",
                "failure_count",
                *remedies,
            )

    def _name(self, columns: BoolArray) -> str:
        """Name some columns in a message."""
        if hasattr(self, "feature_names_in_"):
            names = [repr(str(name)) for name in self.feature_names_in_[columns]]
        elif len(columns) == 1:
            return "the sample"
        else:
            names = [str(position) for position in np.flatnonzero(columns)]
        more = f" and {len(names) - 5} more" if len(names) > 5 else ""
        return f"column {', '.join(names[:5])}{more}"


def plug_in(location: FloatArray, scale: FloatArray, model: Model, limits: FloatArray) -> Solved:
    """Read β from each fitted distribution as if it were the true one."""
    return Solved(location, scale, model.beta((limits - location[:, None]) / scale[:, None]))


def _log_density(family: Family, values: FloatArray, location: float, scale: float) -> FloatArray:
    """The log density of values in the user's units."""
    if not family.logarithmic:
        return family.link.density_terms((values - location) / scale)[0] - np.log(scale)
    logs = np.log(np.where(values > 0, values, 1.0))
    density = family.link.density_terms((logs - location) / scale)[0]
    return np.where(values > 0, density - np.log(scale) - logs, -np.inf)


def _repeated(values: FloatArray, sample_weight: ArrayLike | None) -> FloatArray:
    if sample_weight is None:
        return values
    weights = check_weights(sample_weight, len(values))
    cells = weights.sum() * values.shape[1]
    if (weights != np.round(weights)).any() or cells > _MAX_REPEATED_CELLS:
        raise ValueError(
            "sample_weight counts repeated rows here: it must hold whole numbers that stand for "
            f"at most {_MAX_REPEATED_CELLS:,} values. No confidence holds for importance weights."
        )
    return np.repeat(values, weights.astype(np.intp), axis=0)


class ClassicalPf(PfEstimator):
    """The tail of the fitted distribution. It is too low in about half of all samples.

    A normal or lognormal is fitted by the mean and standard deviation (n − 1), a Weibull by
    maximum likelihood.

    Parameters
    ----------
    {shared}

    Examples
    --------
    >>> margins = [[31.0], [18], [42], [27], [35], [12], [29], [38]]
    >>> ClassicalPf().fit(margins).beta_.round(2)  # the mean over the standard deviation
    array([2.89])
    """

    def __init__(
        self, *, threshold: ArrayLike = 0.0, fails: str = "below", distribution: str = "normal"
    ) -> None:
        self.threshold = threshold
        self.fails = fails
        self.distribution = distribution

    def _estimate(self, model: Model, samples: FloatArray, limits: FloatArray) -> Solved:
        return plug_in(*model.fit(samples), model, limits)


class ExactPf(PfEstimator):
    """An upper bound on Pf that holds its confidence at every sample size.

    It inverts the noncentral t for normal and lognormal values, and uses Lawless's conditional
    method for the other families. It is exact only if the distribution is the right one.

    ``distribution="auto"`` gives the highest bound among the lognormal, normal and Weibull families
    that the sample does not rule out. Give it strengths or loads, and a threshold above zero: only
    the normal family can describe a margin. ``fit_p_value_`` is then the best of those families'.

    Parameters
    ----------
    confidence : float, default=0.95
        The share of samples in which ``pf_`` is at least the true Pf.
    {shared}

    Examples
    --------
    >>> strengths = [[512.0], [498], [531], [476], [505], [520], [489], [509]]
    >>> bound = ExactPf(threshold=420, distribution="auto").fit(strengths)
    >>> bound.distributions_
    [('weibull', 'normal', 'lognormal')]
    """

    _takes_auto = True

    def __init__(
        self,
        confidence: float = 0.95,
        *,
        threshold: ArrayLike = 0.0,
        fails: str = "below",
        distribution: str = "normal",
    ) -> None:
        self.confidence = confidence
        self.threshold = threshold
        self.fails = fails
        self.distribution = distribution

    def _estimate(self, model: Model, samples: FloatArray, limits: FloatArray) -> Solved:
        confidence = check_fraction(self.confidence, "confidence")
        fitted = plug_in(*model.fit(samples), model, limits)
        if isinstance(model.family.link, Probit):
            beta = _normal_beta_bound(fitted.beta, samples.shape[1], confidence)
        else:
            rows = zip(samples, limits, strict=True)
            beta = np.array([_conditional_beta_bound(model, *row, confidence) for row in rows])
        return fitted._replace(beta=beta)

    def _solve(self, samples: FloatArray, limits: FloatArray) -> Solved:
        if self.distribution != "auto":
            return super()._solve(samples, limits)
        sign = self._model().sign
        values, thresholds = sign * samples, sign * limits
        kept = [_families_left(*row) for row in zip(values, thresholds, strict=True)]
        location, scale = np.empty((2, len(AUTO_FAMILIES), len(values)))
        beta = np.full((len(AUTO_FAMILIES), *limits.shape), np.inf)
        for k, name in enumerate(AUTO_FAMILIES):
            if (rows := np.array([name in names for names in kept])).any():
                model = Model(FAMILIES[name], sign)
                solved = self._solve_as(model, *map(model.orient, (values[rows], thresholds[rows])))
                location[k, rows], scale[k, rows], beta[k, rows], _ = solved
        order = beta[:, :, 0].argsort(axis=0)  # the most cautious first
        families = [
            tuple(AUTO_FAMILIES[k] for k in ranks[: len(names)])
            for ranks, names in zip(order.T, kept, strict=True)
        ]
        governing = order[0], np.arange(len(values))
        return Solved(location[governing], scale[governing], beta.min(axis=0), families)

    def _cautions(self, values: FloatArray) -> dict[str, Diagnostic]:
        margins = np.minimum(values.min(axis=0), self._thresholds(values.shape[1])) <= 0
        if self.distribution != "auto" or not margins.any():
            return {}
        finding = Diagnostic.failure(
            f"Only a normal distribution can describe {self._name(margins)}, whose values or "
            "threshold reach zero, so this bound allows for no heavier tail.",
            "Give strengths, and set threshold to the load that they must carry.",
            "Give strengths, and set --threshold to the load that they must carry.",
        )
        return {"tail_family": finding}


def _normal_beta_bound(estimate: FloatArray, n: int, confidence: float) -> FloatArray:
    """The β at which an ``estimate`` (mean − limit)/s this high has chance 1 − ``confidence``.

    √n·estimate is noncentral t with noncentrality δ = √n·β, and inverting it makes δ a quantile of
    √n·estimate·S + Z, with S² ~ χ²(n − 1)/(n − 1) and Z standard normal. SciPy's noncentral t
    returns NaN in far tails and for δ above about 1e5, so the sum is integrated here.
    """
    t = np.maximum(np.sqrt(n) * np.abs(estimate), 1e-100)
    sign = np.where(estimate < 0, -1.0, 1.0)
    share = np.where(estimate < 0, confidence, 1 - confidence)
    df = n - 1
    s_range = np.sqrt(special.chdtri(df, [1 - 1e-15, 1e-15]) / df)
    log_constant = np.log(2) + df / 2 * (np.log(df / 2) - 1) - special.gammaln(df / 2)

    def excess(delta: FloatArray, t: FloatArray, share: FloatArray) -> FloatArray:
        # Φ(δ − t·s) is 1 below this window of s and 0 above it.
        low, high = (np.clip((delta + reach) / t, *s_range) for reach in (-_REACH, _REACH))
        half = (high - low) / 2
        s = low[..., None] + half[..., None] * (_NODES + 1)
        density = np.exp(log_constant + (df - 1) * np.log(s) - df * (s * s - 1) / 2)
        within = (density * special.ndtr(delta[..., None] - t[..., None] * s)) @ _WEIGHTS
        return special.chdtr(df, df * low**2) + half * within - share

    def both_at(p: FloatArray) -> FloatArray:
        return t * np.sqrt(special.chdtri(df, 1 - p) / df) + special.ndtri(p)

    # If S and Z are each below their quantile p, the sum is: a chance between p² and 2p.
    bracket = both_at(share / 3), both_at(1 - (1 - share) / 3)
    root = elementwise.find_root(
        excess, bracket, args=(t, share), tolerances={"xatol": 1e-12, "xrtol": 1e-13}
    )
    return sign * root.x / np.sqrt(n)


def _conditional_beta_bound(
    model: Model, sample: FloatArray, limits: FloatArray, confidence: float
) -> FloatArray:
    """The β of the population quantile whose own confidence bound falls on each limit."""
    posterior = posterior_of(replace(model.family, logarithmic=False), model.sign * sample)
    share = 1 - confidence if model.sign > 0 else confidence
    indices = [_index_at(posterior, t, share) for t in posterior.to_standard(model.sign * limits)]
    return model.beta(model.sign * np.array(indices))


def _families_left(values: FloatArray, thresholds: FloatArray) -> list[str]:
    """Those that a sample does not rule out. Only the normal family can reach zero."""
    if min(values.min(), thresholds.min()) <= 0:
        return ["normal"]
    return surviving({name: log_evidence(FAMILIES[name], values) for name in AUTO_FAMILIES})


def _index_at(posterior: Posterior, t: float, share: float) -> float:
    """The index of the quantile that lies at or below ``t`` with probability ``share``."""

    def excess(index: float) -> float:
        return float(posterior.quantile_cdf(t, index)) - share

    # Beyond these limits, F or 1 − F is below the smallest float.
    limits = posterior.link.ppf(5e-324), posterior.link.isf(np.array(5e-324))
    near = float(np.clip(t, *limits))
    step = np.copysign(posterior.quantile_width(near), excess(near))
    while (far := float(np.clip(near + step, *limits))) != near:
        if excess(far) * step <= 0:
            return optimize.brentq(excess, near, far, xtol=1e-11)
        near, step = far, 2 * step
    return near
