"""Stacks of Gaussian likelihoods and posteriors of the weights w."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from surrogates.base._typing import BoolArray, FloatArray, IntArray

_ENTRIES_AT_ONCE = 1_000_000


class Linear(NamedTuple):
    """Quantities that equal ``y − features @ w``."""

    y: FloatArray
    features: FloatArray

    def take(self, rows: BoolArray) -> "Linear":
        return Linear(self.y[rows], self.features[rows])


class Quadratic(NamedTuple):
    """A stack of functions ``constant + pull @ w − w @ precision @ w / 2``."""

    constant: FloatArray  # (k,)
    pull: FloatArray  # (k, m)
    precision: FloatArray  # (k, m, m)

    def take(self, rows: IntArray | slice) -> "Quadratic":
        return Quadratic(*(part[rows] for part in self))


class Gaussian(NamedTuple):
    """A stack of posteriors of w."""

    log_evidence: FloatArray  # (k,)
    mean: FloatArray  # (k, m)
    root: FloatArray  # (k, m, m): the covariance is rootᵀ @ root


def batches(count: int, entries: int) -> list[slice]:
    """Slices of a stack whose members each hold so many entries, to keep memory small."""
    size = max(1, _ENTRIES_AT_ONCE // entries)
    return [slice(start, start + size) for start in range(0, count, size)]


def condition(likelihood: Quadratic, prior: FloatArray) -> Gaussian:
    """Combine log likelihoods with (k, m) prior precisions, of which the first is zero."""
    precision = likelihood.precision.copy()
    np.einsum("kii->ki", precision)[...] += prior
    root = np.linalg.cholesky(precision).astype(np.float64, copy=False)
    evidence = np.log(prior[:, 1:]).sum(axis=1) / 2 - np.log(np.einsum("kii->ki", root)).sum(axis=1)
    for factor in root:
        lapack.dtrtri(factor.T, overwrite_c=True)
    whitened = root @ likelihood.pull[..., None]
    evidence += likelihood.constant + np.sum(whitened**2, axis=(1, 2)) / 2
    return Gaussian(evidence, (whitened.mT @ root)[:, 0], root)
