"""From a checked study to its envelope, and to the one list of its diagnostics."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

from envelope.boundary.core import (
    BEYOND_RUNS,
    LOAD_OR_CONDITION,
    boundary_of,
    level_of,
    load_or_condition,
)
from envelope.boundary.system._envelope import SystemEnvelope
from envelope.study.routes._coupons import COUPONS
from envelope.study.routes._failure_points import PART_TESTS, corrected
from envelope.study.routes._fitted import Finding, Findings, Fitted
from envelope.study.routes._inputs import Inputs
from envelope.study.routes._runs import limit_to_campaign
from envelope.study.routes._wording import say
from envelope.study.whole._format import modes_of, route_of
from surrogates.base._warnings import PASSED, AssumptionWarning, collected, issue, warn_of

Line = TypeVar("Line")


def fit_study(inputs: Inputs) -> Fitted:
    """Read the study's evidence and fit it. Columns that had to be found are written into it.

    Each diagnostic that fails gives its warning once.
    """
    fitted = _fit_modes(inputs) if modes_of(inputs.study) else _fit_route(inputs)
    own = fitted.envelope.diagnose()
    fitted.findings.add({name: own[name] for name in own if name != LOAD_OR_CONDITION})
    for name, diagnostic in fitted.findings.diagnostics:
        warn_of({name: diagnostic})
    return fitted


@contextmanager
def held_warnings() -> Iterator[list[AssumptionWarning]]:
    """Hold warnings back, unless there is a refusal, which they may explain."""
    try:
        with collected() as held:
            yield held
    except ValueError:
        for warning in held:
            issue(warning)
        raise


def _fit_route(inputs: Inputs) -> Fitted:
    """The fit of one kind of evidence, with the diagnostics that its envelope does not hold."""
    route = route_of(inputs.part)
    with held_warnings() as held:
        fitted = route.fit(inputs)
        limit_to_campaign(inputs, fitted.envelope)
    boundary = boundary_of(fitted.envelope)
    if conditions := boundary.space.conditions:
        ranges = [c.name for c in conditions if c.words is None and len(c.tested) > 1]
        fitted.findings.assumptions.append(say("findings.conditions", ranges=ranges))
    if fitted.stress:
        checks = fitted.stress.verified.values()
        fitted.findings.verified += [check.detail for check in checks if check.status == PASSED]
    # In place of the envelope's own check, which does not know the table's units.
    fitted.findings.add(load_or_condition(boundary.space, boundary.tests, inputs.unit))
    _add_others(fitted, held)
    own_coupons = COUPONS.evidence in (route.evidence, *route.companions)
    return _with_part_tests(inputs, fitted, own_coupons=own_coupons)


def _with_part_tests(inputs: Inputs, model: Fitted, *, own_coupons: bool) -> Fitted:
    if PART_TESTS.name not in inputs.part:
        return model
    with held_warnings() as held:
        fitted = corrected(inputs, model, own_coupons=own_coupons)
    _add_others(fitted, held)
    return fitted


def _add_others(fitted: Fitted, held: list[AssumptionWarning]) -> None:
    """Add to the findings those warnings of a fit that its envelope does not hold itself."""
    own = boundary_of(fitted.envelope).assumptions(level_of(fitted.envelope), of_fit=True)
    failed = {name for name, diagnostic in own.items() if diagnostic.failed}
    failed.add(BEYOND_RUNS)  # `own` has it, unless the campaign's bounds have put an end to it
    fitted.findings.add_warnings(warning for warning in held if warning.diagnostic not in failed)


def _fit_modes(inputs: Inputs) -> Fitted:
    modes = {}
    for name, section in modes_of(inputs.study).items():
        own = inputs.of_mode(section)
        modes[name] = replace(_fit_route(own), factor=section.number("factor"))
        inputs.absorb(own)
    for mode in modes.values():
        own_columns = boundary_of(mode.envelope).space.names or ()
        mode.findings.not_checked += [
            say("findings.lacks_condition", condition=condition)
            for condition in inputs.conditions
            if condition not in own_columns
        ]
    findings = _joined(modes)
    with collected():  # its diagnostics are gathered afterwards
        system = SystemEnvelope(
            {name: mode.envelope for name, mode in modes.items()},
            factors={name: mode.factor for name, mode in modes.items()},
            **inputs.level,
        )
    widest = set(map(str, boundary_of(system).space.conditions))
    for name, mode in modes.items():
        tested = map(str, boundary_of(mode.envelope).space.conditions)
        if narrower := [text for text in tested if text not in widest]:
            findings.evidence.append(f"{name}: The evidence covers only {'; '.join(narrower)}.")
    findings.assumptions.append(say("findings.modes_assumed"))
    has_scatter = all(mode.has_scatter for mode in modes.values())
    fitted = Fitted(system, findings, has_scatter, modes=modes)
    return _with_part_tests(inputs, fitted, own_coupons=False)


def _joined(modes: Mapping[str, Fitted]) -> Findings:
    """What the modes found, each line once. One that is true of only some has their names."""

    def lines(kind: str) -> list[str]:
        each = {name: getattr(mode.findings, kind) for name, mode in modes.items()}
        return [
            line if len(names) == len(modes) else f"{', '.join(names)}: {line}"
            for line, names in _by_line(each).items()
        ]

    findings = Findings(
        lines("evidence"), lines("assumptions"), lines("not_checked"), lines("verified")
    )
    checks = _by_line({name: _as_worded(mode.findings) for name, mode in modes.items()})
    for (name, found), names in checks.items():
        findings.add({name: replace(found, detail=f"{', '.join(names)}: {found.detail}")})
    return findings


def _as_worded(findings: Findings) -> Iterator[Finding]:
    """Its diagnostics without the figures that no report shows, so that those alike are equal."""
    for name, found in findings.diagnostics:
        yield Finding(name, replace(found, statistic=None, p_value=None, positions=()))


def _by_line(lines: Mapping[str, Iterable[Line]]) -> dict[Line, list[str]]:
    """Turn the lines of each mode into the modes of each line."""
    modes: dict[Line, list[str]] = {}
    for name, own in lines.items():
        for line in dict.fromkeys(own):
            modes.setdefault(line, []).append(name)
    return modes
