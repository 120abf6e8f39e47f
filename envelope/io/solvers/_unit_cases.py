"""A stress model from the results of a finite-element program."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from envelope.elements._criteria import CRITERIA
from envelope.elements._stress import LinearStress
from envelope.io.solvers._abaqus import read_report
from envelope.io.solvers._ansys import read_listing
from envelope.io.solvers._calculix import read_frd
from envelope.io.solvers._carried_loads import refuse_carried_loads
from envelope.io.solvers._cases import Case, Results
from envelope.io.solvers._files import HEAD_BYTES, SolverFile, solver_of
from envelope.io.solvers._nastran import read_f06
from envelope.io.solvers._superposition import applied_loads, unit_stresses
from surrogates.base._validation import check_choice
from surrogates.base._warnings import NOT_RUN, Diagnostic

# Each program's reader, and how to make the program write what that reads.
_PROGRAMS = {
    "CalculiX": (read_frd, "Ask for S under *EL FILE."),
    "Nastran": (read_f06, "Ask for STRESS(PRINT) = ALL in the case control."),
    "Abaqus": (read_report, "Report the components of S at the end of each step."),
    "Ansys": (read_listing, "List them with PRNSOL,S,COMP."),
}


class SolverStress(LinearStress):
    """A `LinearStress` that says what was read. `read_unit_cases` describes its attributes."""

    summary: str
    skipped: tuple[str, ...]
    superposition: Diagnostic


def read_unit_cases(
    files: Any, applied: Any, criterion: str = "von_mises", *, skip: Iterable[str] = ()
) -> SolverStress:
    """Build a `LinearStress` from the linear static load cases of a finite-element model.

    It reads CalculiX .frd, Nastran .f06, Abaqus field reports (.rpt and CSV) and Ansys PRNSOL
    listings, and tells them apart by their content. Stresses keep the model's unit.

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
        that were left out; and ``superposition``, the result of that test as a diagnostic.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     report = pathlib.Path(folder, "pull.csv")
    ...     _ = report.write_text("Element Label,S11,S22,S33,S12,S13,S23\\n7,50,0,0,0,0,0\\n")
    ...     stress = read_unit_cases(report, {"N": 1000})
    >>> stress([[4000]]), stress.governing_location([[4000]]).tolist()
    (array([200.]), ['element 7'])
    """
    check_choice(criterion, "criterion", CRITERIA)
    names, sizes = applied_loads(applied)
    words = [skip] if isinstance(skip, str) else list(skip)
    if not all(isinstance(word, str) for word in words):
        raise ValueError(f'skip must name types of element, as in ["CROD", "ply"]; got {skip!r}.')
    files = _as_files(files)
    programs, cases, skipped = _read_all(files, words)
    if len(cases) != len(sizes):
        shown = "; ".join(case.name for case in cases[:8]) + ("; ..." if len(cases) > 8 else "")
        raise ValueError(
            f"There are {len(cases)} case(s) in the results ({shown}), but {len(sizes)} in "
            "applied. Give one size for each case, in order, or a table with a row for each case "
            "and a column for each load."
        )
    _align(cases)
    unit, superposition = unit_stresses(cases, names, sizes)
    if superposition.status == NOT_RUN and programs == ["CalculiX"] and len(files) == 1:
        refuse_carried_loads(files[0].path, sizes)
    locations = cases[0].location_names()
    cases.clear()  # a large model needs the room
    stress = SolverStress(unit, criterion, locations=locations, load_names=names)
    stress.skipped, stress.superposition = skipped, superposition
    stress.summary = (
        f"{len(sizes)} case(s) of {len(names)} load(s) at {len(locations):,} location(s), read "
        f"from the results of {' and '.join(programs)}."
    )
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


def _read_all(
    files: list[SolverFile], skip: list[str]
) -> tuple[list[str], list[Case], tuple[str, ...]]:
    """The programs that wrote the files, their cases, and the types of element left out."""
    programs, cases = {}, []
    skipped: dict[str, set[str]] = {}
    for file in files:
        with file.open() as stream:
            program = solver_of(stream.read(HEAD_BYTES))
        if program is None:
            raise ValueError(
                f"{file.path} is not a CalculiX .frd, a Nastran .f06, an Abaqus field report or an "
                "Ansys PRNSOL listing. Binary results (.op2, .odb, .rst) must be written as one "
                "of these. For stresses in a table of your own, use LinearStress."
            )
        read, request = _PROGRAMS[program]
        results = read(file)
        _require_skipped(file, results, skip)
        if not results.cases or not all(len(case.locations) for case in results.cases):
            raise ValueError(f"{file.path} has no stresses of solids or shells. {request}")
        programs[program] = True
        skipped |= results.unread
        cases += results.cases
    return list(programs), cases, tuple(skipped)


def _require_skipped(file: SolverFile, results: Results, skip: list[str]) -> None:
    named = {word.strip().lower() for word in skip}
    named |= {word.removesuffix("s") for word in named}
    if unread := [name for name, words in results.unread.items() if not words & named]:
        listed = ", ".join(f'"{name}"' for name in results.unread)
        raise ValueError(
            f"{file.path} has stressed elements of a type that is not read, and they could "
            f"govern: {', '.join(unread)}. {results.advice} If you check them in another way, "
            f"leave them out with skip = [{listed}].".replace("  ", " ")
        )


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
