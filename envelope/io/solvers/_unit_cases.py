"""A stress model from the results of a finite-element program."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from envelope.elements._criteria import CRITERIA
from envelope.elements._stress import LinearStress
from envelope.io.solvers._abaqus import read_report
from envelope.io.solvers._ansys import read_listing
from envelope.io.solvers._calculix import read_frd
from envelope.io.solvers._nastran import read_f06
from envelope.io.solvers._results import HEAD_BYTES, Case, Results, SolverFile, solver_of
from envelope.io.solvers._superposition import applied_loads, check_separation, unit_stresses
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._validation import check_choice
from surrogates.base._warnings import FAILED, NOT_RUN, PASSED, Diagnostic, warn_of

# Each program's reader, and how to make the program write what that reads.
_PROGRAMS = {
    "CalculiX": (read_frd, "Ask for S under *EL FILE."),
    "Nastran": (read_f06, "Ask for STRESS(PRINT,CORNER) = ALL in the case control."),
    "Abaqus": (read_report, "Report every component of S at the element nodes."),
    "Ansys": (read_listing, "List them with PRNSOL,S,COMP."),
}


class SolverStress(LinearStress):
    """A `LinearStress` that says what was read. `read_unit_cases` describes its attributes."""

    summary: str
    skipped: tuple[str, ...]
    superposition: Diagnostic
    verified: dict[str, Diagnostic]
    # For a study's report, and for its folder:
    _coordinates: FloatArray | None
    _sets: Mapping[str, IntArray]
    _axes: str
    _decks: list[bytes | None]


def read_unit_cases(
    files: Any, applied: Any, criterion: str = "von_mises", *, skip: Iterable[str] = ()
) -> SolverStress:
    """Build a `LinearStress` from the linear static load cases of a finite-element model.

    It reads CalculiX .frd, Nastran .f06, Abaqus field reports (.rpt and CSV) and Ansys PRNSOL
    listings, and tells them apart by their content. Stresses keep the model's unit.

    Results that are known to read low are refused, and what is not verified gets a warning. Keep
    a CalculiX deck beside its .frd, under the same name, so that it can be verified.

    Parameters
    ----------
    files : path or list of paths
        The cases are taken in the order of the files, and of the steps or subcases in each.
    applied : mapping or DataFrame
        ``{load: size}`` in the order of the cases, if each has one load. Otherwise a table with a
        row a case and a column a load. Cases beyond the number of loads test superposition.
    criterion : {"von_mises", "max_principal", "tresca"}, default="von_mises"
        As in `LinearStress`.
    skip : sequence of str, default=()
        Types of element that are not read, such as "CROD", "beam" or "ply", and that you check
        in another way. Any other such element that carries stress is an error.

    Returns
    -------
    LinearStress
        It also has ``summary``, a sentence on what was read; ``skipped``, the types of element
        that were left out; ``superposition``, the result of that test as a diagnostic; and
        ``verified``, that and every other check of the results, by name.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     report = pathlib.Path(folder, "pull.csv")
    ...     _ = report.write_text("Node Label,S11,S22,S33,S12,S13,S23\\n7,50,0,0,0,0,0\\n")
    ...     stress = read_unit_cases(report, {"N": 1000})
    >>> stress([[4000]]), stress.governing_location([[4000]]).tolist()
    (array([200.]), ['node 7'])
    """
    check_choice(criterion, "criterion", CRITERIA)
    names, sizes = applied_loads(applied)
    words = [skip] if isinstance(skip, str) else list(skip)
    if not all(isinstance(word, str) for word in words):
        raise ValueError(f'skip must name types of element, as in ["CROD", "ply"]; got {skip!r}.')
    programs, read = zip(*(_read(file, words) for file in _as_files(files)), strict=True)
    cases = [case for results in read for case in results.cases]
    if len(cases) != len(sizes):
        shown = "; ".join(case.name for case in cases[:8]) + ("; ..." if len(cases) > 8 else "")
        raise ValueError(
            f"There are {len(cases)} case(s) in the results ({shown}), but {len(sizes)} in "
            "applied. Give one size for each case, in order, or a table with a row for each case "
            "and a column for each load."
        )
    _align(cases)
    unit, superposition = unit_stresses(cases, names, sizes)
    check_separation(cases, sizes, read[0])
    for name in np.array(names)[~unit.any(axis=(0, 2))]:
        remedy = "Check that it is applied, and that it does not act on a support."
        read[0].warn("separate_cases", f"The load {name} causes no stress at all.", remedy)
    first = cases[0]
    for held in (cases, *(results.cases for results in read)):
        held.clear()  # a large model needs the room

    stress = SolverStress(unit, criterion, locations=first.location_names(), load_names=names)
    stress.summary = (
        f"{len(sizes)} case(s) of {len(names)} load(s) at {len(unit):,} location(s), read "
        f"from the results of {' and '.join(dict.fromkeys(programs))}."
    )
    stress.skipped = tuple(dict.fromkeys(name for results in read for name in results.unread))
    stress.superposition = superposition
    stress.verified = _worst_of_each_name(read) | {"superposition": superposition}
    stress._coordinates, stress._sets, stress._axes = first.coordinates, first.sets, first.axes
    stress._decks = [results.deck for results in read]
    warn_of(stress.verified)
    return stress


def _as_files(files: Any) -> list[SolverFile]:
    single = isinstance(files, str | os.PathLike | SolverFile) or not isinstance(files, Iterable)
    given = [files] if single else list(files)
    if isinstance(files, set | frozenset):
        raise ValueError(
            "files is a set, which has no order. Give a list, in the order of applied."
        )
    if not given or not all(isinstance(f, str | os.PathLike | SolverFile) for f in given):
        raise ValueError(f"files must be the path of a file, or a list of paths; got {files!r}.")
    return [file if isinstance(file, SolverFile) else SolverFile(Path(file)) for file in given]


def _read(file: SolverFile, skip: list[str]) -> tuple[str, Results]:
    """The program that wrote a file, and its results."""
    with file.open() as stream:
        program = solver_of(stream.read(HEAD_BYTES))
    if program not in _PROGRAMS:
        found = f"is from {program}, whose layout is not read. It " if program else ""
        raise ValueError(
            f"{file.path} {found}is not a CalculiX .frd, an MSC or NX Nastran .f06, an Abaqus "
            "field report or an Ansys listing. Binary results (.op2, .odb, .rst) must be written "
            "as one of these. For stresses in a table of your own, use LinearStress."
        )
    read, request = _PROGRAMS[program]
    results = read(file)
    advice = " ".join(dict.fromkeys(filter(None, results.advice.values())))
    if not results.cases or not all(len(case.locations) for case in results.cases):
        if results.unread:
            raise ValueError(
                f"{file.path} has stresses only in elements of a type that is not read: "
                f"{', '.join(results.unread)}. {advice or 'For these, use LinearStress.'}"
            )
        raise ValueError(f"{file.path} has no stresses of solids or shells. {request}")
    named = {word.strip().lower() for word in skip}
    named |= {word.removesuffix("s") for word in named}
    if unread := [name for name, words in results.unread.items() if not words & named]:
        listed = ", ".join(f'"{name}"' for name in results.unread)
        results.refuse(
            "element_types",
            f"{file.path} has stressed elements of a type that is not read, and they could "
            f"govern: {', '.join(unread)}. {advice}".strip(),
            f"If you check them in another way, leave them out with skip = [{listed}].",
        )
    return program, results


def _worst_of_each_name(read: Iterable[Results]) -> dict[str, Diagnostic]:
    """One diagnostic for each name, which holds all its findings of the worst status."""
    by_name: dict[str, list[Diagnostic]] = {}
    for results in read:
        for name, finding in results.findings:
            by_name.setdefault(name, []).append(finding)
    verified = {}
    for name, findings in by_name.items():
        status = max((each.status for each in findings), key=[PASSED, NOT_RUN, FAILED].index)
        # The jobs of one model have the same findings, which one remedy mends.
        worst: dict[str, Diagnostic] = {}
        for each in findings:
            if each.status == status:
                worst.setdefault(each.remedy or each.detail, each)
        detail = " ".join(each.detail for each in worst.values())
        remedy = " ".join(each.remedy for each in worst.values()).strip()
        verified[name] = Diagnostic(status, detail, remedy=remedy)
    return verified


def _align(cases: list[Case]) -> None:
    """Put the rows of every case in the order of the first."""
    first = cases[0]
    for k, case in enumerate(cases):
        if case.axes != first.axes:
            raise ValueError(
                f"{first.name} is in {first.axes or 'unstated axes'}, but {case.name} is in "
                f"{case.axes or 'unstated axes'}. Write all cases in one coordinate system."
            )
        if k and case.locations.equals(first.locations):
            continue
        if case.locations.has_duplicates:
            raise ValueError(
                f"{case.name} lists {case.location(int(case.locations.duplicated().argmax()))} "
                "twice. Give the results of one solution of each case."
            )
        for one, other in ((first, case), (case, first)) if k else ():
            if (alone := np.flatnonzero(~one.locations.isin(other.locations))).size:
                raise ValueError(
                    f"The locations of the cases differ: {one.name} has {alone.size:,} that "
                    f"{other.name} lacks, such as {one.location(alone[0])}. Write every case from "
                    "the same mesh and the same set, and check that no file is truncated."
                )
        if k:
            order = case.locations.get_indexer(first.locations)
            cases[k] = case._replace(locations=first.locations, stresses=case.stresses[order])
