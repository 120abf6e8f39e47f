"""What the estimators of Pf from a sample share: checks, the test of fit, and the score."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from inspect import cleandoc
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from envelope.probability._families import Model, Shape, probability, standardise
from envelope.probability._goodness_of_fit import (
    DISTRIBUTIONS,
    FEWEST_VALUES,
    anderson_darling_rows,
)
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._validation import check_choice, check_weights
from surrogates.base._warnings import Diagnostic, warn, warn_of

_FIT_LEVEL = 0.05
_COUNT_LEVEL = 0.01
_MAX_REPEATED_CELLS = 10**8

_SHARED_DOC = """threshold : float or array-like of shape (n_features,), default=0.0
        The value at which a part fails, for all columns or for each. A dict, or a Series labelled
        by name, is matched to the column names.
    fails : {"below", "above"}, default="below"
        The side of the threshold that fails: "below" for a margin or a strength.
    distribution : {"normal", "lognormal", "weibull"}, default="normal"
        The last two need values and a threshold above zero. `ExactPf` also takes "auto".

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
    _distributions: ClassVar[tuple[str, ...]] = DISTRIBUTIONS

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
        for name in DISTRIBUTIONS if len(values) >= FEWEST_VALUES else ():
            if (kept := np.array([name in names for names in self.distributions_])).any():
                p_value = anderson_darling_rows(values.T[kept], name)[1]
                self.fit_p_value_[kept] = np.fmax(self.fit_p_value_[kept], p_value)
        failures = (oriented <= limits).sum(axis=1)
        self._warn_of_doubts(failures, len(values))
        warn_of(self._cautions(values))
        return self

    def score(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None) -> float:
        """The mean log-likelihood of a row under the fitted distributions, summed over columns.

        It is in the units of ``X`` for every distribution, so a grid search can compare them.
        """
        check_is_fitted(self)
        values = self._read(X, reset=False)
        total, fitted = np.zeros(len(values)), np.array([n[0] for n in self.distributions_])
        for name in set(fitted):
            kept = fitted == name
            model = Model(name, self.fails)
            total += model.log_density(
                values[:, kept], self.location_[kept], self.scale_[kept]
            ).sum(1)
        return float(np.average(total, weights=check_weights(sample_weight, len(values))))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self.distribution in ("lognormal", "weibull")
        return tags

    @abstractmethod
    def _estimate(self, shape: Shape, samples: FloatArray, limits: FloatArray) -> Solved:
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
        location, scale, beta, _ = self._estimate(model.shape, standard, limits)
        return Solved(mean + std * location, std * scale, beta)

    def _model(self) -> Model:
        check_choice(self.distribution, "distribution", self._distributions)
        check_choice(self.fails, "fails", ("below", "above"))
        # With no family named, the values are only turned so that they fail when low.
        return Model("normal" if self.distribution == "auto" else self.distribution, self.fails)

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
        if self._model().logarithmic and given.min() <= 0:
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
        if self._model().logarithmic and values.min() <= 0:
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

    def _warn_of_doubts(self, failures: IntArray, n: int) -> None:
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
        if (belied := special.bdtrc(failures - 1, n, self.pf_) < _COUNT_LEVEL).any():
            first = belied.argmax()
            warn(
                f"More values fail in {self._name(belied)} than the estimate allows: "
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


def plug_in(location: FloatArray, scale: FloatArray, shape: Shape, limits: FloatArray) -> Solved:
    """Read β from each fitted distribution as if it were the true one."""
    return Solved(location, scale, shape.beta((limits - location[:, None]) / scale[:, None]))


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
