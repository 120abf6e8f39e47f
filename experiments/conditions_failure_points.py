"""Failure points with conditions."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from envelope import FailurePointEnvelope
from experiments._coverage import Score, calibration, repeat
from experiments._runner import Run, reference_data
from experiments._shapes import BEAM, CORNERS, Shape
from experiments._specimens import proportional
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import collected

_LEVELS, _MIDWAY = (20.0, 70.0, 120.0), (45.0, 95.0)


@dataclass(frozen=True)
class HeatedPart:
    """Strength follows a curve in temperature, and the second load suffers more than the first.

    With ``wet``, half of the specimens are 12% weaker for a second, text condition.
    """

    shape: Shape
    slope: float = -0.15  # over half of the tested range
    bend: float = -0.1
    wet: bool = False

    def table(self, loads: FloatArray, levels: tuple[float, ...]) -> pd.DataFrame:
        """Loads of the plain shape, taken in turn to each temperature and environment."""
        celsius = np.resize(levels, len(loads))
        wet = self.wet & (np.arange(len(loads)) // len(levels) % 2 == 1)
        t = (celsius - 70) / 50
        size = (1 + self.slope * t + self.bend * t**2) * np.where(wet, 0.88, 1.0)
        table = pd.DataFrame({"N": size * loads[:, 0], "V": size * (1 - 0.15 * t) * loads[:, 1]})
        table["T"] = celsius
        return table.assign(state=np.where(wet, "wet", "dry")) if self.wet else table

    def trial(self, rng: np.random.Generator) -> list[Score]:
        """Fit 45 specimens, and score the fit at the tested levels and midway between them."""
        tests = self.table(proportional(self.shape, 45, rng).loads, _LEVELS)
        envelope = FailurePointEnvelope(confidence=0.95, conditions=list(tests)[2:]).fit(tests)
        truth = self.shape.boundary(0.1, 60)
        return [Score.of(envelope, self.table(truth, levels)) for levels in (_LEVELS, _MIDWAY)]


_PARTS = {
    "beam, strength peaks": HeatedPart(BEAM, 0.0, -0.25),
    "corners, strength sags": HeatedPart(CORNERS, -0.25, 0.12),
    "beam, strength falls, wet or dry": HeatedPart(BEAM, wet=True),
}


def run(run: Run) -> None:
    _coupons(run)
    for name, part in _PARTS.items():
        results = repeat(run, partial(HeatedPart.trial, part), run.size(100, 3), name)
        for place, scores in zip(("at", "midway between"), zip(*results, strict=True), strict=True):
            calibration(run, f"45 specimens, {place} 3 temperatures, {name}", scores, holds=92)


def b_basis(table: pd.DataFrame, temperature: float, **others: object) -> float:
    """The B-basis strength at a temperature, from a table of strength and temperature."""
    with collected():
        envelope = FailurePointEnvelope(confidence=0.95, conditions=[1])
        envelope.fit(table.to_numpy(), **others)  # type: ignore[arg-type]
        return float(envelope.reserve_factor([[1.0, temperature]])[0])


def _coupons(run: Run) -> None:
    run.section(
        "Compression coupons at three temperatures",
        "45 tape coupons from 3 batches, broken at −75, 75 and 200 °F (NIST Dataplot's VANGEL32). "
        "The rows for generated parts are in the table of calibration.",
    )
    path = reference_data("coupon_tape_compression_temperature.csv")
    if path is None:
        return run.note("Skipped: the coupons were not found; set ENVELOPE_REFERENCE_DATA.")
    table = pd.read_csv(path)
    batch = table.pop("batch")
    plain = b_basis(table, 0)
    run.target("B-basis at 0 °F, MPa", plain, at_least=800, at_most=1000)
    celsius = table.assign(temperature_F=(table["temperature_F"] - 32) / 1.8)
    change = 100 * abs(b_basis(celsius, -32 / 1.8) / plain - 1)
    run.target("Its change when temperatures are in °C, %", round(change, 6), at_most=0.001)
    batched = b_basis(table, 0, batch=batch)
    run.target("B-basis at 0 °F for a new batch, MPa", batched, at_most=round(plain))
