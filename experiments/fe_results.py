"""Finite-element results and laminates."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import stats

from envelope import Laminate, LimitState, LinearStress, read_unit_cases
from experiments._calculix import APPLIED, MISSING, bracket_deck, direct_stresses, solve
from experiments._runner import Run, reference_data
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import collected

_STRENGTH, _PF = stats.norm(355, 20), 0.01
_PRINTED = {
    "TETRA": 26533.39,
    "PENTA": 16466.29,
    "HEXA": 13147.56,
    "QUAD4": 11178.99,
    "TRIA3": 10469.95,
}
_PLY = {"E1": 181e3, "E2": 10.3e3, "G12": 7.17e3, "nu12": 0.28}
_PLY |= {"Xt": 1500, "Xc": 1500, "Yt": 40, "Yc": 246, "S": 68}


def run(run: Run) -> None:
    loads = np.random.default_rng(0).uniform(-1000, 1000, (run.size(100, 10), 3))
    run.section(
        "A bracket in CalculiX",
        "Reserve factors from the three unit steps of examples/bracket, against those from "
        f"running each of {len(loads)} random combinations of the loads directly. For the last "
        "row the deck has no `OP=NEW`, so that loads carry over from step to step.",
    )
    if MISSING:
        run.note(f"Skipped: {MISSING}.")
    else:
        with TemporaryDirectory() as folder:
            _bracket(run, loads, Path(folder))
    _nastran(run)
    _laminates(run)


def _bracket(run: Run, loads: FloatArray, folder: Path) -> None:
    unit, direct = solve(bracket_deck(), folder), solve(bracket_deck(loads), folder, "direct")
    for criterion in ("von_mises", "max_principal", "tresca"):
        stress = read_unit_cases(unit, APPLIED, criterion)
        found = LimitState(stress, _STRENGTH).envelope(pf=_PF).reserve_factor(loads)
        stresses, nodes = direct_stresses(direct, criterion)
        error = np.abs(found * stresses / _STRENGTH.ppf(_PF) - 1).max()
        run.target(f"{criterion}: largest relative error", error, at_most=1e-4)
        wrong = int(np.count_nonzero(stress.governing_location(loads) != nodes))
        run.target(f"{criterion}: cases with another governing node", wrong, at_most=0)
    carried = solve(bracket_deck().replace(", OP=NEW", ""), folder, "carried")
    try:
        read_unit_cases(carried, APPLIED)
        refused = False
    except ValueError as error:
        refused = str(error).startswith("Superposition fails")
    run.target("Loads carried over: files refused, of 1", int(refused), at_least=1)


def _nastran(run: Run) -> None:
    run.section(
        "Nastran's own von Mises stresses",
        "The greatest that two real .f06 files print, against ours from the components. Both "
        "files are from pyNastran's test models.",
    )
    plate = reference_data("fe/flat_plate_metallic.f06")
    mixed = reference_data("fe/static_solid_shell_bar.f06")
    if plate is None or mixed is None:
        return run.note("Skipped: the reference data are absent.")
    with collected():  # its QUAD4 have their centres only, and the reader says so
        stresses = read_unit_cases(plate, dict.fromkeys("abc", 1))(np.eye(3))
    for k, printed in enumerate([511.5802, 89.26727, 581.7741]):
        run.compare(f"Flat plate, subcase {k + 1}", printed, stresses[k], rel=1e-6)
    with collected():  # the file does not print its plies, and the reader says so
        whole = read_unit_cases(mixed, {"P": 1}, skip=["CBAR", "CBEAM", "CROD"])
    for kind, printed in _PRINTED.items():
        rows = [str(name).startswith(kind) for name in whole.locations]
        found = LinearStress(whole.unit_stresses[rows])([1])[0]
        run.compare(f"Mixed model, {kind}", printed, found, rel=1e-6)


def _laminates(run: Run) -> None:
    run.section(
        "Laminates",
        "The graphite-epoxy examples of Kaw, Mechanics of Composite Materials, taken at second "
        "hand. The cross-ply has 5 mm plies, and the single ply carries (2, −3, 4) times s.",
    )
    for criterion, printed in [("tsai_wu", 7277), ("max_strain", 7254)]:
        found = 1 / Laminate(_PLY, [0, 90, 0], 5.0, criterion)([1, 0, 0])[0]
        run.compare(f"[0/90/0], {criterion}: Nx, N/mm", printed, found, tol=0.5)
    for criterion, stress in [("tsai_wu", 22.39), ("max_stress", 16.33)]:
        found = 1 / Laminate(_PLY, [60], 1.0, criterion)([2, -3, 4])[0]
        run.compare(f"60° ply, {criterion}: s, MPa", stress, found, tol=0.005)
