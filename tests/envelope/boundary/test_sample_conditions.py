"""Columns that are not loads, among pass/fail samples."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from envelope import AssumptionWarning, SafetyEnvelope
from experiments._pass_fail import ROUND, HotPart
from surrogates import RadialGPClassifier, SparseGPClassifier
from surrogates.base._warnings import collected

pytestmark = pytest.mark.filterwarnings("error")
PART = HotPart(ROUND, ("T", "state"))
TABLE, FAILED, _ = PART.sample(1500, np.random.default_rng(0))
TRUTH = PART.boundary(0.1)[:100]
THICKNESS = pd.read_csv(Path(__file__).parents[2] / "fixtures" / "cases" / "thickness.csv")


@pytest.fixture(scope="module")
def hot():
    return SafetyEnvelope(conditions=["T", "state"], random_state=0).fit(TABLE, FAILED)


def test_the_envelope_follows_a_number_and_a_word(hot):
    assert np.abs(hot.reserve_factor(TRUTH) - 1).mean() < 0.04
    boundary = hot.load_tolerance(TRUTH)
    assert boundary[["T", "state"]].equals(TRUTH[["T", "state"]])
    assert hot.failure_probability(boundary) == pytest.approx(0.1)


def test_a_conditions_unit_words_and_place_change_nothing(hot):
    def rewritten(table):
        words = table["state"].map({"dry": "RTD", "wet": "ETW"})
        return table.assign(T=table["T"] * 1.8 + 32, state=words).iloc[:, ::-1]

    other = SafetyEnvelope(conditions=[0, 1]).fit(rewritten(TABLE), FAILED)
    assert other.reserve_factor(rewritten(TRUTH)) == pytest.approx(
        hot.reserve_factor(TRUTH), rel=1e-6
    )


def test_conditions_that_were_not_tested_are_unknown(hot):
    cases = pd.DataFrame({"N": 0.1, "V": 0.1, "T": [70, 140, 70], "state": ["dry", "dry", "oily"]})
    with pytest.warns(AssumptionWarning, match="beyond those tested"):
        assert hot.check(cases)["verdict"].tolist() == ["inside", "unknown", "unknown"]
    with pytest.warns(AssumptionWarning, match="beyond those tested"):
        assert (hot.predict_proba(cases)[:, 1] > 0.5).tolist() == [False, True, True]
    with pytest.warns(AssumptionWarning, match="beyond the tested conditions"):
        hot.classifier_.predict(cases)


def test_doubt_grows_between_tested_levels():
    table, failed, _ = HotPart(ROUND, temperatures=(20, 120)).sample(800, np.random.default_rng(0))
    envelope = SafetyEnvelope(conditions="T", distribution="lognormal").fit(table, failed)
    cases = pd.DataFrame({"N": 1.0, "V": 0.0, "T": [20, 70, 120]})
    low, middle = (envelope.set_params(confidence=c).reserve_factor(cases) for c in (0.95, 0.5))
    doubt = np.log(middle / low)
    assert doubt[1] > 1.5 * doubt[[0, 2]].max()


def test_suggest_chooses_conditions_and_keeps_to_given_levels(hot):
    bounds = {"N": (-1.5, 1.5), "V": (-1.5, 1.5), "T": {20, 120}, "state": "wet"}
    for envelope in (hot, SafetyEnvelope(conditions=["T", "state"])):
        runs = envelope.suggest(16, bounds)
        assert (set(runs["T"]), set(runs["state"])) == ({20, 120}, {"wet"})
    runs = hot.suggest(30, {"N": (-1.5, 1.5), "V": (-1.5, 1.5)})
    assert set(runs["state"]) == {"dry", "wet"}
    utilisation = ROUND.utilisation(runs[["N", "V"]].to_numpy() / PART.capacity(runs))
    assert np.abs(np.log(utilisation)).max() < 3 * ROUND.scatter


@pytest.mark.parametrize(
    "classifier",
    [
        SparseGPClassifier(),
        make_pipeline(StandardScaler(), LogisticRegression(C=100)),
        make_pipeline(
            make_column_transformer((OneHotEncoder(), ["state"]), remainder="passthrough"),
            LogisticRegression(C=100, solver="newton-cholesky"),
        ),
    ],
    ids=["sparse", "numbers only", "own encoder"],
)
def test_any_classifier_takes_a_text_condition(classifier):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"P": rng.uniform(0, 10, 400), "state": rng.choice(["dry", "wet"], 400)})
    failed = table["P"] > np.where(table["state"] == "wet", 4, 7) + rng.logistic(0, 0.3, 400)
    envelope = SafetyEnvelope(classifier, pf=0.5, conditions="state").fit(table, failed)
    cases = pd.DataFrame({"P": 1.0, "state": ["wet", "dry"]})
    assert envelope.reserve_factor(cases) == pytest.approx([4, 7], rel=0.06)


def test_a_step_that_moves_a_condition_past_the_radial_classifier_is_refused():
    swap = FunctionTransformer(np.fliplr)
    envelope = SafetyEnvelope(make_pipeline(swap, RadialGPClassifier()), conditions=1)
    with pytest.raises(ValueError, match="different columns for conditions"):
        envelope.fit(THICKNESS.iloc[:, :2].to_numpy(), THICKNESS["result"])


def test_a_thickness_is_no_load():
    table, outcome = THICKNESS.iloc[:, :2], THICKNESS["result"]
    with collected() as held:
        assert SafetyEnvelope().fit(table, outcome).check([40, 2])["verdict"].item() == "unknown"
    assert "load_response" in {warning.diagnostic for warning in held}
    envelope = SafetyEnvelope(conditions="Thickness [mm]").fit(table, outcome)
    assert 1.1 < envelope.reserve_factor([40, 2]) <= 1.17


@pytest.mark.parametrize(("n_loads", "power"), [(1, 1), (2, 1), (1, 2)])
def test_no_load_is_inside_where_outcomes_do_not_follow_its_size(n_loads, power):
    rng = np.random.default_rng(0)
    loads, size = rng.uniform(0, 150, (500, n_loads)), rng.uniform(2, 6, 500)
    failed = np.linalg.norm(loads, axis=1) > 90 * (size / 4) ** power * rng.lognormal(0, 0.06, 500)
    with pytest.warns(AssumptionWarning, match="contradict the radial model.*conditions"):
        envelope = SafetyEnvelope().fit(np.column_stack([loads, size]), failed)
    assert envelope.diagnose()["load_response"].failed
    with collected():
        assert envelope.predict(np.column_stack([loads, size])).all()


def test_a_few_surprising_failures_are_named_and_cut_the_envelope_only_near_them():
    loads, failed = ROUND.sample(1000, 0)
    loads, failed = np.vstack([loads, [[0.3, 0], [0, -0.35]]]), np.append(failed, [True, True])
    with collected() as warned:
        envelope = SafetyEnvelope().fit(loads, failed)
    assert "unexplained_rows" in {warning.diagnostic for warning in warned}
    assert envelope.diagnose()["unexplained_rows"].positions == (1000, 1001)
    verdicts = envelope.check([[0.3, 0], [0, -0.35], [-0.5, 0], [0, 0.5]])["verdict"]
    assert verdicts.tolist() == ["outside", "outside", "inside", "inside"]


def test_debris_shields_are_predicted_better_than_by_a_regression(reference):
    data = pd.read_csv(reference("whipple_shield.csv")).drop(columns="source")
    failed, folds = data.pop("failed"), StratifiedKFold(3, shuffle=True, random_state=0)
    data.iloc[:, 3:] = np.log(data.iloc[:, 3:])
    envelope = SafetyEnvelope(conditions=list(data.columns[1:]))
    with collected():
        chance = cross_val_predict(envelope, data, failed, cv=folds, method="predict_proba")
    assert log_loss(failed, chance) < 0.45  # a probit regression gives 0.452
