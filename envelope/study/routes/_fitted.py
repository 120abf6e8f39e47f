"""What fitting a study gives, whichever route it takes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from envelope.boundary.core import Envelope
from envelope.elements._error_function import ErrorFunctionGP
from envelope.study.routes.stress._stress import Stress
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


@dataclass(frozen=True)
class Fitted:
    """A study's envelope, or that of one of its modes, and the parts that the report shows."""

    envelope: Envelope
    findings: Findings
    has_scatter: bool = True  # without it, Pf says nothing of a real part
    before: Envelope | None = None  # without the element tests
    error: ErrorFunctionGP | None = None  # after them
    modes: Mapping[str, "Fitted"] = field(default_factory=dict)
    factor: float = 1.0  # a mode's factor of safety
    stress: Stress | None = None
