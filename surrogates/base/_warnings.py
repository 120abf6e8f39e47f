"""Named checks of assumptions, and the one warning class of both packages."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import FrameType
from typing import Self

PASSED, FAILED, OVERRIDDEN, NOT_RUN = "passed", "failed", "overridden", "not run"
_LIBRARY_PACKAGES = {"surrogates", "envelope", "sklearn"}


@dataclass(frozen=True)
class Diagnostic:
    """One check of an assumption.

    Attributes
    ----------
    status : {"passed", "failed", "overridden", "not run"}
        "overridden" is a failure that the caller has accepted by name.
    detail : str
        What was found, or why the check was not run.
    statistic, p_value : float or None
        Those of the test, where it has them.
    positions : tuple of int
        The rows that the check singles out, counted from 0. They stay in the calculation.
    remedy : str
        What to do about a failure.
    command_remedy : str
        The remedy on the command line and in a study file, where that is another one.
    """

    status: str
    detail: str
    statistic: float | None = None
    p_value: float | None = None
    positions: tuple[int, ...] = ()
    remedy: str = field(default="", repr=False)
    command_remedy: str = field(default="", repr=False)

    @classmethod
    def failure(cls, detail: str, remedy: str = "", command_remedy: str = "") -> Self:
        """Return a check that failed."""
        return cls(FAILED, detail, remedy=remedy, command_remedy=command_remedy)

    @property
    def failed(self) -> bool:
        """Whether the check failed, and was not overridden."""
        return self.status == FAILED


class AssumptionWarning(UserWarning):
    """An answer rests on extrapolation, or on an assumption that the data do not support.

    Attributes
    ----------
    diagnostic : str
        The name of the check behind the warning. Match on this, as the wording may change.

    Examples
    --------
    >>> import warnings
    >>> from envelope import AssumptionWarning, basis_value
    >>> with warnings.catch_warnings(action="error", category=AssumptionWarning):
    ...     try:
    ...         basis_value([98, 101, 103, 99, 100, 102])
    ...     except AssumptionWarning as warning:
    ...         print(warning.diagnostic)
    number_of_specimens
    """

    diagnostic: str = ""
    _finding: Diagnostic | None = None


_collector: ContextVar[list[AssumptionWarning] | None] = ContextVar("collector", default=None)


def warn(detail: str, diagnostic: str, remedy: str = "", command_remedy: str = "") -> None:
    """Warn that the check named ``diagnostic`` failed."""
    warn_of({diagnostic: Diagnostic.failure(detail, remedy, command_remedy)})


def warn_of(diagnostics: Mapping[str, Diagnostic]) -> None:
    """Issue a warning for each diagnostic that failed."""
    for name, finding in diagnostics.items():
        if finding.failed:
            warning = AssumptionWarning(f"{finding.detail} {finding.remedy}".strip())
            warning.diagnostic, warning._finding = name, finding
            issue(warning)


def issue(warning: AssumptionWarning) -> None:
    """Hand a warning to `collected`, or else show it at the user's own line."""
    if (held := _collector.get()) is not None:
        held.append(warning)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARY_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def collected() -> Iterator[list[AssumptionWarning]]:
    """Hold back this thread's ``AssumptionWarning``s in a list.

    Unlike ``warnings.catch_warnings``, it leaves the process's filters alone, so it suits threads.
    """
    held: list[AssumptionWarning] = []
    token = _collector.set(held)
    try:
        yield held
    finally:
        _collector.reset(token)


def finding_of(warning: AssumptionWarning) -> Diagnostic:
    """Return the failed check behind a warning."""
    return warning._finding or Diagnostic.failure(str(warning))


def command_text(warning: Warning | str) -> str:
    """Return a warning as the command line and the report give it."""
    if not isinstance(warning, AssumptionWarning):
        return str(warning)
    finding = finding_of(warning)
    return f"{finding.detail} {finding.command_remedy or finding.remedy}".strip()
