"""The record of a result: what ``results.json`` holds, and what the templates put into words.

Programs read ``results.json``, so a field is never renamed or removed. An infinite number is
written as null.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from surrogates.base._thresholds import FEWEST_BATCHES, NEVER_FAILS
from surrogates.base._warnings import FAILED

NO_LOAD = 1e-6  # a factor on a load's typical size below this is rounding, not a tolerance
REFERENCE_CONFIDENCE = 0.95  # shown beside the tolerances of a study that has no confidence
MARGIN_EDGES = (0.0, 0.1, 0.5)


@dataclass(frozen=True)
class Column:
    """A load or a condition."""

    name: str
    unit: str | None
    tested: str = ""  # the values of a condition, in words
    is_range: bool = False  # whether the values between those are covered too

    @property
    def label(self) -> str:
        """The name with its unit."""
        return f"{self.name} [{self.unit}]" if self.unit else self.name


@dataclass(frozen=True)
class InputFile:
    """A file in the folder and, for a table, what was read of it."""

    section: str
    file: str
    sha256: str
    rows: int | None = None
    used: list[str] = field(default_factory=list)
    not_used: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Solver:
    """What made the runs of a campaign."""

    command: str
    files: dict[str, str]  # each one's SHA-256
    reader: list[str] | None  # the function's name, and its file's SHA-256


@dataclass(frozen=True)
class Check:
    """One diagnostic. ``diagnostic`` is its name, and ``name`` the title that format 1 gave it."""

    name: str
    diagnostic: str
    status: str
    detail: str
    remedy: str


@dataclass(frozen=True)
class Promise:
    """Where the confidence holds, and what the scatter is taken to be: as a whole, or by mode."""

    scope: str
    scatter: bool
    families: list[str] = field(default_factory=list)
    batches: int | None = None
    modes: dict[str, "Promise"] = field(default_factory=dict)

    @property
    def enough_batches(self) -> bool:
        """Whether the answers hold for a part from a new batch."""
        return (self.batches or 0) >= FEWEST_BATCHES


@dataclass(frozen=True, kw_only=True)
class _Limit:
    """A load, its reserve factor, and what limits it."""

    loads: list[float]
    conditions: list[float | str]
    reserve_factor: float
    boundary_found: bool
    mode: str | None = None
    location: Any = None

    @property
    def place(self) -> str:
        """The governing mode and location, as far as they are known."""
        location = "" if self.location is None else str(self.location)
        if location.isdigit():
            location = f"location {location}"
        return ", ".join(filter(None, [self.mode, location]))


@dataclass(frozen=True, kw_only=True)
class Tolerance(_Limit):
    """The boundary in one direction. Each ``*_factor`` multiplies the way to ``through``."""

    direction: str
    through: list[float]
    confident_factor: float | None = None  # at REFERENCE_CONFIDENCE, if the study has none
    predictive_factor: float | None = None  # with no confidence, if the study has one
    untested_factor: float | None = None  # before the element tests
    error_mean: float | None = None  # of the stress model, after them
    error_std: float | None = None

    @property
    def never_fails(self) -> bool:
        """Whether the model predicts no failure at any load in this direction."""
        return self.reserve_factor > NEVER_FAILS

    @property
    def supported(self) -> bool:
        """Whether the evidence gives a tolerance here, which may be zero."""
        return not self.never_fails and (self.boundary_found or self.reserve_factor > NO_LOAD)


@dataclass(frozen=True)
class Spot:
    """Where a location is, and the stress tensor there under a factored load case."""

    coordinates: list[float] | None
    components: list[float]  # xx, yy, zz, xy, yz, zx, without the region's factor
    axes: str  # those of the components, if the solver's file says
    region: str | None
    region_factor: float


@dataclass(frozen=True, kw_only=True)
class Case(_Limit):
    """A design load as it was given. The answers are for the load times its factors of safety."""

    case: str
    failure_probability: float
    verdict: str
    margin_of_safety: float
    quantity: str | None = None  # "stress" or "utilisation", where there is a stress model
    unit: str | None = None
    calculated: float | None = None
    allowed: float | None = None  # the same quantity on the boundary, in this direction
    governs: int | None = None  # how many cases its mode and location govern
    factor: float | None = None  # the factor of safety, in the row of one mode
    spot: Spot | None = None

    @property
    def is_proportional(self) -> bool:
        """Whether the allowed value over the calculated one, if known, is the reserve factor."""
        expected = self.reserve_factor * (self.calculated or 0.0)
        return self.allowed is None or math.isclose(self.allowed, expected, rel_tol=5e-4)


@dataclass(frozen=True)
class Step:
    """The reserve factor, and the allowed stress, once one more allowance has been made."""

    name: str
    reserve_factor: float
    allowed: float | None


@dataclass(frozen=True)
class Basis:
    """The plain A- or B-basis of the coupons, in the terms of the stress model."""

    name: str
    value: float
    method: str


@dataclass(frozen=True)
class Governing:
    """The case with the least reserve within the evidence, and how its answer comes about."""

    case: Case
    steps: list[Step]
    basis: list[Basis]

    @property
    def idle(self) -> list[Step]:
        """The steps that leave the reserve factor as it was."""
        pairs = pairwise(self.steps)
        return [
            b for a, b in pairs if math.isclose(a.reserve_factor, b.reserve_factor, rel_tol=1e-6)
        ]


@dataclass(frozen=True)
class DesignLoads:
    """The verdicts on a study's load cases. The record stays small however many there are."""

    counts: dict[str, int]  # by verdict
    factor: float
    margin_counts: list[int]  # up to each of MARGIN_EDGES, and above the last
    worst: list[Case]
    by_place: list[Case]
    by_mode: list[Case]
    governing: Governing | None
    every: list[Case]  # in the table's order; empty if they are too many to print

    @property
    def total(self) -> int:
        """The number of cases."""
        return sum(self.counts.values())

    @property
    def spots(self) -> list[Case]:
        """The worst case at each location whose stresses are known, with the governing first."""
        first = [self.governing.case] if self.governing else []
        cases: dict[Any, Case] = {}
        for case in (*first, *self.by_place, *self.by_mode):
            if case.spot:
                cases.setdefault((case.location, *case.spot.components), case)
        return list(cases.values())


@dataclass(frozen=True)
class Result:
    """A study's settings, evidence and answers."""

    format: int
    route: str
    settings: dict[str, Any]
    seed: int
    versions: dict[str, str]
    inputs: list[InputFile]
    solver: Solver | None
    loads: list[Column]
    conditions: list[Column]
    origin: list[float]
    regions: list[str]  # the names of those that have a factor on their stress
    evidence: list[str]
    verified: list[str]
    assumptions: list[str]
    not_checked: list[str]
    diagnostics: list[Check]
    promise: Promise
    tolerances: list[Tolerance]
    design_loads: DesignLoads | None
    answers: dict[str, Any]  # to the study's questions; results.json has each under its own name

    @property
    def confidence(self) -> float | None:
        """The study's confidence, if it has one."""
        return self.settings.get("confidence")

    @property
    def factor(self) -> float:
        """The factor of safety on every design load."""
        return self.settings.get("factor", 1.0)

    @property
    def mode_factors(self) -> Mapping[str, float]:
        """Each mode's own factor of safety."""
        return {name: mode["factor"] for name, mode in self.settings.get("modes", {}).items()}

    @property
    def is_flat(self) -> bool:
        """Whether one plot can show every load case where it truly lies."""
        return len(self.loads) <= 2 and not self.conditions

    @property
    def failed(self) -> list[Check]:
        """The diagnostics that failed, which are the warnings."""
        return [check for check in self.diagnostics if check.status == FAILED]

    @property
    def supported(self) -> list[Tolerance]:
        """The tolerances that the evidence gives, with those of one direction together."""
        order = list(dict.fromkeys(row.direction for row in self.tolerances))
        rows = [row for row in self.tolerances if row.supported]
        return sorted(rows, key=lambda row: order.index(row.direction))

    @property
    def carries_load(self) -> bool:
        """Whether any load is shown to be safe."""
        return any(row.reserve_factor > NO_LOAD for row in self.supported)

    def span(self, load: int) -> list[float]:
        """The least and greatest of one load alone that is safe at all conditions, if known."""
        along: dict[str, list[Tolerance]] = {}
        for row in self.tolerances:
            moved = [k for k, start in enumerate(self.origin) if row.through[k] != start]
            if moved == [load]:
                along.setdefault(row.direction, []).append(row)
        least = [min(rows, key=lambda row: row.reserve_factor) for rows in along.values()]
        ends = [row.loads[load] for row in least if NO_LOAD < row.reserve_factor <= NEVER_FAILS]
        return [min(self.origin[load], *ends), max(self.origin[load], *ends)] if ends else []
