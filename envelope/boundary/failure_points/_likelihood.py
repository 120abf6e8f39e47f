"""What each specimen says about the weights, reduced to a Gaussian by expectation propagation.

A specimen's log utilisation f = y − features @ w rises along its load path, and it breaks when f
reaches its own strength. With F the family's distribution function, its likelihood is

    1 − F(f)           if it was a run-out,
    F(f) − F(f − rise) if it broke during a step in which f grew by ``rise``,
    F′(f) · rise       if it broke at a known load, where ``rise`` is the rate of f along the path.

On a ray the rise is known. On any other path it depends on w, and without it a boundary could run
along a row of specimens at no cost. Both f and the rise are linear in w, so each gets one site.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from envelope.boundary.failure_points._gaussian import Linear, Quadratic, batches, condition
from surrogates.base._families import LOGNORMAL, Family
from surrogates.base._links import Terms
from surrogates.base._sites import Cavity
from surrogates.base._typing import BoolArray, FloatArray

_MAX_SWEEPS = 60
_HOPELESS = 60.0  # a node this far below the log evidence of a settled one need not settle
_FINAL = 0.1  # a tolerance this tight is that of an answer, and not of a search
_LOST = 1.0  # standard deviations by which a site of a node far from settled would still move
_NARROWEST = 0.1  # the least width of a site, as a share of the scatter
_SLIGHTEST = 0.1  # the least bend of a step's site, which is flat in the middle of a long step
_HIGHEST_DENSITY = 0.5  # of any family, for a scatter of 1
_OVERSHOOT = 1.5  # by which a site's peak may pass that of its log likelihood
_SUREST = 1 - 1e-9  # the Pf up to which quadrature is trusted
_GRAZING = 0.04  # the most doubt that is added to a rise, as a share of that on a ray
_POWERS = (0.02, 1.5)  # of a step's rise in its likelihood: 1 for a short step, 0 for a long one


def unsettled(family: Family) -> ValueError:
    """The refusal of a fit whose approximation cannot be trusted."""
    return ValueError(
        f"The fit with {family.name} scatter did not settle. Look for a misrecorded load. If loads "
        "rose in steps much longer than the scatter, leave out last_survived and give those loads "
        "as the failure loads, which errs on the safe side."
    )


@dataclass(frozen=True)
class Observations:
    """The specimens, in terms of the weights.

    A step's f is taken within it, ``lead`` of the rise short of its end. A step that began with no
    load has an infinite rise.
    """

    utilisation: Linear
    rise: Linear
    broke: BoolArray
    stepped: BoolArray
    lead: FloatArray

    @cached_property
    def exact(self) -> BoolArray:
        """The specimens whose failure load is known."""
        return self.broke & ~self.stepped

    @cached_property
    def bracketed(self) -> BoolArray:
        """Those that broke between two loads."""
        return self.stepped & np.isfinite(self.rise.y)

    @cached_property
    def off_ray(self) -> BoolArray:
        """Those whose rise depends on the weights."""
        return (self.exact | self.bracketed) & self.rise.features.any(axis=1)

    @cached_property
    def _moments(self) -> Quadratic:
        y, features = self.utilisation.take(self.exact)
        return Quadratic(-y @ y / 2, y @ features, features.T @ features)

    def is_gaussian(self, family: Family) -> bool:
        """Whether the likelihood needs no approximation."""
        return family == LOGNORMAL and bool(self.exact.all()) and not self.off_ray.any()

    def quadratic(
        self, family: Family, scatter: FloatArray, prior: FloatArray, tolerance: float
    ) -> Quadratic:
        """The log likelihood at each scatter, matched where that row of ``prior`` puts the weights.

        The iteration ends once no site moves its quantity by ``tolerance`` standard deviations.
        """
        known = self.exact & (family == LOGNORMAL)
        constant, pull, gram = (part * known.any() for part in self._moments)
        weight = scatter**-2.0
        base = Quadratic(
            constant * weight - known.sum() * np.log(scatter * np.sqrt(2 * np.pi)),
            pull * weight[:, None],
            gram * weight[:, None, None],
        )
        if self.is_gaussian(family):
            return base
        sites = _Sites(self, family, ~known)
        parts = [
            sites.propagate(base.take(rows), scatter[rows, None], prior[rows], tolerance)
            for rows in batches(len(scatter), sites.features.size)
        ]
        return Quadratic(*map(np.concatenate, zip(*parts, strict=True)))


class _Sites:
    """One site for each of some specimens' f, followed by one for each uncertain rise."""

    def __init__(self, data: Observations, family: Family, rows: BoolArray) -> None:
        self.data, self.family, self.rows, self.count = data, family, rows, rows.sum()
        f, rise = data.utilisation.take(rows), data.rise.take(data.off_ray)
        self.y, self.features = np.r_[f.y, rise.y], np.vstack([f.features, rise.features])
        self.exact, self.bracketed = data.exact[rows], data.bracketed[rows]
        self.usual_rise = 1 - 2 * data.lead[data.off_ray]  # the step, as a share of the whole path

    def propagate(
        self, base: Quadratic, scatter: FloatArray, prior: FloatArray, tolerance: float
    ) -> Quadratic:
        """Update all sites at once, with damping that grows where the updates swing."""
        result = Quadratic(*map(np.empty_like, base))
        sites, power = self._start(scatter), np.ones((len(scatter), len(self.y) - self.count))
        last, damping = np.zeros_like(sites[0]), np.ones_like(scatter)
        active, best = np.arange(len(scatter)), -np.inf
        excess, kept = np.empty((2, len(scatter)))  # the evidence of lost nodes, and of the others
        for _ in range(_MAX_SWEEPS):
            tau, nu = sites[:, active]
            likelihood = Quadratic(
                base.constant[active] + (nu - tau * self.y / 2) @ self.y,
                base.pull[active] + (tau * self.y - nu) @ self.features,
                base.precision[active] + (self.features.T * tau[:, None]) @ self.features,
            )
            fit = condition(likelihood, prior[active])
            mean, spread = self.y - fit.mean @ self.features.T, fit.root @ self.features.T
            variance = np.einsum("kji,kji->ki", spread, spread)
            cavity = Cavity.of(mean, variance, tau, nu)
            (value, slope, curvature), power[active] = self._terms(
                cavity, scatter[active], power[active]
            )
            for whole, part in zip(result, likelihood, strict=True):
                whole[active] = part
            result.constant[active] += (rest := np.sum(value - cavity.log_mass(tau, nu), axis=1))

            move = (cavity.mean + cavity.variance * slope - mean) / np.sqrt(variance)
            swings = np.sum((move + last[active] / 2) * last[active], axis=1, keepdims=True) < 0
            damping[active] = np.minimum(damping[active] * np.where(swings, 0.6, 1.2), 1.0)
            last[active] = move
            wanted = np.array(cavity.site(slope, curvature))
            sites[:, active] += damping[active] * (wanted - sites[:, active])
            moving, evidence = np.linalg.norm(move, axis=1) > tolerance, fit.log_evidence + rest
            best = evidence[~moving].max(initial=best)
            # The evidence of a node left far from settled means nothing, and must not count.
            lost = np.abs(move).max(axis=1) > _LOST
            excess[active], kept[active] = np.where([lost, ~lost], evidence, -np.inf)
            active = active[moving & (evidence > best - _HOPELESS)]
            if not len(active):
                break
        if tolerance <= _FINAL and len(scatter) > 3 and excess.max() > kept.max():
            raise unsettled(self.family)
        if np.isfinite(kept.max()):
            result.constant[:] -= np.maximum(excess - kept.max() + _HOPELESS, 0.0)
        return result

    def _start(self, scatter: FloatArray) -> FloatArray:
        """Sites that put each failure at the median strength, and each rise near its guess."""
        data = self.data
        width = np.where(data.bracketed, data.rise.y, 0.0)[self.rows]
        tau = data.broke[self.rows] / (scatter**2 + width**2 / 12)
        rise = np.maximum(self.y[self.count :], 0.1 * self.usual_rise) + 0 * scatter
        return np.array([np.hstack([tau, rise**-2]), np.hstack([0 * tau, 2 / rise])])

    def _terms(
        self, cavity: Cavity, scatter: FloatArray, power: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Each site's averaged log likelihood and its derivatives, and each rise's next power."""
        data, (mean, rise_mean) = self.data, np.hsplit(cavity.mean, [self.count])
        variance, doubt = np.hsplit(cavity.variance, [self.count])
        rise = np.tile(np.where(data.bracketed, data.rise.y, 0.0), (len(scatter), 1))
        # A little more doubt softens the wall at a rise of zero. It shrinks with the scatter, or a
        # boundary along a row of specimens would again explain them with none.
        soft = np.minimum(scatter / 2, _GRAZING) * self.usual_rise
        of_rise, rise[:, data.off_ray] = _power_terms(rise_mean, doubt + soft**2, power)
        lead, rise = data.lead[self.rows], rise[:, self.rows]
        end = mean + lead * rise
        if (steps := data.stepped[data.off_ray]).any():
            # A step's own term holds all of its likelihood at the likeliest rise, and the power is
            # the slope of its log in the log of the rise.
            rows = (data.off_ray & data.stepped)[self.rows]
            of_rise[0][:, steps] -= power[:, steps] * np.log(rise[:, rows])
            std = np.sqrt(scatter**2 + variance[:, rows])
            low, high = LOGNORMAL.interval_end_terms((end - rise)[:, rows], end[:, rows], std)[1]
            slope = lead[rows] * high - (1 - lead[rows]) * low
            power[:, steps] = (power[:, steps] + np.clip(rise[:, rows] * slope, *_POWERS)) / 2
            variance = variance + rows * (_GRAZING * rise) ** 2
        return np.dstack([self._strength_terms(end, variance, rise, scatter), of_rise]), power

    def _strength_terms(
        self, end: FloatArray, variance: FloatArray, rise: FloatArray, scatter: FloatArray
    ) -> FloatArray:
        """The terms of each specimen's f, which is measured from the median strength."""
        family, exact, bracketed = self.family, self.exact, self.bracketed
        rise = rise * bracketed
        own, open_ended = scatter / family.std, ~exact & ~bracketed
        terms, f = np.empty((3, *end.shape)), end + family.quantile(0.5, own)
        # Quadrature loses a specimen far up a short tail, so there the terms go on as a parabola.
        reach = family.quantile(_SUREST, own) + 3 * np.sqrt(variance) + rise
        past = np.maximum(f - reach, 0.0) * (family != LOGNORMAL)
        f -= past
        for rows, kind, given in (
            (exact, Family.failure_terms, ()),
            (bracketed, Family.interval_terms, (rise[:, bracketed],)),
            (open_ended, Family.outcome_terms, (self.data.broke[self.rows][open_ended],)),
        ):
            if rows.any():
                terms[:, :, rows] = family.averaged(
                    kind, f[:, rows], variance[:, rows], own, *given
                )
        # A site is also used away from where it was matched. In a straight tail it would then rise
        # without end, so it bends enough to peak near the best that the likelihood can be.
        density = _HIGHEST_DENSITY / scatter
        best = np.where(exact, density, np.where(bracketed, np.minimum(density * rise, 1.0), 1.0))
        flattest = terms[1] ** 2 / (2 * (np.maximum(np.log(best) - terms[0], 0.0) + _OVERSHOOT))
        flattest += bracketed * _SLIGHTEST / (variance + scatter**2 + rise**2)
        sharpest = 1 / (variance + _NARROWEST**2 * (scatter**2 + rise**2 / 12))
        terms[2] = np.clip(terms[2], flattest, sharpest)
        terms[0] += past * (terms[1] - past * terms[2] / 2)
        terms[1] -= past * terms[2]
        return terms


def _power_terms(
    mean: FloatArray, variance: FloatArray, power: FloatArray
) -> tuple[Terms, FloatArray]:
    """The terms of a power of a positive normal quantity, by Laplace's method, and its mode."""
    pull = power * variance
    far = (np.abs(mean) + np.sqrt(mean**2 + 4 * pull)) / 2
    mode = np.where(mean > 0, far, pull / far)
    sharpness = pull / mode**2
    value = power * (np.log(mode) - sharpness / 2) - np.log1p(sharpness) / 2
    return (value, power / mode, power / (mode**2 + pull)), mode
