"""A linear stress model, from a table of unit load cases or from a solver's own files."""

from typing import Any

from envelope.elements._stress import LinearStress
from envelope.io.solvers._files import HEAD_BYTES, SolverFile, solver_of
from envelope.io.solvers._unit_cases import read_unit_cases
from envelope.names._spelling import listed, name_key, split_unit
from envelope.study.routes._fitted import Findings
from envelope.study.routes._inputs import Inputs
from envelope.study.routes._units import find_load, stated_unit
from envelope.study.routes.stress._model import Model
from envelope.study.routes.stress._stress import Stress
from envelope.study.routes.stress._unit_table import UnitCases, read_unit_table
from envelope.study.schema._keys import Key, numbers_by_name, refuse, require
from envelope.study.schema._toml import READER_KEYS, Section
from surrogates.base._warnings import NOT_RUN, warn

_CRITERIA = {
    "von_mises": "the von Mises stress",
    "tresca": "the Tresca stress",
    "max_principal": "the greatest tension (so failure in compression is not seen)",
}


def _applied(section: Section, key: str) -> dict[str, Any]:
    loads = section.section(key)
    if any(isinstance(size, list) for size in loads.values.values()):
        cases = len(loads.array(next(iter(loads))))
        return {name: loads.array(name, shape=(cases,)).tolist() for name in loads}
    return numbers_by_name(section, key)


KEYS = {
    "applied": Key(_applied, "each load's size, in the order of the solver's cases", since=2),
    "skip": Key(Section.texts, "types of element that you check in another way", since=2),
}


def check(section: Section) -> None:
    """Refuse the keys of a table beside those of a solver's files."""
    if "applied" in section:
        refuse(section, [*READER_KEYS, "ignore"], "a solver's files")
    elif "skip" in section:
        require(section, ["applied"], "a solver's files, which skip is for")


def _read(section: Section, inputs: Inputs, findings: Findings) -> Stress:
    cases = (_from_solver if "applied" in section else _from_table)(section, inputs, findings)
    units, part = cases.units, inputs.part
    names = [find_load(text, units, part, "loads")[0] for text in part.values.get("loads", units)]
    if len(set(names)) < len(names):
        raise part.error("loads", "names a load twice.")
    if not inputs.loads:
        inputs.define_loads({name: units[name] for name in names}, cases.source)
    for own, name in zip(inputs.loads, names, strict=True):
        inputs.agree(own, units[name], cases.source)
    if left_out := [name for name in units if name not in names]:
        warn(
            f"{cases.source} also has {listed(left_out)}, held at zero as they are not in loads.",
            "loads_left_out",
        )
    criterion = section.text("criterion")
    findings.assumptions.append(
        f"The structure is linear, and fails by {_CRITERIA[criterion]} at one of the locations "
        "listed. This model does not see buckling, fatigue or other locations."
    )
    stresses = cases.stresses
    if names != list(units):  # a copy of a large model is costly
        stresses = stresses[:, [list(units).index(name) for name in names]]
    model = LinearStress(stresses, criterion, locations=cases.locations, load_names=inputs.loads)
    return Stress(model, cases.stress_unit)


def _from_table(section: Section, inputs: Inputs, findings: Findings) -> UnitCases:
    try:
        cases = read_unit_table(section, inputs)
    except ValueError as error:
        path = section.path("file")
        if not path.is_file():
            raise
        with path.open("rb") as stream:
            program = solver_of(stream.read(HEAD_BYTES))
        if not program:
            raise
        raise section.error(
            "applied",
            f"is missing. {path.name} holds {program} results, which do not say what loads caused "
            'them. Give those in the order of the cases, as in applied = { "N [kN]" = 10, '
            '"V [kN]" = 1 }, in a study with format = 2.',
        ) from error
    findings.evidence.append(
        f"Stress model: {len(cases.units)} unit load case(s) at {len(cases.locations):,} "
        "location(s)."
    )
    return cases


def _from_solver(section: Section, inputs: Inputs, findings: Findings) -> UnitCases:
    applied, source = section.values["applied"], f"{section.file} ({section.name}.applied)"
    units = dict(map(split_unit, applied))
    if len(set(map(name_key, units))) < len(applied):
        raise section.error("applied", "names a load twice.")
    files = [SolverFile(file.path) for file in inputs.large_files(section)]
    read = read_unit_cases(
        files, dict(zip(units, applied.values(), strict=True)), skip=section.values.get("skip", ())
    )
    findings.evidence.append(f"Stress model: {read.summary}")
    findings.add({"superposition": read.superposition})
    if read.superposition.status == NOT_RUN:
        findings.not_checked.append(
            "No combined case tests the solver's results, so a wrong size or order in applied, or "
            "a load left on from an earlier step, would not be seen."
        )
    if read.skipped:
        findings.not_checked.append(
            f"Elements of type {', '.join(read.skipped)} are skipped. They carry stress and could "
            "govern, so check them in another way."
        )
    return UnitCases(read.unit_stresses, read.locations, units, source, stated_unit(section, None))


MODEL = Model(_read, ("file",), (*KEYS, "ignore", *READER_KEYS), tuple(_CRITERIA))
