"""A limit state as a route: its families, its evidence and its diagnostics."""

from typing import Any

from numpy.typing import NDArray

from envelope.boundary.core import Crossing, Evidence, Level, Route, Strength, Tests
from envelope.boundary.core._search import bounded_crossing
from envelope.boundary.limit_state._part import Part
from envelope.boundary.limit_state._strength import LimitStrength
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import Diagnostic


class LimitRoute(Route):
    """Coupons, a stress model and element tests."""

    tail_remedy = (
        "give CouponStrength distribution='auto' and set a confidence",
        'set distribution = "auto" in [coupons], with a confidence',
    )

    def __init__(self, part: Part) -> None:
        self.part, space, material = part, part.space, part.material
        region = part.region and part.region.measured_from(space.origin[space.loads])
        evidence = Evidence(region, beyond="outside the range of the stress model")
        self.of_stress = part.diagnose_stress()
        if not evidence.holds_origin:
            self.of_stress["origin_in_range"] = Diagnostic.failure(
                "The origin lies outside the range of the stress model. A ray that is safe where "
                "it enters that range is taken to be safe before it; other rays are beyond the "
                "evidence.",
                "Add runs down to the origin, or give a preload as the origin.",
            )
        of_error = {} if part.error is None else part.error.diagnose()
        super().__init__(
            space,
            {name: LimitStrength(part, name, self._search) for name in material.families},
            evidence,
            Tests(load_paths=part.load_paths(), count=material.count, batches=material.batches),
            {**material.diagnostics, **self.of_stress, **of_error},
        )

    def examine(self, points: FloatArray, level: Level) -> dict[str, Diagnostic]:
        return self.part.examine(points)

    def governing(self, points: FloatArray) -> dict[str, NDArray[Any]]:
        return self.part.stress.governing(self.part.inputs(points))

    def _search(
        self, strength: Strength, points: FloatArray, pf: float, confidence: float | None
    ) -> Crossing:
        reach = self.evidence.reach(self.space.rays(points))
        return bounded_crossing(self, strength, points, reach, pf, confidence)
