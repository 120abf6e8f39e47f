"""CalculiX decks that are accepted, warned of and refused."""

import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd

from envelope import read_unit_cases
from envelope.io.solvers._calculix import COARSE, REFUSED, VERIFIED
from experiments._calculix import MISSING, direct_stresses, solve
from experiments._cantilever import DEPTH, LENGTH, SIZES, WIDTH, Cantilever
from experiments._runner import Known, Run
from surrogates.base._typing import FloatArray

LOW = 0.95  # of the true stress
_SOLIDS = ["C3D4", "C3D6", "C3D8", "C3D8R", "C3D8I", "C3D10", "C3D10T", "C3D15", "C3D20", "C3D20R"]
_SURFACES = product(["S", "M3D", "CPS", "CPE", "CAX"], ["3", "4", "4R", "6", "8", "8R"])
# Every structural element of the manual, with each section that CalculiX lets it have.
MESHES = [
    *((element, "") for element in [*_SOLIDS, *map("".join, _SURFACES), "T2D2", "T3D2", "T3D3"]),
    *((element, "RECT") for element in ["B21", "B31", "B31R", "B32", "B32R"]),
    *[("B32", "CIRC"), ("B32R", "CIRC"), ("B32R", "PIPE"), ("B32R", "BOX"), ("U1", "GENERAL")],
    *product(["S6", "S8R"], ["COMPOSITE", "NODAL THICKNESS", "OFFSET=0.5"]),
]
OUTPUTS = ["", ", OUTPUT=2D", ", OUTPUT=3D", ", GLOBAL=NO", ", NSET=TIP"]
# How the second step follows the first. The first three are sound.
STEPS = ["OP=NEW", "set to zero", "own jobs", "left on", "OP=NEW on the second card"]
STEPS += ["given again", "PERTURBATION", "supports renewed", "NLGEOM", "no deck"]
FIRST_LOADS = ["force", "gravity", "temperature", "displacement"]
# Each passes the load of 20 to the tip of the C3D20R mesh, or leaves the stress as it is.
_TIP = f"*NODE\n9001, {LENGTH}, {DEPTH / 2}, {WIDTH / 2}\n9002, 0, 0, 0\n"
_COUPLING = "*SURFACE, NAME=END\n39, S4\n40, S4\n*COUPLING, REF NODE=9001, SURFACE=END, "
KEYWORDS = {
    "*RIGID BODY": f"{_TIP}*RIGID BODY, NSET=TIP, REF NODE=9001, ROT NODE=9002\n",
    "*KINEMATIC": f"{_TIP}{_COUPLING}CONSTRAINT NAME=C\n*KINEMATIC\n1, 3\n",
    "*DISTRIBUTING": f"{_TIP}{_COUPLING}CONSTRAINT NAME=C\n*DISTRIBUTING\n1, 3\n",
    "*EQUATION": f"{_TIP}*EQUATION\n2\n393, 2, 1, 9001, 2, -1\n",
    "*TRANSFORM": "*TRANSFORM, NSET=ROOT\n0, 1, 0, -1, 0, 0\n",
    "*ORIENTATION": "*ORIENTATION, NAME=A\n1, 1, 0, -1, 1, 0\n"
    "*SOLID SECTION, ELSET=PART, MATERIAL=STEEL, ORIENTATION=A\n",
    "*MASS": "*ELEMENT, TYPE=MASS, ELSET=M\n900, 393\n*MASS, ELSET=M\n1.\n",
    "*SPRING": "*ELEMENT, TYPE=SPRING1, ELSET=K\n900, 393\n*SPRING, ELSET=K\n1\n1.e-3\n",
}
_NAMED = ("Warned", "Refused")
_PROBES = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])


class Outcome(NamedTuple):
    """What the reader made of one deck."""

    warned: list[str]
    ratio: float  # the least stress over the true one; NaN if refused

    @property
    def kind(self) -> str:
        if np.isnan(self.ratio):
            return "Refused"
        if self.warned:
            return "Warned"
        return "Accepted" if self.ratio >= LOW else "Silently low"


def read(
    files: list[Path], applied: dict[str, float], probes: FloatArray, true: FloatArray
) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            stress = read_unit_cases(files, applied)
        except ValueError:
            return Outcome([], np.nan)
    names = [getattr(warning.message, "diagnostic", "") for warning in caught]
    return Outcome(names, float(np.min(stress(probes) / true)))


def one_load(beam: Cantilever, load: str, folder: Path) -> tuple[float, Outcome]:
    """The stress that CalculiX gives over the closed form, and what the reader makes of it."""
    frd = solve(beam.job(load), folder)
    true = beam.closed_form(load)
    outcome = read([frd], {load: 1}, np.ones((1, 1)), np.array([true]))
    return direct_stresses(frd, "von_mises")[0][0] / true, outcome


def two_loads(beam: Cantilever, output: str, steps: str, first: str, folder: Path) -> Outcome:
    """Read two unit cases. Forces are held to the closed form, and other loads to direct runs."""
    second = beam.loads.removesuffix("T")[-1]
    supports = beam.supports()
    if first in ("temperature", "displacement"):
        supports += "TIP, 1, 1\n"
    model = beam.model() + "*INITIAL CONDITIONS, TYPE=TEMPERATURE\nALL, 20\n"
    held = f"*BOUNDARY\n{supports}"

    def first_load(size: float) -> str:
        return {
            "force": f"*CLOAD\n{beam.forces('N', size)}",
            "gravity": f"*DLOAD\nPART, GRAV, {size * 1e7}, 1, 0, 0\n",
            "temperature": f"*TEMPERATURE\nALL, {20 + 25 * size}\n",
            "displacement": f"*BOUNDARY\nTIP, 1, 1, {size / 8}\n",
        }[first]

    def second_load(size: float) -> str:
        return f"*CLOAD\n{beam.forces(second, size)}"

    def step(cards: str) -> str:
        option = f", {steps}" if steps in ("PERTURBATION", "NLGEOM") else ""
        return f"*STEP{option}\n*STATIC\n{cards}*EL FILE{output}\nS\n*END STEP\n"

    keyword = first_load(1).split()[0]
    renewed = f"{keyword}, OP=NEW\n" if first != "displacement" else first_load(0)
    one, two = first_load(1), second_load(1)
    if steps == "supports renewed":
        held, again = "", f"*BOUNDARY, OP=NEW\n{supports}"
        one, two = again + one, again + renewed + two
    two = {
        "OP=NEW": renewed + two,
        "NLGEOM": renewed + two,
        "set to zero": first_load(0) + two,
        "OP=NEW on the second card": f"{keyword}\n{two}{keyword}, OP=NEW\n",
        "given again": renewed + one + two,
    }.get(steps, two)
    jobs = [step(one), step(two)] if steps == "own jobs" else [step(one) + step(two)]
    files = [solve(model + held + job, folder, f"job{k}") for k, job in enumerate(jobs)]
    if steps == "no deck":
        files[0].with_suffix(".inp").unlink()

    if first == "force":
        true = np.abs(_PROBES) @ [beam.closed_form("N"), beam.closed_form(second)]
    else:
        start = f"{model}*BOUNDARY\n{supports}*STEP\n*STATIC\n"
        loads = (first_load(a) + second_load(b) for a, b in _PROBES)
        runs = (solve(f"{start}{x}*EL FILE\nS\n*END STEP\n", folder, "direct") for x in loads)
        true = np.array([direct_stresses(frd, "von_mises")[0][0] for frd in runs])
    return read(files, {"first": 1, "second": 1}, _PROBES, true)


def with_keyword(name: str, folder: Path) -> Outcome:
    beam = Cantilever("C3D20R")
    deck = beam.job("V").replace("*BOUNDARY", f"{KEYWORDS[name]}*BOUNDARY")
    if "9001" in deck:
        deck = deck.replace(beam.forces("V"), f"9001, 2, {SIZES['V']}\n")
    return read([solve(deck, folder)], {"V": 1}, np.ones((1, 1)), np.array([beam.closed_form("V")]))


def class_of(beam: Cantilever) -> str:
    names = {beam.element, beam.section} - {""}
    if names & REFUSED.keys() or beam.section == "COMPOSITE":
        return "refused"
    if beam.element in COARSE:
        return "one_point_elements"
    return "verified" if beam.element in VERIFIED else "element_types"


def run(run: Run) -> None:
    if MISSING:
        return run.note(f"Skipped: {MISSING}.")
    with TemporaryDirectory() as name:
        _classes(run, Path(name))
        _meshes(run, Path(name))
        _matrix(run, Path(name))


def _classes(run: Run, folder: Path) -> None:
    run.section(
        "Every element type and section",
        "A generated cantilever, 50 times as long as deep, has 20 elements along it and one or two "
        "through its depth. The figures are CalculiX's highest stress over the closed form, for "
        "the worse mesh. A figure well above 1 in a beam is the peak under its point load. Types "
        "with equal figures share a row.",
    )
    rows: dict[tuple[str, ...], list[str]] = {}
    outcomes, misplaced = [], 0
    for element, section in run.progress(MESHES, "Elements"):
        ratios: dict[str, float] = {}
        for deep in (1, 2):
            beam = Cantilever(element, section, deep)
            for load in beam.loads:
                ratio, outcome = one_load(beam, load, folder)
                ratios[load] = min(ratios.get(load, np.inf), ratio)
                outcomes.append(outcome.kind)
        least = min(ratio for load, ratio in ratios.items() if load != "T")
        misplaced += class_of(beam) == "verified" and least < LOW
        misplaced += class_of(beam) == "one_point_elements" and least >= LOW
        cells = [f"{ratios[load]:.2f}" if load in ratios else "" for load in "NVWT"]
        rows.setdefault((*cells, class_of(beam)), []).append(f"{element} {section}".strip())
    columns = ["Element", "Tension", "Bending in plane", "Out of plane", "Torsion", "Reader"]
    run.table(
        pd.DataFrame([[", ".join(names), *row] for row, names in rows.items()], columns=columns)
    )
    run.target("Types in the wrong class", misplaced, at_most=0)
    run.target(f"Silently low, of {len(outcomes)} decks", outcomes.count("Silently low"), at_most=0)
    others = sum(with_keyword(name, folder).kind != "Accepted" for name in KEYWORDS)
    run.target(f"Decks with {', '.join(KEYWORDS)} not accepted, or low", others, at_most=0)


def _meshes(run: Run, folder: Path) -> None:
    run.section(
        "Coarse meshes",
        "The same cantilever with a Poisson's ratio of 0.3, whose clamp holds back the "
        "contraction, and fewer elements along it. The figure is the lower of the two bending "
        "stresses over the closed form. A star marks a warning or a refusal.",
    )
    beams = [("B31", "RECT"), ("B32R", "RECT"), ("B32R", "PIPE"), ("B32R", "CIRC")]
    rows, silent = [], []
    for element, section in [*beams, *product(["S4", "S6", "S8R", "C3D10", "C3D20"], [""])]:
        rows.append({"Element": f"{element} {section}".strip()})
        for along in (1, 2, 4, 6, 8, 12, 20):
            beam = Cantilever(element, section, 1, along, poisson=0.3)
            found = [one_load(beam, load, folder) for load in "VW"]
            silent += [ratio for ratio, outcome in found if outcome.kind == "Silently low"]
            ratio, outcome = min(found)
            rows[-1][str(along)] = f"{ratio:.2f}" + ("*" if outcome.kind in _NAMED else "")
    run.table(pd.DataFrame(rows))
    reason = "a mesh of 7 or more elements along a member is not judged; refine it to see"
    least = min(silent, default=1.0)
    run.target("Least stress with no warning", least, at_least=LOW, known=Known(reason, 0.84))


def _decks(quick: bool) -> Iterator[tuple[Cantilever, str, str, str]]:
    beams = [Cantilever(*mesh, deep=1) for mesh in MESHES if mesh[0][0] != "T"]
    with_forces = list(product(beams, OUTPUTS, STEPS, ["force"]))
    few = [Cantilever(element, deep=1) for element in ("C3D20R", "S4", "S8R", "B32R", "CPS8")]
    decks = with_forces + list(product(few, [""], STEPS, FIRST_LOADS[1:]))
    yield from decks[:: 13 if quick else 1]


def _matrix(run: Run, folder: Path) -> None:
    run.section(
        "Element × section × output request × kind of step",
        "The same cantilever with two unit cases. The output requests are the default, "
        "`OUTPUT=2D`, `OUTPUT=3D`, `GLOBAL=NO` and `NSET`. Each load alone, their sum and their "
        "difference are compared with the closed form. Five types also have gravity, a temperature "
        "or a displacement as their first load, and are compared with direct runs. A deck is "
        f"silently low if it gives under {LOW:.0%} of a stress with no warning.",
    )
    counts: dict[str, Counter[str]] = {steps: Counter() for steps in STEPS}
    sound = []
    for beam, output, steps, first in run.progress(list(_decks(run.quick)), "Decks"):
        kind = two_loads(beam, output, steps, first, folder).kind
        counts[steps][kind] += 1
        if class_of(beam) == "verified" and steps in STEPS[:3] and output in ("", ", OUTPUT=3D"):
            sound.append(kind == "Accepted")
    kinds = ["Accepted", "Warned", "Refused", "Silently low"]
    table = pd.DataFrame([[steps, *(counts[steps][kind] for kind in kinds)] for steps in STEPS])
    run.table(table.set_axis(["The first load in the second step", *kinds], axis=1))
    total = sum(counts.values(), Counter())
    run.target(f"Silently low, of {total.total():,} decks", total["Silently low"], at_most=0)
    run.target(f"Sound decks warned of or refused, of {len(sound)}", sound.count(False), at_most=0)
