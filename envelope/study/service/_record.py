"""What a result folder and a report keep of a reliability analysis."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from envelope.reliability._result import Reliability
from envelope.study.routes._wording import page, say
from envelope.study.schema._toml import Section

_MOST_POINTS = 12  # a ring of design points has any number


@dataclass(frozen=True)
class Record:
    """A `Reliability` as plain values, with what was asked."""

    pf: float
    beta: float
    interval: tuple[float, float]
    bound: float
    unknown: float
    confidence: float | None
    events: float
    runs: int
    has_scatter: bool
    inputs: dict[str, Any]  # as they were written; empty for a table of cases
    correlation: list[Any]
    columns: list[str]  # of the design points, with their units
    design_points: list[dict[str, Any]]
    importance: dict[str, float]
    modes: dict[str, float]


def record_of(
    result: Reliability, section: Section, key: str, labels: Mapping[str, str], has_scatter: bool
) -> Record:
    """Record a result, for the random inputs under this key of a section."""
    points = result.design_points.head(_MOST_POINTS)
    return Record(
        result.pf,
        result.beta,
        result.interval,
        result.bound,
        result.unknown,
        result.confidence,
        events=section.values.get("events", 1),
        runs=len(result.runs),
        has_scatter=has_scatter,
        inputs=section.values.get(key, {}),
        correlation=section.values.get("correlation", []),
        columns=[labels.get(name, name) for name in points.columns[:-3]],
        design_points=[
            {"inputs": values, "mode": mode, "beta": beta, "share": share}
            for *values, mode, beta, share in points.itertuples(index=False)
        ],
        importance=result.importance.sort_values(ascending=False).to_dict(),
        modes=result.modes.sort_values(ascending=False).to_dict(),
    )


def summary(record: Record) -> str:
    """The lines that a command prints."""
    return f"{say('service', answer=record)}\n{say('service.causes', answer=record)}".strip()


def report(
    record: Record, title: str, picture: bytes, warnings: list[str], lead: str = "", notes: str = ""
) -> str:
    """A page of its own, which begins with the sentence ``lead``."""
    texts = {"title": title, "lead": lead, "notes": notes, "warnings": warnings}
    return page("reliability", answer=record, png=picture, **texts)
