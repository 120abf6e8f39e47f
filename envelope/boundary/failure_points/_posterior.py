"""The posterior of the weights and of a new part's scatter, pooled from a grid of nodes."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from envelope.boundary.failure_points._gaussian import Gaussian
from surrogates.base._typing import FloatArray

STEP = 0.25  # in log σ, between the nodes at which costly quantities are computed
_WEIGHTLESS, _ROUNDING = 1e-200, 1e-14


@dataclass(frozen=True)
class Posterior:
    """For each scatter of a new part: its probability, and the weights' mean and covariance."""

    weights: FloatArray  # (k,)
    scatter: FloatArray  # (k,)
    mean: FloatArray  # (k, m)
    root: FloatArray  # (k, m, m), lower triangular: the covariance is root @ rootᵀ
    squares: FloatArray  # (k, 1 + h) the means of σ², and of each amplitude squared
    log_evidence: float

    @classmethod
    def pooled(
        cls, fits: Iterable[Gaussian], sizes: FloatArray, total: FloatArray, bins: FloatArray
    ) -> Self:
        """Share each node between the two ``bins`` about its ``total`` log scatter.

        ``fits`` come in batches, in the order of the nodes, and their evidence is each node's mass.
        ``sizes`` holds each node's σ and amplitudes.
        """
        place = np.interp(total, bins, np.arange(len(bins)))
        lower = np.minimum(place.astype(np.intp), len(bins) - 2)
        parts = np.column_stack([lower + 1 - place, place - lower]).ravel()
        entries = (parts, (lower[:, None] + [0, 1]).ravel(), np.arange(0, len(parts) + 1, 2))
        members = sparse.csc_array(entries, shape=(len(bins), len(total)))
        peak, done, moments, others = -np.inf, 0, 0.0, 0.0
        for log_mass, mean, root in fits:
            rows = slice(done, done := done + len(mean))
            before, peak = peak, max(peak, log_mass.max())
            shares, kept = members[:, rows] * np.exp(log_mass - peak), np.exp(before - peak)
            products = root.mT @ root + mean[:, :, None] * mean[:, None]
            moments = moments * kept + shares @ products.reshape(len(mean), -1)
            others = others * kept + shares @ np.c_[np.ones(len(mean)), mean, sizes[rows] ** 2]
        return cls._normalised(np.exp(bins), np.asarray(moments), np.asarray(others), peak)

    @classmethod
    def _normalised(
        cls, scatter: FloatArray, moments: FloatArray, others: FloatArray, peak: float
    ) -> Self:
        """From each bin's sums of w wᵀ, and of 1, w and the squared sizes."""
        used, width = others[:, 0] > _WEIGHTLESS, math.isqrt(moments.shape[1])
        mass = others[used, :1]
        mean, squares = np.split(others[used, 1:] / mass, [width], axis=1)
        covariance = (moments[used] / mass).reshape(-1, width, width)
        covariance -= mean[:, :, None] * mean[:, None]
        np.einsum("kii->ki", covariance)[...] += _ROUNDING * np.sum(mean**2, axis=1, keepdims=True)
        root = np.linalg.cholesky(covariance).astype(np.float64, copy=False)
        evidence = peak + float(np.log(mass.sum()))
        return cls(mass[:, 0] / mass.sum(), scatter[used], mean, root, squares, evidence)

    @property
    def middle(self) -> int:
        """The node at the median scatter."""
        return int(np.searchsorted(self.weights.cumsum(), 0.5))

    @property
    def median_scatter(self) -> float:
        shares = self.weights.cumsum() - self.weights / 2
        return float(np.exp(np.interp(0.5, shares, np.log(self.scatter))))

    def moments(self, features: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The (n, k) means and variances of features @ w; missing last features are zero.

        The variance is costly, and close to a power of σ, so it is interpolated between nodes.
        """
        nodes, m = np.log(self.scatter), features.shape[1]
        stride = max(1, int(STEP / np.diff(nodes).max(initial=1e-3)))
        anchors = np.r_[0 : len(nodes) - 1 : stride, len(nodes) - 1]
        parts = (features @ self.root[anchor, :m, :m] for anchor in anchors)
        exact = np.column_stack([np.einsum("ij,ij->i", part, part) for part in parts])
        variance = np.exp(np.log(exact) @ blend(nodes, nodes[anchors]).T)
        return features @ self.mean[:, :m].T, variance


def blend(x: FloatArray, nodes: FloatArray) -> FloatArray:
    """The (len(x), len(nodes)) weights that interpolate linearly between nodes."""
    place = np.interp(x, nodes, np.arange(len(nodes)))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(len(nodes))), 0.0)
