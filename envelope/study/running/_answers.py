"""What a solver may answer, for each kind of envelope, in a form that JSON can hold."""

import math
import reprlib
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from surrogates.base._labels import means_failure

COLLAPSE, PASS, FAIL = "collapse", "pass", "fail"
KINDS = ("margin", "failure_index", "reserve_factor", "margin_of_safety")
OUTCOME = "outcome"  # the kind of a solver that says only whether the part failed
Answer = float | str | dict[str, float | str]  # "inf" stands for a mode that never fails


class Question(NamedTuple):
    """What is asked of each run: a kind of margin, or an outcome."""

    kind: str
    failure_label: Any = None

    @property
    def collapse(self) -> float:
        """The infinity that stands for a collapse."""
        return math.inf if self.kind == "failure_index" else -math.inf

    def checked(self, given: Any) -> Answer:
        """Return a solver's answer, or raise where it is none."""
        if isinstance(given, np.ndarray | np.generic):
            given = given.tolist()
        if isinstance(given, list | tuple):
            given = given[0] if len(given) == 1 else {f"mode {k}": v for k, v in enumerate(given)}
        if self.kind == OUTCOME:
            return self._outcome(given)
        if hasattr(given, "items") and len(given):
            return {str(mode): self._value(value) for mode, value in given.items()}
        return self._value(given)

    def _value(self, given: Any) -> float | str:
        if _says_collapse(given):
            return COLLAPSE
        if isinstance(given, Real) and not isinstance(given, bool):
            if math.isfinite(given):
                return float(given)
            if given == self.collapse:
                return COLLAPSE
            if given == math.inf and self.kind != "margin":
                return "inf"
        raise ValueError(
            f"the result is {reprlib.repr(given)}, which is no {self.kind} and not {COLLAPSE!r}"
        )

    def _outcome(self, given: Any) -> str:
        label = self.failure_label
        if _says_collapse(given) or (label is not None and given == label):
            return FAIL
        failed = means_failure(given) if isinstance(given, str | Real) else None
        if label in (0, -1) and given == 1:
            return PASS
        if failed is None:
            raise ValueError(
                f"the result is {reprlib.repr(given)}, and not {PASS!r}, {FAIL!r} or {COLLAPSE!r}"
            )
        return FAIL if failed else PASS


def _says_collapse(given: Any) -> bool:
    return isinstance(given, str) and given.strip().lower() in (COLLAPSE, "collapsed")
