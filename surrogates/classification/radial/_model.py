"""A fitted radial model: the posterior at any loads, and what follows from it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from surrogates.base._directions import largest_entries
from surrogates.base._families import Family
from surrogates.base._regions import Cone
from surrogates.base._space import LoadSpace
from surrogates.base._threads import one_blas_thread
from surrogates.base._typing import FloatArray, IntArray
from surrogates.classification.radial._basis import RadialBasis
from surrogates.classification.radial._batches import Batches, separate_batches
from surrogates.classification.radial._evidence import log_evidence
from surrogates.classification.radial._fit import BLOCK, PILOT_ROWS, Fit, near_boundary
from surrogates.classification.radial._observations import StandardForm, coordinates, pilot
from surrogates.classification.radial._posterior import Belief, plausible, with_batches

_ROWS_AT_ONCE = 32_768


class LinearForm(NamedTuple):
    """log U = mean + rows @ z and s = scatter·exp(scatter_rows @ z), for z standard normal."""

    mean: FloatArray
    rows: FloatArray
    scatter: FloatArray
    scatter_rows: FloatArray
    remainder: FloatArray  # the variance of log U that the basis leaves out
    gap: FloatArray  # the angle by which each direction lies beyond the samples


@dataclass(frozen=True)
class RadialPosterior:
    """What an envelope needs of a radial classifier. Methods take the points of ``space``."""

    space: LoadSpace
    form: StandardForm
    fit: Fit
    mean: FloatArray  # of the weights, followed by the coefficients of log s
    root: FloatArray  # of their covariance
    batches: Batches
    left_out: FloatArray  # the variance of each process's remainder, far from inducing directions
    absorbed: float  # the remainders' mean variance at the samples
    sampled: Cone
    broken: Cone

    @classmethod
    def of(
        cls, space: LoadSpace, form: StandardForm, fit: Fit, cones: tuple[Cone, ...] = ()
    ) -> Self:
        """Average a fit over its hyperparameters."""
        basis, state = fit.basis, fit.state
        mean, covariance, left_out = state.average(basis)
        m = len(basis.prior.loadings)
        mean[m:] += state.log_scatter
        shifts, within = slice(m - basis.n_batches, m), np.exp(mean[m]) * state.family.std
        weights = separate_batches(mean, covariance, shifts, np.exp(state.hyper[-1]), within)
        probes = near_boundary(fit.sites)
        absorbed = np.mean(basis.design(probes[:: 1 + len(probes) // 500]).left_out @ left_out)
        if not cones:
            data = pilot(fit.sites.data, PILOT_ROWS)
            directions = basis.ellipsoid.directions(data.x[:, : len(space.loads)])
            cones = Cone.around(directions), Cone.around(directions[data.failed])
        return cls(space, form, fit, *weights, left_out, float(absorbed), *cones)

    @property
    def family(self) -> Family:
        return self.fit.state.family

    @property
    def typical_scatter(self) -> float:
        """The standard deviation of log strength within a batch, in a typical direction."""
        return float(np.exp(self.mean[-len(self.fit.state.log_scatter)]) * self.family.std)

    @cached_property
    def log_evidence(self) -> dict[str, float]:
        """How well each usual family would predict the outcomes, judged from this fit alone."""
        return log_evidence(self.fit.sites, self.family, self.absorbed)

    def under(self, family: Family) -> Self:
        """Return what another link would give, from this lognormal fit and with its cones."""
        with one_blas_thread():
            if family.logarithmic:
                fit = Fit.of(self.fit.sites.data, self.form.conditions, family)
            else:
                fit = self.fit.continued_as(family)
            return self.of(self.space, self.form, fit, (self.sampled, self.broken))

    def probability(self, points: FloatArray, confidence: float | None) -> FloatArray:
        """The predictive Pf, or its posterior quantile at ``confidence``."""
        result = np.zeros(len(points))
        for rows in self._moving(points):
            result[rows] = self._belief(points[rows]).probability(confidence)
        return result

    def reserve_factor(self, points: FloatArray, pf: float, confidence: float | None) -> FloatArray:
        """The multiple of each load at which `probability` reaches ``pf``."""
        factor = np.full(len(points), np.inf)
        for rows in self._moving(points):
            factor[rows] = np.exp(
                self._belief(points[rows]).log_factor(pf, confidence).clip(max=700)
            )
        return factor

    def directions(self, rays: FloatArray) -> FloatArray:
        """The unit directions of non-zero rays, in the frame of ``sampled`` and ``broken``."""
        loads = slice(rays.shape[1])
        x = rays[:, self.form.columns[loads]] / self.form.scale[loads]
        return self._basis.ellipsoid.geometry.even_frame.directions(x)

    def draws(
        self, points: FloatArray, pf: float, count: int, rng: np.random.Generator
    ) -> FloatArray:
        """Return (count, n) joint draws of the log reserve factors of non-zero loads."""
        form, batches = self.linear_form(points), self.batches
        z = rng.standard_normal((count, self.root.shape[1]))
        node = rng.choice(len(batches.shares), count, p=batches.shares)
        log_ratio = z @ form.scatter_rows.T
        z[:, : batches.count] *= np.sqrt(batches.variance[node])
        z[:, : batches.count] += batches.mean[node]
        f = form.mean + form.gap + z @ form.rows.T + form.gap * rng.standard_normal((count, 1))
        f += np.sqrt(form.remainder) * rng.standard_normal(f.shape)
        tilt = (form.rows * form.scatter_rows).sum(axis=1) / (form.scatter_rows**2).sum(axis=1)
        ratio = plausible(self.family, form.scatter, np.exp(log_ratio))
        f += tilt * (ratio - 1 - log_ratio)
        within = form.scatter * ratio
        scatter, shift = with_batches(self.family, within, batches.scatter[node, None])
        return self.family.quantile(pf, scatter) + shift - f

    def linear_form(self, points: FloatArray) -> LinearForm:
        """The posterior at a block of non-zero loads, jointly over all of them."""
        x, size = self._standard(points)
        trend, features, left_out, terms = self._basis.design(x)
        m = features.shape[1]
        return LinearForm(
            np.log(size) + trend + features @ self.mean[:m],
            features @ self.root[:m],
            np.exp(terms @ self.mean[m:]),
            terms @ self.root[m:],
            left_out @ self.left_out,
            self.sampled.gap(self._basis.ellipsoid.directions(x[:, : len(self.space.loads)])),
        )

    @cached_property
    def _basis(self) -> RadialBasis:
        return replace(self.fit.basis, n_batches=0)

    def _standard(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Rows in standard form with loads of size 1, and the size that the loads had."""
        x, d = self.form(coordinates(self.space, points)), len(self.space.loads)
        size = largest_entries(x[:, :d])
        x[:, :d] /= size[:, None]
        return x, size

    def _moving(self, points: FloatArray) -> Iterator[IntArray]:
        """The rows that are not the origin, some at a time."""
        rows = np.flatnonzero(self.space.rays(points).any(axis=1))
        size = _ROWS_AT_ONCE // len(self.batches.shares)
        return (rows[start : start + size] for start in range(0, len(rows), size))

    def _belief(self, points: FloatArray) -> Belief:
        parts = [self._moments(points[i : i + BLOCK]) for i in range(0, len(points), BLOCK)]
        fields: list[Any] = [*map(np.concatenate, zip(*parts, strict=True)), self.batches]
        widest = np.linalg.norm(self.root[-len(self.fit.state.log_scatter) :])
        n_nodes = int(np.clip(80 * widest, 5, 9 if self.batches.count else 25))
        return Belief(self.family, n_nodes, *fields)

    def _moments(self, points: FloatArray) -> list[FloatArray]:
        """The arrays of a `Belief`.

        Beyond the sampled directions the ellipsoid is a guess, so each radian of the gap lowers
        the log strength by one and widens it by as much.
        """
        form, batches = self.linear_form(points), self.batches
        gap, of_batches = form.gap, form.rows[:, : batches.count]
        spread = np.sqrt(np.einsum("ij,ij->i", form.scatter_rows, form.scatter_rows))
        shared = np.einsum("ij,ij->i", form.rows, form.scatter_rows) / spread
        variance = (np.einsum("ij,ij->i", form.rows, form.rows) - shared**2)[:, None]
        variance = np.maximum(variance + of_batches**2 @ (batches.variance - 1).T, 1e-14)
        return [
            form.scatter[:, None],
            spread[:, None],
            (form.mean + gap)[:, None] + of_batches @ batches.mean.T,
            variance + (form.remainder + gap**2)[:, None],
            (shared / spread)[:, None],
            np.minimum(form.remainder, self.absorbed)[:, None],
        ]
