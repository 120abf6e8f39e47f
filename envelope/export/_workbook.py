"""The workbook: "Cases" for loads and verdicts, "About" for what they mean, "Terms" for numbers.

A case's two formulas read only its own row and some named blocks, so rows can be sorted, deleted
and filled down. They use no macro and no array formula, and only functions that Excel 2007 has.
"""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from envelope.boundary.core import NO_SCATTER, Boundary, Envelope, Level, boundary_of, level_of
from envelope.export._formulas import Formulas, formulas_of, reserve_factor
from envelope.io._workbook_out import (
    MAX_COLUMNS,
    MAX_ROWS,
    Formula,
    Heading,
    Sheet,
    block,
    cell,
    write_workbook,
)
from envelope.names._spelling import listed, split_unit
from surrogates.base._columns import named_in_order
from surrogates.base._space import LoadSpace
from surrogates.base._warnings import warn, warn_of

Setting = tuple[float | str, ...]  # a value of each condition
_SPARE_ROWS = 1000  # that have formulas, below the cases given
_MOST_SETTINGS, _MOST_LEVELS = 40, 6
_MUCH_GIVEN_AWAY = 0.1  # on average; usual envelopes give away half of this or less
_GREEN, _RED = "C6EFCE", "FFC7CE"


def export(
    envelope: Envelope,
    path: str | PathLike[str],
    cases: Any = None,
    *,
    conditions: Mapping[str, Any] | None = None,
    factor: float = 1.0,
    notes: Mapping[str, Sequence[Any]] | None = None,
) -> dict[Setting, Formulas]:
    """Write an envelope's workbook, and return its formulas. ``notes`` are further columns."""
    path = Path(path)
    if path.suffix.lower() != ".xlsx" or not path.absolute().parent.is_dir():
        raise ValueError(f"{path} must end in .xlsx, and lie in a folder that exists.")
    boundary, level = boundary_of(envelope, cases), level_of(envelope)
    space, source = boundary.space, getattr(envelope, "source_", {})
    names = space.names or tuple(f"x{column}" for column in range(space.width))
    labels = [source.get("labels", {}).get(name, name) for name in names]
    loads, others = [labels[k] for k in space.loads], [labels[c.column] for c in space.conditions]
    rows = _case_rows(space, cases)
    if notes is None and isinstance(cases, pd.DataFrame) and cases.index.inferred_type == "string":
        notes = {str(cases.index.name or "case"): cases.index.tolist()}

    warn_of(boundary.assumptions(level))
    settings = _settings(space, conditions or {}, [tuple(row[len(loads) :]) for row in rows])
    formulas = _formulas_at(boundary, level, settings)
    terms, blocks = _terms_sheet(formulas, loads, others, space.origin[space.loads].tolist())
    about = _about_sheet(boundary, level, source, formulas, loads, others, factor)
    sheets = {"Cases": _cases_sheet(formulas, loads, others, rows, notes or {}), "About": about}
    blocks["factor_of_safety"] = block("About", 1, 1)
    write_workbook(path, sheets | {"Terms": terms}, blocks)
    return formulas


def given_away(formulas: Mapping[Setting, Formulas]) -> str:
    """A sentence on how much of the envelope's load the formulas do not allow."""
    mean = max(each.given_away for each in formulas.values())
    most = max(each.seldom_exceeded for each in formulas.values())
    if max(mean, most) < 5e-4:
        return "The formulas give away no load."
    return (
        f"The formulas give away {mean:.1%} of the load on average, and no more than {most:.1%} "
        "in 95% of directions."
    )


def _case_rows(space: LoadSpace, cases: Any) -> list[list[Any]]:
    """Each case's loads, and then its conditions as they were given."""
    if cases is None or not len(cases):
        return []
    points = space.points(cases)
    if len(points) > MAX_ROWS - _SPARE_ROWS - 1:
        raise ValueError(f"A sheet cannot hold {len(points):,} cases. Use check() for so many.")
    table = points.astype(object)
    if words := [each.column for each in space.conditions if each.words is not None]:
        given = np.atleast_2d(np.asarray(named_in_order(cases, space.names), dtype=object))
        table[:, words] = np.char.strip(given[:, words].astype(str))
    return table[:, [*space.loads, *(each.column for each in space.conditions)]].tolist()


def _settings(
    space: LoadSpace, stated: Mapping[str, Any], of_cases: list[Setting]
) -> list[Setting]:
    """The values to export at: those stated, or else the cases', or else those tested."""
    own = [split_unit(condition.name)[0] for condition in space.conditions]
    stated = {
        split_unit(name)[0]: np.atleast_1d(values).tolist() for name, values in stated.items()
    }
    if unknown := [name for name in stated if name not in own]:
        raise ValueError(
            f"The envelope has no condition {unknown[0]!r}. It has {listed(own) or 'none'}."
        )
    choices: list[Any] = []
    for name, condition in zip(own, space.conditions, strict=True):
        if name in stated and condition.words is None:
            choices.append(condition.coded(stated[name]).tolist())
        elif name in stated:
            choices.append([str(word).strip() for word in stated[name]])
        elif of_cases:
            choices.append(None)
        elif condition.words is not None or len(condition.tested) <= _MOST_LEVELS:
            choices.append(condition.decoded(condition.tested).tolist())
        else:
            raise ValueError(
                f"A workbook holds the envelope at stated values of {condition}. Give them, as in "
                f"conditions={{{name!r}: [{condition.tested[-1]:g}]}} "
                f"(--at {name}={condition.tested[-1]:g})."
            )
    settings = {
        setting: None
        for case in dict.fromkeys(of_cases or [(0.0,) * len(own)])
        for setting in product(*(each or [v] for each, v in zip(choices, case, strict=True)))
    }
    if len(settings) > _MOST_SETTINGS:
        raise ValueError(
            f"There are {len(settings):,} combinations of {listed(own)}, and a workbook holds up "
            f"to {_MOST_SETTINGS}. State fewer with conditions= (--at)."
        )
    return list(settings)


def _formulas_at(
    boundary: Boundary, level: Level, settings: list[Setting]
) -> dict[Setting, Formulas]:
    conditions, found = boundary.space.conditions, {}
    for setting in settings:
        codes = [each.coded([value])[0] for each, value in zip(conditions, setting, strict=True)]
        if (formulas := formulas_of(boundary.at(np.array(codes)), level)).pieces:
            found[setting] = formulas
    empty = [_in_words([c.name for c in conditions], s) for s in settings if s not in found]
    tested = f"The evidence has {'; '.join(map(str, conditions))}."
    if not found:
        where = f" at {'; '.join(empty)}. {tested}" if conditions else ". See its diagnostics."
        raise ValueError(f"There is nothing to export: the envelope carries no load{where}")
    if empty:
        warn(f"No load is inside at {'; '.join(empty)}. {tested}", "untested_conditions")
    if max(each.given_away for each in found.values()) > _MUCH_GIVEN_AWAY:
        warn(
            f"{given_away(found)} They cannot follow the dents of this envelope, or the end of its "
            "evidence.",
            "load_given_away",
            "Check the cases that the workbook does not pass against the envelope itself.",
        )
    return found


def _in_words(names: Sequence[str], setting: Setting) -> str:
    values = (value if isinstance(value, str) else f"{value:.15g}" for value in setting)
    return ", ".join(f"{name} = {value}" for name, value in zip(names, values, strict=True))


def _cases_sheet(
    formulas: Mapping[Setting, Formulas],
    loads: list[str],
    conditions: list[str],
    cases: list[list[Any]],
    notes: Mapping[str, Sequence[Any]],
) -> Sheet:
    width, count = len(loads) + len(conditions), len(cases) + _SPARE_ROWS
    headers = [*loads, *conditions, "reserve_factor", "verdict", *notes]
    rows: list[list[Any]] = [[Heading(header) for header in headers]]
    for k in range(count):
        given = cases[k] if k < len(cases) else [None] * width
        beside = [column[k] for column in notes.values()] if k < len(cases) else []
        rows.append([*given, *_row_formulas(formulas, len(loads), width, k + 1), *beside])
    verdict = cell(width + 1, 1)
    verdicts = f"{verdict}:{cell(width + 1, MAX_ROWS - 1)}".replace("$", "")
    return Sheet(
        rows,
        [max(len(header) + 3, 14) for header in headers],
        has_header=True,
        formats={width: "0.000_ "},
        colours=[(verdicts, f'{verdict}="inside"', _GREEN), (verdicts, f'{verdict}<>""', _RED)],
    )


def _row_formulas(
    formulas: Mapping[Setting, Formulas], n_loads: int, width: int, row: int
) -> tuple[Formula, Formula]:
    """One case's reserve factor and verdict. Each MMULT gives a value for every term."""
    loads, reserve = f"{cell(0, row)}:{cell(n_loads - 1, row)}", cell(width, row)
    x = f"({loads}-load_origin)*factor_of_safety"
    products = f"MMULT({x},pair_left)*MMULT({x},pair_right)"
    terms = f"MMULT({x},term_b)+SQRT(ABS(MMULT({products},term_A)))"
    matches = "".join(
        f'*EXACT(term_condition_{k - n_loads + 1}&"",TRIM({cell(k, row)}))'
        for k in range(n_loads, width)
    )
    pieces = []
    for piece in range(1, max(len(each.pieces) for each in formulas.values()) + 1):
        own = f"(term_piece={piece}){matches}"
        applies = f"SUMPRODUCT(1*{own})>0,SUMPRODUCT({own}*(MMULT({x},face_n)>0))=0"
        pieces.append(f"IF(AND({applies}),1/MAX(SUMPRODUCT(MAX({own}*({terms}))),1E-9),0)")
    factor = f"MAX({','.join(pieces)})"
    if least := max(each.least_utilisation for each in formulas.values()):
        factor = f"IF({factor}*{least:.3g}>1,0,{factor})"
    is_blank = f"COUNTA({cell(0, row)}:{cell(width - 1, row)})=0"
    is_faulty = f"OR(COUNT({loads})<{n_loads},N(factor_of_safety)<=0)"
    verdict = f'IF({reserve}>1,"inside",IF({reserve}>0,"outside","unknown"))'
    return (
        Formula(f'IF({is_blank},"",IFERROR(IF({is_faulty},0,{factor}),0))'),
        Formula(f'IF({is_blank},"",IF({is_faulty},"not a number",{verdict}))'),
    )


def _terms_sheet(
    formulas: Mapping[Setting, Formulas], loads: list[str], conditions: list[str], origin: list[Any]
) -> tuple[Sheet, dict[str, str]]:
    """A column for each term and each face, and the address of each block of rows."""
    d, (left, right) = len(loads), np.triu_indices(len(loads))
    pairs = [f"{loads[i]} × {loads[j]}" for i, j in zip(left, right, strict=True)]
    columns = []
    for setting, each in formulas.items():
        for number, piece in enumerate(each.pieces, start=1):
            both_orders = piece.quadratic[:, left, right] * np.where(left == right, 1, 2)
            terms = np.pad(np.hstack([piece.linear, both_orders]), ((0, 0), (0, d)))
            faces = np.pad(piece.faces, ((0, 0), (d + len(pairs), 0)))
            columns += [[number, *setting, *own] for own in np.vstack([terms, faces]).tolist()]
    if len(columns) >= MAX_COLUMNS:
        raise ValueError("The formulas do not fit a sheet. Export at fewer conditions (--at).")
    values = iter(zip(*columns, strict=True))
    labels = {"term_piece": ["piece"]}
    labels |= {f"term_condition_{k}": [name] for k, name in enumerate(conditions, start=1)}
    labels |= {"term_b": loads, "term_A": pairs, "face_n": loads}
    parts = {name: [(label, next(values)) for label in own] for name, own in labels.items()}
    parts["load_origin"] = [("loads", tuple(origin))]
    for name, picked in {"pair_left": left, "pair_right": right}.items():
        parts[name] = [(load, tuple((picked == k) * 1)) for k, load in enumerate(loads)]
    rows: list[list[Any]] = []
    addresses = {}
    for name, part in parts.items():
        addresses[name] = block("Terms", 2, len(rows), len(part[0][1]), len(part))
        rows += [[Heading(name), label, *numbers] for label, numbers in part]
    return Sheet(rows, [18, max(map(len, pairs)) + 2]), addresses


def _about_sheet(
    boundary: Boundary,
    level: Level,
    source: Mapping[str, Any],
    formulas: Mapping[Setting, Formulas],
    loads: list[str],
    conditions: list[str],
    factor: float,
) -> Sheet:
    space, verdicts = (
        boundary.space,
        block("Cases", len(loads) + len(conditions) + 1, 1, 1, MAX_ROWS - 1),
    )
    inside, judged = f'COUNTIF({verdicts},"inside")', f'COUNTIF({verdicts},"?*")'
    pasted = f"COUNTA({block('Cases', 0, 1, 1, MAX_ROWS - 1)})"
    promise = f"The chance that one part fails is at most {level.pf:g}{level.sureness}."
    if level.confidence is None:
        promise += " This is a predictive Pf, which promises no confidence."
    elif level.scope == "direction":
        promise += " That confidence holds in each direction, not in all at once."
    if set(boundary.families(level)) == {NO_SCATTER}:
        promise += " No scatter of strength is included, so no Pf is claimed for a real part."
    failed = [found for found in boundary.diagnose(level).values() if found.failed]
    warnings = source.get("warnings", [f"{each.detail} {each.remedy}".strip() for each in failed])
    origin = _in_words(loads, tuple(space.origin[space.loads]))
    hashes = [f"{digest}  {name}" for name, digest in source.get("hashes", {}).items()]
    limits = [
        *source.get("limits", ["It covers only the ways of failure that its evidence shows."])
    ]
    if conditions:
        limits.append("Conditions must be exactly as listed above.")
    if least := max(each.least_utilisation for each in formulas.values()):
        limits.append(f"Loads less than {least:.0%} of the way to the boundary are unknown.")
    sections = {
        "Part": [source.get("title", "Not named")],
        "Factor of safety": [factor],
        "In the formulas": [source.get("level", f"Pf = {level.pf:g}{level.sureness}")],
        "Cases inside": [Formula(inside)],
        "Cases not inside": [Formula(f"MAX({judged},{pasted})-{inside}")],
        "How to use": [
            'Paste load cases into "Cases" as values, in the order and the units of its headers. '
            "Write 0 for no load. Every load is multiplied by the factor of safety above, which "
            f"you may change. {_SPARE_ROWS:,} spare rows have formulas; fill down for more.",
        ],
        "Verdicts": [
            f"inside: {promise}",
            "outside: Not shown to be inside. The load may fail the part, lie beyond the evidence, "
            "or lie in the margin that the formulas give away.",
            "unknown: The workbook holds nothing for such a load, or for these conditions.",
            "not a number: A load, or the factor of safety, is blank or text.",
        ],
        "Loads": [
            f"{', '.join(loads)}. Units are not converted; where none is shown, use those of the "
            f"evidence. Reserve factors are measured from {origin}."
        ],
        "Each load alone": [
            _alone(each, loads, conditions, s, space) for s, each in formulas.items()
        ],
        "Load given away": [
            f"{given_away(formulas)} A search found no load that they allow and the envelope "
            "does not. A case that is narrowly outside here may be inside the envelope itself."
        ],
        "Warnings": warnings or ["None."],
        "Limits": limits,
        "Method": [
            "With x the loads less the origin, times the factor of safety, a piece gives the "
            "reserve factor 1 / max(b·x + sqrt(x'Ax)) over its terms, or 0 if n·x > 0 for one of "
            'its faces. The best piece counts. "Terms" holds the numbers: do not change them.'
        ],
        "Source, SHA-256": hashes or ["Fitted in Python, with no record of files."],
        "Written by": [f"safety-envelope {version('safety-envelope')}"],
    }
    rows = [
        [None if k else Heading(heading), line]
        for heading, lines in sections.items()
        for k, line in enumerate(lines)
    ]
    return Sheet(rows, [18, 100], wraps=True)


def _alone(
    formulas: Formulas, loads: list[str], conditions: list[str], setting: Setting, space: LoadSpace
) -> str:
    """How far each load may go by itself, before the factor of safety."""
    axes, origin = np.eye(len(loads)), space.origin[space.loads]
    low, high = (origin + sign * reserve_factor(formulas.pieces, sign * axes) for sign in (-1, 1))
    ranges = "; ".join(
        f"{n} from {a:.4g} to {b:.4g}" for n, a, b in zip(loads, low, high, strict=True)
    )
    return f"At {_in_words(conditions, setting)}: {ranges}." if conditions else f"{ranges}."
