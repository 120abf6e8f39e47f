"""What a section of a study declares, and what fitting the study gives."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from envelope.boundary.core import Envelope, level_of
from envelope.elements._error_function import ErrorFunctionGP
from envelope.study.routes._inputs import Inputs
from envelope.study.routes._wording import say
from envelope.study.routes.stress._stress import Stress
from envelope.study.schema._keys import Form
from envelope.study.schema._toml import Section
from surrogates.base._typing import BoolArray
from surrogates.base._warnings import FAILED, PASSED, AssumptionWarning, Diagnostic, finding_of


class Finding(NamedTuple):
    """One diagnostic, by name."""

    name: str
    diagnostic: Diagnostic


@dataclass
class Findings:
    """What the report says of the evidence, gathered while it is read."""

    evidence: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    not_checked: list[str] = field(default_factory=list)  # stands under the verdict
    verified: list[str] = field(default_factory=list)  # by the reader of a solver's files
    diagnostics: list[Finding] = field(default_factory=list)  # those that fail are the warnings

    def add(self, diagnostics: Mapping[str, Diagnostic]) -> None:
        """Add diagnostics that are not here yet."""
        known = {(name, diagnostic.detail) for name, diagnostic in self.diagnostics}
        self.diagnostics += [
            Finding(name, diagnostic)
            for name, diagnostic in diagnostics.items()
            if (name, diagnostic.detail) not in known
        ]

    def add_warnings(self, warnings: Iterable[AssumptionWarning]) -> None:
        """Add the failed diagnostic behind each warning."""
        for warning in warnings:
            self.add({warning.diagnostic or "warning": finding_of(warning)})

    def judge(self, name: str, passed: bool, detail: str, remedy: str) -> None:
        """Add a diagnostic that passed or failed."""
        self.add({name: Diagnostic(PASSED if passed else FAILED, detail, remedy=remedy)})


class Region(NamedTuple):
    """Locations of a stress model, whose stress has a factor of its own."""

    name: str
    factor: float
    holds: BoolArray  # for each of the model's locations


@dataclass(frozen=True)
class Fitted:
    """A study's envelope, or that of one of its modes, and the parts that the report shows."""

    envelope: Envelope
    findings: Findings
    has_scatter: bool = True  # without it, Pf says nothing of a real part
    before: Envelope | None = None  # without the element tests, or the tests of the part
    error: ErrorFunctionGP | None = None  # after them
    modes: Mapping[str, "Fitted"] = field(default_factory=dict)
    factor: float = 1.0  # a mode's factor of safety
    stress: Stress | None = None  # with the factors of the regions in it
    regions: Sequence[Region] = ()
    # The name, value and method of the coupons' A- and B-basis, at the conditions of a load case.
    plain_basis: Callable[[Any], list[tuple[str, float, str]]] | None = None
    audit: Callable[..., Any] | None = None  # `hold_out` with the table that it was fitted to

    def level_text(self, factor: float) -> str:
        """Its Pf, its confidence and the factors of safety, in words."""
        of_modes = {name: mode.factor for name, mode in self.modes.items()}
        return say("summary.level", level=level_of(self.envelope), factor=factor, of_modes=of_modes)


class Route(NamedTuple):
    """One kind of evidence. A study takes the route whose ``evidence`` section it has."""

    evidence: Form
    fit: Callable[[Inputs], Fitted]
    called: str  # in a refusal, as in "this is a table of pass/fail samples"
    companions: tuple[Form, ...] = ()  # the other sections that it reads
    check: Callable[[Section, int], None] | None = None  # of its sections together, in a format
    not_options: tuple[str, ...] = ()  # keys that could be meant for any of its tables
    option: str = ""  # the one that makes ``envelope fit`` read a table so


class Answer(NamedTuple):
    """What a `Question` found."""

    record: Any  # a dataclass of plain values, for results.json and the templates
    draw: Callable[[], Any] | None = None  # returns a Matplotlib figure for the report


class Question(NamedTuple):
    """An optional section that asks something of the fitted envelope.

    The answer is recorded under the section's name. ``NAME.txt`` in the report's templates sums it
    up beside the verdict, and ``NAME.html`` is its section of the report.
    """

    form: Form
    answer: Callable[[Inputs, Fitted], Answer]
