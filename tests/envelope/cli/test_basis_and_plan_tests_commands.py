import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

from envelope import basis_value, plan_tests, pooled_basis_values
from envelope.cli._main import main

pytestmark = pytest.mark.filterwarnings("ignore::surrogates.base._warnings.AssumptionWarning")

COUPONS = pd.DataFrame(
    {
        "Condition": np.tile(["dry", "wet"], 9),
        "Lot": np.repeat([1, 2, 3], 6),
        "Strength [MPa]": np.random.default_rng(0).normal(np.tile([100, 70], 9), 3).round(2),
    }
)
PLAN = "plan tests --coupon-cv 0.07 --element-cv 0.03 --error-bound 0.1 --campaigns 300"


@pytest.fixture
def basis(tmp_path):
    def run(table, *flags):
        table.to_csv(tmp_path / "coupons.csv", index=False)
        return CliRunner().invoke(main, ["basis", str(tmp_path / "coupons.csv"), *map(str, flags)])

    return run


def test_a_single_result_has_the_key_value_and_warnings_go_to_stderr(basis):
    table = pd.DataFrame({"strength": [95, 98, 100, 102, 105]})
    result = basis(table, "--json", "--basis", "A", "--method", "normal")
    assert json.loads(result.stdout)["value"] == pytest.approx(100 - 5.741 * 14.5**0.5, abs=0.002)
    assert "number_of_specimens" in result.stderr


def test_batches_and_conditions_are_found_by_name(basis, tmp_path):
    result = basis(COUPONS, "--json", "--plot", tmp_path / "basis.svg")
    found, wet = json.loads(result.stdout)["conditions"]["wet"], COUPONS[1::2]
    assert found["value"] == basis_value(wet["Strength [MPa]"], batch=wet["Lot"]).value
    assert found["diagnostics"]["number_of_batches"]["statistic"] == 3
    assert "Warning: wet: Diagnostic" in result.stderr
    assert "Strength [MPa]" in (tmp_path / "basis.svg").read_text()


@pytest.mark.parametrize(
    ("batch", "condition"), [("Batch #", "Env"), ("Material Lot No.", "TestCondition")]
)
def test_batches_and_conditions_are_found_under_a_laboratorys_names(basis, batch, condition):
    renamed = COUPONS.rename(columns={"Lot": batch, "Condition": condition})
    assert basis(renamed, "--json").stdout == basis(COUPONS, "--json").stdout


def test_a_column_that_may_hold_batches_is_never_passed_over_in_silence(basis):
    resin = COUPONS.rename(columns={"Lot": "Resin lot"}).assign(**{"Fibre lot": "a"})
    assert "name it with --batch" in basis(resin, "--column", "strength").stderr
    both = COUPONS.assign(Batch="a")
    assert "Choose with --batch" in basis(both).stderr
    assert basis(both, "--batch", "lot").stdout == basis(COUPONS).stdout


def test_the_tables_show_each_conditions_value(basis):
    values, condition = COUPONS["Strength [MPa]"], COUPONS["Condition"]
    pooled = pooled_basis_values(values, condition, "B", "cv", True)
    table = COUPONS.rename(columns={"Condition": "soak"})
    shown = basis(table, "--condition", "soak", "--pool", "cv", "--modified-cv").stdout
    assert all(f"{result.value:.6g}" in shown for result in pooled.values())
    summary = basis(COUPONS.drop(columns="Lot")).stdout.splitlines()
    assert summary[1].split()[::3] == ["dry", f"{basis_value(values[::2]).value:.6g}"]


@pytest.mark.parametrize("column", [{"run_out": [0, 0, 0, 1, 1]}, {"failed": [1, 1, 1, 0, 0]}])
def test_run_outs_are_found_and_censored(basis, column):
    table = pd.DataFrame({"strength": [95, 98, 100, 102, 102], **column})
    report = json.loads(basis(table, "--json", "--method", "normal").stdout)
    assert report["parameters"]["mean"] == pytest.approx(100.50, abs=0.005)
    assert "cannot use run-outs" in basis(table, "--pool", "sd").stderr


@pytest.mark.parametrize("flags", [(), ("--pool", "sd")])
def test_outliers_are_given_by_their_row_in_the_file(basis, flags):
    table = COUPONS.copy()
    table.loc[5, "Strength [MPa]"] = 20
    report = json.loads(basis(table, "--json", *flags).stdout)
    assert report["conditions"]["wet"]["diagnostics"]["outliers"]["rows"] == [7]


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        (COUPONS, ["--override", "outlier"], "Did you mean 'outliers'"),
        (COUPONS, ["--modified-cv"], "needs --pool"),
        (COUPONS, ["--pool", "sd", "--method", "weibull"], "leave out --method"),
        (COUPONS, ["--batch", "lott"], "no column 'lott'"),
        (COUPONS, ["--column", "Lot"], "two purposes"),
        (COUPONS[:3], [], "such as 'wet', hold(s) only one coupon"),
    ],
)
def test_bad_input_exits_with_2_and_no_result(basis, table, flags, message):
    result = basis(table, *flags)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_plan_tests_gives_the_functions_result_and_names_the_cheapest(tmp_path):
    command = f"{PLAN} --coupons 10,30 --elements 0,3 --costs 100 2000 --max-penalty 0.07".split()
    report = json.loads(CliRunner().invoke(main, [*command, "--json"]).stdout)
    study = {"coupon_cv": 0.07, "element_cv": 0.03, "error_bound": 0.1, "n_campaigns": 300}
    expected = plan_tests([10, 30], [0, 3], random_state=0, **study)
    assert [plan["p95_penalty"] for plan in report["plans"]] == expected["p95_penalty"].tolist()
    assert report["cheapest"]["cost"] == 7000
    shown = CliRunner().invoke(main, [*command, "--plot", str(tmp_path / "plan.svg")])
    assert "10 coupons and 3 element test(s), at a cost of 7,000." in shown.stdout
    assert "Cheapest" in (tmp_path / "plan.svg").read_text()


def test_plan_tests_refuses_counts_that_are_not_numbers():
    result = CliRunner().invoke(main, f"{PLAN} --coupons ten".split())
    assert result.exit_code == 2
    assert "whole numbers" in result.stderr


HEATED = pd.DataFrame({"T [°C]": np.repeat([20, 60, 100], 8), "soak": ["dry", "wet"] * 12}).assign(
    strength=lambda table: 500 - table["T [°C]"] + np.random.default_rng(1).normal(0, 8, 24)
)


def test_a_value_between_the_tested_temperatures_is_that_of_the_regression_line(basis):
    t, y = HEATED["T [°C]"], HEATED["strength"]
    line = np.polynomial.Polynomial.fit(t, y, 1)
    std = np.sqrt(np.sum((y - line(t)) ** 2) / 22)
    found = json.loads(basis(HEATED, "--at", "t=40", "--at", "T=100", "--json").stdout)
    for at in (40, 100):
        root = np.sqrt(1 / 24 + (at - 60) ** 2 / np.sum((t - 60) ** 2))
        factor = root * stats.nct.ppf(0.95, 22, stats.norm.ppf(0.9) / root)
        assert found["conditions"][f"T = {at}"]["value"] == pytest.approx(line(at) - factor * std)


def test_other_conditions_are_regressed_on_or_kept_apart(basis):
    apart = json.loads(basis(HEATED, "--at", "T=40", "--conditions", "soak", "--json").stdout)
    assert {name: found["n"] for name, found in apart["conditions"].items()} == {
        "dry, T = 40": 12,
        "wet, T = 40": 12,
    }
    assert json.loads(basis(HEATED, "--at", "T=40,soak=wet", "--json").stdout)["n"] == 24


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--at T=120", "T = 120"),
        ("--at T=warm", "needs a number"),
        ("--at T", "NAME=VALUE"),
        ("--at T=40 --at soak=wet", "the same columns"),
        ("--at T=40 --pool sd", "cannot be used with --pool"),
        ("--degree 2", "needs --at"),
    ],
)
def test_a_regression_that_cannot_be_had_is_refused(basis, flags, message):
    result = basis(HEATED, *flags.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.parametrize("flags", [(), ("--pool", "sd")])
def test_conditions_as_measured_are_refused_with_a_pointer_to_regression(basis, flags):
    table = COUPONS.drop(columns="Condition").assign(Temp=20 + 0.3 * np.arange(18))
    result = basis(table, "--conditions", "Temp", *flags)
    assert result.exit_code == 2
    assert "only one coupon" in result.stderr
    assert '--at "Temp=VALUE"' in result.stderr


def test_a_temperature_beside_the_strength_points_to_conditions(basis):
    table = COUPONS.drop(columns="Condition").assign(**{"Temp [F]": [75, 250] * 9})
    refusal = basis(table.rename(columns={"Strength [MPa]": "SBS [ksi]"})).stderr
    assert "--conditions Temp" in refusal
    assert '--at "Temp=VALUE"' in refusal
    assert "--batch-columns" not in refusal


@pytest.mark.parametrize("name", ["Prepreg lot", "resin_batch_no", "Steel heat No."])
def test_a_batch_of_something_is_the_batch(basis, name):
    assert basis(COUPONS.rename(columns={"Lot": name})).stdout == basis(COUPONS).stdout
