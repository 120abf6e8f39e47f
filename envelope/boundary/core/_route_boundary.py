"""A route's boundary: the bound over its families and over a scope, held to its evidence."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from envelope.boundary.core import _checks
from envelope.boundary.core._boundary import Boundary
from envelope.boundary.core._lookalikes import load_or_condition
from envelope.boundary.core._posterior import Level, Source, StrengthPosterior
from envelope.boundary.core._rays import Crossing, lowest
from envelope.boundary.core._route import LOAD_RESPONSE, Reach, Route
from envelope.boundary.core._scope import direction_confidence, probes
from envelope.boundary.core._search import bounded_crossing, bounded_probability
from surrogates.base._selection import surviving
from surrogates.base._thresholds import NEVER_FAILS
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._warnings import Diagnostic, collected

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
        if (known := self._known(points)).any():
            asked = points if known.all() else points[known]
            reach = self.route.evidence.reach(self.space.rays(asked))
            each = [self._crossing(name, asked, reach, level) for name in self.families(level)]
            factor[known], found[known] = lowest(each)
        return Crossing(factor, found)

    def probability(self, points: FloatArray, level: Level) -> FloatArray:
        chance = np.ones(len(points))
        if (known := self._known(points)).any():
            asked = points if known.all() else points[known]
            each = [self._probability(name, asked, level) for name in self.families(level)]
            chance[known] = np.max(each, axis=0)
        return chance

    def draws(
        self,
        points: FloatArray,
        pf: float | FloatArray,
        count: int,
        rng: np.random.Generator,
        family: str | None = None,
    ) -> FloatArray:
        strength = self.route.families[
            family if family in self.route.families else self._surviving[0]
        ]
        known, loaded = self._known(points), self.space.rays(points).any(axis=1)
        draws = np.tile(np.where(known, np.inf, -np.inf), (count, 1))
        if (rows := known & loaded).any():
            with collected():
                own = strength.draws(
                    points[rows], np.asarray(pf)[rows] if np.ndim(pf) else pf, count, rng
                )
            # A posterior may give fewer rows than were asked for, or give them in order.
            draws[:, rows] = own[rng.permutation(count) % len(own)]
        return draws

    def under(self, level: Level, *left_out: Source) -> Boundary:
        families = {name: self.route.families[name] for name in self.families(level)}
        for source in left_out:
            families = {name: strength.without(source) for name, strength in families.items()}
        reduced = copy(self)
        reduced.route, reduced._confidences = copy(self.route), {}
        reduced.route.families, reduced._always = families, list(families)
        return reduced

    def diagnose(self, level: Level) -> dict[str, Diagnostic]:
        choice = _checks.distribution(
            list(self.route.families), self._surviving, self._gains(level)
        )
        return {"distribution": choice, **self.assumptions(level, of_fit=True)}

    def assumptions(self, level: Level, *, of_fit: bool = False) -> dict[str, Diagnostic]:
        route = self.route
        fixed = {n: d for n, d in route.diagnostics.items() if of_fit or n == LOAD_RESPONSE}
        with collected():
            return {
                **(self._lookalikes if of_fit else {}),
                **fixed,
                "tail": _checks.tail(route, self.families(level), level.pf),
                "batches": _checks.batches(self.tests.batches, level),
                **route.diagnose(level),
            }

    def examine(
        self, points: FloatArray, chance: FloatArray, level: Level
    ) -> dict[str, Diagnostic]:
        evidence, tested = self.route.evidence, self.space.tested(points)
        reach = evidence.reach(self.space.rays(points))
        found = {n: d for n, d in self.route.diagnostics.items() if n == LOAD_RESPONSE}
        # Past the tests, a Pf that is already above pf misleads nobody.
        if (beyond := tested & (~reach.sampled | ~reach.holds_load & (chance < level.pf))).any():
            found["beyond_evidence"] = Diagnostic.failure(
                f"{beyond.sum()} of {len(points)} load(s) lie {evidence.beyond}, so their Pf rests "
                "on extrapolation.",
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

    @cached_property
    def _lookalikes(self) -> dict[str, Diagnostic]:
        return load_or_condition(self.space, self.tests)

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
        response = self.route.diagnostics.get(LOAD_RESPONSE)
        return self.space.tested(points) & (response is None or not response.failed)

    def _crossing(self, family: str, points: FloatArray, reach: Reach, level: Level) -> Crossing:
        strength, confidence = self._strength(family, level)
        with collected():  # The loads of a search are not the user's to be warned of.
            return bounded_crossing(self.route, strength, points, reach, level.pf, confidence)

    def _probability(self, family: str, points: FloatArray, level: Level) -> FloatArray:
        strength, confidence = self._strength(family, level)
        with collected():
            return bounded_probability(self.route, strength, points, confidence)

    def _strength(self, family: str, level: Level) -> tuple[StrengthPosterior, float | None]:
        """A family's strength, and the confidence that each direction needs for this level."""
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
            with collected():
                self._confidences[family, level] = direction_confidence(
                    factors, strength, self._probes, level.pf, level.confidence
                )
        return strength, self._confidences[family, level]

    def _gains(self, level: Level) -> dict[str, float]:
        """By how much each family's bound alone would raise the median tolerance."""
        families = self.families(level)
        points = self._probes[self._known(self._probes)] if len(families) > 1 else np.empty(0)
        if not len(points):
            return {}
        points = points[:: 1 + len(points) // _PROBES_OF_GAIN]
        reach = self.route.evidence.reach(self.space.rays(points))
        factors = np.array([self._crossing(name, points, reach, level).factor for name in families])
        factors = factors[:, (factors.min(axis=0) > 0) & (factors.max(axis=0) < NEVER_FAILS)]
        if not factors.size:
            return {}
        gains = np.median(factors / factors.min(axis=0), axis=1) - 1
        return dict(zip(families, gains.tolist(), strict=True))
