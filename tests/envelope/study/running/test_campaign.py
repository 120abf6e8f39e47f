"""The loop, with a Python function for a solver."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config

from envelope import AssumptionWarning, MarginEnvelope, SafetyEnvelope, run_campaign
from envelope.study.result._refit import refit

pytestmark = pytest.mark.filterwarnings("ignore::envelope.AssumptionWarning")
BOUNDS = {"N [kN]": (0, 150), "V [kN]": (0, 100)}
ON_BOUNDARY = np.array([[100, 0], [80, 42], [60, 56], [0, 70]])


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    monkeypatch.setattr("envelope.study.result._result.envelope_png", lambda *_: b"png")
    monkeypatch.setattr("envelope.study.result._result.other_figures", lambda *_: [])


def index(loads, folder=None):
    return np.hypot(loads["N"] / 100, loads[1] / 70)


def campaign(solver=index, bounds=BOUNDS, conditions=None, **options):
    envelope = MarginEnvelope(kind="failure_index", confidence=0.95, conditions=conditions)
    return run_campaign(envelope, solver, bounds, progress=False, **options)


class Counted:
    def __init__(self, solver=index, interrupt_at=None):
        self.solver, self.interrupt_at, self.calls = solver, interrupt_at, 0

    def __call__(self, loads, folder):
        self.calls += 1
        assert not list(folder.iterdir())
        (folder / "output").touch()
        if self.calls == self.interrupt_at:
            raise KeyboardInterrupt
        return self.solver(loads)


@pytest.fixture(scope="module")
def plain():
    return campaign()


def test_it_stops_once_the_ellipse_is_known(plain):
    assert (plain.stopped, plain.folder) == ("accuracy", None)
    assert plain.accuracy <= 0.02
    assert len(plain.runs) <= 24
    assert plain.envelope.reserve_factor(ON_BOUNDARY) == pytest.approx(1, rel=0.02)


def test_an_interrupted_campaign_and_a_raised_budget_end_with_the_same_runs(plain, tmp_path):
    solver = Counted(interrupt_at=3)
    with pytest.raises(KeyboardInterrupt):
        campaign(solver, folder=tmp_path)
    with pytest.warns(AssumptionWarning) as caught:
        assert campaign(solver, folder=tmp_path, max_runs=6, accuracy=1e-9).stopped == "budget"
    assert "campaign_budget" in [warning.message.diagnostic for warning in caught]
    pd.testing.assert_frame_equal(campaign(solver, folder=tmp_path).runs, plain.runs)
    assert solver.calls == len(plain.runs) + 1
    with pytest.raises(ValueError, match="change to the bounds"):
        campaign(bounds=BOUNDS | {"V [kN]": (0, 90)}, folder=tmp_path)


def test_workers_make_the_same_runs(plain):
    with parallel_config("threading"):
        pd.testing.assert_frame_equal(campaign(n_jobs=2).runs, plain.runs)


def test_the_loads_of_errors_are_unknown_also_in_the_folder(tmp_path):
    def solver(loads, folder):
        return None if loads["V"] > 2 * loads["N"] and index(loads) > 0.4 else index(loads)

    found = campaign(solver, folder=tmp_path, max_runs=16)
    errors = found.runs.query("status == 'error'")[list(BOUNDS)].to_numpy()
    assert found.stopped == "budget"
    assert 0 < len(np.unique(errors, axis=0)) == len(errors) <= 5
    for envelope in (found.envelope, refit(tmp_path, run_code=False)[0].envelope):
        around = np.vstack([errors, 3 * errors, 0.98 * errors, errors + np.array([1, 0])])
        assert set(envelope.check(around)["verdict"]) == {"unknown"}
        assert envelope.check([[80, 10], [120, 10]])["verdict"].tolist() == ["inside", "outside"]
        assert envelope.diagnose()["solver_errors"].failed
    assert "neither a pass nor a failure" in (tmp_path / "report.html").read_text("utf-8")

    mended = campaign(folder=tmp_path, max_runs=16, retry_errors=True)
    assert mended.envelope.check([[5, 60]])["verdict"].tolist() == ["inside"]
    assert not (tmp_path / "inputs" / "errors.csv").exists()


@pytest.mark.parametrize("answer", [None, np.nan, -np.inf, "diverged", True, [], [1.0, None]])
def test_repeated_errors_stop_it(answer):
    solver = Counted(lambda loads: answer)
    with pytest.raises(ValueError, match=r"5 errors in a row.*which is no failure_index"):
        campaign(solver)
    assert solver.calls == 5


def test_a_stored_campaign_of_format_2_resumes_without_a_run(tmp_path):
    kept = Path(__file__).parents[3] / "fixtures" / "format-2" / "campaign"
    solver = Counted()
    found = campaign(solver, folder=shutil.copytree(kept, tmp_path / "kept"), max_runs=14)
    assert (solver.calls, len(found.runs)) == (0, 14)
    assert found.envelope.diagnose()["solver_errors"].failed


def test_it_looks_lower_when_the_first_runs_all_collapse():
    def solver(loads, folder):
        return "collapse" if index(loads) > 1.3 else index(loads)

    found = campaign(solver, {"N": (0, 1500), "V": (0, 1000)}, max_runs=32)
    assert set(found.runs["status"][:8]) == {"collapse"}
    assert found.envelope.reserve_factor(ON_BOUNDARY[1:3]) == pytest.approx(1, rel=0.03)


def test_bounds_that_hold_no_boundary_need_few_runs_and_end_the_evidence(tmp_path):
    with pytest.warns(AssumptionWarning) as caught:
        found = campaign(bounds={"N": (0, 50), "V": (0, 30)}, folder=tmp_path)
    assert "campaign_bounds" in [warning.message.diagnostic for warning in caught]
    assert (found.stopped, found.accuracy) == ("accuracy", 0)
    for envelope in (found.envelope, refit(tmp_path, run_code=False)[0].envelope):
        assert envelope.check([[50, 30], [20, 31]])["verdict"].tolist() == ["inside", "unknown"]


def test_modes_and_conditions_reach_the_folder(tmp_path):
    def solver(loads, folder):
        return {"yield": loads["P"] / {"dry": 100, "wet": 60}[loads["env"]], "slip": loads[0] / 80}

    bounds = {"P": (0, 150), "env": ["dry", "wet"]}
    campaign(solver, bounds, ["env"], folder=tmp_path, max_runs=12)
    cases = pd.DataFrame({"P": [40, 40], "env": ["dry", "wet"]})
    found = refit(tmp_path, run_code=False)[0].envelope.check(cases, details=True)
    assert found["reserve_factor"].tolist() == pytest.approx([2, 1.5], rel=0.02)
    assert found["mode"].tolist() == ["slip", "yield"]


def test_outcomes_that_all_pass_at_first_lead_to_the_edge_of_the_bounds(tmp_path):
    def solver(loads, folder):
        return "fail" if np.sum(loads) > 99.9 else "pass"

    envelope = SafetyEnvelope()
    found = run_campaign(envelope, solver, [(0, 100)], folder=tmp_path, max_runs=13, progress=False)
    assert set(found.runs["outcome"][:8]) == {"pass"}
    assert "fail" in set(found.runs["outcome"])
    assert refit(tmp_path, run_code=False)[0].envelope.classes_.tolist() == ["fail", "pass"]


def test_the_first_runs_reach_the_limits_of_a_condition():
    envelope, bounds = SafetyEnvelope(conditions=["T"]), {"P": (0, 200), "T": (20, 120)}
    found = run_campaign(envelope, lambda x, _: x["P"] > 100, bounds, max_runs=8, progress=False)
    assert found.runs["T"].agg(["min", "max"]).tolist() == [20, 120]


def test_no_name_of_a_mode_or_a_load_costs_the_result(tmp_path):
    names = ["+45 ply", "run", "Run", "status", "n", "MS [%]", "a,b", "7", "", "two\nlines"]
    loads = {"=F": (0, 150), "N": (0, 150), "error": (0, 150)}

    def solver(x, folder):
        if x[0] > 135:
            raise RuntimeError("no licence")
        return {name: np.sum(x) / (100 + 10 * k) for k, name in enumerate(names)}

    found = campaign(solver, loads, folder=tmp_path, max_runs=12)
    assert found.runs.columns.is_unique
    assert found.runs["error"].dtype == float
    assert set(found.runs["status"]) == {"finished", "error"}
    stored = refit(tmp_path, run_code=False)[0].envelope
    assert len(stored.modes_) == len(names)
    assert stored.modes_[:2] == ("+45 ply", "run")
    runs = found.runs.query('status == "finished"')[list(loads)].to_numpy()
    expected = [list(solver(run, None).values()) for run in runs]
    assert stored.predict(runs) == pytest.approx(np.array(expected), rel=0.02)


def test_loads_that_no_folder_can_hold_are_refused_before_the_first_run(tmp_path):
    solver = Counted()
    with pytest.raises(ValueError, match="other names"):
        campaign(solver, {"N": (0, 150), "n": (0, 100)}, folder=tmp_path / "out")
    assert solver.calls == 0


def test_few_runs_go_to_directions_that_never_fail():
    def solver(loads, folder):
        return loads[0] / 100 + loads[1] / 140 > 1

    bounds = np.array([(-150, 150), (-100, 100)])
    found = run_campaign(SafetyEnvelope(), solver, bounds, max_runs=60, progress=False)
    late = found.runs[["x0", "x1"]].to_numpy()[36:]
    edges = late / np.abs(late / bounds[:, 1]).max(axis=1, keepdims=True)
    assert np.mean([solver(edge, None) for edge in edges]) >= 0.75


def test_a_budget_that_nearly_reaches_the_accuracy_gives_no_warning(recwarn):
    def warned(accuracy):
        recwarn.clear()
        assert campaign(max_runs=8, accuracy=accuracy).stopped == "budget"
        return "campaign_budget" in [warning.message.diagnostic for warning in recwarn]

    reached = campaign(max_runs=8, accuracy=None).accuracy
    assert not warned(0.95 * reached)
    assert warned(0.1 * reached)


def test_a_symmetry_reaches_the_folder(tmp_path):
    envelope = MarginEnvelope(kind="failure_index", symmetry=[1])
    run_campaign(envelope, index, BOUNDS, folder=tmp_path, max_runs=8, progress=False)
    found = refit(tmp_path, run_code=False)[0].envelope.check([[40, -30], [-40, 30]])
    assert found["verdict"].tolist() == ["inside", "unknown"]
