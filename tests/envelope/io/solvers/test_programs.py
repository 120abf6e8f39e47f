"""The traps in the output of Nastran, Abaqus and Ansys."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from envelope import AssumptionWarning, read_unit_cases

# Most of these files are also warned of for a reason that is not the test's.
pytestmark = pytest.mark.filterwarnings("ignore::envelope.AssumptionWarning")

FIXTURES = Path(__file__).parents[3] / "fixtures" / "cases"
ONE, TWO = {"N": 1}, {"N": 1, "T": 1}
END = "1                    * * * END"
SHELL = [
    "at shell < STEEL > : SNEG, (fraction = -1.0)",
    "at shell < STEEL > : SPOS, (fraction = 1.0)",
]


def test_nastran_shells_give_the_von_mises_stresses_that_it_prints(reference):
    stress = read_unit_cases(reference("fe/flat_plate_metallic.f06"), {"a": 1, "b": 1, "c": 1})
    assert_allclose(stress(np.eye(3)), [511.5802, 89.26727, 581.7741], rtol=1e-6)
    assert {"QUAD4 1, centre, fibre Z2", "QUAD8 2, grid 26, fibre Z1"} < set(stress.locations)


def test_nastran_rods_and_beams_are_refused_until_each_is_skipped(reference):
    file = reference("fe/static_solid_shell_bar.f06")
    with pytest.warns(AssumptionWarning, match="2 of 4 CQUAD4, 4 of 8 CTRIA3"):
        stress = read_unit_cases(file, ONE, skip=["CBAR", "beams", "rod"])
    assert stress.skipped == ("CBAR", "CBEAM", "CROD")
    assert_allclose(stress([1]), 26533.39, rtol=1e-6)
    assert stress.governing_location([1])[0].startswith("TETRA 4, ")
    with pytest.raises(ValueError, match=r"govern: CROD\."):
        read_unit_cases(file, ONE, skip=["CBAR", "CBEAM"])


@pytest.mark.parametrize(
    ("title", "name"),
    [
        ("STRESSES IN LAYERED COMPOSITE ELEMENTS (QUAD4)", "ply"),
        ("STRESSES IN SHEAR PANELS (CSHEAR)", "CSHEAR"),
        ("STRESS DISTRIBUTION IN BAR ELEMENTS (CBAR)", "CBAR"),
        ("STRESSES IN TRIAX6 ELEMENTS", "TRIAX6"),
    ],
)
def test_any_other_nastran_element_is_refused_if_stressed(title, name, like, save, cases):
    def with_table(stress):
        page = f"1   PAGE 10\n\n     {' '.join(title)}\n0      12    1   {stress}   0.0\n"
        return save(like["f06"](cases).replace(END, page + END))

    with pytest.raises(ValueError, match=f'skip = \\["{name}"\\]'):
        read_unit_cases(with_table("3.18013E+04"), TWO)
    assert read_unit_cases(with_table("3.18013E+04"), TWO, skip=name).skipped == (name,)
    assert read_unit_cases(with_table("0.0"), TWO).skipped == ()


@pytest.mark.parametrize(
    ("form", "old", "new", "message"),
    [
        ("f06", "SUBCASE 2\n", "SUBCASE 2\n      EIGENVALUE =  4.2E+05\n", "buckling mode"),
        ("f06", "SUBCASE 2\n", "SUBCASE 2\n      FREQUENCY =  1.0E+01\n", "frequency response"),
        ("f06", "SUBCASE 2\n", "SUBCASE 2\n      LOAD STEP =  5.0E-01\n", "nonlinear"),
        ("f06", "SOL 101", "SOL 400", "nonlinear solution"),
        ("f06", "SOL 101", "SOL 101\n *** USER FATAL MESSAGE 9050 (SEKRRS)", "run failed"),
        ("f06", "S T R E S S E S", "S T R A I N S", r"no stresses.*STRESS\(PRINT,CORNER\)"),
        ("f06", "SUBCASE 2", "SUBCASE 1", "1 case"),
        ("rpt", "Increment      1: Step Time =    1.000", "Mode  1: EigenValue = 3.2", "a mode"),
        ("rpt", "Increment      1", "Increment      6", "may be nonlinear"),
        ("rpt", "Step Time =    1.000", "Step Time =   0.1000", "may be nonlinear"),
        ("rpt", "S.S23", "E.E23", "not all the components"),
        ("abaqus_csv", "Increment      1", "Increment      2", "may be nonlinear"),
        ("abaqus_csv", "S-S12", "S-Mises", "not all the components"),
        ("prnsol", "TIME=", "FREQ=", "mode"),
        ("prnsol", "SUBSTEP=     1", "SUBSTEP=     4", "substep 4"),
        ("prnsol", "SX           SY           SZ", "S1   S2   S3   SINT   SEQV", "Von Mises"),
        ("prnsol", "  THE FOLL", "  SHELL NODAL RESULTS ARE AT TOP\n  THE FOLL", "the top only"),
    ],
)
def test_results_that_are_no_unit_cases_are_refused(form, old, new, message, like, save, cases):
    with pytest.raises(ValueError, match=message):
        read_unit_cases(save(like[form](cases).replace(old, new)), TWO)


def test_the_abaqus_export_has_its_shears_in_the_order_12_13_23(reference):
    file = reference("fe/abaqus_integration_points.csv")
    rows = np.loadtxt(file, delimiter=",", skiprows=1)
    principals = np.linalg.eigvalsh(rows[:, 2:][:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]])
    stress = read_unit_cases(file, ONE, "max_principal")
    assert_allclose(stress([1, -1]), [principals.max(), -principals.min()])
    assert stress.locations[-1] == "element 4, point 27"


def test_von_mises_alone_is_refused(like, save):
    text = like["rpt_head"](1) + like["rpt_table"]("A", ["S.Mises"], [1], [[5.0]])
    with pytest.raises(ValueError, match="has Mises, but not all the components"):
        read_unit_cases(save(text), ONE)


def shell_report(like, sections, places):
    names = [f"S.S{axes}" for axes in (11, 22, 12) for _ in places]
    row = [size * {1: -1, 2: 2}[place] for size in (100, 30, 5) for place in places]
    return like["rpt_head"](1, sections) + like["rpt_table"]("SKIN-1", names, places * 3, [row])


def test_an_abaqus_shell_needs_and_gives_both_faces(like, save):
    stress = read_unit_cases(save(shell_report(like, SHELL, [1, 2])), ONE)
    assert list(stress.locations) == [f"SKIN-1, element 1, point 1, {f}" for f in ("SNEG", "SPOS")]
    assert_allclose(stress.unit_stresses[:, 0], np.outer([-1, 2], [100, 30, 0, 5, 0, 0]))
    with pytest.raises(ValueError, match="at SNEG only"):
        read_unit_cases(save(shell_report(like, SHELL[:1], [1])), ONE)


def test_abaqus_plies_and_trusses_are_refused_unless_skipped(like, save, cases):
    text = like["rpt"](cases[:1]) + like["rpt_table"]("STRUT-1", ["S.S11"], [1], [[-294.116e6]])
    text += shell_report(like, [f"{section}, Layer = 1" for section in SHELL], [1, 2])
    with pytest.raises(ValueError, match="govern: ply, truss"):
        read_unit_cases(save(text), ONE)
    stress = read_unit_cases(save(text), ONE, skip=["plies", "rod"])
    assert (stress.skipped, len(stress.locations)) == (("ply", "truss"), 6)


def test_absent_shears_are_zero_only_if_von_mises_agrees(like, save):
    def report(*mises):
        names = ["S.S11", "S.S22", "S.S12", "S.Mises"][: 3 + len(mises)]
        table = like["rpt_table"]("A", names, [1] * len(names), [[30.0, 30.0, 0.0, *mises]])
        return save(like["rpt_head"](1) + table)

    assert_allclose(read_unit_cases(report(30.0), ONE)([1]), 30)
    with pytest.raises(ValueError, match="not all the components"):
        read_unit_cases(report(45.0), ONE)
    with pytest.warns(AssumptionWarning, match="taken as zero"):
        read_unit_cases(report(), ONE)


def test_an_appended_report_is_a_new_case_only_if_it_differs(like, save, cases):
    first, second = (like["rpt"](case[None]) for case in cases)  # both of the step "Load 1"
    start = like["rpt"](0 * cases[:1]).replace("Increment      1", "Increment      0")
    other = like["rpt_head"](1) + like["rpt_table"]("WEB-1", ["U.U1"], [1], [[0.5]])
    stress = read_unit_cases(save(start + first + other + first + second), TWO)
    assert_allclose(stress.unit_stresses, cases.swapaxes(0, 1), rtol=1e-5)


def test_cases_stacked_in_a_csv_without_steps_are_refused(save):
    text = "element_id,S11,S22,S33,S12,S13,S23\n1,5,0,0,0,0,0\n1,7,0,0,0,0,0\n"
    with pytest.raises(ValueError, match="element 1 twice"):
        read_unit_cases(save(text), ONE)


def test_an_ansys_shell_has_each_node_at_the_top_and_the_bottom(reference):
    stress = read_unit_cases(reference("fe/shell181_prnsol.txt"), ONE)
    assert list(stress.locations[:2]) == ["material 1, node 1, top", "material 1, node 1, bottom"]
    assert len(stress.locations) == 8
    bottom = [-0.20287e-7, -91.213, -27.364, 0.13603e-2, -4.8423, 0.72216e-4]
    assert_allclose(stress.unit_stresses[1, 0], bottom)


def test_ansys_listings_of_the_top_and_the_bottom_make_one_case(like, save, cases):
    text = "".join(
        like["prnsol"](case[None]).replace(
            "  THE F", f"  SHELL NODAL RESULTS ARE AT {face}\n  THE F"
        )
        for face, case in zip(("TOP", "BOTTOM"), cases, strict=True)
    )
    stress = read_unit_cases(save(text), ONE)
    assert list(stress.locations[[0, 6]]) == ["node 1, top", "node 1, bottom"]


def test_ansys_cases_in_different_axes_are_refused(like, save, cases):
    first, second = (like["prnsol"](case[None]) for case in cases)
    files = [save(first), save(second.replace("GLOBAL COORDINATES", "COORDINATE SYSTEM   1"))]
    with pytest.raises(ValueError, match="one coordinate system"):
        read_unit_cases(files, TWO)


def test_the_banner_of_an_ansys_page_is_not_a_row(like, save, cases):
    banner = "1\n ***** ANSYS - ENGINEERING ANALYSIS SYSTEM *****\n 00203861  VERSION=LINUX x64\n"
    text = like["prnsol"](cases).replace("1\n  ***** POST1", f"{banner} 3 lugs\n  ***** POST1")
    assert read_unit_cases(save(text), TWO).unit_stresses.shape == (6, 2, 6)


def test_section_points_that_are_not_described_stay_apart(like, save):
    stress = read_unit_cases(save(shell_report(like, ["from source 1"] * 2, [1, 2])), ONE)
    assert stress.governing_location([1]).tolist() == ["SKIN-1, element 1, point 1, Loc 2"]


def test_a_row_of_totals_in_a_csv_is_no_location(save):
    text = "element_id,S11,S22,S33,S12,S13,S23\n1,5,0,0,0,0,0\nTotal,5,0,0,0,0,0\n"
    with pytest.raises(ValueError, match=r"line 3 .*Total"):
        read_unit_cases(save(text), ONE)


def failed(stress):
    return {name for name, check in stress.verified.items() if check.failed}


def f06_with(like, cases, *commands):
    echo = "0     C A S E    C O N T R O L    E C H O\n"
    echo += "".join(f"{k:20}     {line}\n" for k, line in enumerate([*commands, "BEGIN BULK"], 1))
    return like["f06"](cases).replace("SOL 101\n", f"SOL 101\n{echo}")


SUBCASES = ["SUBCASE 1", "LOAD = 1", "SUBCASE 2", "LOAD = 2"]


@pytest.mark.parametrize(
    ("commands", "names"),
    [
        (["TITLE = BOLT TEST", "SPC = 1", "BGSET = 3", "TEMP(INIT) = 4", *SUBCASES], set()),
        (["TEMPERATURE(LOAD) = 7", *SUBCASES], {"separate_cases"}),
        (["SPC = 1", *SUBCASES, "SPC = 2"], {"separate_cases"}),
        ([*SUBCASES, "STATSUB(PRELOAD) = 1"], {"linear_analysis"}),
    ],
)
def test_nastran_s_case_control_is_verified(commands, names, like, save, cases):
    stress = read_unit_cases(save(f06_with(like, cases, *commands)), TWO)
    assert failed(stress) == names
    assert names or stress.verified["separate_cases"].status == "passed"


@pytest.mark.parametrize("command", ["BCSET = 1", "BCONTACT = ALL"])
def test_contact_is_refused_in_sol_101(command, like, save, cases):
    with pytest.raises(ValueError, match="contact"):
        read_unit_cases(save(f06_with(like, cases, command, *SUBCASES)), TWO)


def test_another_nastran_solution_is_named(like, save, cases):
    with pytest.warns(AssumptionWarning, match="SOL 144"):
        read_unit_cases(save(like["f06"](cases).replace("SOL 101", "SOL 144")), TWO)


def with_pages(like, cases, *pages):
    text = "".join(f"1   PAGE 10\n\n     {' '.join(title)}\n{rows}\n" for title, rows in pages)
    return like["f06"](cases[:1]).replace(END, text + END)


def quad(z1, z2):
    rest = "   1.0E+02   0.0   0.0   0.0   1.0E+02   0.0   1.0E+02"
    return "STRESSES IN QUADRILATERAL ELEMENTS (QUAD4)", f"0   7   {z1:E}{rest}\n     {z2:E}{rest}"


def test_a_nastran_shell_needs_its_corners_and_both_faces(like, save, cases):
    with pytest.warns(AssumptionWarning, match=r"QUAD4 .* centres only.*STRESS\(PRINT,CORNER\)"):
        read_unit_cases(save(with_pages(like, cases, quad(-1, 1))), ONE)
    with pytest.warns(AssumptionWarning, match="Z1 = -0.2 and Z2 = 1"):
        read_unit_cases(save(with_pages(like, cases, quad(-0.2, 1))), ONE)
    with pytest.raises(ValueError, match="Z1 = 0 and Z2 = 1 only"):
        read_unit_cases(save(with_pages(like, cases, quad(0, 1))), ONE)


def test_skipping_plies_does_not_hide_metal_shells_without_stresses(like, save, cases):
    plies = "STRESSES IN LAYERED COMPOSITE ELEMENTS (QUAD4)", "0   12    1   3.18013E+04   0.0"

    def model(n_shells):
        summary = f"SOL 101\n      NUMBER OF CQUAD4   ELEMENTS =        {n_shells}\n"
        return save(with_pages(like, cases, plies).replace("SOL 101\n", summary))

    assert read_unit_cases(model(1), ONE, skip=["ply"]).skipped == ("ply",)
    with pytest.raises(ValueError, match="2 of 3 CQUAD4 have no stresses"):
        read_unit_cases(model(3), ONE, skip=["ply"])
    assert read_unit_cases(model(3), ONE, skip=["ply", "CQUAD4"]).skipped == ("ply", "CQUAD4")
    only_plies = save(
        model(1).read_text().replace(" ".join("STRESSES IN HEXA"), " ".join("STRAINS"))
    )
    with pytest.raises(ValueError, match=r"only in elements .* not read: ply"):
        read_unit_cases(only_plies, ONE, skip=["ply"])


def test_files_that_are_not_read_are_refused_with_the_true_cause(like, save):
    with pytest.raises(ValueError, match="from MYSTRAN, whose layout is not read"):
        read_unit_cases(FIXTURES / "mystran.f06", ONE)
    truss = like["rpt_head"](1) + like["rpt_table"]("STRUT-1", ["S.S11"], [1], [[5.0]])
    with pytest.raises(ValueError, match=r"only in elements .* not read: truss"):
        read_unit_cases(save(truss), ONE)


@pytest.mark.parametrize("part", ["FRAME", "Step", "PART", "node", "Element Label"])
def test_no_name_of_a_part_makes_its_row_a_header(part, save):
    text = (FIXTURES / "part-named-frame.csv").read_text().replace("FRAME", part)
    assert read_unit_cases(save(text), ONE)([1]) == 400


def element_nodal(rows):
    lines = (f"{k // 4 + 1},{k},{stress},0,0,0,0,0\n" for k, stress in enumerate(rows))
    return "Element Label,Node Label,S11,S22,S33,S12,S13,S23\n" + "".join(lines)


def test_abaqus_stresses_are_verified_only_at_the_nodes(like, save, cases):
    with pytest.warns(AssumptionWarning, match="integration points.*Element Nodal"):
        read_unit_cases(save(like["abaqus_csv"](cases[:1])), ONE)
    assert not failed(read_unit_cases(save(element_nodal([5, 5, -5, -5, 4, 4, -4, -4])), ONE))
    assert not failed(read_unit_cases(save(element_nodal([5] * 8)), ONE))
    one_point = read_unit_cases(save(element_nodal([5] * 4 + [-5] * 4)), ONE)
    assert failed(one_point) == {"one_point_elements"}


@pytest.mark.parametrize("form", ["rpt", "abaqus_csv", "prnsol", "frd"])
def test_steps_that_may_keep_earlier_loads_need_a_case_that_tests_them(form, like, save, cases):
    def check(factors, applied):
        text = like[form](np.einsum("cl,lns->cns", factors, cases))
        return read_unit_cases(save(text), applied).verified["separate_cases"].status

    assert check(np.eye(2), TWO) == "failed"
    assert check([[1, 0], [2, 0], [0, 1]], {"N": [1, 2, 0], "T": [0, 0, 1]}) == "failed"
    assert check([[1, 0], [0, 1], [2, -1]], {"N": [1, 0, 2], "T": [0, 1, -1]}) == "passed"


def test_abaqus_perturbation_steps_are_linear_and_separate(like, save, cases):
    stress = read_unit_cases(save(like["rpt"](cases).replace("=    1.000", "=   2.2200E-16")), TWO)
    assert stress.verified["linear_analysis"].status == "passed"
    assert "separate_cases" not in failed(stress)


@pytest.mark.parametrize(
    "row",
    ["2,5,0,0,0,0", "2,5,0,0,0,0,0,0", "2,5,0,inf,0,0,0", '2,"1,234",0,0,0,0,0', '2,"5,0,0,0,0,0'],
)
@pytest.mark.parametrize("before", [0, 3])
def test_a_csv_row_that_does_not_fit_is_named_by_its_line(row, before, save, monkeypatch):
    monkeypatch.setattr("envelope.io.solvers._abaqus._PIECE_BYTES", 20)
    good = "".join(f"{k + 10},5,0,0,0,0,0\n" for k in range(before))
    text = f"element_id,S11,S22,S33,S12,S13,S23\n{good}\n{row}\n9,5,0,0,0,0,0\n"
    with pytest.raises(ValueError, match=f"line {before + 3} "):
        read_unit_cases(save(text), ONE)


def test_a_csv_with_semicolons_has_decimal_commas(save):
    text = "Node Label;S11;S22;S33;S12;S13;S23\n1;5,5;0;0;0;0;0\n;;;;;;\n2;-7,25;0;0;0;0;0\n"
    assert read_unit_cases(save(text), ONE).unit_stresses[:, 0, 0].tolist() == [5.5, -7.25]


def test_powergraphics_is_warned_of(reference):
    with pytest.warns(AssumptionWarning, match="exterior only"):
        read_unit_cases(reference("fe/shell181_prnsol.txt"), ONE)


def presol(step, stresses, kind="SOLID187"):
    text = " PRINT S    ELEMENT SOLUTION PER ELEMENT\n\n"
    text += " ***** POST1 ELEMENT NODAL STRESS LISTING *****\n"
    text += f"  LOAD STEP=     {step}  SUBSTEP=     1\n"
    for k, stress in enumerate(stresses):
        if k % 4 == 0:
            text += f"\n  ELEMENT=       {k // 4 + 1}        {kind}\n"
            text += "    NODE    SX     SY     SZ     SXY     SYZ     SXZ\n"
        text += f"{k + 1:8}  {stress:.3f}" + "  0.0000" * 5 + "\n"
    return text


def test_a_presol_listing_is_read_without_closing_rows(save):
    first, second = np.arange(8.0), -(np.arange(8.0) ** 2)
    for between in (presol(2, second), presol(2, second).partition("\n")[2]):
        stress = read_unit_cases(save(presol(1, first) + between), TWO)
        assert_allclose(stress.unit_stresses[:, :, 0].T, [first, second])
    assert stress.locations[-1] == "element 2, node 8"
    with pytest.raises(ValueError, match="element 2 stop early"):
        read_unit_cases(save(presol(1, first[:6])), ONE)
    assert failed(read_unit_cases(save(presol(1, first, "SOLSH190")), ONE)) == {"element_types"}
    assert failed(read_unit_cases(save(presol(1, first // 4)), ONE)) == {"one_point_elements"}


@pytest.mark.parametrize("piece_bytes", [200, 10**6])
def test_csv_reports_of_parts_and_faces_that_are_appended_make_one_case(
    piece_bytes, save, monkeypatch
):
    monkeypatch.setattr("envelope.io.solvers._abaqus._PIECE_BYTES", piece_bytes)
    header = "Step,Part Instance Name,Element Label,Node Label,Section Point,S11,S22,S12\n"
    text = ""
    for parts, face, sign in [("AB", "SNEG", -1), ("A", "SPOS", 2), ("B", "SPOS", 3)]:
        rows = (f"One,{part},1,{n},{face},{sign * n},0,0\n" for part in parts for n in range(1, 9))
        text += header + "".join(rows)
    stress = read_unit_cases(save(text), ONE)
    assert (len(stress.locations), stress([1]), len(stress._sets["A"])) == (32, 24, 16)
    assert stress.governing_location([1]).tolist() == ["B, element 1, node 8, SPOS"]
