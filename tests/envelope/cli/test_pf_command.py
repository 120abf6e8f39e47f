import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

from envelope.cli._main import main

MARGINS = np.array([3.1, 4.0, 4.6, 5.2, 6.3])
VALUES = "specimen;margin [MPa]\n" + "".join(f"A{k};{m}\n" for k, m in enumerate(MARGINS))


@pytest.fixture
def pf(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(arguments="", text=VALUES):
        (tmp_path / "data.csv").write_text((text or "").replace(".", ","))
        return CliRunner().invoke(main, ["pf", *["data.csv"] * bool(text), *arguments.split()])

    return run


def test_margins_give_the_exact_bound(pf):
    report = json.loads(pf("--json").stdout)
    t = stats.ttest_1samp(MARGINS, 0).statistic
    assert stats.nct.cdf(t, 4, np.sqrt(5) * report["beta"]) == pytest.approx(0.95)
    assert f"{report['pf']:.4g} or less, with 95% confidence" in pf().stdout


def test_options_reach_the_estimator(pf):
    result = pf("--json --method classical --distribution lognormal --fails above --threshold 9")
    expected = stats.norm.sf(np.log(9), np.log(MARGINS).mean(), np.log(MARGINS).std(ddof=1))
    assert json.loads(result.stdout)["pf"] == pytest.approx(expected)
    assert (
        json.loads(pf("--json --method constrained --constraint none").stdout)["constraint"] is None
    )


def test_simulate_takes_the_method_size_and_pf_of_the_estimate(pf):
    report = json.loads(pf("--method classical --simulate --json").stdout)
    delta = stats.ttest_1samp(MARGINS, 0).statistic
    share = report["simulation"]["conservative_share"]
    assert share == pytest.approx(stats.nct.cdf(delta, 4, delta), abs=0.033)
    assert (report["simulation"]["n"], report["simulation"]["true_pf"]) == (5, report["pf"])


def test_the_bootstrap_warns_and_plots(pf, tmp_path):
    result = pf("--method bootstrap --plot pf.svg")
    assert "small sample" in result.stderr
    assert "margin [MPa]" in (tmp_path / "pf.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ("--failures 0 --trials 30", None),
        ("", "tested,failed\n10,0\n20,0\n"),
        ("", "result\n" + "pass\n" * 30),
        ("", "failed\n" + "0\n" * 30),
        ("--outcome result", "load,result\n" + "50,pass\n" * 30),
        ("--method counts", "margin\n" + "7\n" * 30),
    ],
)
def test_no_failure_in_thirty_gives_the_binomial_bound(pf, arguments, text):
    assert json.loads(pf(f"{arguments} --json", text).stdout)["pf"] == pytest.approx(
        0.0950, abs=5e-5
    )


@pytest.mark.parametrize(
    ("arguments", "text", "message"),
    [
        ("--failures 1", None, "both --failures and --trials"),
        ("--failures 1 --trials 3", VALUES, "either a FILE"),
        ("--failures 1 --trials 3 --simulate", None, "need a sample"),
        ("--level 0.9", VALUES, "takes no level"),
        ("", "peak_stress [MPa]\n70\n95\n80\n", "--threshold"),
        ("", "margin\n7\n7\n7\n", "constant sample"),
        ("", "load,result\n50,pass\n70,fail\n60,pass\n", "both outcomes and 'load'"),
    ],
)
def test_bad_input_exits_with_two(pf, arguments, text, message):
    result = pf(arguments, text)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
