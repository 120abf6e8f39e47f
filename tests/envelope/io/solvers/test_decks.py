"""What a CalculiX deck shows of its results. `python -m experiments solver-decks` runs far more."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from envelope import read_unit_cases
from envelope.cli._main import main
from envelope.io.solvers._results import SolverFile
from experiments._calculix import MISSING, solve
from experiments._cantilever import Cantilever
from experiments.solver_decks import KEYWORDS, one_load, two_loads, with_keyword

pytestmark = [
    pytest.mark.skipif(bool(MISSING), reason=MISSING),
    pytest.mark.filterwarnings("ignore::envelope.AssumptionWarning"),
]
CASES = Path(__file__).parents[3] / "fixtures" / "cases"
BEAM = Cantilever("C3D8I", deep=1)
HELD = f"{BEAM.model()}*BOUNDARY\nROOT, 1, 3\n"
PULL, BEND = (f"*CLOAD, OP=NEW\n{BEAM.forces(load)}" for load in "NV")
TWO = {"N": 1, "V": 1}


def step(cards, output="*EL FILE\nS\n"):
    return f"*STEP\n*STATIC\n{cards}{output}*END STEP\n"


def failed(*arguments, **options):
    checks = read_unit_cases(*arguments, **options).verified
    return {name for name, check in checks.items() if check.failed}


@pytest.mark.parametrize(
    ("name", "applied", "message"),
    [
        ("shell-op-new", TWO, "OP=NEW after a step that held rotations"),
        ("new-on-second-card", TWO, r"\*CLOAD of an earlier step stays on"),
        ("heat-stays-on", TWO, r"\*TEMPERATURE of an earlier step stays on"),
        ("flattened-shell", {"N": 1}, "lost their bending"),
        ("plies", {"N": 1}, "not read: ply"),
        ("round-beam", {"V": 1}, "CIRC section reads low"),
    ],
)
def test_decks_that_read_low_are_refused(name, applied, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_unit_cases(solve((CASES / f"{name}.inp").read_text(), tmp_path), applied)


def test_a_perturbation_step_drops_earlier_forces_but_keeps_their_stiffness(tmp_path):
    frd = solve((CASES / "perturbation.inp").read_text(), tmp_path)
    stress = read_unit_cases(frd, {"N": 1000, "V": 10})
    assert_allclose(stress([1000, -10]), 115.5, atol=0.05)
    assert "PERTURBATION" in stress.verified["separate_cases"].detail


@pytest.mark.parametrize(
    ("mesh", "load", "warned"),
    [
        *((mesh, "W", []) for mesh in [("C3D10",), ("S4",), ("S6",), ("B32R", "PIPE")]),
        *((mesh, "V", []) for mesh in [("CAX8R",), ("CPS6",), ("B31", "RECT"), ("B32R", "BOX")]),
        *(((element,), "V", ["one_point_elements"]) for element in ["C3D4", "S3", "CPS4R", "CPE4"]),
        (("B32R", "RECT", 1, 20, 0.3), "N", []),
        (("B31", "RECT"), "T", ["element_types"]),
        (("B32R", "RECT"), "T", ["element_types"]),
        (("M3D6",), "V", ["element_types"]),
        (("B32R", "RECT", 1, 2, 0.3), "V", ["coarse_mesh"]),
        (("S4", "", 1, 1), "W", ["coarse_mesh"]),
        (("S4", "", 1, 1), "N", []),
        (("S8R", "", 1, 1), "W", []),
    ],
)
def test_an_element_reproduces_the_closed_form_or_is_named(mesh, load, warned, tmp_path):
    outcome = one_load(Cantilever(*mesh), load, tmp_path)[1]
    assert (outcome.warned, outcome.kind) == (warned, "Warned" if warned else "Accepted")


@pytest.mark.parametrize(
    ("mesh", "output", "steps", "first", "kind"),
    [
        (("S4",), "", "OP=NEW", "force", "Accepted"),
        (("S8R",), "", "own jobs", "force", "Accepted"),
        (("CPS8",), ", GLOBAL=NO", "set to zero", "force", "Accepted"),
        (("C3D8I",), "", "supports renewed", "force", "Accepted"),
        (("C3D8I",), "", "OP=NEW", "temperature", "Accepted"),
        (("C3D8I",), "", "set to zero", "displacement", "Accepted"),
        (("C3D8I",), "", "set to zero", "gravity", "Accepted"),
        (("C3D8I",), "", "given again", "force", "Warned"),
        (("C3D8I",), "", "no deck", "force", "Warned"),
        (("C3D8I",), "", "left on", "displacement", "Refused"),
        (("C3D8I",), "", "PERTURBATION", "gravity", "Refused"),
        (("C3D8I",), "", "PERTURBATION", "temperature", "Refused"),
        (("S8R",), "", "supports renewed", "force", "Refused"),
        (("B32R", "RECT"), ", OUTPUT=2D", "OP=NEW", "force", "Refused"),
        (("U1", "GENERAL"), "", "OP=NEW", "force", "Refused"),
    ],
)
def test_two_unit_cases_are_right_or_named(mesh, output, steps, first, kind, tmp_path):
    assert two_loads(Cantilever(*mesh), output, steps, first, tmp_path).kind == kind


@pytest.mark.parametrize("name", KEYWORDS)
def test_couplings_and_springs_are_accepted(name, tmp_path):
    assert with_keyword(name, tmp_path).kind == "Accepted"


@pytest.mark.parametrize(
    ("deck", "names"),
    [
        (step(PULL) + step(BEND + "*BOUNDARY\nTIP, 3, 3\n"), {"separate_cases"}),
        (step(PULL + "*BOUNDARY\nTIP, 3, 3\n") + step(BEND), {"separate_cases"}),
        (step(PULL) + step("*CLOAD, OP=NEW\nROOT, 2, 5\n"), {"separate_cases"}),
        (step(PULL) + step(BEND + "TIP, 6, 100\n"), {"linear_analysis"}),
        (step(PULL) + step(BEND + "*PRESSURE\nPART, 5\n"), {"linear_analysis"}),
        (step("*CLOAD\nTIP, 1, 750\n") + step(f"*CLOAD\n{BEAM.forces('N', 0)}" + BEND), set()),
        ("*STEP\n*FREQUENCY\n1\n*END STEP\n" + step(PULL) + step(BEND, ""), set()),
    ],
    ids=["added", "kept", "no stress", "moment", "unknown", "set and nodes", "frequency"],
)
def test_steps_are_verified_or_named(deck, names, tmp_path):
    assert failed(solve(HELD + deck, tmp_path), TWO) == names


@pytest.mark.parametrize(
    ("deck", "applied", "message"),
    [
        (step(PULL, "") + step(BEND.replace(", OP=NEW", "")), {"V": 1}, "stays on"),
        (
            step(PULL) + step(PULL) + step(BEND.replace(", OP=NEW", "")),
            {"N": [1, 1, 0], "V": [0, 0, 1]},
            "stays on",
        ),
        (
            step(PULL) + step(BEND + "*BOUNDARY\nTIP, 3, 3\n") + step("*CLOAD, OP=NEW\n9, 3, 1\n"),
            {"N": 1, "V": 1, "W": 1},
            "support of an earlier step",
        ),
        (step("*CLOAD\nTIP, 2, 1.234567890123456e+02\n"), {"V": 1}, "first 20 characters"),
        (step(BEND).replace("*STEP", "*STEP, NLGEOM"), {"V": 1}, "nonlinear, with NLGEOM"),
    ],
    ids=["preload", "untested", "support", "long number", "nlgeom"],
)
def test_steps_that_are_no_unit_cases_are_refused(deck, applied, message, tmp_path):
    frd = solve(HELD + deck, tmp_path)
    frd.with_suffix(".sta").unlink()
    with pytest.raises(ValueError, match=message):
        read_unit_cases(frd, applied)
    with pytest.warns(UserWarning, match=message):  # a stored result must still open
        read_unit_cases(SolverFile(frd, stored=True), applied)


@pytest.mark.parametrize(
    ("model", "steps", "mixed"),
    [
        ("", ["*TEMPERATURE\nALL, 70\n", f"*TEMPERATURE\nALL, 0\n{BEND}"], "a temperature"),
        ("", ["*TEMPERATURE\nALL, 70\n", f"*TEMPERATURE\nALL, 20\n{BEND}"], None),
        ("TIP, 1, 1, 0.1\n", [BEND], "a displacement"),
        ("", [f"*DLOAD\nPART, GRAV, 9810, 0, -1, 0\n{BEND}"], "gravity"),
    ],
)
def test_a_preload_that_would_be_scaled_with_a_force_is_named(model, steps, mixed, tmp_path):
    deck = f"{HELD}TIP, 1\n{model}*INITIAL CONDITIONS, TYPE=TEMPERATURE\nALL, 20\n"
    frd = solve(deck + "".join(map(step, steps)), tmp_path)
    check = read_unit_cases(frd, dict.fromkeys("ab"[: len(steps)], 1)).verified["separate_cases"]
    assert check.failed == bool(mixed)
    assert not mixed or mixed in check.detail


def test_a_long_number_is_named_only_if_cutting_it_changes_it(tmp_path):
    harmless = HELD + step(f"*CLOAD\nTIP, 1, {0:.18e}\nTIP, 2, {5:.18e}\n")
    assert not failed(solve(harmless, tmp_path), {"V": 1})
    frd = solve(
        harmless.replace("\n1, 0, 0, 0.0\n", "\n1, 6.123233995736766e-17, 0, 0\n"), tmp_path
    )
    stress = read_unit_cases(frd, {"V": 1})
    assert_allclose(stress._coordinates[0, 0], 0.612323, rtol=1e-5)
    assert "takes it for 0.612323" in stress.verified["linear_analysis"].detail


def test_a_load_may_stay_on_where_applied_says_so(tmp_path):
    later = [f"*CLOAD\n{BEAM.forces('V')}", f"*CLOAD\n{BEAM.forces('V', 0)}{BEAM.forces('W')}"]
    frd = solve(HELD + step(PULL) + "".join(map(step, later)), tmp_path)
    assert not failed(frd, {"N": [1, 1, 1], "V": [0, 1, 0], "W": [0, 0, 1]})
    with pytest.raises(ValueError, match="stays on"):
        read_unit_cases(frd, {"N": [1, 1, 0], "V": [0, 1, 0], "W": [0, 0, 1]})


def two_sections(beam, second, output=""):
    """The first element of the cantilever gets a section of its own."""
    deck = beam.job("N", output)
    return deck.replace("*BOUNDARY", f"*ELSET, ELSET=FIRST\n1\n{second}*BOUNDARY")


def test_stresses_that_are_averaged_across_a_jump_are_named(tmp_path):
    soft = "*MATERIAL, NAME=SOFT\n*ELASTIC\n{}, 0\n*EXPANSION\n1e-5\n"
    soft += "*SOLID SECTION, ELSET=FIRST, MATERIAL=SOFT\n"
    thin = "*SOLID SECTION, ELSET=FIRST, MATERIAL=STEEL\n3\n"
    for deck, names in [
        (two_sections(Cantilever("C3D8I"), soft.format(70000)), {"stress_output"}),
        (two_sections(Cantilever("C3D8I"), soft.format("2.e5")), set()),
        (two_sections(Cantilever("CPS8"), thin), {"stress_output"}),
    ]:
        assert failed(solve(deck, tmp_path), {"N": 1}) == names
    turned = "*ORIENTATION, NAME=A\n0, 1, 0, -1, 0, 0\n"
    turned += "*SOLID SECTION, ELSET=FIRST, MATERIAL=STEEL, ORIENTATION=A\n"
    assert not failed(solve(two_sections(BEAM, turned), tmp_path), {"N": 1})
    with pytest.raises(ValueError, match="GLOBAL=NO"):
        read_unit_cases(solve(two_sections(BEAM, turned, ", GLOBAL=NO"), tmp_path), {"N": 1})


def test_the_joints_that_are_advised_keep_the_jump_that_shared_nodes_would_average(tmp_path):
    """Two cubes side by side are stretched by 0.001, and one is twice as stiff."""
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners = [(x, y, z) for z in (0, 1, 1, 2) for x, y in square]
    deck = "*NODE\n" + "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(corners, 1))
    for k, (name, face) in enumerate([("A", "S2"), ("B", "S1")]):
        nodes = ", ".join(str(8 * k + n) for n in range(1, 9))
        deck += f"*ELEMENT, TYPE=C3D8I, ELSET={name}\n{k + 1}, {nodes}\n"
        deck += f"*MATERIAL, NAME={name}\n*ELASTIC\n{1e5 * (k + 1)}, 0\n"
        deck += f"*SOLID SECTION, ELSET={name}, MATERIAL={name}\n"
        deck += f"*SURFACE, NAME=S{name}\n{name}, {face}\n"
    pairs = (f"2\n{n + 4}, {d}, 1, {n}, {d}, -1\n" for n in range(5, 9) for d in (1, 2, 3))
    moved = "".join(
        f"{n}, 1, 1, {x / 1000}\n{n}, 2, 3\n"
        for n, (x, _, _) in enumerate(corners, 1)
        if not 9 <= n <= 12
    )
    for joint in ("*TIE, NAME=T\nSB, SA\n", "*EQUATION\n" + "".join(pairs)):
        frd = solve(deck + joint + step(f"*BOUNDARY\n{moved}"), tmp_path)
        stresses = read_unit_cases(frd, {"d": 1}).unit_stresses[:, 0, 0]
        assert_allclose(stresses, [100] * 8 + [200] * 8, rtol=1e-3)
        assert not failed(frd, {"d": 1})


def test_links_that_do_not_hold_as_asked_are_named(tmp_path):
    nodes = "*NODE\n9001, 0, 5, 0\n9002, 0, 5, 0\n"
    hinge = "*RIGID BODY, NSET=TIP, REF NODE=9001, ROT NODE=9002\n*BOUNDARY\nROOT, 1, 6\n"
    loose = "*SURFACE, NAME=S\n1, S6\n*COUPLING, REF NODE=9001, SURFACE=S, CONSTRAINT NAME=C\n"
    loose += "*DISTRIBUTING\n1, 6\n*BOUNDARY\n9001, 1, 6\n"
    for deck in (
        Cantilever("S4").model() + nodes + hinge + step("*CLOAD\n9001, 3, 1\n"),
        BEAM.model() + nodes + loose + step(BEND),
    ):
        assert "linear_analysis" in failed(solve(deck, tmp_path), {"V": 1})


def test_skipped_plies_are_left_out_of_the_stresses(tmp_path):
    plies = "*SHELL SECTION, ELSET=FIRST, COMPOSITE\n1, , STEEL\n1, , STEEL\n"
    beam = Cantilever("S8R", deep=1)
    deck = two_sections(beam, plies).replace(
        "*SHELL SECTION, ELSET=PART", "*SHELL SECTION, ELSET=REST"
    )
    frd = solve(
        deck.replace("*MATERIAL", "*ELSET, ELSET=REST, GENERATE\n2, 20\n*MATERIAL"), tmp_path
    )
    with pytest.raises(ValueError, match="govern: ply"):
        read_unit_cases(frd, {"N": 1})
    # The plies are a third as thick, so they have three times this stress.
    assert_allclose(
        read_unit_cases(frd, {"N": 1}, skip="ply")([1]), beam.closed_form("N"), rtol=0.1
    )


def test_one_element_across_a_strip_or_around_a_ring_is_no_coarse_mesh(tmp_path):
    wide = Cantilever("S4", deep=1).job("W").replace(", 10, 0.0\n", ", 100, 0.0\n")
    assert wide.count(", 100, 0.0\n") == 21
    for deck in (wide, Cantilever("CAX8").job("V", ", OUTPUT=3D")):
        assert not failed(solve(deck, tmp_path), {"V": 1})


def test_a_flat_shell_that_nothing_bends_is_read_in_2d(tmp_path):
    beam = Cantilever("S8R")
    stress = read_unit_cases(solve(beam.job("V", ", OUTPUT=2D"), tmp_path), {"V": 1})
    assert_allclose(stress([1]), beam.closed_form("V"), rtol=0.01)


def test_a_deck_that_is_missing_in_part_or_of_another_run_is_named(tmp_path):
    frd = solve(HELD + step(BEND), tmp_path)
    deck = frd.with_suffix(".inp")
    windows = (HELD + step(BEND)).lower().replace("\n", " \r\n** a note\r\n")
    (tmp_path / "My mesh.inp").write_bytes(windows.encode("utf-8-sig"))
    for text, names in [
        ('*Include, input="My mesh.inp"', set()),
        (re.sub(r"(?m)^((?:\d+, ){5})(?=\d+, \d)", r"\1\n", HELD) + step(BEND), set()),
        ("*INCLUDE, INPUT=absent.inp\n" + HELD + step(BEND), {"solver_deck"}),
        (Cantilever("C3D8I").job("V"), {"solver_deck"}),
        ("", {"solver_deck"}),
    ]:
        deck.write_text(text)
        assert failed(frd, {"V": 1}) == names


def test_a_result_folder_keeps_the_decks_and_what_they_verified(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, load in (("a", PULL), ("b", BEND)):
        Path(name).mkdir()
        Path(name, "load.inp").write_text(load)
        solve(HELD + step("*INCLUDE, INPUT=load.inp\n"), Path(name))
    Path("cases.csv").write_text("N,V\n3000,20\n")
    Path("study.toml").write_text(
        "format = 2\ncoupons = { mean = 400, std = 10, n = 30 }\n[stress]\nmodel = 'unit_cases'\n"
        "file = ['a/part.frd', 'b/part.frd']\napplied = { N = 3000, V = 20 }\nprior_std = 0\n"
    )
    assert CliRunner().invoke(main, "fit study.toml --out result").exit_code == 0
    shutil.rmtree("a")
    shutil.rmtree("b")
    assert CliRunner().invoke(main, "fit result/study.toml --out again").exit_code == 0
    for folder in ("result", "again"):
        checks = json.loads(Path(folder, "results.json").read_text("utf-8"))["diagnostics"]
        passed = {check["name"] for check in checks if check["status"] == "passed"}
        assert passed >= {"solver_deck", "element_types", "separate_cases"}
        assert "C3D8I: verified" in Path(folder, "report.html").read_text("utf-8")
    checked = CliRunner().invoke(main, "check result cases.csv")
    assert (checked.exit_code, "changed" in checked.stderr) == (0, False)


def test_a_node_has_its_place_and_its_sets(tmp_path):
    stress = read_unit_cases(solve(HELD + step(BEND), tmp_path), {"V": 1})
    assert np.all(stress._coordinates[stress._sets["TIP"], 0] == 500)
    assert len(stress._sets["PART"]) == len(stress.locations) == 84
