"""The iteration that takes the radial model from observations to settled sites."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from surrogates.base._conditions import ConditionBasis
from surrogates.base._ellipsoid import AxisEllipsoid, fit_to_outcomes
from surrogates.base._families import LOGNORMAL, Family
from surrogates.base._typing import FloatArray
from surrogates.classification.radial._basis import RadialBasis
from surrogates.classification.radial._conditions import ConditionTerms
from surrogates.classification.radial._inference import (
    SCATTER_MEDIAN,
    Block,
    Propagation,
    Steps,
    scatter_varies,
)
from surrogates.classification.radial._observations import Observations, pilot
from surrogates.classification.radial._sites import Sites

BLOCK = 4096  # rows whose features are held at once
PILOT_ROWS = 20_000  # rows that shape the basis; any more only refine the weights
_SETTLED = 0.1  # a step, in posterior standard deviations, that ends the iteration
_DAMPING = 0.8
_SWEEPS = (4, 4, 40)  # the most after each linearisation of the ellipsoid
_LONGEST_REST = 7  # steps of the hyperparameters between two sweeps
_LEAST_RISE = 0.1  # of f over a step, as a share of the step's relative length


@dataclass(frozen=True)
class Fit:
    """A basis, the sites of every observation, and the posterior that they give."""

    basis: RadialBasis
    sites: Sites
    state: Propagation

    @classmethod
    def of(cls, data: Observations, conditions: ConditionBasis, family: Family) -> Self:
        """Fit observations in standard form."""
        if not family.logarithmic:
            return cls.of(data, conditions, LOGNORMAL).continued_as(family)
        some = pilot(data, PILOT_ROWS)
        n_batches = int(data.batch.max()) + 1 if data.batch.any() else 0
        fit = cls(*_fit_pilot(some, conditions, family, data.weights.sum(), n_batches))
        if some is not data:
            fit = replace(fit, sites=_blank_sites(data, fit.basis.ellipsoid))
            fit._sweep_many(first=3)
        return fit

    def continued_as(self, family: Family) -> Self:
        """Carry on from here under another family with the same link."""
        sites = deepcopy(self.sites, {id(self.sites.data): self.sites.data})
        fit = replace(self, sites=sites, state=deepcopy(self.state))
        fit.state.family = family
        if len(sites.data) > PILOT_ROWS:
            fit._sweep_many(first=1)
        else:
            _iterate(fit.state, fit.basis, sites, list(_blocks(fit.basis, sites)), _SWEEPS[-1])
        return fit

    def _sweep_many(self, first: int) -> None:
        """Sweep rows whose features are too many to keep, the ``first`` times with no damping."""
        for damping in (*[1.0] * first, *[_DAMPING] * 9):
            self.state.sweep(self.basis, self.sites, _blocks(self.basis, self.sites), damping)
            if self.state.last_step < 4 * _SETTLED:
                break


def _fit_pilot(
    data: Observations, conditions: ConditionBasis, family: Family, n_samples: float, n_batches: int
) -> tuple[RadialBasis, Sites, Propagation]:
    """Alternate sweeps with new linearisations of the ellipsoid; the sites carry over."""
    ellipsoid, sites = _first_sites(data, conditions, family)
    terms = ConditionTerms(conditions, ellipsoid.n_loads)
    basis = RadialBasis.through(ellipsoid, terms, near_boundary(sites), n_samples, n_batches)
    state = Propagation(family, basis.prior.mean)
    _settle(state, basis, sites, _SWEEPS[0])
    for sweeps in _SWEEPS[1:]:
        moved = basis.linearised_at(state.weights)
        basis = RadialBasis.through(*moved, near_boundary(sites), n_samples, n_batches)
        _settle(state, basis, sites, sweeps)
    for cause in ("conditions", "direction"):
        causes = basis.terms_of(cause, data.x)
        if causes.size and scatter_varies(sites, causes):
            basis = replace(basis, scatter_follows=(*basis.scatter_follows, cause))
            state.add_scatter_terms(causes.shape[1])
            _settle(state, basis, sites, _SWEEPS[-1])
    return basis, sites, state


def _first_sites(
    data: Observations, conditions: ConditionBasis, family: Family
) -> tuple[AxisEllipsoid, Sites]:
    """A first ellipsoid, with a trend in the conditions, and the sites that it suggests."""
    x, failed, weights = data.as_outcomes()
    loads, settings = np.hsplit(x, [x.shape[1] - len(conditions.conditions)])
    trend = conditions.trend(settings)
    ellipsoid, slopes = fit_to_outcomes(loads, failed, weights, trend)
    sites = _blank_sites(data, ellipsoid)
    sites.margin[:] = (ellipsoid.linearise(loads)[0] + trend @ slopes)[: len(data)]
    sites.scatter[:] = SCATTER_MEDIAN / family.std
    sites.refine(family, np.arange(len(data)), np.full(len(data), 0.1**2), 1.0)
    return ellipsoid, sites


def _blank_sites(data: Observations, ellipsoid: AxisEllipsoid) -> Sites:
    sites, steps, d = Sites.blank(data), data.take(data.stepped), ellipsoid.n_loads
    if len(steps):
        rise = ellipsoid.linearise(steps.x[:, :d])[0] - ellipsoid.linearise(steps.before[:, :d])[0]
        sites.rise[data.stepped] = np.maximum(rise, 3 * _least_rise(steps))
    return sites


def _least_rise(steps: Observations) -> FloatArray:
    length = np.linalg.norm(steps.x - steps.before, axis=1) / np.linalg.norm(steps.x, axis=1)
    return _LEAST_RISE * length + 1e-5


def _settle(state: Propagation, basis: RadialBasis, sites: Sites, most_sweeps: int) -> None:
    blocks = list(_blocks(basis, sites))
    state.sweep(basis, sites, blocks, 0.0)
    _iterate(state, basis, sites, blocks, most_sweeps)


def _iterate(
    state: Propagation, basis: RadialBasis, sites: Sites, blocks: list[Block], most_sweeps: int
) -> None:
    damping, before, rested = _DAMPING, np.inf, 0
    for done in range(most_sweeps):
        # Many rows settle long before the hyperparameters do, and need no visit at every step.
        waits = (
            done >= _SWEEPS[0] and len(blocks) > 1 and state.site_step < _SETTLED <= state.last_step
        )
        rested = rested + 1 if waits and rested < _LONGEST_REST else 0
        if rested:
            state.tune(basis, sites)
            continue
        state.sweep(basis, sites, blocks, damping)
        if state.last_step < _SETTLED:
            break
        # Many alike rows, updated together, overshoot.
        damping = max(damping * 0.7, 0.2) if state.last_step > before else damping
        before = state.last_step


def near_boundary(sites: Sites) -> FloatArray:
    """The rows whose sites are not negligible beside a typical informative one."""
    typical = np.average(sites.precision, weights=sites.precision * sites.data.weights + 1e-300)
    return sites.data.x[sites.precision >= 1e-2 * typical]


def _blocks(basis: RadialBasis, sites: Sites) -> Iterator[Block]:
    for start in range(0, len(sites.data), BLOCK):
        rows = slice(start, start + BLOCK)
        data, steps = sites.data.take(rows), None
        design = basis.design(data.x, data.batch)
        if data.stepped.any():
            which, last = np.flatnonzero(data.stepped), data.take(data.stepped)
            before = basis.design(last.before, last.batch)
            rise = design.trend[which] - before.trend, design.features[which] - before.features
            steps = Steps(start + which, *rise, _least_rise(last))
        yield Block(rows, design, steps)
