"""What holds for the results of every program."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from envelope import LinearStress, read_unit_cases
from envelope.io.solvers._results import SolverFile, solver_of

# A look-alike has no deck, and the tests of each program hold its warnings.
pytestmark = pytest.mark.filterwarnings("ignore::envelope.AssumptionWarning")

FORMATS = ["frd", "f06", "rpt", "abaqus_csv", "prnsol"]
APPLIED = {"N": 1000.0, "T": -20.0}
COMBINED = {"N": [1000, 0, 300], "T": [0, -20, 14]}
every_format = pytest.mark.parametrize("form", FORMATS)


def with_combination(cases):
    return np.array([*cases, 0.3 * cases[0] - 0.7 * cases[1]])


@every_format
def test_each_component_is_read_in_its_place_and_per_unit_load(form, like, save, cases):
    expected = cases.swapaxes(0, 1) / [[1000.0], [-20.0]]
    for files in (save(like[form](cases)), [save(like[form](case[None])) for case in cases]):
        stress = read_unit_cases(files, APPLIED, "max_principal")
        assert isinstance(stress, LinearStress)
        assert (stress.load_names, stress.criterion) == (("N", "T"), "max_principal")
        assert_allclose(stress.unit_stresses, expected, rtol=5e-5)
        assert (stress.skipped, stress.superposition.status) == ((), "not run")


@pytest.mark.parametrize(
    ("form", "last"),
    [
        ("frd", "node 6"),
        ("f06", "HEXA 1, grid 5"),
        ("rpt", "LUG-1, element 3, point 1"),
        ("abaqus_csv", "LUG-1, element 6, point 1"),
        ("prnsol", "node 6"),
    ],
)
def test_a_location_is_named_as_in_the_model(form, last, like, save, cases):
    cases[0, -1, 0] = 1e9
    stress = read_unit_cases(save(like[form](cases)), APPLIED)
    assert stress.governing_location([[1, 0]]).tolist() == [last]


@every_format
def test_files_from_windows_and_from_memory_read_alike(form, like, save, cases):
    text = like[form](cases)
    expected = read_unit_cases(save(text), APPLIED).unit_stresses
    windows = text.replace("\n", "\r\n")
    for file in (save(windows), save(text, "utf-8-sig"), save(windows, "utf-16")):
        stress = read_unit_cases(SolverFile(file.with_name("absent"), file.read_bytes()), APPLIED)
        assert np.array_equal(stress.unit_stresses, expected)


@every_format
def test_a_file_cut_anywhere_is_refused_or_has_lost_nothing(form, like, save, cases):
    text = like[form](cases)
    whole = read_unit_cases(save(text), APPLIED).unit_stresses
    ends = [k + 1 for k, character in enumerate(text) if character == "\n"][-14:]
    for cut in [*ends, *(end - 4 for end in ends[-3:])]:
        try:
            stress = read_unit_cases(SolverFile(save(""), text[:cut].encode()), APPLIED)
        except ValueError:
            continue
        assert np.array_equal(stress.unit_stresses, whole)


@pytest.mark.parametrize("form", ["frd", "f06", "rpt", "prnsol"])
def test_a_single_case_cut_between_two_rows_is_truncated(form, like, save, cases):
    cases[0, 4, 0] = 777.77
    text = like[form](cases[:1])
    cut = text.index("\n", text.index("7.7")) + 1 if form in ("rpt", "prnsol") else len(text) - 150
    with pytest.raises(ValueError, match="truncated"):
        read_unit_cases(save(text[:cut]), {"N": 1})


@every_format
def test_a_failed_solution_is_refused(form, like, save, cases):
    cases[0, 2, 1] = 55555.0
    text = like[form](cases)
    for number in ("5.55550E+04", "5.555500E+04", "55.555E+03", "55555."):
        text = text.replace(number, "NaN".rjust(len(number)))
    with pytest.raises(ValueError, match="solution failed"):
        read_unit_cases(save(text), APPLIED)


@every_format
def test_cases_of_different_meshes_are_refused(form, like, save, cases):
    files = [save(like[form](cases[:1])), save(like[form](cases[1:, :5]))]
    with pytest.raises(ValueError, match="locations of the cases differ"):
        read_unit_cases(files, APPLIED)


def test_rows_are_matched_by_location_and_not_by_order(like, save, cases):
    header, *rows = like["abaqus_csv"](cases[1:]).splitlines(keepends=True)
    files = [save(like["abaqus_csv"](cases[:1])), save("".join([header, *rows[::-1]]))]
    stress = read_unit_cases(files, {"N": 1, "T": 1})
    assert_allclose(stress.unit_stresses, cases.swapaxes(0, 1), rtol=1e-5)


@every_format
def test_a_further_case_tests_superposition(form, like, save, cases):
    cases = with_combination(cases)
    assert read_unit_cases(save(like[form](cases)), COMBINED).superposition.status == "passed"
    cases[2, 3, 4] += 1e-3 * np.abs(cases).max()
    with pytest.raises(ValueError, match=r"Superposition fails.*OP=NEW"):
        read_unit_cases(save(like[form](cases)), COMBINED)


def test_the_tolerance_of_superposition_follows_the_digits_printed(like, save):
    cases = with_combination(np.random.default_rng(1).uniform(-900, 900, (2, 6, 6)))
    cases[2, 0, 0] += 0.02
    assert read_unit_cases(save(like["rpt"](cases, 4)), COMBINED).superposition.status == "passed"
    with pytest.raises(ValueError, match="6 printed digits"):
        read_unit_cases(save(like["rpt"](cases, 6)), COMBINED)


@pytest.mark.parametrize("table", [dict, pd.DataFrame, pl.DataFrame])
def test_cases_need_not_be_pure_and_loads_may_differ_greatly_in_size(table, like, save):
    unit = np.random.default_rng(2).normal(size=(2, 6, 6)) * np.reshape([1e-6, 1e3], (2, 1, 1))
    applied = {"M": [2e8, 4e8, -1e8, 0.0], "p": [0.1, 0.2, 0.3, 0.0]}
    cases = np.einsum("lc,lns->cns", list(applied.values()), unit)
    stress = read_unit_cases(save(like["frd"](cases)), table(applied))
    for load in range(2):
        assert_allclose(stress.unit_stresses[:, load], unit[load], atol=1e-4 * unit[load].std())


@pytest.mark.parametrize(
    ("applied", "message"),
    [
        ({"N": 1}, r"2 case\(s\) in the results .*step 2.*but 1"),
        ({"N": 1, "T": 0}, "'T' is 0 in every case"),
        ({"N": 1, "T": "much"}, "finite numbers"),
        ({"N": [1, 0], "T": 1}, "finite numbers"),
        ([1, 2], "must name each load"),
        ({"N": [1, 2], "T": [2, 4]}, "cannot separate"),
    ],
)
def test_loads_that_do_not_fit_the_cases_are_refused(applied, message, like, save, cases):
    with pytest.raises(ValueError, match=message):
        read_unit_cases(save(like["frd"](cases)), applied)


def test_a_load_that_is_lost_in_rounding_is_refused(like, save, cases):
    cases[1] = cases[0] + 1e-5 * cases[1]
    with pytest.raises(ValueError, match="lost in the rounding"):
        read_unit_cases(save(like["frd"](cases)), {"N": [1, 1], "T": [0, 1e-5]})


def test_other_files_are_refused_by_name(save, tmp_path):
    for files, message in [
        (save("a,b\n1,2\n"), "is not a CalculiX"),
        (save(""), "is not a CalculiX"),
        (tmp_path / "absent.frd", "no such file"),
        (tmp_path, "is a folder"),
        ([], "list of paths"),
        ({tmp_path}, "no order"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_unit_cases(files, APPLIED)


def test_a_plain_table_of_unit_cases_is_no_solver_file():
    assert solver_of(b"element_id,S11,S22,S33,S12,S13,S23\n") == "Abaqus"
    assert solver_of(b"element_id,load [kN],S11,S22,S33,S12,S13,S23\n") is None
    assert solver_of(b"location,load,xx,yy,zz,xy,yz,zx\n") is None


def test_a_frd_with_three_digit_exponents_is_read(like, save, cases):
    def windows(value):
        mantissa, power = f"{value:.5E}".split("E")
        return f"{mantissa}E{int(power):+04}"

    usual, wide = (save(like["frd"](cases, *form)) for form in ([], [windows]))
    assert np.array_equal(*(read_unit_cases(f, APPLIED).unit_stresses for f in (usual, wide)))


def test_a_frd_longer_than_one_piece_is_read_whole(like, save, cases, monkeypatch):
    file = save(like["frd"](cases))
    whole = read_unit_cases(file, APPLIED).unit_stresses
    for size in (1, 86, 200, 6 * 86 - 1):
        monkeypatch.setattr("envelope.io.solvers._frd._PIECE_BYTES", size)
        assert np.array_equal(read_unit_cases(file, APPLIED).unit_stresses, whole)


@pytest.mark.parametrize(
    ("second", "applied", "carried"),
    [
        ("*cload\nTIP, 2, 5.", {"N": 1, "V": 1}, "CLOAD"),
        ("*DLOAD, OP=NEW\nTOP, P1, 5.", {"N": 1, "V": 1}, "CLOAD"),
        ("*CLOAD, OP = NEW\nTIP, 2, 5.", {"N": 1, "V": 1}, None),
        ("*CLOAD\nTIP, 1, 0.0E+00\nTIP, 2, 5.", {"N": 1, "V": 1}, None),
        ("*CLOAD\nTIP, 2, 5.", {"N": [1, 1], "V": [0, 1]}, None),
    ],
)
def test_a_deck_that_leaves_a_load_on_is_refused_without_a_combined_case(
    like, save, second, applied, carried
):
    path = save(like["frd"](np.random.default_rng(0).normal(size=(2, 6, 6))))
    steps = ["*CLOAD\n** pull\nTIP, 1, 10.", second]
    path.with_suffix(".inp").write_text("".join(f"*STEP\n{s}\n*END STEP\n" for s in steps))
    if carried:
        with pytest.raises(ValueError, match=f"stays on in .*step 2.*{carried}, OP=NEW"):
            read_unit_cases(path, applied)
    else:
        assert read_unit_cases(path, applied).superposition.status == "not run"
