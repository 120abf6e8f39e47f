"""The prior for pass/fail outcomes, which say only on which side of the boundary a load lay.

The utilisation is an off-centre ellipsoid, as in the criterion of Tsai and Wu, times three Matérn
3/2 processes on the direction. Many parts are as strong when the whole load is reversed, or when
any one load is (shear, torque, bending). One process has each of these symmetries and one has
none. The evidence decides how much of the shape each carries, so a symmetric part pools its
samples. Conditions add a trend, a curve, and changes of shape.

The ellipsoid is linearised in its parameters, which are the first weights. Their prior is therefore
centred on the unit sphere, and not on a fit to the same data.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from surrogates.base._conditions import ConditionBasis
from surrogates.base._directions import DirectionBasis, largest_entries, unit
from surrogates.base._ellipsoid import fit_to_outcomes, products
from surrogates.base._regions import Cone
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray, IntArray
from surrogates.radial._likelihood import Observations
from surrogates.radial._model import (
    MOST_BATCHES,
    MOST_HELD,
    RadialModel,
    RadialPosterior,
    Support,
    symmetry_of,
    without_strays,
)
from surrogates.radial._propagation import SETTLED, Block, Design, Prior, Propagation, Sites

# Each pair is the median and the log standard deviation of a lognormal prior. That of the scatter
# decides the answer where a few samples separate perfectly. The others are on the standard
# deviation of a group of weights, in log load, so 0.05 is about 5%.
_SCATTER = (0.08, 1.2)
_SCATTER_NORM = 0.23  # the log of that density's integral, over a standard normal's
_OFFSETS, _COUPLINGS, _PROCESS = (0.30, 1.2), (0.15, 1.2), (0.01, 2.1)
_CURVE, _INTERACTION = (0.04, 1.0), (0.01, 1.4)  # of one condition, and of two
_CAPACITIES, _ASYMMETRIES, _DETAIL = (0.04, 1.3), (0.01, 1.5), (0.005, 1.5)  # changes of shape
_WIGGLE = 0.6  # the weight of all but the smoothest function of a condition
_SMOOTHNESS_STD = 0.15  # of an extra power on the kernel's eigenvalues
# τ has a half-t prior: about flat up to this scale, or the scatter within batches if that is more.
_BATCH_SCALE, _BATCH_FREEDOM = 0.1, 3.0

# Inducing directions of each process at 2,000 samples, by the number of loads.
_INDUCING = {1: (2, 1, 1), 2: (36, 14, 10), 3: (100, 40, 25), 4: (120, 140, 60)}
_RESHAPED = (12, 0, 6)  # the smoothest functions of each process that may change with a condition
_FIRST_SWEEPS = 3  # after each of the first linearisations
_NEAR = 0.4  # in log load, of the first ellipsoid


def fit_outcomes(space: LoadSpace, data: Observations) -> RadialPosterior:
    """Fit samples that left the origin, among which are both outcomes."""
    model, strays = without_strays(partial(OutcomeModel, space), data)
    return RadialPosterior(space, (model,), (strays,))


class OutcomeModel(RadialModel):
    """The radial model of pass/fail samples."""

    limits_normal_scatter = is_local = True

    def __init__(self, space: LoadSpace, data: Observations) -> None:
        self._standardise(space, data)
        signless, reversible = symmetry_of(space)
        super().__init__(signless[self._columns], reversible)
        pilot = _pilot(self.data)
        blocks = self._let_scatter_vary(pilot, self._fit_shape(pilot))
        if pilot is not self.data:  # The other rows only refine the weights and the scatter.
            blocks = self.blocks()
            self.state.sites = [Sites(block) for block in blocks]
            for _ in range(2):
                self.state.sweep(blocks, 1.0)
                self.state.tune()
            self.state.settle(blocks, 4 * SETTLED, 9)
        self._finish(blocks)
        rays = self.folded(pilot.rays)
        self._cones = tuple(
            Cone.around(self._ellipsoid.directions(self.with_reversed(some)))
            for some in (rays, rays[pilot.failed])
        )

    @property
    def cones(self) -> tuple[Cone, ...]:
        return tuple(cone.seen_through(self._directions) for cone in self._cones)

    def standard(self, rays: FloatArray, settings: FloatArray) -> tuple[FloatArray, FloatArray]:
        return rays[:, self._columns] / self._unit, settings[:, self._settings]

    def support(self, rays: FloatArray, settings: FloatArray, design: Design) -> Support:
        """Beyond the samples the ellipsoid is a guess.

        Each radian of the gap lowers the log strength by one, and widens it by as much.
        """
        gap, endless = self._cones[0].gap(design.directions), np.full(len(rays), np.inf)
        return Support(design.offset + gap, gap**2, np.ones(len(rays), bool), endless, endless)

    def _standardise(self, space: LoadSpace, data: Observations) -> None:
        """Scale and sort the columns, then sort the rows and merge those that repeat.

        The fit then depends on no unit and no order. The scale puts the unit sphere, which is the
        prior's centre, where it splits the samples as their outcomes do.
        """
        extent = np.abs(data.rays).max(axis=0)
        extent[extent == 0] = 1.0
        shares = data.weights * (1 + data.failed) / data.weights.sum()
        loads, settings = (
            (shares @ (x + 3 * x**2)).round(9) for x in (data.rays / extent, data.settings)
        )
        # Numbers come before text, whose codes depend on its words.
        kinds = [0 if c.words is None else len(c.words) for c in space.conditions]
        self._columns, self._settings = (
            np.argsort(loads, stable=True),
            np.lexsort([settings, kinds]),
        )
        self.conditions = ConditionBasis([space.conditions[place] for place in self._settings])
        data = replace(data, settings=data.settings[:, self._settings])
        data = data.scaled(extent[self._columns], self._columns).merged()

        plain = data.as_outcomes()
        sizes = np.linalg.norm(plain.rays, axis=1)
        order = np.argsort(sizes)
        ranks = np.cumsum(plain.weights[order]) - plain.weights[order] / 2
        radius = np.interp(plain.weights[~plain.failed].sum(), ranks, sizes[order])
        self._unit = extent[self._columns] * radius
        self.data = replace(data.scaled(radius), batch=pd.factorize(data.batch)[0] % MOST_BATCHES)

    def _fit_shape(self, data: Observations) -> Iterable[Block]:
        """Alternate sweeps with new linearisations of the ellipsoid. The sites carry over."""
        plain = data.as_outcomes()
        rays, trend = self.folded(plain.rays), self.conditions.trend(plain.settings)
        self._ellipsoid, slopes = fit_to_outcomes(rays, plain.failed, plain.weights, trend)
        self._stretch: FloatArray | None = None
        margin = self._ellipsoid.linearise(rays)[0] + trend @ slopes
        margin = np.where(plain.failed, margin, -margin)
        self._place_processes(plain.take(margin < max(margin.min(), 0.0) + _NEAR))

        guess = np.zeros(len(self.prior.loadings))
        guess[: len(self._ellipsoid.parameters)] = self._ellipsoid.parameters
        guess[self._n_shape : self._n_shape + len(slopes)] = slopes
        self.state = state = Propagation(
            self.prior, blocks := self.blocks(data), guess, _SCATTER[0]
        )
        for _ in range(2):
            state.settle(blocks, most_sweeps=_FIRST_SWEEPS)
            parameters = self._ellipsoid.parameters
            step = state.weights[: len(parameters)] - parameters
            step /= max(1.0, 2 * np.abs(step).max())
            self._ellipsoid = replace(self._ellipsoid, parameters=parameters + step)
            if trend.size:
                start, width = self._n_shape + len(slopes), self._factors(data.settings[:1]).size
                self._stretch = state.weights[start : start + 2 * width * rays.shape[1]]
            self._place_processes(self.informative(data))
            state.prior = self.prior
            state.sweep(blocks := self.blocks(data), 0.0, new_cavities=False)
            state.tune()
        state.settle(blocks)
        return blocks

    def _place_processes(self, near: Observations) -> None:
        """Put inducing directions among some tests, more with more samples, and set the prior."""
        d = self._ellipsoid.n_loads
        growth = np.clip(self.data.weights.sum() / 2000, 0.5, 10.0) ** 0.25
        loads = self._stretched(self.folded(near.rays), near.settings)[0]
        views = zip(self._views(self.with_reversed(loads)), _INDUCING[min(d, 4)], strict=True)
        self._processes = [DirectionBasis.through(view, round(n * growth)) for view, n in views]

        spectra = [process.log_spectrum for process in self._processes]
        groups = [(d, None), (d, _OFFSETS), (d * (d - 1) // 2, _COUPLINGS)]
        groups += [(len(spectrum), _PROCESS) for spectrum in spectra]
        self._n_shape = sum(count for count, _ in groups)
        details = d * (d + 1) // 2 + sum(map(min, _RESHAPED, map(len, spectra)))
        groups += self._condition_groups(details)
        tuned = [prior is not None for _, prior in groups]
        loadings = 2 * np.eye(len(groups))[:, tuned].repeat([n for n, _ in groups], axis=0)
        # The last amplitude is a power on the eigenvalues, which adapts the kernel's smoothness.
        powers, first = np.zeros(len(loadings)), len(self._ellipsoid.parameters)
        powers[first : self._n_shape] = np.concatenate(spectra)
        loadings = np.column_stack([loadings, powers])
        medians, widths = np.array(
            [*(prior for _, prior in groups if prior), (1, _SMOOTHNESS_STD)]
        ).T
        roughest = first + np.cumsum([0, *map(len, spectra[:-1])])
        self.prior = Prior(
            0 * powers, loadings, np.log(medians), widths, loadings[roughest], _scatter, _batches
        ).with_batches(int(self.data.batch.max()) + 1)

    def _terms(self, rays: FloatArray, settings: FloatArray) -> Design:
        size, d = largest_entries(rays), rays.shape[1]
        rays = rays / size[:, None]
        loads, stretch = self._stretched(rays, settings)
        log_utilisation, jacobian = self._ellipsoid.linearise(loads)
        offset = np.log(size) + log_utilisation - jacobian @ self._ellipsoid.parameters
        views = self._views(loads)
        features, remainders = zip(
            *map(DirectionBasis.__call__, self._processes, views), strict=True
        )
        columns, directions = [jacobian, *features], views[0]
        if settings.size:
            smoothest = (part[:, ::-1][:, :n] for part, n in zip(features, _RESHAPED, strict=True))
            detail = np.hstack([jacobian[:, d:], *smoothest])
            columns += self._condition_terms(rays, settings, jacobian[:, :d], detail)
            offset -= (stretch * jacobian[:, :d]).sum(axis=1)
            directions = self._ellipsoid.directions(rays)
        shares = views[2] * np.sign(rays)
        of_scatter = np.hstack([shares, shares**2 - 1 / d])
        left_out, alike = np.column_stack(remainders), np.ones(len(rays))
        return Design(offset, np.hstack(columns), left_out, of_scatter, directions, alike)

    def _views(self, loads: FloatArray) -> list[FloatArray]:
        """Directions as unit vectors: as they are, the same when reversed, and with no signs."""
        directions = self._ellipsoid.directions(loads)
        return [
            directions,
            products(directions),
            unit(np.abs(loads) * np.exp(self._ellipsoid.size)),
        ]

    def _directions(self, rays: FloatArray) -> FloatArray:
        rays = self.folded(rays[:, self._columns] / self._unit)
        return self._ellipsoid.geometry.even_frame.directions(rays)

    def _stretched(self, rays: FloatArray, settings: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The loads as they act at their settings, and the log of each one's factor.

        Most changes of shape are changes in one load's capacity, which move the envelope's corners.
        So the loads are stretched by the changes found so far, and the model is linearised there.
        """
        if self._stretch is None:
            return rays, np.zeros(1)
        even, odd = self._factors(settings) @ self._stretch.reshape(2, -1, rays.shape[1])
        exponent = np.clip(even + np.sign(rays) * odd, -3.0, 3.0)
        return rays * np.exp(exponent), exponent

    def _factors(self, settings: FloatArray) -> FloatArray:
        return self.conditions.joint(settings, np.ones((len(settings), 1)))

    def _condition_terms(
        self, rays: FloatArray, settings: FloatArray, by_size: FloatArray, detail: FloatArray
    ) -> list[FloatArray]:
        """Each group's features, given f's derivatives in each load's log, and finer shapes."""
        basis = self.conditions
        trends = [
            ConditionBasis([condition]).trend(settings[:, [index]])
            for index, condition in enumerate(basis.conditions)
        ]
        pairs = [a[:, :, None] * b[:, None, :] for a, b in combinations(trends, 2)]
        smoothest = np.diff(basis.curve_owners, prepend=-1) > 0
        return [
            np.hstack(trends),
            basis.joint(settings, by_size),
            basis.joint(settings, by_size * np.sign(rays)),
            basis.joint(settings, detail),
            np.hstack([rays[:, :0], *(pair.reshape(len(rays), -1) for pair in pairs)]),
            basis.curves(settings) * np.where(smoothest, 1.0, _WIGGLE),
        ]

    def _condition_groups(self, n_details: int) -> list[tuple[int, tuple[float, float] | None]]:
        """The size and the prior of each group of the conditions' weights."""
        if not (count := len(self.conditions.conditions)):
            return []
        d = self._ellipsoid.n_loads
        parts = self._condition_terms(*(np.zeros((1, width)) for width in (d, count, d, n_details)))
        priors = [None, _CAPACITIES, _ASYMMETRIES, _DETAIL, _INTERACTION]
        groups = [(part.shape[1], prior) for part, prior in zip(parts[:-1], priors, strict=True)]
        groups += [(int(size), _CURVE) for size in np.bincount(self.conditions.curve_owners)]
        return [group for group in groups if group[0]]


def _scatter(log_scatter: FloatArray) -> FloatArray:
    """The log density of log σ. Its upper tail is exponential, so that wide scatter is believed."""
    score = (log_scatter - np.log(_SCATTER[0])) / _SCATTER[1]
    return np.where(score < 0, -(score**2) / 2, 4 - 2 * np.hypot(2, score)) - _SCATTER_NORM


def _batches(tau: FloatArray, scatter: FloatArray) -> FloatArray:
    scale = np.maximum(_BATCH_SCALE, scatter)
    return -(_BATCH_FREEDOM + 1) / 2 * np.log1p((tau / scale) ** 2 / _BATCH_FREEDOM) - np.log(scale)


def _pilot(data: Observations) -> Observations:
    """An even selection from each outcome, in which a rare outcome keeps all its rows."""
    if len(data) <= MOST_HELD:
        return data
    rows: list[IntArray] = []
    strides = []
    for outcome in (np.flatnonzero(~data.failed), np.flatnonzero(data.failed)):
        if count := min(len(outcome), MOST_HELD // 2):
            rows.append(outcome[np.linspace(0, len(outcome) - 1, count).astype(np.intp)])
            strides.append(np.full(count, len(outcome) / count))
    chosen, stride = data.take(np.concatenate(rows)), np.concatenate(strides)
    return replace(chosen, weights=chosen.weights * stride / stride.min())
