"""A report's sentences agree with each other, whatever the options."""

import numpy as np
import pandas as pd
import pytest

from envelope.study.result._record import Column, Promise
from envelope.study.routes._wording import say

pytestmark = pytest.mark.filterwarnings("ignore::envelope.AssumptionWarning")

STRESS = 'stress = { model = "python", file = "s.py", function = "stress", prior_std = 0 }\n'
FUNCTION = "def stress(loads):\n    return abs(loads[:, 0])"
STUDY = f'loads = ["P"]\ncoupons.file = "c.csv"\n{STRESS}'


def assumed(fitted, study=STUDY, top="", **columns):
    """Every run of five coupons has the same strengths, so batches of them do not differ."""
    table = pd.DataFrame({"strength": np.tile([390, 395, 400, 405, 410], 6), **columns})
    fit = fitted(f"format = 2\n{top}{study}", s_py=FUNCTION, c_csv=table.to_csv(index=False))
    return " ".join(fit.findings.assumptions)


@pytest.mark.parametrize(
    ("batches", "words"),
    [(0, "are independent"), (2, "too few batches"), (6, "batches represent those to come")],
)
def test_coupons_are_called_independent_only_without_batches(fitted, batches, words):
    columns = {"batch": np.repeat(list("ABCDEF")[:batches], 30 // batches)} if batches else {}
    text = assumed(fitted, **columns)
    assert words in text
    assert ("independent" in text) == (not batches)


@pytest.mark.parametrize(("levels", "smooth"), [([20, 70, 120], True), (["a", "b", "c"], False)])
def test_strength_is_said_to_vary_smoothly_only_between_numbers(fitted, levels, smooth):
    text = assumed(fitted, top='conditions = ["T"]\n', T=np.repeat(levels, 10))
    assert "leaves the conditions as they are" in text
    assert ("smoothly between" in text) == smooth


def test_one_mode_of_several_does_not_claim_every_way_to_fail(fitted):
    assert "function holds at every load up to the boundary, and covers" in assumed(fitted)
    text = assumed(fitted, f"[modes.a]\n{STUDY}[modes.b]\n{STUDY}")
    assert text.count("every way") == 1
    assert "The modes cover every way" in text


def test_a_range_of_a_condition_is_said_to_cover_what_lies_within_it():
    numbers, words = Column("T", None, "T from 20 to 120", True), Column("E", None, "E from a")
    both = say("summary.conditions", columns=[numbers, words], has_modes=False)
    assert "within a range are covered" in both
    assert "range" not in say("summary.conditions", columns=[words], has_modes=False)


def test_an_estimate_is_not_worded_as_a_bound():
    made = Promise("direction", True, ["lognormal", "weibull"])
    for word in ("at most", "bound"):
        assert word in say("summary.promise", pf=0.1, confidence=0.95, made=made)
        assert word not in say("summary.promise", pf=0.1, confidence=None, made=made)
