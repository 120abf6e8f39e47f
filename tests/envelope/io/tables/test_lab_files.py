"""Generated files in laboratories' layouts: each gives its right answer, or is refused."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from envelope import FailurePointEnvelope, SafetyEnvelope, basis_value, estimate_pf
from surrogates.base._warnings import collected

FIXTURES = Path(__file__).parents[3] / "fixtures"
ANSWERS = json.loads((FIXTURES / "labs" / "answers.json").read_text())
READABLE = {name: a for name, a in ANSWERS.items() if len(a) > 2}


def assert_basis(envelope, arguments, answer, monkeypatch):
    report = json.loads(envelope(f"basis {arguments} --json").stdout)
    coupons = pd.DataFrame({"condition": ""} | answer)
    groups = coupons.groupby("condition", sort=False)
    for found, (_, own) in zip(
        report.get("conditions", {"": report}).values(), groups, strict=True
    ):
        with collected():
            right = basis_value(own["values"], batch=own.get("batch"), run_out=own.get("run_out"))
        assert (found["n"], found["value"]) == (len(own), pytest.approx(right.value))
        assert found["reason"] == right.reason


def assert_pf(envelope, arguments, answer, monkeypatch):
    counts = {key: answer[key] for key in ("failures", "trials") if key in answer}
    right = estimate_pf(answer.get("values"), **counts)
    assert json.loads(envelope(f"pf {arguments} --json").stdout)["pf"] == pytest.approx(right.pf)


def assert_fit(envelope, arguments, answer, monkeypatch):
    """Stop at the fit, and look at what it is given."""
    given = []

    def fit(self, X, y, sample_weight=None, **_):
        rows = np.column_stack([X, np.isin(np.asarray(y).astype(str), ["fail", "True"])])
        given.extend(np.repeat(rows, 1 if sample_weight is None else np.int_(sample_weight), 0))
        raise KeyboardInterrupt

    monkeypatch.setattr(SafetyEnvelope, "fit", fit)
    monkeypatch.setattr(FailurePointEnvelope, "fit", fit)
    envelope(f"{answer['command']} {arguments} --out r", status=130)
    np.testing.assert_allclose(given, np.column_stack([answer["loads"], answer["failed"]]))


def assert_check(envelope, arguments, answer, monkeypatch):
    result = envelope(f"check '{FIXTURES}/format-1/failure_points' {arguments}")
    table = pd.read_csv(io.StringIO(result.stdout)).rename(columns=lambda name: name[:2].lower())
    np.testing.assert_allclose(table[["px", "py"]], answer["loads"])


ASSERTIONS = {"basis": assert_basis, "pf": assert_pf, "fit": assert_fit, "check": assert_check}


@pytest.mark.parametrize("name", READABLE)
def test_a_file_gives_the_answer_of_the_data_that_went_into_it(envelope, monkeypatch, name):
    answer = READABLE[name]
    arguments = f"'{FIXTURES / 'labs' / name}' {answer['options'] or ''}"
    ASSERTIONS[answer["command"].split()[0]](envelope, arguments, answer, monkeypatch)


@pytest.mark.parametrize("name", [n for n, a in ANSWERS.items() if a["options"] or len(a) == 2])
def test_a_file_that_leaves_something_open_is_refused(envelope, name):
    command = ANSWERS[name]["command"]
    more = {"check": f"'{FIXTURES}/format-1/failure_points'", "fit": "--out r"}.get(command, "")
    assert name in envelope(f"{command} {more} '{FIXTURES / 'labs' / name}'", status=2).stderr


def test_most_files_need_no_option():
    assert len(ANSWERS) == 56
    assert sum(not answer["options"] for answer in READABLE.values()) >= 38
