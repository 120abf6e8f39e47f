"""The scikit-learn classifier that ours are timed against."""

import time
import warnings
from functools import cache

from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF, ConstantKernel
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from experiments._shapes import BEAM


def tuned_gp_classifier(n_features: int) -> Pipeline:
    """scikit-learn's GP classifier on scaled inputs; it tunes its amplitude and length scales."""
    kernel = ConstantKernel() * RBF([1.0] * n_features)
    return make_pipeline(StandardScaler(), GaussianProcessClassifier(kernel))


@cache
def timed_beam_fit(seed: int) -> tuple[Pipeline, float]:
    """The peer fitted to ``BEAM.sample(2000, seed)``, and the seconds that this took."""
    loads, failed = BEAM.sample(2000, seed)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        start = time.perf_counter()
        peer = tuned_gp_classifier(loads.shape[1]).fit(loads, failed)
        return peer, time.perf_counter() - start
