"""What the runs of a costly limit state say of its margins everywhere else."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist

from envelope.boundary.core import ONLY_MODE
from envelope.reliability import _result
from envelope.reliability._inputs import RandomInputs
from surrogates.base._gp import Kriging, fit_kriging
from surrogates.base._typing import BoolArray, FloatArray

# The fit takes its hyperparameters as known, so its errors have heavier tails than a normal's.
DEGREES_OF_FREEDOM = 5
_ON_THE_LIMIT = 1e-3  # of the spread of the margins: a run this near to 0 is as good as failed
RETRY = 0.01  # a run that crashed is tried once more, this far away in standard normal space


class Run(NamedTuple):
    """One run: its inputs as they were used, and each mode's margin or else an error."""

    inputs: dict[Any, Any]
    margins: dict[str, float]
    error: str = ""


class Fit:
    """A Gaussian process of one mode's margin, free of its units and with the same sign.

    Most formulas are simplest in the inputs' own units. A ratio or a power law is simpler in the
    logs of the positive inputs, and with the margin y as asinh(y / c), which is its log far from
    zero. Whichever form better predicts each run from the others is used.
    """

    def __init__(
        self, values: FloatArray, margins: Any, positive: BoolArray, before: "Fit | None"
    ) -> None:
        y, self._positive = np.asarray(margins), positive
        # c is the reach of the margin on its shorter side, which a ratio limits to 1.
        c = max(min(abs(y.min()), abs(y.max())), np.median(np.abs(y)) / 10) or 1.0
        starts = before.forms if before else [None, None]
        self.forms: list[Kriging] = [
            fit_kriging(values, y, starts[0]),
            fit_kriging(self._logs(values), np.arcsinh(y / c), starts[1]),
        ]
        plain, logged = (
            stats.t.logpdf(form.left_out_errors, DEGREES_OF_FREEDOM, scale=form.left_out_std).sum()
            for form in self.forms
        )
        self._in_logs = logged - np.log(np.hypot(y, c)).sum() > plain  # with asinh's derivative
        self._form = self.forms[1] if self._in_logs else self.forms[0]

    def mean(self, values: FloatArray) -> FloatArray:
        """The mean at (n, k) values of the inputs."""
        return self._form.mean(self._inputs(values)) / self._form.y_scale

    def moments(self, values: FloatArray) -> FloatArray:
        """The (2, n) mean and standard deviation."""
        mean, std = np.divide(self._form.moments(self._inputs(values)), self._form.y_scale)
        return np.array([mean, std + 1e-12])

    def root(self, values: FloatArray) -> FloatArray:
        """A square root of the joint covariance."""
        variances, vectors = np.linalg.eigh(self._form.covariance(self._inputs(values)))
        return vectors * np.sqrt(variances.clip(0)) / self._form.y_scale

    def _inputs(self, values: FloatArray) -> FloatArray:
        return self._logs(values) if self._in_logs else values

    def _logs(self, values: FloatArray) -> FloatArray:
        return np.where(self._positive, np.log(values.clip(1e-300)), values)


class Model:
    """What the runs say of the margins, as functions of the normal scores of the inputs.

    A run with no value speaks for the points that are nearer to it than to any other run,
    unless it is explained: the margins fail there anyway, or it was tried again and gave a value.
    """

    def __init__(self, inputs: RandomInputs, runs: list[Run], before: "Model | None") -> None:
        self.inputs, self.used = inputs, pd.DataFrame([run.inputs for run in runs])
        values = self.used[inputs.random].to_numpy(dtype=np.float64)
        self.scores = scores = inputs.scores(values)
        self.margins = pd.DataFrame([run.margins for run in runs], dtype=np.float64)
        self.errors = [run.error for run in runs]
        self.collapsed = np.any(self.margins.to_numpy() == -np.inf, axis=1)
        self.crashed = self.margins.isna().any(axis=1).to_numpy() & ~self.collapsed
        finite = {mode: np.isfinite(column.to_numpy()) for mode, column in self.margins.items()}
        earlier = before.fits if before else {}
        self.fits: dict[str, Fit] = {
            mode: Fit(values[rows], self.margins[mode][rows], inputs.positive, earlier.get(mode))
            for mode, rows in finite.items()
            if rows.sum() >= 2
        }
        if not self.fits:
            cause = next(filter(None, self.errors), "the margins are infinite")
            raise ValueError(
                f"Fewer than two of the first {len(runs)} runs gave a margin: {cause}."
            )
        self.twins = cdist(scores, scores) < 2 * RETRY
        self.no_value = self.crashed | self.collapsed
        mean, std = self.moments(scores)
        expected = np.any(mean <= _ON_THE_LIMIT + std * self.collapsed, axis=0)
        retried = self.crashed & self.twins[:, ~self.crashed].any(axis=1)
        self.explained = self.no_value & (expected | retried)

    @property
    def table(self) -> pd.DataFrame:
        """Each run's inputs, margins and error."""
        names = {mode: "margin" if mode == ONLY_MODE else mode for mode in self.margins}
        results = self.margins.rename(columns=names).assign(error=self.errors)
        return self.used.join(results.rename(columns=lambda n: _result.unused(n, self.used)))

    def means(self, scores: FloatArray) -> dict[str, FloatArray]:
        """Each mode's margin, free of its units."""
        values = self.inputs.values(scores)
        return {mode: fit.mean(values) for mode, fit in self.fits.items()}

    def moments(self, scores: FloatArray) -> FloatArray:
        """The (2, modes, n) means and standard deviations of the same."""
        values = self.inputs.values(scores)
        return np.stack([fit.moments(values) for fit in self.fits.values()], axis=1)

    def near(self, rows: BoolArray, scores: FloatArray) -> FloatArray:
        """Zero or less at the points whose nearest run is one of these."""
        distances = cdist(scores, self.scores)
        inside = distances[:, rows].min(axis=1, initial=100.0)
        return inside - distances[:, ~rows & ~self.explained].min(axis=1)

    def unexplained(self, rows: BoolArray, scores: FloatArray) -> FloatArray:
        """The same, but positive where the margins fail anyway."""
        return np.where(least(self.means(scores)) <= 0, 1.0, self.near(rows, scores))

    def with_collapses(self, margins: dict[str, FloatArray], scores: FloatArray) -> Any:
        """The modes' margins, and one more for the collapses that they do not explain."""
        if not (rows := self.collapsed & ~self.explained).any():
            return margins
        collapse = np.where(least(margins) <= 0, 1.0, self.near(rows, scores))
        return margins | {_result.unused("collapse", margins): collapse}


def least(margins: Mapping[str, FloatArray]) -> FloatArray:
    """The margin of a part that fails in any of its modes."""
    return np.min(list(margins.values()), axis=0)
