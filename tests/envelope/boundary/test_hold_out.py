import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import LeaveOneGroupOut, ShuffleSplit

from envelope import (
    AssumptionWarning,
    FailurePointEnvelope,
    MarginEnvelope,
    SafetyEnvelope,
    basis_value,
)
from envelope.boundary._hold_out import hold_out

B_BASIS = FailurePointEnvelope(confidence=0.95, distribution="lognormal")
STRENGTHS = np.random.default_rng(0).lognormal(np.log(100), 0.06, (200, 1))


def test_each_row_is_judged_by_the_basis_value_of_the_other_folds():
    audit = hold_out(B_BASIS, pd.DataFrame({"N": STRENGTHS[:, 0]}, index=range(200, 0, -1)), cv=4)
    rows = audit.rows
    assert rows.index[0] == 200
    for fold in range(4):
        left_out = (rows["fold"] == fold).to_numpy()
        basis = basis_value(STRENGTHS[~left_out, 0], method="lognormal").value
        assert_allclose(rows["reserve_factor"][left_out], basis / STRENGTHS[left_out, 0], rtol=1e-3)
    summary = audit.summary().loc["all"]
    assert summary["failures_inside"] == np.sum(rows["reserve_factor"] > 1)
    assert summary["failure_rate"] == summary["failures_inside"] / 200
    tenth = np.sort(rows["reserve_factor"])[-20]
    assert summary["load_given_away"] == pytest.approx(1 - tenth)


def test_a_weak_batch_is_left_out_whole_and_shows():
    batch = np.repeat(list("abcde"), 12)
    loads = STRENGTHS[:60] * np.where(batch == "c", 0.75, 1)[:, None]
    audit = hold_out(B_BASIS, pl.DataFrame({"N": loads[:, 0]}), batch=batch, cv=LeaveOneGroupOut())
    assert (audit.rows.groupby("batch")["fold"].nunique() == 1).all()
    summary = audit.summary("batch")
    assert summary["failures_inside"].tolist() == [0, 0, 12, 0, 0]
    assert summary.loc["c", "p_value"] == pytest.approx(0.1**12)
    assert summary.loc["c", "load_given_away"] < 0 < summary.loc["a", "load_given_away"]


def test_samples_are_summed_by_weight_direction_and_condition():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"N": rng.uniform(0, 200, 2000), "T": rng.uniform(20, 100, 2000)})
    failed = table["N"] > (110 - table["T"] / 5) * rng.lognormal(0, 0.1, 2000)
    weights = np.arange(2000) % 3
    envelope = SafetyEnvelope(LogisticRegression(), conditions="T")
    audit = hold_out(envelope, table, failed, params={"sample_weight": weights}, n_jobs=1)
    inside = audit.rows["verdict"] == "inside"
    summary = audit.summary("direction").loc["+N"]
    assert summary["failure_rate"] == pytest.approx(
        np.average(failed[inside], weights=weights[inside])
    )
    assert abs(summary["load_given_away"]) < 0.05
    assert_allclose(audit.summary("T")["rows"], weights.sum() / 4, rtol=0.1)
    with pytest.raises(ValueError, match=r"\['direction', 'T'\]"):
        audit.summary("batch")


def test_no_failed_run_of_a_solver_lies_inside():
    x = np.random.default_rng(2).uniform(-1.5, 1.5, (45, 2))
    envelope = MarginEnvelope(kind="margin", confidence=0.95, scatter=0.05)
    summary = hold_out(envelope, x, 1 - np.hypot(*x.T), cv=3).summary().loc["all"]
    assert summary["failures"] == np.sum(np.hypot(*x.T) > 1)
    assert summary["failures_inside"] == 0


def test_the_rows_of_a_refused_fold_are_unknown():
    loads, batch = np.arange(1.0, 21)[:, None], np.repeat(["a", "b", "a"], [5, 10, 5])
    with pytest.warns(AssumptionWarning, match="1 of 2 fold.*No failure was seen"):
        audit = hold_out(SafetyEnvelope(), loads, (loads[:, 0] > 15), batch=batch)
    assert len(audit.refusals) == 1
    assert (audit.rows["verdict"][15:] == "unknown").all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cv": 1}, "at least 2"),
        ({"cv": ShuffleSplit(2)}, "exactly once"),
        ({"batch": [0] * 20}, "one batch"),
    ],
)
def test_folds_that_audit_nothing_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        hold_out(B_BASIS, STRENGTHS[:20], **settings)
