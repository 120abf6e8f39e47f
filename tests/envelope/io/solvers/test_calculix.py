"""The output of CalculiX itself."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats

from envelope import AssumptionWarning, read_unit_cases
from envelope.cli._main import main
from experiments._calculix import APPLIED, BRACKET, MISSING, bracket_deck, direct_stresses, solve

pytestmark = [
    pytest.mark.skipif(bool(MISSING), reason=MISSING),
    pytest.mark.filterwarnings("ignore::envelope.AssumptionWarning"),
]

# A strip 10 long, 2 wide and 0.5 thick, with a force of 2 at its free end.
STRIP = """*NODE
1, 0, 0, 0
2, 10, 0, 0
3, 10, 2, 0
4, 0, 2, 0
5, 5, 0, 0
6, 10, 1, 0
7, 5, 2, 0
8, 0, 1, 0
*ELEMENT, TYPE={element}, ELSET=STRIP
1, 1, 2, 3, 4, 5, 6, 7, 8
*NSET, NSET=ROOT
1, 4, 8
*MATERIAL, NAME=STEEL
*ELASTIC
210000, 0
*{section} SECTION, ELSET=STRIP, MATERIAL=STEEL
0.5
*BOUNDARY
ROOT, 1, {held}
*STEP
*STATIC
*CLOAD
2, {axis}, 0.333333333333
3, {axis}, 0.333333333333
6, {axis}, 1.333333333333
*EL FILE, OUTPUT={output}
S
*END STEP
"""
SHELL = {"element": "S8R", "section": "SHELL", "held": 6, "axis": 3}


def test_three_unit_steps_give_the_stresses_and_nodes_of_combined_runs(tmp_path):
    loads = np.random.default_rng(0).uniform(-1000, 1000, (5, 3))
    unit, direct = solve(bracket_deck(), tmp_path), solve(bracket_deck(loads), tmp_path, "direct")
    for criterion in ("von_mises", "max_principal", "tresca"):
        stress = read_unit_cases(unit, APPLIED, criterion)
        expected, nodes = direct_stresses(direct, criterion)
        assert_allclose(stress(loads), expected, rtol=1e-4)
        assert stress.governing_location(loads).tolist() == nodes
        assert {check.status for check in stress.verified.values()} == {"passed"}


def test_the_example_study_gives_the_margins_of_direct_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(BRACKET, tmp_path / "copy"))
    solve(bracket_deck(), tmp_path / "copy", "bracket")
    study = tmp_path / "copy/study.toml"
    study.write_text(study.read_text("utf-8").replace("prior_std = 0.1", "prior_std = 0"), "utf-8")
    commands = "fit study.toml --out result", "check result cases.csv --details"
    fitted, checked = (CliRunner().invoke(main, command.split()) for command in commands)
    assert fitted.exit_code == 0
    table = pd.read_csv(io.StringIO(checked.stdout))
    direct = solve(bracket_deck(table.iloc[:, 1:4]), tmp_path)
    stresses, nodes = direct_stresses(direct, "von_mises")
    b_basis = 355 - 14 * stats.nct.ppf(0.95, 29, stats.norm.isf(0.1) * 30**0.5) / 30**0.5
    assert_allclose(table["reserve_factor"], b_basis / stresses, rtol=1e-4)
    assert table["location"].tolist() == nodes
    assert nodes[0] in (tmp_path / "copy/result/report.html").read_text("utf-8")


def test_loads_carried_over_between_steps_are_caught(tmp_path):
    with pytest.raises(ValueError, match=r"Superposition fails.*step 4.*OP=NEW"):
        read_unit_cases(solve(bracket_deck().replace(", OP=NEW", ""), tmp_path), APPLIED)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("*STEP\n*STATIC", "*STEP, NLGEOM\n*STATIC\n0.5, 1", "several increments"),
        ("*STEP\n", "*STEP, NLGEOM\n", r"part\.sta shows"),
        ("*STATIC", "*BUCKLE\n2", "buckling mode"),
        ("*EL FILE", "*ELEMENT OUTPUT", "binary"),
        ("*EL FILE\nS", "*NODE FILE\nU", r"no stresses.*\*EL FILE"),
    ],
)
def test_other_analyses_and_outputs_are_refused(old, new, message, tmp_path):
    frd = solve(bracket_deck([[900, 0, 0]]).replace(old, new), tmp_path)
    with pytest.raises(ValueError, match=message):
        read_unit_cases(frd, {"Fx": 900})


def test_a_run_that_stopped_after_a_whole_step_is_truncated(tmp_path):
    frd = solve(bracket_deck([[900, 0, 0]]), tmp_path)
    frd.write_text(frd.read_text().removesuffix(" 9999\n"))
    with pytest.raises(ValueError, match="truncated"):
        read_unit_cases(frd, {"Fx": 900})


def test_stresses_of_a_set_of_nodes_come_with_a_warning(tmp_path):
    frd = solve(bracket_deck([[900, 0, 0]]).replace("*EL FILE", "*EL FILE, NSET=TIP"), tmp_path)
    with pytest.warns(AssumptionWarning, match="at 9 of its 117 nodes"):
        read_unit_cases(frd, {"Fx": 900})


def test_a_shell_keeps_its_bending_in_3d_and_is_refused_in_2d(tmp_path):
    stress = read_unit_cases(solve(STRIP.format(**SHELL, output="3D"), tmp_path), {"V": 2})
    assert_allclose(stress([2]), 6 * 2 * 10 / (2 * 0.5**2), rtol=1e-3)
    with pytest.raises(ValueError, match="lost their bending"):
        read_unit_cases(solve(STRIP.format(**SHELL, output="2D"), tmp_path), {"V": 2})


def four_node_strip(element, axis):
    """The same strip and force, from 20 four-node shells."""
    nodes = [f"{2 * i + j + 1}, {i / 2}, {2 * j}, 0" for i in range(21) for j in (0, 1)]
    shells = [f"{i}, {2 * i - 1}, {2 * i + 1}, {2 * i + 2}, {2 * i}" for i in range(1, 21)]
    return "\n".join(
        [
            *("*NODE", *nodes, f"*Element, type={element}, elset=STRIP", *shells),
            *("*MATERIAL, NAME=STEEL", "*ELASTIC", "210000, 0"),
            *("*SHELL SECTION, ELSET=STRIP, MATERIAL=STEEL", "0.5"),
            *("*BOUNDARY", "1, 1, 6", "2, 1, 6", "*STEP", "*STATIC", "*CLOAD"),
            *(f"41, {axis}, 1", f"42, {axis}, 1", "*EL FILE", "S", "*END STEP\n"),
        ]
    )


@pytest.mark.parametrize("deck", ["beside", "included", "absent"])
def test_one_point_shells_are_refused_since_they_lose_their_bending(deck, tmp_path):
    frd = solve(four_node_strip("S4R", axis=3), tmp_path)
    if deck != "beside":
        frd.with_suffix(".inp").rename(tmp_path / "Mesh.msh")
    if deck == "included":
        frd.with_suffix(".inp").write_text("*INCLUDE, INPUT=Mesh.msh\n*INCLUDE, INPUT=part.inp\n")
    with pytest.raises(ValueError, match=r"S4R has one integration point.*Use S4"):
        read_unit_cases(frd, {"V": 2})
    assert read_unit_cases(frd, {"V": 2}, skip=["S4R"]).skipped == ("S4R",)


@pytest.mark.parametrize(("axis", "expected"), [(3, 6 * 2 * 10 / (2 * 0.5**2)), (1, 2 / (2 * 0.5))])
def test_fully_integrated_shells_are_read_without_their_deck(axis, expected, tmp_path):
    frd = solve(four_node_strip("S4", axis), tmp_path)
    frd.with_suffix(".inp").unlink()
    assert_allclose(read_unit_cases(frd, {"P": 2})([2]), expected, rtol=0.03)


def test_one_point_solids_come_with_a_warning(tmp_path):
    mesh = (BRACKET / "mesh.inp").read_text().replace("C3D8I", "C3D8R")
    (tmp_path / "reduced.inp").write_text(mesh)
    deck = bracket_deck([[900, 0, 0]]).replace("mesh.inp", "reduced.inp")
    with pytest.warns(AssumptionWarning, match="1/n of its bending stress is missed"):
        read_unit_cases(solve(deck, tmp_path), {"Fx": 900})


def test_plane_stress_elements_are_read(tmp_path):
    deck = STRIP.format(element="CPS8", section="SOLID", held=2, axis=1, output="2D")
    assert_allclose(read_unit_cases(solve(deck, tmp_path), {"N": 2})([2]), 2 / (2 * 0.5), rtol=1e-4)


def test_a_truss_beside_solids_is_refused_unless_skipped(tmp_path):
    strut = "*NODE\n200, 80, 60, 100\n*ELEMENT, TYPE=T3D2, ELSET=STRUT\n200, 117, 200\n"
    section = "*SOLID SECTION, ELSET=STRUT, MATERIAL=STEEL\n1\n*BOUNDARY\n200, 1, 3\n"
    deck = bracket_deck([[0, 0, 450]]).replace("*MATERIAL", strut + "*MATERIAL")
    frd = solve(
        deck.replace("*BOUNDARY\n", section).replace("*EL FILE", "*EL FILE, OUTPUT=2D"), tmp_path
    )
    with pytest.raises(ValueError, match="govern: beam"):
        read_unit_cases(frd, {"Fz": 450})
    stress = read_unit_cases(frd, {"Fz": 450}, skip=["truss"])
    assert (stress.skipped, len(stress.locations)) == (("beam",), 117)
