from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special
from sklearn import config_context
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.tree import DecisionTreeClassifier

from envelope import FailurePointEnvelope, SafetyEnvelope, envelope_scorer
from experiments._shapes import BEAM
from surrogates import RadialGPClassifier

LOADS, FAILED = BEAM.sample(600, 0)


def forecasting(pf):
    """A classifier that gives every load the same Pf."""
    return SimpleNamespace(
        classes_=np.array(["fail", "pass"]), predict_proba=lambda X: np.tile([pf, 1 - pf], (2, 1))
    )


def expected_score(scorer, forecast, truth):
    return scorer(forecasting(forecast), np.zeros((2, 1)), ["fail", "pass"], [truth, 1 - truth])


def test_the_cost_charges_failures_inside_and_survivors_outside():
    scorer = envelope_scorer(0.1, "cost")
    assert expected_score(scorer, 0.05, 0.3) == pytest.approx(-0.3 / 0.1)
    assert expected_score(scorer, 0.2, 0.3) == pytest.approx(-0.7 / 0.9)


def test_the_local_log_loss_is_the_cost_averaged_over_nearby_targets():
    def cost(log_odds):
        pf = special.expit(log_odds)
        return pf * (1 - pf) * expected_score(envelope_scorer(pf, "cost"), 0.02, 0.005)

    centre, half = special.logit(0.01), np.log(4)
    total = integrate.quad(cost, centre - half, centre + half, points=[special.logit(0.02)])[0]
    expected = total / (2 * half * 0.01 * 0.99)
    assert expected_score(envelope_scorer(0.01), 0.02, 0.005) == pytest.approx(expected)


def test_the_true_pf_scores_best_and_far_probabilities_do_not_matter():
    scorer, forecasts = envelope_scorer(0.01), [0.004, 0.007, 0.01, 0.02]
    assert forecasts[np.argmax([expected_score(scorer, p, 0.007) for p in forecasts])] == 0.007
    assert expected_score(scorer, 0.3, 0.5) == expected_score(scorer, 0.9, 0.5)


@pytest.mark.filterwarnings("ignore::envelope.AssumptionWarning")
@pytest.mark.parametrize("kind", ["local_log_loss", "cost"])
def test_a_parallel_search_of_a_pipeline_prefers_the_right_model(kind):
    radial = RadialGPClassifier()
    search = GridSearchCV(
        make_pipeline(MaxAbsScaler(), SafetyEnvelope()),
        {"safetyenvelope__classifier": [DecisionTreeClassifier(max_depth=2), radial]},
        scoring=envelope_scorer(kind=kind),
        cv=3,
        n_jobs=2,
    ).fit(pd.DataFrame(LOADS, columns=["Px", "Py"]), np.where(FAILED, "fail", "pass"))
    assert search.best_index_ == 1


@pytest.mark.parametrize("estimator", [SafetyEnvelope(), RadialGPClassifier()])
def test_weights_and_groups_are_routed(estimator):
    weights, groups = np.arange(600) % 3 + 1, np.arange(600) % 2
    scorer = envelope_scorer(0.1)
    with config_context(enable_metadata_routing=True):
        routed = cross_validate(
            estimator.set_fit_request(sample_weight=True),
            LOADS,
            FAILED,
            cv=GroupKFold(2),
            scoring=scorer,
            params={"sample_weight": weights, "groups": groups},
        )["test_score"]
    by_hand = [
        scorer(estimator.fit(LOADS[a], FAILED[a], weights[a]), LOADS[b], FAILED[b], weights[b])
        for a, b in GroupKFold(2).split(LOADS, groups=groups)
    ]
    assert routed == pytest.approx(by_hand)


def test_failure_points_are_scored_by_the_pinball_loss():
    broke_at = np.random.default_rng(0).lognormal(0, 0.06, (60, 1))
    envelope = FailurePointEnvelope(distribution="lognormal").fit(broke_at[:20])
    limit = np.full(40, envelope.load_tolerance([1.0]).item())
    loss = mean_pinball_loss(np.log(broke_at[20:, 0]), np.log(limit), alpha=0.1)
    assert envelope_scorer()(envelope, broke_at[20:]) == pytest.approx(-loss / (0.1 * 0.9))
    assert envelope_scorer()(envelope, [[0.5]], ["run-out"]) == 0


def test_a_plain_classifier_needs_a_pf():
    with pytest.raises(ValueError, match=r"envelope_scorer\(pf="):
        expected_score(envelope_scorer(), 0.1, 0.1)
