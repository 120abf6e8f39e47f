"""Joint predictions, as both Gaussian-process regressors give them."""

import numpy as np

from surrogates.base._parallel import generator
from surrogates.base._typing import FloatArray, Seed
from surrogates.base._validation import check_count

_MOST_JOINT_ROWS = 10_000


def check_joint(n_rows: int, return_std: bool, return_cov: bool) -> None:
    """Refuse a covariance that is asked for beside the standard deviation, or is too large."""
    if return_std and return_cov:
        raise ValueError("Ask for return_std or for return_cov, not for both.")
    if return_cov and n_rows > _MOST_JOINT_ROWS:
        raise ValueError(
            f"The joint covariance of {n_rows} rows is too large; the most is "
            f"{_MOST_JOINT_ROWS}. Use return_std=True, or fewer rows."
        )


def draw(mean: FloatArray, covariance: FloatArray, n_samples: int, seed: Seed) -> FloatArray:
    """Return (n, n_samples) normal draws; with a last axis of outputs, (n, outputs, n_samples)."""
    n_samples, rng = check_count(n_samples, "n_samples"), generator(seed)
    if mean.ndim == 2:
        outputs = range(mean.shape[1])
        return np.stack([draw(mean[:, k], covariance[..., k], n_samples, rng) for k in outputs], 1)
    spectrum, axes = np.linalg.eigh(covariance)
    normal = rng.standard_normal((len(mean), n_samples))
    # The symmetric root is unique, so a seed gives the same draws in any units.
    return mean[:, None] + (axes * np.sqrt(spectrum.clip(0))) @ (axes.T @ normal)
