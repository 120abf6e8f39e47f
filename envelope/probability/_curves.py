"""What fitted estimators would give for Pf, were the threshold elsewhere."""

from collections.abc import Mapping
from copy import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from envelope.probability._base import PfEstimator
from envelope.probability._bootstrap import BootstrapPf
from envelope.probability._families import probability
from surrogates.base._typing import FloatArray


class PfCurves(NamedTuple):
    """Estimates against the threshold, beside the sample's own shares."""

    curves: pd.DataFrame  # a column an estimator
    resamples: dict[str, FloatArray]  # the Pf of each resample, for each bootstrap
    observed: pd.Series
    threshold: float


def pf_curves(estimators: Mapping[str, PfEstimator], X: ArrayLike, column: int) -> PfCurves:
    """Return the curves of estimators that were all fitted to one column of ``X``."""
    first = next(iter(estimators.values()))
    problems = {(e.fails, e._thresholds(e.n_features_in_)[column]) for e in estimators.values()}
    if len(problems) > 1:
        raise ValueError("The estimators differ in threshold or fails: plot them apart.")
    threshold = problems.pop()[1]
    values = first._read(X, reset=False)[:, column]
    ends = min(values.min(), threshold), max(values.max(), threshold)
    grid = np.union1d(np.linspace(*ends, 60), threshold)

    curves, resamples = {}, {}
    for name, each in estimators.items():
        model = each._model()
        sample = model.orient(values)
        if isinstance(each, BootstrapPf):
            resamples[name] = probability(each._resampled_betas(sample, model.orient(threshold)))
            each = copy(each).set_params(random_state=each._seed)
        beta = each._solve(sample[None], model.orient(grid)[None]).beta[0]
        if not np.isclose(beta[grid == threshold], each.beta_[column], atol=1e-6).all():
            raise ValueError(f"X is not the sample that {name} was fitted to.")
        curves[name] = probability(beta)

    worst_first = np.sort(values)[:: first._model().sign]
    observed = pd.Series((np.arange(len(values)) + 0.5) / len(values), index=worst_first)
    return PfCurves(pd.DataFrame(curves, index=grid), resamples, observed, threshold)
