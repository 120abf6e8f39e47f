"""Each option of ``fit`` reaches the envelope, is kept in the folder, and is told in the report."""

import io
import json
import shutil
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from envelope import CouponStrength, FailurePointEnvelope, MarginEnvelope, SafetyEnvelope
from envelope.study.result._folder import sha256

pytestmark = pytest.mark.usefixtures("no_plots")

FIXTURES = Path(__file__).parents[3] / "fixtures"
LEVEL = ("--confidence", 0.95, "--distribution", "lognormal")
NAMED = {"confidence": 0.95, "distribution": "lognormal"}


def record(folder="r"):
    return json.loads(Path(folder, "results.json").read_bytes())


@pytest.fixture
def checked(files, envelope):
    """Fit a table, and return what was printed and what ``check`` makes of some cases."""

    def run(table, cases, *options):
        files(a_csv=table.to_csv(index=False), cases_csv=cases.to_csv(index=False))
        fit = envelope("fit", "a.csv", "--out", "r", *options)
        check = envelope("check", "r", "cases.csv", "--details", status=None)
        assert "changed" not in check.stderr
        return fit, pd.read_csv(io.StringIO(check.stdout))

    return run


def in_python(envelope, cases, *arguments, **keywords):
    with warnings.catch_warnings(action="ignore"):
        return pytest.approx(envelope.fit(*arguments, **keywords).reserve_factor(cases), rel=1e-6)


def test_batches_and_steps_are_found_unasked_and_promised(checked):
    rng = np.random.default_rng(0)
    strength = 100 * np.exp(np.repeat(rng.normal(0, 0.06, 4), 5) + rng.normal(0, 0.04, 20))
    table = pd.DataFrame(
        [
            (f"L{k // 5}", f"S{k % 5}", load, "fail" if load > limit else "pass")
            for k, limit in enumerate(strength)
            for load in range(70, int(limit) + 7, 6)
        ],
        columns=["Lot", "specimen", "P", "result"],
    )
    cases = pd.DataFrame({"P": [50.0]})
    fit, found = checked(table, cases, *LEVEL)
    groups = {"batch": table["Lot"], "specimen": table["specimen"]}
    expected = in_python(SafetyEnvelope(**NAMED), cases, table[["P"]], table["result"], **groups)
    assert found["reserve_factor"].to_numpy() == expected
    assert "from 4 batches the answer is for a part from a new batch" in fit.stdout
    assert {"batch": "Lot", "specimen": "specimen"}.items() <= record()["settings"][
        "samples"
    ].items()
    fit, _ = checked(table[table["Lot"] < "L2"], cases, *LEVEL)
    assert "from 2 batches the confidence cannot be had" in fit.stdout


def test_held_loads_steps_and_batches_of_failure_points_are_passed_on(checked):
    rng = np.random.default_rng(1)
    held = np.repeat([10.0, 30.0, 50.0], 6)
    broke = 5 * np.ceil(np.sqrt(rng.lognormal(np.log(100), 0.06, 18) ** 2 - held**2) / 5)
    table = pd.DataFrame({"N": held, "M": broke, "last M": broke - 5, "mould": list("ABC") * 6})
    cases = pd.DataFrame({"M": [40.0], "N": [20.0]})
    options = ("--failure-points", "--last-survived", "last M", "--batch", "mould", *LEVEL)
    _, found = checked(table, cases, *options, "--held", "n")
    steps = table[["N", "last M"]].set_axis(["N", "M"], axis=1)
    python = FailurePointEnvelope(held=["N"], **NAMED)
    groups = {"batch": table["mould"], "last_survived": steps}
    assert found["reserve_factor"].to_numpy() == in_python(
        python, cases, table[["N", "M"]], **groups
    )


def test_a_load_at_a_few_levels_needs_no_column_of_steps(fitted):
    rows = [f"{n},{m},{m - 5}\n" for n in (10, 40) for m in (100 - n, 105 - n, 110 - n, 115 - n)]
    study = 'format = 2\n[failure_points]\nfile = "a.csv"\nlast_survived = "before"\n'
    with warnings.catch_warnings(action="ignore"):
        found, told = (
            fitted(study + held, a_csv="N,M,before\n" + "".join(rows)).envelope.reserve_factor(
                [25, 50]
            )
            for held in ("", 'held = "N"')
        )
    assert found == pytest.approx(told)


@pytest.mark.parametrize("columns", ["M before", "M before,N before,run", "before 1,N before"])
def test_steps_that_cannot_be_matched_to_the_loads_are_refused(files, envelope, columns):
    files(a_csv="N,M,M before,N before,before 1,run\n5,10,9,4,4,1\n6,9,8,5,5,2\n7,9,8,6,6,3\n")
    options = ("--failure-points", "--loads", "N,M", "--last-survived", columns)
    refused = envelope("fit", "a.csv", "--out", "r", *options, status=2)
    assert "--last-survived names" in refused.stderr


def test_conditions_reach_the_check_the_tolerances_and_the_boundary(checked):
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"T [C]": np.repeat([20, 80], 12), "Environment": ["dry", "wet"] * 12})
    median = 100 * (1 - table["T [C]"] / 400) * np.where(table["Environment"] == "wet", 0.8, 1)
    table["P [kN]"] = median * rng.lognormal(0, 0.02, 24)
    cases = pd.DataFrame(
        {"environment": ["dry", "wet", "salt", "dry"], "P [kN]": 70, "T [C]": [20, 80, 20, 120]}
    )
    fit, found = checked(table, cases, "--failure-points", "--conditions", "T,Environment")
    assert found["verdict"].tolist() == ["inside", "outside", "unknown", "unknown"]
    tolerances = {
        tuple(row["conditions"]): row for row in record()["tolerances"] if row["loads"][0] > 0
    }
    medians = {(20, "dry"): 95, (20, "wet"): 76, (80, "dry"): 80, (80, "wet"): 64}
    assert {key: row["loads"][0] for key, row in tolerances.items()} == pytest.approx(
        {key: 0.97 * value for key, value in medians.items()}, rel=0.03
    )
    assert f"P from 0 to {tolerances[80, 'wet']['loads'][0]:.5g} kN at the worst" in fit.stdout
    boundary = pd.read_csv("r/boundary.csv")
    assert list(boundary) == ["P [kN]", "T [C]", "Environment", "boundary_found"]
    assert len(boundary[boundary["boundary_found"]]) == 4


def test_cases_beyond_the_evidence_do_not_hide_one_that_is_outside(files, envelope):
    files(
        study_toml='failure_points.file = "a.csv"\ndesign_loads.file = "loads.csv"',
        a_csv="P\n95\n98\n100\n102\n105\n",
        loads_csv="case,P\n" + "push,-5\n" * 30 + "slight,5\n" * 30 + "overload,120\n",
    )
    assert "overload" in envelope("fit", "study.toml", "--out", "r").stdout
    verdicts = [case["verdict"] for case in record()["design_loads"]["worst"]]
    assert verdicts == ["unknown"] * 10 + ["outside"] + ["inside"] * 9


def test_many_conditions_are_shown_at_their_middle_and_ends(files, envelope):
    rng = np.random.default_rng(4)
    table = pd.DataFrame(
        {"T": np.linspace(0, 100, 41), "t": rng.permutation(np.linspace(1, 3, 41))}
    )
    table["P"] = 50 * table["t"] * (1 - table["T"] / 400) * rng.lognormal(0, 0.03, 41)
    files(a_csv=table.to_csv(index=False))
    envelope("fit", "a.csv", "--failure-points", "--conditions", "T,t", "--out", "r")
    shown = sorted(row["conditions"] for row in record()["tolerances"] if row["boundary_found"])
    assert shown == [[0, 2], [50, 1], [50, 2], [50, 3], [100, 2]]


def test_a_condition_of_the_runs_alone_is_read_by_a_radial_stress_model(fitted):
    runs = [(p, t, 100 * p / t) for p in range(1, 17, 3) for t in (2, 3, 4)]
    study = 'format = 2\npf = 0.5\nconditions = "t"\ncoupons = { mean = 300, std = 9, n = 30 }\n'
    study += '[stress]\nfile = "a.csv"\nprior_std = 0\nmodel = '
    table = pd.DataFrame(runs, columns=["P", "t", "stress"]).to_csv(index=False)
    with pytest.raises(ValueError, match=r"must be .radial., as only the runs have 't'"):
        fitted(study + '"quadratic"', a_csv=table)
    with pytest.raises(ValueError, match=r"conditions names 'h', but .* have none of them"):
        fitted('loads = "P"\n' + study.replace('"t"', '"h"') + '"radial"')
    envelope = fitted(study + '"radial"').envelope
    assert envelope.reserve_factor([[1, 2], [1, 4]]) == pytest.approx([6, 12], rel=0.02)


def test_coupons_at_several_temperatures_judge_each_case_at_its_own(files, envelope):
    coupons = pd.DataFrame({"T [C]": np.repeat([20, 70, 120], 10)})
    coupons["UTS"] = (500 - coupons["T [C]"]) * np.resize([0.98, 0.99, 1, 1.01, 1.02], 30)
    files(
        study_toml="""\
            format = 2
            pf = 0.5
            conditions = ["T"]
            coupons.file = "c.csv"
            stress = { model = "unit_cases", file = "u.csv", prior_std = 0 }
            design_loads.file = "cases.csv"
        """,
        c_csv=coupons.to_csv(index=False),
        u_csv="load,xx,yy,zz,xy,yz,zx\nP,2,0,0,0,0,0\n",
        cases_csv="case,P,T [C]\ncold,100,20\nhot,100,120\n",
    )
    envelope("fit", "study.toml", "--out", "r")
    worst = record()["design_loads"]["worst"]
    assert [(case["case"], case["conditions"]) for case in worst] == [
        ("hot", [120]),
        ("cold", [20]),
    ]
    assert [case["reserve_factor"] for case in worst] == pytest.approx([1.9, 2.4], rel=0.01)
    files(cases_csv="P,T [F]\n100,68\n")
    assert "Units are not converted" in envelope("check", "r", "cases.csv", status=2).stderr
    files(cases_csv="P\n100\n")
    assert "no column 'T'" in envelope("check", "r", "cases.csv", status=2).stderr


def test_a_column_a_mode_names_the_mode_and_claims_no_pf_without_scatter(checked):
    loads = pd.DataFrame(np.random.default_rng(3).uniform(1, 150, (24, 2)), columns=["N", "V"])
    values = pd.DataFrame({"buckling": 100 / loads["N"], "shear": 80 / loads["V"]})
    cases = pd.DataFrame({"N": [50.0, 10.0], "V": [10.0, 40.0]})
    options = ("--margin", "buckling,shear", "--kind", "reserve_factor")
    fit, found = checked(loads.join(values), cases, *options)
    assert found["reserve_factor"].to_numpy() == pytest.approx(2, rel=0.01)
    assert found["mode"].tolist() == ["buckling", "shear"]
    assert "no Pf is claimed" in fit.stdout
    assert "one part fails" not in Path("r/report.html").read_text("utf-8")

    fit, found = checked(loads.join(values), cases, *options, "--scatter", 0.05)
    python = MarginEnvelope(kind="reserve_factor", scatter=0.05, random_state=0)
    assert found["reserve_factor"].to_numpy() == in_python(python, cases, loads, values)
    assert "one part fails is estimated at 0.1 or less" in fit.stdout


def test_a_collapse_is_never_inside_and_outcomes_test_the_values(checked):
    table = pd.DataFrame({"P": np.arange(10.0, 101, 10)})
    table["index"], table["result"] = table["P"] / 200, ["pass"] * 7 + ["fail"] * 3
    table["index"] = table["index"].astype(object).mask(table["P"] > 85, "Collapse")
    options = ("--margin", "index", "--kind", "failure_index")
    fit, found = checked(table, pd.DataFrame({"P": [40, 90]}), *options)
    assert (found["verdict"] == "inside").tolist() == [True, False]
    assert "row 9, column 'result' is the first of 1 outcome(s) that disagree" in fit.stderr


def test_the_whole_envelope_costs_load_and_an_old_study_can_ask_for_it(files, envelope):
    shutil.copytree(FIXTURES / "format-1" / "failure_points", "old")
    fit = envelope("fit", "old/study.toml", "--out", "r", "--scope", "envelope")
    assert "95% confidence over the whole envelope" in fit.stdout
    stored = tomllib.loads(Path("r/study.toml").read_text("utf-8"))
    assert (stored["format"], stored["failure_points"]["distribution"]) == (2, "lognormal")
    files(loads_csv="Px [N],Py [N]\n900,900\n")
    whole, each = (envelope("check", folder, "loads.csv") for folder in ("r", "old"))
    assert "Warning" not in whole.stderr
    factors = [float(result.stdout.split(",")[-3]) for result in (whole, each)]
    assert 0.9 * factors[1] < factors[0] < factors[1]


def test_the_remedy_in_a_warning_works_on_the_stored_study(files, envelope):
    shutil.copy(FIXTURES / "cases" / "thickness.csv", "a.csv")
    files(loads_csv="Load [kN],Thickness [mm]\n40,2\n")
    envelope("fit", "a.csv", "--out", "r")
    assert "--conditions Thickness" in envelope("check", "r", "loads.csv", status=1).stderr
    envelope("fit", "r/study.toml", "--out", "r", "--conditions", "thickness")
    checked = envelope("check", "r", "loads.csv")
    assert 1 < pd.read_csv(io.StringIO(checked.stdout))["reserve_factor"][0] <= 1.17


def test_a_stored_table_that_is_now_ambiguous_opens_and_its_batches_count(files, envelope):
    table = pd.DataFrame({"lot": np.repeat(list("ABC"), 4), "P": np.arange(90, 114, 2)})
    text = table.assign(result=["Fail"] * 11 + ["Pass"]).to_csv(index=False)
    study = 'confidence = 0.95\n[failure_points]\nfile = "a.csv"\noutcome = "result"\n'
    files(a_csv=text, study_toml=study, loads_csv="P\n20\n")
    envelope("fit", "a.csv", "--failure-points", "--out", "r", status=2)

    # The record that a release which knew nothing of batches would have left.
    python = FailurePointEnvelope(**NAMED).fit(table[["P"]], [1] * 11 + [0])
    hashes = {"study": study, "failure_points": text}
    stored = {
        "program": "safety-envelope",
        "versions": {"safety-envelope": "0.1.0"},
        "loads": [{"name": "P"}],
        "inputs": [{"section": k, "sha256": sha256(v.encode())} for k, v in hashes.items()],
        "tolerances": [
            {"direction": "+P", "through": [1], "reserve_factor": python.reserve_factor([1.0])[0]}
        ],
    }
    files(results_json=json.dumps(stored))
    warned = envelope("check", ".", "loads.csv").stderr
    assert "read as its study records" in warned
    assert "the tolerance for +P changes by -" in warned
    envelope("fit", "study.toml", "--out", "r", "--ignore", "result")
    assert record()["settings"]["format"] == 2
    assert "Warning" not in envelope("check", "r", "loads.csv").stderr


def test_warnings_the_record_and_the_report_come_from_one_list(files, envelope):
    files(a_csv="P,lot\n95,A\n98,A\n100,B\n102,B\n105,A\n")
    fit = envelope("fit", "a.csv", "--failure-points", "--out", "r", "--pf", 0.001, *LEVEL)
    failed = {d["diagnostic"]: d for d in record()["diagnostics"] if d["status"] == "failed"}
    assert {"tail", "batches"} <= failed.keys()
    assert "--distribution weibull" in failed["tail"]["remedy"]
    texts = [f"{found['detail']} {found['remedy']}" for found in failed.values()]
    assert record()["warnings"] == texts
    assert [line for line in fit.stderr.splitlines() if "Warning" in line] == [
        f"Warning: {text}" for text in texts
    ]
    assert all(
        f"<code>{name}</code>" in Path("r/report.html").read_text("utf-8") for name in failed
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--kind", "margin"], "--kind is for margins (--margin)"),
        (["--held", "P"], "--held is for failure points (--failure-points)"),
        (["--margin", "P"], "--kind is missing"),
        (["--scope", "envelope"], "--confidence is missing"),
        (["--failure-points", "--tested", "P"], "--tested is for pass/fail samples"),
    ],
)
def test_an_option_that_does_not_fit_the_table_is_refused(files, envelope, options, message):
    files(a_csv="P,result\n5,pass\n7,fail\n")
    assert message in envelope("fit", "a.csv", "--out", "r", *options, status=2).stderr
    assert not Path("r").exists()


def test_a_hold_out_audit_joins_the_report_on_request(files, envelope):
    rng = np.random.default_rng(5)
    table = pd.DataFrame({"lot": np.repeat(list("ABCD"), 10), "P": rng.lognormal(4.6, 0.05, 40)})
    files(a_csv=table.to_csv(index=False), study_toml='failure_points.file = "a.csv"')
    envelope("fit", "study.toml", "--out", "r")
    assert "Hold-out" not in Path("r/report.html").read_text("utf-8")
    printed = envelope("fit", "study.toml", "--out", "r", "--hold-out").stdout

    inside = 0
    for lot, left_out in table.groupby("lot"):
        kept = table[table["lot"] != lot]
        refit = FailurePointEnvelope(distribution="lognormal").fit(kept[["P"]], batch=kept["lot"])
        inside += np.sum(refit.reserve_factor(left_out[["P"]]) > 1)
    assert f"Hold-out audit: {inside} of 40 rows failed inside" in printed
    assert record()["hold_out"]["whole"][0]["failures_inside"] == inside

    study = Path("r/study.toml").read_text("utf-8")
    Path("r/study.toml").write_text(study.replace("# by = ", "by = "), "utf-8")
    envelope("fit", "r/study.toml", "--out", "r", "--hold-out")
    assert "<td>batch D</td>" in Path("r/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "route", [(), ("--failure-points",), ("--margin", "index", "--kind", "failure_index")]
)
def test_a_symmetry_lets_tests_speak_for_their_mirror_images(checked, route):
    rng = np.random.default_rng(6)
    angles, strengths = rng.uniform(0, np.pi / 2, 40), rng.lognormal(np.log(100), 0.04, 40)
    sizes = strengths if "--failure-points" in route else rng.uniform(60, 140, 40)
    table = pd.DataFrame({"N [kN]": sizes * np.cos(angles), "V [kN]": sizes * np.sin(angles)})
    if not route:
        table["result"] = np.where(sizes > strengths, "fail", "pass")
    elif "--margin" in route:
        table["index"] = sizes / 100
    cases = pd.DataFrame({"N [kN]": [40, 40, -40], "V [kN]": [30, -30, 30]})
    _, found = checked(table, cases, *route, "--symmetry", "v")
    factors = found["reserve_factor"]
    assert factors[1] == pytest.approx(factors[0], rel=1e-3)
    assert factors[0] == pytest.approx(2, rel=0.12)
    assert factors[2] < 0.9 * factors[0]
    assert "The sign of V does not change" in " ".join(record()["assumptions"])


def test_coupons_beside_failure_points_inform_their_scatter(fitted):
    study = 'confidence = 0.95\nfailure_points.file = "a.csv"\ncoupons.file = "c.csv"\n'
    strengths = np.random.default_rng(7).lognormal(6, 0.05, 40)
    tables = {
        "a_csv": "P\n95\n100\n104\n",
        "c_csv": pd.Series(strengths, name="UTS").to_csv(index=False),
    }
    with pytest.raises(ValueError, match="Put format = 3"):
        fitted(f"format = 2\n{study}", **tables)
    with warnings.catch_warnings(action="ignore"):
        found = fitted(f"format = 3\n{study}").envelope.reserve_factor([1.0])
        python = FailurePointEnvelope(confidence=0.95, coupons=CouponStrength(strengths, "auto"))
    assert found == in_python(python, [1.0], [[95], [100], [104]])


RUNS = 'margins = { file = "runs.csv", margin = "index", kind = "failure_index" }\n'
SUMMARY = "coupons = { mean = 100, std = 4, n = 30 }\n"
UNIT_CASES = 'stress = { model = "unit_cases", file = "u.csv" }\n'
PART_TESTS = 'part_tests.file = "p.csv"\n'


@pytest.mark.parametrize(
    "study",
    [
        PART_TESTS + RUNS + SUMMARY,
        PART_TESTS + SUMMARY + UNIT_CASES,
        f"{PART_TESTS}{SUMMARY}[modes.a]\n{RUNS}",
        f"[modes.a]\n{PART_TESTS}{RUNS}{SUMMARY}",
    ],
    ids=["margins", "coupons", "modes", "in a mode"],
)
def test_tests_of_the_part_correct_any_kind_of_model(files, envelope, study):
    files(
        study_toml=f'format = 3\npf = 0.5\ndesign_loads.file = "d.csv"\n{study}',
        runs_csv="P [kN],index\n" + "".join(f"{p},{p / 100}\n" for p in range(10, 140, 10)),
        u_csv="load,xx,yy,zz,xy,yz,zx\nP [kN],1,0,0,0,0,0\n",
        p_csv="p [kN]\n86\n88\n90\n",
        d_csv="P [kN]\n50\n",
    )
    envelope("fit", "study.toml", "--out", "r")
    # Three tests with 4% scatter outweigh a prior of 10% by 19 to 1.
    expected = 88 ** (18.75 / 19.75) * 100 ** (1 / 19.75) / 50
    assert record()["design_loads"]["worst"][0]["reserve_factor"] == pytest.approx(expected, 0.015)
    assert "the bias is -1" in " ".join(record()["evidence"])
    assert "changed" not in envelope("check", "r", "d.csv").stderr


def test_a_proof_test_alone_corrects_a_model(fitted):
    study = f"format = 3\nconfidence = 0.95\n{PART_TESTS}{SUMMARY}{UNIT_CASES}"
    tables = {"u_csv": "load,xx,yy,zz,xy,yz,zx\nP,1,0,0,0,0,0\n"}
    low, high = (
        fitted(study, p_csv=f"P,result\n{load},survived\n", **tables).envelope.reserve_factor([1.0])
        for load in (10, 100)
    )
    assert high > 1.05 * low
