import csv
import hashlib
import io
import json
import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.usefixtures("no_plots")

ROOT = Path(__file__).parents[4]
POINTS = "specimen,P [kN]\nA,95\nB,98\nC,100\nD,102\nE,105\n"
FIT = ("fit", "points.csv", "--failure-points", "--out", "result")


def answers(result):
    return pd.read_csv(io.StringIO(result.stdout))


def results(folder):
    return json.loads(Path(folder, "results.json").read_bytes())


def snapshot(folder):
    paths = filter(Path.is_file, Path(folder).rglob("*"))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


@pytest.fixture
def result(files, envelope):
    files(points_csv=POINTS, loads_csv="P [kN]\n50\n")
    envelope(*FIT)
    return Path("result")


def test_the_demo_gives_the_cantilevers_tolerances_before_and_after_its_test(demo):
    before, after = re.search(r"Tested path 1 +(\S+) +(\S+) +\+16", demo[1].stdout).groups()
    assert float(before) == pytest.approx(1808.05, rel=0.002)
    assert float(after) == pytest.approx(2100.9, rel=0.002)
    assert "Warning" not in demo[1].stderr


def test_the_demo_shows_what_a_confidence_and_a_factor_take_from_a_margin(demo):
    margins = re.search(r"take-off +(\S+) +(\S+) +(\S+)\n", demo[1].stdout.partition("stricter")[2])
    predictive, bound, factored = (1 + float(margin) for margin in margins.groups())
    assert predictive == pytest.approx(2100.9 / np.hypot(1400, 1400), abs=0.003)
    b_basis, mean_t = 5227 - 1.646 * 151, 5227 - 1.299 * 151 * np.sqrt(1.02)  # tabled, for n = 50
    assert bound / predictive == pytest.approx(b_basis / mean_t, abs=0.002)
    assert factored == pytest.approx(bound / 1.25, abs=0.002)


def test_the_demo_leaves_a_whole_result_and_no_absolute_path(demo):
    found = snapshot(demo[0])
    outputs = {"study.toml", "results.json", "boundary.csv", "envelope.png", "report.html"}
    outputs.add("checked-cases.csv")
    assert {name for name in found if not name.startswith("inputs/")} == outputs
    assert found["envelope.png"].startswith(b"\x89PNG")
    for entry in results(demo[0])["inputs"]:
        assert hashlib.sha256(found[entry["file"]]).hexdigest() == entry["sha256"]
    for name in outputs - {"envelope.png"}:
        assert not re.search(rb'(?m)(^|[\s"\'>])(/\w+){2}', found[name]), name


def test_the_demo_can_be_moved_checked_and_run_again(demo, files, envelope):
    shutil.copytree(demo[0], "envelope-demo")
    checked = envelope("check", "envelope-demo", "envelope-demo/inputs/loads.csv")
    assert set(answers(checked)["verdict"]) == {"inside"}
    assert "Warning" not in checked.stderr
    (pd.read_csv("envelope-demo/boundary.csv").iloc[:, :2] / 2).to_csv("half.csv", index=False)
    halfway = answers(envelope("check", "envelope-demo", "half.csv"))
    assert halfway["reserve_factor"].to_numpy() == pytest.approx(2)
    envelope("demo")
    again, first = snapshot("envelope-demo"), snapshot(demo[0])
    assert again.keys() == first.keys()
    assert again["boundary.csv"] == first["boundary.csv"]


def test_check_matches_by_name_and_carries_text_along_as_text(demo, files, envelope):
    files(
        loads_csv="""\
            Note;PY (N);ID;px [N];verdict
            =1+1;-1000,5;007;0;old
            a, "b";0;008;-1900;old
            ;0;009;0;old
        """
    )
    checked = envelope("check", demo[0], "loads.csv", status=1)
    header, *rows = csv.reader(io.StringIO(checked.stdout))
    assert header[:5] == ["Note", "PY [N]", "ID", "px [N]", "input_verdict"]
    assert header[5:] == ["reserve_factor", "failure_probability", "verdict"]
    assert [row[:3] for row in rows[:2]] == [["'=1+1", "-1000.5", "007"], ['a, "b"', "0.0", "008"]]
    factors = [float(row[5]) for row in rows]
    assert factors == pytest.approx([1808 / 1000.5, 1808 / 1900, np.inf], rel=0.01)
    assert [row[-1] for row in rows] == ["inside", "outside", "inside"]
    assert "2 inside, 1 outside" in checked.stderr


def test_a_load_beyond_the_evidence_is_unknown(result, files, envelope):
    files(loads_csv="P\n50\n-50\n")
    checked = envelope("check", result, "loads.csv", status=1)
    assert answers(checked)["verdict"].tolist() == ["inside", "unknown"]
    assert "same unit is assumed" in checked.stderr
    assert "loads.csv, row 3: the evidence ends" in checked.stderr
    assert "check()" not in checked.stderr


def test_no_small_pf_is_printed_beside_an_unknown_verdict(files, envelope):
    files(
        study_toml="""\
            coupons = { mean = 400, std = 10, n = 30 }
            stress = { model = "quadratic", file = "runs.csv", prior_std = 0 }
        """,
        runs_csv="P,stress\n0,0\n10,20.1\n20,39.9\n30,60\n40,80.1\n50,100\n",
        loads_csv="P\n40\n60\n",
    )
    envelope("fit", "study.toml", "--out", "r")
    checked = answers(envelope("check", "r", "loads.csv", status=1))
    assert checked["verdict"].tolist() == ["inside", "unknown"]
    assert checked["failure_probability"].round(6).tolist() == [0, 1]


def test_check_refuses_bad_input_and_prints_no_table(result, files, envelope):
    for table, message in {
        "P [N]\n5\n": r"kN in result.inputs.points.csv, but in N in loads.csv",
        "Q\n5\n": "no column 'P'",
        "id,P\n1,5\n2,\n": "row 3, column 'P': the cell is empty",
    }.items():
        files(loads_csv=table)
        refused = envelope("check", result, "loads.csv", status=2)
        assert re.search(message, refused.stderr)
        assert not refused.stdout
    assert "not a result folder" in envelope("check", ".", "loads.csv", status=2).stderr


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [
        ("inputs/points.csv", "A,95", "A,85", ["points.csv in result changed", "envelope differs"]),
        ("inputs/points.csv", "A,95", "Z,95", ["points.csv in result changed"]),
        ("study.toml", "pf = 0.1", "pf = 0.3", ["study.toml in result changed", "changes by +"]),
        ("results.json", '"reserve_factor": ', '"reserve_factor": 2', ["envelope differs"]),
        ("results.json", '"tolerances"', '"gone"', ["is damaged"]),
    ],
)
def test_check_warns_of_what_has_changed(result, envelope, name, old, new, expected):
    (result / name).write_text((result / name).read_text("utf-8").replace(old, new), "utf-8")
    warned = re.findall("Warning: .*", envelope("check", result, "loads.csv").stderr)
    assert len(warned) == len(expected)
    assert all(part in warning for part, warning in zip(expected, warned, strict=True))


def test_a_folders_own_study_is_fitted_in_place_and_keeps_its_comments(
    result, envelope, monkeypatch
):
    monkeypatch.chdir(result)
    edited = Path("study.toml").read_text().replace("# confidence", "# agreed\nconfidence")
    Path("study.toml").write_text(edited)
    envelope("fit", "study.toml", "--out", ".")
    assert Path("study.toml").read_text() == edited
    assert results(".")["settings"]["confidence"] == 0.95
    assert "Warning" not in envelope("check", ".", "../loads.csv").stderr

    assert "kept as" in envelope("fit", "study.toml", "--out", ".", "--pf", 0.01).stderr
    assert Path("study.kept-1.toml").read_text() == edited
    assert tomllib.loads(Path("study.toml").read_text())["pf"] == 0.01
    assert Path("inputs/points.csv").read_text() == POINTS


def test_an_input_left_out_of_a_fit_in_place_is_not_deleted(result, files, envelope):
    study = (result / "study.toml").read_text("utf-8").replace("inputs/", "")
    files(study_toml=f"{study}[design_loads]\nfile = 'loads.csv'")
    envelope("fit", "study.toml", "--out", result)
    study = (result / "study.toml").read_text("utf-8")
    (result / "study.toml").write_text(study.partition("[design_loads]")[0], "utf-8")
    envelope("fit", result / "study.toml", "--out", result)
    assert (result / "inputs" / "loads.csv").read_bytes() == Path("loads.csv").read_bytes()


def test_a_failed_fit_leaves_the_earlier_result_and_a_repeat_is_identical(result, files, envelope):
    before = snapshot(result)
    files(points_csv=POINTS + "F,abc\n")
    assert "row 7" in envelope(*FIT, status=2).stderr
    assert snapshot(result) == before
    files(points_csv=POINTS)
    envelope(*FIT)
    assert snapshot(result) == before


def test_inputs_are_found_from_the_study_and_copied_apart(files, envelope, tmp_path):
    for folder, text in {"lab": POINTS, "loads": "P\n50\n120\n"}.items():
        Path(folder).mkdir()
        Path(folder, "data.csv").write_bytes(text.encode())
    study = tmp_path / "lab" / "part.toml"
    study.write_text(
        "[failure_points]\nfile = 'data.csv'\n[design_loads]\nfile = '..\\loads\\data.csv'"
    )
    assert "1 is outside the envelope" in envelope("fit", study, "--out", "a/b").stdout
    assert any("no unit in data.csv" in warning for warning in results("a/b")["warnings"])
    found = snapshot("a/b")
    assert found["inputs/data.csv"] == POINTS.encode()
    assert found["inputs/design_loads-data.csv"] == b"P\n50\n120\n"
    assert not any(str(tmp_path).encode() in content for content in found.values())


def test_python_runs_only_when_allowed_and_cannot_print_into_the_table(files, envelope):
    files(
        study_toml="""\
            loads = ["P"]
            coupons = { mean = 400, std = 20, n = 30 }
            stress = { model = "python", file = "model.py", function = "stress" }
        """,
        model_py="""\
            open("ran", "w").close()
            print("hello")
            stress = lambda loads: abs(loads[:, 0])
        """,
        loads_csv="P\n100\n",
    )
    for command in (["fit", "study.toml", "--out", "r"], ["check", "r", "loads.csv"]):
        assert "--run-code" in envelope(*command, status=2).stderr
        assert not Path("ran").exists()
        assert "hello" not in envelope(*command, "--run-code").stdout
        Path("ran").unlink()


def test_a_direction_in_which_the_model_never_fails_is_not_called_safe(files, envelope):
    files(
        study_toml="""\
            coupons = { mean = 400, std = 20, n = 30 }
            stress = { model = "unit_cases", file = "u.csv", criterion = "max_principal" }
        """,
        u_csv="load,xx,yy,zz,xy,yz,zx\nP,2,0,0,0,0,0\n",
        loads_csv="P\n1e-12\n0\n-1000\n",
    )
    fit = envelope("fit", "study.toml", "--out", "r")
    assert "carries P from 0 to" in fit.stdout
    assert "no failure at any load towards −P" in fit.stderr
    checked = envelope("check", "r", "loads.csv")
    assert np.isinf(answers(checked)["reserve_factor"]).tolist() == [False, True, True]
    assert "loads.csv, row 4: the model predicts no failure" in checked.stderr


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (POINTS, [], "use --failure-points"),
        (POINTS + "F,0\n", ["--failure-points"], "points.csv, row 7: this specimen broke under no"),
        ("Max P,t\n95,2.5\n98,\n", ["--failure-points"], """'t', add --loads "Max P" """),
        ("P,note\n95,\n98,\n102,Run-out\n", ["--failure-points"], "row 4, column 'note': this"),
        ("P,result\n5,pass\n7,pass\n", [], "every outcome is 'pass'"),
    ],
)
def test_a_refusal_speaks_of_the_table_and_the_options(files, envelope, table, options, message):
    files(points_csv=table)
    assert message in envelope("fit", "points.csv", "--out", "r", *options, status=2).stderr


def test_options_that_would_have_no_effect_are_refused(demo, files, envelope):
    for option in ("--failure-points", "--outcome=y", "--sheet=2"):
        refused = envelope("fit", demo[0] / "study.toml", "--out", "r", option, status=2)
        assert option.partition("=")[0] in refused.stderr
    assert not Path("r").exists()


@pytest.mark.parametrize(("pf", "key"), [(0.5, "a50"), (0.9, "a90")])
def test_hit_miss_data_give_the_handbooks_points(reference, files, envelope, pf, key):
    published = json.loads(reference("pod_mh1823_example3.json").read_text())[key]
    fit = ("fit", reference("pod_mh1823_example3.csv"), "--out", "r", "--pf", pf)
    assert "leave out 'depth_in', add --loads length_in " in envelope(*fit, status=2).stderr
    assert (
        "Used: length_in, hit. Not used: id, depth_in" in envelope(*fit, "--loads=length_in").stderr
    )
    assert results("r")["tolerances"][0]["loads"][0] == pytest.approx(published, rel=0.15)
    files(loads_csv=f"length_in\n{0.85 * published}\n{1.15 * published}\n")
    checked = envelope("check", "r", "loads.csv", status=1)
    assert answers(checked)["verdict"].tolist() == ["inside", "outside"]


def test_counts_of_fasteners_give_the_published_probability(reference, files, envelope):
    published = json.loads(reference("fastener_load.json").read_text())["p_fail_at_3500"]
    fit = envelope("fit", reference("fastener_load.csv"), "--out", "r")
    assert "extrapolation" in fit.stderr  # a fifth failed at the lowest load tested
    files(loads_csv="load_psi\n3500\n")
    checked = answers(envelope("check", "r", "loads.csv", status=1))
    assert checked["failure_probability"][0] == pytest.approx(published, abs=0.03)
