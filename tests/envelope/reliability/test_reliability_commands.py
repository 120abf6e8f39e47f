"""``envelope reliability``, ``envelope size``, [service], and a [solver] with random inputs."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import special

from envelope.cli._main import main

SIGMA = np.sqrt(np.log1p(0.08**2) + np.log1p(0.15**2))  # of log strength less log load
MEDIAN = 60 / np.sqrt(1 + 0.15**2)
SERVICE = """
[service.loads]
"N [kN]" = { distribution = "lognormal", mean = 60, cov = 0.15 }
t = 2.5
"""
STUDY = """
format = 3
conditions = ["t"]
[margins]
file = "runs.csv"
margin = "index"
kind = "failure_index"
scatter = 0.08
distribution = "lognormal"
"""


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The result of a generated tie that carries 50 kN a millimetre."""
    place = tmp_path_factory.mktemp("tie")
    n, t = (grid.ravel() for grid in np.meshgrid([40, 120, 200, 280], np.linspace(2, 4, 6)))
    runs = pd.DataFrame({"N [kN]": n, "t [mm]": t, "index": n / (50 * t)})
    runs.to_csv(place / "runs.csv", index=False)
    (place / "study.toml").write_text(STUDY + SERVICE)
    run("fit", place / "study.toml", "--out", place / "result")
    return place / "result"


def written(path, text):
    path.write_text(text)
    return path


def test_a_study_and_the_command_give_the_closed_form(folder, tmp_path):
    stored = json.loads((folder / "results.json").read_text())["service"]
    assert stored["pf"] == pytest.approx(special.ndtr(np.log(MEDIAN / 125) / SIGMA), rel=0.03)
    assert "Reliability in service" in (folder / "report.html").read_text()

    service = written(tmp_path / "service.toml", SERVICE.replace("service.", ""))
    result = run("reliability", folder, service, "--json", "--out", tmp_path / "life.html")
    assert json.loads(result.stdout)["pf"] == stored["pf"]
    assert f"{stored['pf']:.3g}" in (tmp_path / "life.html").read_text()


def test_size_meets_cases_or_a_pf_and_says_when_it_cannot(folder, tmp_path):
    size = "size", folder, "--condition", "t"
    cases = written(tmp_path / "cases.csv", "Case,N [kN],t [mm]\ngust,90,2\nland,70,2\n")
    found = json.loads(run(*size, "--cases", cases, "--factor", 1.5, "--json").stdout)
    assert found["size"] == pytest.approx(2.7 * np.exp(1.2816 * 0.07987), rel=0.003)
    assert "No tested value" in run(*size, "--cases", cases, "--factor", 3, status=1).stdout

    line = run(*size, "--service", folder / "study.toml", "--pf", 1e-6).stdout
    assert float(line.split()[3]) == pytest.approx(MEDIAN / 50 * np.exp(4.7534 * SIGMA), rel=0.003)
    assert "--service with --pf" in run(*size, "--pf", 0.01, status=2).stderr


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("N [kN]", "N [lbf]", "Units are not converted"),
        ("t = 2.5", "", "lacks 't'"),
        ("t = 2.5", "T0 = 2.5", "names 'T0'"),
        ('"lognormal", mean = 60', '"normal", mean = 0', "mean of 0"),
        ("[service.loads]", "events = 9\n[service.loads]", "events does not go with"),
        ("[service.loads]", "correlation = [0.5]\n[loads]", "must be a list such as"),
    ],
)
def test_a_bad_service_file_is_refused(folder, tmp_path, old, new, message):
    service = written(tmp_path / "service.toml", SERVICE.replace(old, new))
    assert message in run("reliability", folder, service, status=2).stderr


def test_a_solver_with_random_inputs_learns_pf_and_resumes(tmp_path):
    written(tmp_path / "rod.py", "print({{S}} - {{R}} + 1)")
    written(tmp_path / "read.py", "def f(run):\n    return float((run / 'solver.log').read_text())")
    study = f"""
        format = 3
        margins = {{ kind = "failure_index" }}
        [solver]
        template = "rod.py"
        command = [{json.dumps(sys.executable)}, "-S", "rod.py"]
        result = "read.py:f"
        correlation = [["R", "S", 0.5]]
        inputs."R [MPa]" = {{ distribution = "normal", mean = 10, std = 1 }}
        inputs.S = {{ distribution = "normal", mean = 7, std = 1 }}
    """
    out = tmp_path / "out"
    command = "run", written(tmp_path / "study.toml", study), "--out", out, "--run-code"
    run(*command, "--max-runs", 9)
    assert "Resuming: 9 run(s)" in run(*command).stderr
    stored = json.loads((out / "reliability.json").read_text())
    assert stored["pf"] == pytest.approx(special.ndtr(-3), rel=0.015)
    assert (
        stored["runs"] == len(pd.read_csv(out / "runs.csv")) == len(list(out.glob("runs/*.json")))
    )
