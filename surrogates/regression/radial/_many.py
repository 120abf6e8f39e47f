"""Conditioning on more runs than the anchors, in time linear in their number."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from surrogates.base._typing import FloatArray
from surrogates.regression.radial._inference import Fit
from surrogates.regression.radial._posterior import Posterior
from surrogates.regression.radial._runs import LeftOut, Runs, Sites
from surrogates.regression.radial._terms import Geometry, Rays, Tangent

_ROWS_AT_ONCE = 1000


def condition_on_all(fit: Fit, runs: Runs, geometry: Geometry) -> tuple[Posterior, LeftOut]:
    """Correct the anchors' posterior with every run, to first order about its state.

    What the anchors leave unexplained at a run counts as that run's noise, and stays in the
    predicted variance (FITC; Snelson and Ghahramani 2006).
    """
    posterior = fit.posterior()
    among = posterior.cross(fit.tangent, posterior.links(fit.rays))
    spectrum, axes = linalg.eigh(among, check_finite=False, driver="evd")
    kept = spectrum > 1e-13 * spectrum[-1]
    whiten = axes[:, kept] / np.sqrt(spectrum[kept])
    for _ in range(3 if runs.exceeded.any() else 1):
        gram = np.zeros((kept.sum() + 1,) * 2)  # of the features, with the targets as a last column
        for part in _parts(fit, posterior, whiten, runs, geometry):
            sites = Sites.of(part.runs)
            if part.runs.exceeded.any():
                sites = sites.updated(part.runs, part.mean, part.doubt + part.noise, 1.0)
            rows = np.column_stack([part.features, sites.values - part.tangent.shift])
            rows /= np.sqrt(part.noise + sites.variance + part.unexplained)[:, None]
            gram += rows.T @ rows
        information, turn = linalg.eigh(gram[:-1, :-1], check_finite=False, driver="evd")
        information, rotated = np.maximum(information, 0.0), whiten @ turn
        corrected = rotated @ (turn.T @ gram[:-1, -1] / (1 + information))
        reduction = rotated * np.sqrt(information / (1 + information))
        posterior = replace(posterior, corrected=corrected, reduction=reduction)
    columns = [part.left_out() for part in _parts(fit, posterior, whiten, runs, geometry)]
    return posterior, LeftOut(*np.hstack(columns))


class _Part:
    """Some of the runs, against the posterior so far."""

    def __init__(
        self, fit: Fit, posterior: Posterior, whiten: FloatArray, runs: Runs, rays: Rays
    ) -> None:
        links = posterior.links(rays)
        tangent = Tangent.at(rays, posterior.state(rays, links), posterior.gauge)
        self._cross = posterior.cross(tangent, links)
        self._prior = posterior.prior_variance(tangent)
        self._reduction, self.runs, self.tangent = posterior.reduction, runs, tangent
        weights = posterior.weights if posterior.corrected is None else posterior.corrected
        self.mean, self.features = tangent.shift + self._cross @ weights, self._cross @ whiten
        self.unexplained = self._less(self.features)
        self.noise = fit.solution.variances[-2:] @ fit.noise.shapes(tangent.slope)
        self.noise += fit.noise.floor(tangent.slope) + fit.forgiven_variance(runs)

    @property
    def doubt(self) -> FloatArray:
        return self._less(self._cross @ self._reduction)

    def left_out(self) -> FloatArray:
        """The columns of `LeftOut`, from each run's leverage."""
        own, values = self.noise + self.unexplained, self.runs.values
        kept = 1 - np.clip((self.doubt - self.unexplained) / own, 0.0, 0.99) * ~self.runs.exceeded
        mean, tangent = values + (self.mean - values) / kept, self.tangent
        return np.array([mean, own / kept, self.noise, tangent.slope, tangent.power])

    def _less(self, rows: FloatArray) -> FloatArray:
        return np.maximum(self._prior - np.einsum("ij,ij->i", rows, rows), 0.0)


def _parts(
    fit: Fit, posterior: Posterior, whiten: FloatArray, runs: Runs, geometry: Geometry
) -> Iterator[_Part]:
    for start in range(0, len(runs), _ROWS_AT_ONCE):
        some = runs.take(slice(start, start + _ROWS_AT_ONCE))
        rays = geometry.rays(some.loads, some.settings, some.batch)
        yield _Part(fit, posterior, whiten, some, rays)
