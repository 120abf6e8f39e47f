"""A route's boundary: the bound over its families and over a scope, held to its evidence.

An answer is made in these steps:

1. The families that the data rule out are dropped. A bound is the lowest among the rest.
2. For ``scope="envelope"``, each direction's confidence is raised until the whole boundary holds.
3. Each ray is solved, in closed form or by a scan, and stops where the evidence ends.
4. The result is cut back around rows that contradict the model (`Cuts`).
5. No load on a ray is safer than the origin from which the ray starts.
"""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from sklearn.utils import gen_batches

from envelope.boundary.core import _checks, _unexplained
from envelope.boundary.core._boundary import Boundary, RayProbability
from envelope.boundary.core._posterior import Crossing, Level, PfOnRays, Source, StrengthPosterior
from envelope.boundary.core._rays import bounded_crossing, bounded_probability, lowest
from envelope.boundary.core._route import LOAD_RESPONSE, Route
from envelope.boundary.core._scope import direction_confidence, probes
from envelope.boundary.core._unexplained import Cuts
from surrogates.base._families import surviving
from surrogates.base._thresholds import NEVER_FAILS
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._warnings import Diagnostic, collected
from surrogates.radial._model import BLOCK

_PROBES_OF_GAIN = 64


class RouteBoundary(Boundary):
    """What the core makes of a `Route`."""

    def __init__(self, route: Route) -> None:
        self.route, self.space, self.tests = route, route.space, route.tests
        self._confidences: dict[tuple[str, Level], float] = {}
        self._always: list[str] = []  # the families at every level, where `under` has fixed them

    def families(self, level: Level) -> list[str]:
        if self._always:
            return self._always
        return self._surviving[:1] if level.confidence is None else self._surviving

    def crossing(self, points: FloatArray, level: Level) -> Crossing:
        factor, found = np.zeros(len(points)), np.zeros(len(points), dtype=bool)
        known = self._known(points)
        found[known] = self._origin_probability(_rows(points, known)) >= level.pf
        if (searched := known & ~found & ~self.route.too_near(points)).any():
            factor[searched], found[searched] = self._cut_crossing(_rows(points, searched), level)
        return Crossing(factor, found)

    def probability(self, points: FloatArray, level: Level) -> FloatArray:
        chance = np.ones(len(points))
        if (known := self._known(points) & ~self.route.too_near(points)).any():
            asked = _rows(points, known)
            chance[known] = np.maximum(
                self._cut_probability(asked, level), self._origin_probability(asked)
            )
        return chance

    def assess(self, points: FloatArray, level: Level) -> tuple[Crossing, FloatArray]:
        """The radial models keep their work on one block of rays, so each gets both answers."""
        if len(points) <= BLOCK or not all(s.keeps_a_block for s in self.route.families.values()):
            return super().assess(points, level)
        blocks = (points[rows] for rows in gen_batches(len(points), BLOCK))
        parts = [(*self.crossing(b, level), self.probability(b, level)) for b in blocks]
        factor, found, chance = map(np.concatenate, zip(*parts, strict=True))
        return Crossing(factor, found), chance

    def on_rays(self, points: FloatArray) -> RayProbability:
        route, plain = self.route, super().on_rays(points)
        free = route.evidence.region is None
        bounded = not all(free or strength.extrapolates for strength in route.families.values())
        unknown = ~self._known(points) | route.too_near(points)
        if bounded or unknown.any() or self._cuts:
            return plain
        floor = np.broadcast_to(self._origin_probability(points), len(points))
        prepared: dict[tuple[str, str], PfOnRays | None] = {}

        def probability(rows: IntArray, multiples: FloatArray, level: Level) -> FloatArray:
            chance = floor[rows]
            with collected():
                for name in self.families(level):
                    strength, confidence = self._strength(name, level)
                    if (name, level.scope) not in prepared:
                        prepared[name, level.scope] = strength.on_rays(points)
                    if (on_rays := prepared[name, level.scope]) is None:
                        return plain(rows, multiples, level)
                    chance = np.maximum(chance, on_rays(rows, multiples, confidence))
            return chance

        return probability

    def draws(
        self,
        points: FloatArray,
        pf: float | FloatArray,
        count: int,
        rng: np.random.Generator,
        family: str | None = None,
    ) -> FloatArray:
        safe = self._known(points) & ~self.route.too_near(points)
        safe[safe] = self._origin_probability(points[safe]) < np.broadcast_to(pf, len(safe))[safe]
        draws = np.tile(np.where(safe, np.inf, -np.inf), (count, 1))
        if (rows := safe & self.space.rays(points).any(axis=1)).any():
            name = family if family and family in self.route.families else self._surviving[0]
            own_pf = np.asarray(pf)[rows] if np.ndim(pf) else pf
            own = self._cut_draws(self.route.families[name], points[rows], own_pf, count, rng)
            # A posterior may give fewer rows than were asked for, or give them in order.
            draws[:, rows] = own[rng.permutation(count) % len(own)]
        return draws

    def under(self, level: Level, *left_out: Source) -> Boundary:
        families = {name: self.route.families[name] for name in self.families(level)}
        for source in left_out:
            families = {name: strength.without(source) for name, strength in families.items()}
        reduced = RouteBoundary(copy(self.route))
        reduced.route.families, reduced._always, reduced._cuts = families, [*families], self._cuts
        return reduced

    def diagnose(self, level: Level) -> dict[str, Diagnostic]:
        choice = _checks.distribution([*self.route.families], self._surviving, self._gains(level))
        return {"distribution": choice, **self.assumptions(level, of_fit=True)}

    def assumptions(self, level: Level, *, of_fit: bool = False) -> dict[str, Diagnostic]:
        route = self.route
        with collected():
            found = dict(self._checks_of_fit if of_fit else self._load_response)
            if of_fit and self.tests.points is not None and not self._contradicted:
                at_origin = np.max(self._origin_probability(self.tests.points))
                found |= _checks.origin(float(at_origin), level.pf)
            found["tail"] = _checks.tail(route, self.families(level), level.pf)
            found["batches"] = _checks.batches(self.tests.batches, level)
            return found | self.beyond_runs(level) | route.diagnose(level)

    def examine(
        self, points: FloatArray, chance: FloatArray, level: Level
    ) -> dict[str, Diagnostic]:
        evidence, tested = self.route.evidence, self.space.tested(points)
        reach = evidence.reach(self.space.rays(points))
        found = self._load_response | self.beyond_runs(level, points[chance < level.pf])
        # Past the tests, a Pf that is already above pf misleads nobody.
        beyond = ~reach.sampled | ~reach.holds_load & (chance < level.pf)
        if count := np.sum(tested & (beyond | self.route.too_near(points))):
            found["beyond_evidence"] = Diagnostic.failure(
                f"{count} of {len(points)} load(s) lie {evidence.beyond}, so their Pf rests on "
                "extrapolation.",
                "Add tests that reach them.",
            )
        with collected():
            return found | (self.route.examine(points[tested], level) if tested.any() else {})

    def details(
        self, points: FloatArray, factor: FloatArray, level: Level
    ) -> dict[str, NDArray[Any]]:
        reached = (factor > 0) & (factor < NEVER_FAILS)
        with collected():
            return self.route.governing(self.space.along(points, np.where(reached, factor, 1.0)))

    # The model's own answers: steps 1 to 3.

    @cached_property
    def _surviving(self) -> list[str]:
        families = self.route.families
        if len(families) == 1:
            return list(families)
        return surviving({name: strength.log_evidence for name, strength in families.items()})

    @cached_property
    def _probes(self) -> FloatArray:
        return probes(self.space, self.tests)

    def _known(self, points: FloatArray) -> BoolArray:
        """Which points the model speaks for at all."""
        return self.space.tested(points) & (not self._contradicted)

    def _strength(self, family: str, level: Level) -> tuple[StrengthPosterior, float | None]:
        """A family's posterior, and the confidence that each direction needs for this level."""
        strength = self.route.families[family]
        if level.scope == "direction" or level.confidence is None:
            return strength, level.confidence
        strength = strength.jointly()

        def factors(points: FloatArray, confidence: float) -> FloatArray:
            reach = self.route.evidence.reach(self.space.rays(points))
            return bounded_crossing(
                self.route, strength, points, reach, level.pf, confidence
            ).factor

        if (family, level) not in self._confidences:
            self._confidences[family, level] = direction_confidence(
                factors, strength, self._probes, level.pf, level.confidence
            )
        return strength, self._confidences[family, level]

    def _crossings(self, points: FloatArray, level: Level, share: float = 1.0) -> list[Crossing]:
        """Where each family's Pf, times ``share``, reaches the level."""
        reach, pf = self.route.evidence.reach(self.space.rays(points)), level.pf / share
        with collected():  # The loads of a search are not the user's to be warned of.
            each = (self._strength(name, level) for name in self.families(level))
            return [bounded_crossing(self.route, s, points, reach, pf, c) for s, c in each]

    def _probability(self, points: FloatArray, level: Level) -> FloatArray:
        with collected():
            each = (self._strength(name, level) for name in self.families(level))
            return np.max([bounded_probability(self.route, s, points, c) for s, c in each], axis=0)

    def _gains(self, level: Level) -> dict[str, float]:
        """By how much each family's bound alone would raise the median tolerance."""
        families = self.families(level)
        points = self._probes[self._known(self._probes)] if len(families) > 1 else np.empty(0)
        if not len(points):
            return {}
        points = points[:: 1 + len(points) // _PROBES_OF_GAIN]
        factors = np.array([crossing.factor for crossing in self._crossings(points, level)])
        factors = factors[:, (factors.min(axis=0) > 0) & (factors.max(axis=0) < NEVER_FAILS)]
        if not factors.size:
            return {}
        gains = np.median(factors / factors.min(axis=0), axis=1) - 1
        return dict(zip(families, gains.tolist(), strict=True))

    # The model against its own rows: steps 4 and 5.

    @property
    def _load_response(self) -> dict[str, Diagnostic]:
        return {name: d for name, d in self.route.diagnostics.items() if name == LOAD_RESPONSE}

    @property
    def _contradicted(self) -> bool:
        return any(diagnostic.failed for diagnostic in self._load_response.values())

    @cached_property
    def _checks_of_fit(self) -> dict[str, Diagnostic]:
        found = _checks.load_or_condition(self.space, self.tests)
        if not self._contradicted:
            found |= _unexplained.diagnostics(self.tests, self._unexplained)
            if self.space.symmetry:
                found["symmetry"] = _checks.symmetry(self.space, self.tests, self._residuals())
        return {**found, **self.route.diagnostics}

    @cached_property
    def _unexplained(self) -> BoolArray:
        """The rows that the route singles out, and those that no surviving family can explain."""
        tests = self.tests
        if tests.points is None or tests.failed is None or self._contradicted:
            return np.zeros(0 if tests.points is None else len(tests.points), dtype=bool)
        loaded = self.space.rays(tests.points).any(axis=1)
        failed = loaded & tests.failed
        found = failed.copy()
        for name in self._surviving:
            if found.any():
                with collected():
                    strength = self.route.families[name]
                    chance = bounded_probability(self.route, strength, tests.points[failed], None)
                    found[failed] &= _unexplained.improbable(self.route, chance)
        return found if tests.unexplained is None else found | (loaded & tests.unexplained)

    @cached_property
    def _cuts(self) -> Cuts | None:
        if self._contradicted or not (self.tests.exact or self._unexplained.any()):
            return None
        cuts = Cuts.of(self.space, self.tests, self._unexplained, self._median_factors())
        return cuts if len(cuts.depth) else None

    def _median_factors(self) -> FloatArray:
        """The model's median reserve factor of each row."""
        assert self.tests.points is not None
        return self._crossings(self.tests.points, Level(0.5))[0].factor

    def _residuals(self) -> FloatArray:
        """How much weaker than the model each row was; NaN where it does not show."""
        tests = self.tests
        assert tests.points is not None
        assert tests.failed is not None
        if tests.strength is None:
            return tests.failed - self._probability(tests.points, Level(0.5))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(self._median_factors() / tests.strength)

    def _cut_crossing(self, points: FloatArray, level: Level) -> Crossing:
        if self._cuts is None:
            return lowest(self._crossings(points, level))

        def weakened(points: FloatArray, weakening: FloatArray, share: float) -> Crossing:
            factor, found = lowest(self._crossings(points, level, share))
            return Crossing(factor / weakening, found | (weakening > 1) & (factor > 0))

        factor, found = weakened(points, self._cuts.for_every_part(points), 1.0)
        for share, weakening in self._cuts.modes(points, level.confidence):
            if share > level.pf and (rows := weakening > 1).any():
                weak = weakened(points[rows], weakening[rows], 2 * share)
                factor[rows], found[rows] = lowest([Crossing(factor[rows], found[rows]), weak])
        return Crossing(factor, found)

    def _cut_probability(self, points: FloatArray, level: Level) -> FloatArray:
        if self._cuts is None:
            return self._probability(points, level)

        def weakened(points: FloatArray, weakening: FloatArray) -> FloatArray:
            """Where the model finds no boundary, the cut is made from the end of the evidence."""
            chance = self._probability(self.space.along(points, weakening), level)
            if len(rows := np.flatnonzero(weakening > 1)):
                leaves = self.route.evidence.reach(self.space.rays(points[rows])).leaves
                chance[rows[leaves < weakening[rows]]] = 1.0
            return chance

        chance = weakened(points, self._cuts.for_every_part(points))
        for share, weakening in self._cuts.modes(points, level.confidence):
            if (rows := weakening > 1).any():
                weak = weakened(points[rows], weakening[rows])
                chance[rows] = np.maximum(chance[rows], share * np.minimum(2 * weak, 1))
        return chance

    def _cut_draws(
        self,
        strength: StrengthPosterior,
        points: FloatArray,
        pf: float | FloatArray,
        count: int,
        rng: np.random.Generator,
    ) -> FloatArray:
        """The weak modes' columns are drawn with the rest, so that each row is one draw."""
        if self._cuts is None:
            with collected():
                return strength.draws(points, pf, count, rng)
        pf = np.broadcast_to(pf, len(points))
        parts = [(np.arange(len(points)), pf, self._cuts.for_every_part(points))]
        for share, weakening in self._cuts.modes(points, None):
            rows = np.flatnonzero((weakening > 1) & (pf < share))
            parts.append((rows, pf[rows] / (2 * share), weakening[rows]))
        rows, own_pf, weakening = map(np.concatenate, zip(*parts, strict=True))
        with collected():
            draws = strength.draws(points[rows], own_pf, count, rng) - np.log(weakening)
        least = np.full((len(points), len(draws)), np.inf)
        np.minimum.at(least, rows, draws.T)
        return least.T

    def _origin_probability(self, points: FloatArray) -> FloatArray | float:
        """Pf at the start of each ray: the model's, or the share of failures in rows there."""
        with collected():
            of_model = self.route.origin_probability(points) if len(points) else 0.0
        if self._origin_rows is None:
            return of_model
        settings, shares = self._origin_rows
        nearest = KDTree(settings).query(self.space.settings(points))[1] if len(shares) > 1 else 0
        return np.maximum(of_model, shares[nearest])

    @cached_property
    def _origin_rows(self) -> tuple[FloatArray, FloatArray] | None:
        """The conditions tested at the origin, and the share that failed at each, if any did."""
        if self.tests.points is None or self.tests.failed is None:
            return None
        tests = self.tests.take(np.count_nonzero(self.space.rays(self.tests.points), axis=1) == 0)
        if tests.points is None or tests.failed is None or not tests.failed.any():
            return None
        weights = np.ones(len(tests.points)) if tests.weights is None else tests.weights
        settings, group = np.unique(self.space.settings(tests.points), axis=0, return_inverse=True)
        return settings, np.bincount(group, weights * tests.failed) / np.bincount(group, weights)


def _rows(points: FloatArray, rows: BoolArray) -> FloatArray:
    """Some rows, with no copy where they are all of them."""
    return points if rows.all() else points[rows]
