import numpy as np
import pytest
from scipy import stats

from envelope import AssumptionWarning, basis_value, pooled_basis_values

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::surrogates.base._warnings.AssumptionWarning"
)

Z = stats.zscore(stats.norm.ppf((np.arange(18) + 0.5) / 18), ddof=1)
CONDITION = np.repeat(["dry", "wet"], 18)
VALUES = np.r_[100 + 5 * Z, 60 + 3 * Z]


@pytest.mark.parametrize("method", ["sd", "cv"])
def test_one_condition_gives_the_normal_basis_value(method):
    pooled = pooled_basis_values(VALUES[:18], [7] * 18, "A", method)
    assert pooled[7].value == pytest.approx(basis_value(VALUES[:18], "A", "normal").value)


@pytest.mark.parametrize(("cv", "modified"), [(0.02, 0.06), (0.05, 0.065), (0.1, 0.1)])
def test_modified_cv_follows_the_handbooks_rule(cv, modified):
    result = pooled_basis_values(100 * (1 + cv * Z), ["a"] * 18, modified_cv=True)
    assert result["a"].parameters["std"] == pytest.approx(100 * modified)


def test_pooled_values_hold_their_confidence():
    samples = np.random.default_rng(0).normal(np.repeat([100, 60], [3, 9]), 4, (250, 12))
    labels = np.repeat(["few", "many"], [3, 9])
    values = [pooled_basis_values(s, labels, confidence=0.7)["few"].value for s in samples]
    assert np.mean(np.array(values) <= stats.norm.ppf(0.1, 100, 4)) == pytest.approx(0.7, abs=0.08)


def test_equal_cvs_pass_for_pooled_cv_and_fail_for_pooled_sd():
    values = np.r_[100 + 5 * Z, 20 + Z]
    relative = pooled_basis_values(values, CONDITION, method="cv")
    assert relative.diagnostics["equal_variance"].status == "passed"
    assert relative["dry"].value == pytest.approx(5 * relative["wet"].value)
    with pytest.warns(AssumptionWarning, match="conditions differ in scatter"):
        pooled_basis_values(values, CONDITION)
    accepted = pooled_basis_values(values, CONDITION, override=["equal_variance"])
    assert accepted["wet"].diagnostics["equal_variance"].status == "overridden"


def test_diagnostics_name_the_condition_and_the_row_at_fault():
    values, batch = VALUES.copy(), np.r_[np.arange(18) % 3, np.arange(18) // 6]
    values[20] = 30
    result = pooled_basis_values(values, CONDITION, batch=batch)
    assert result.diagnostics["outliers"].positions == (20,)
    assert result.diagnostics["between_batch_variability"].detail.startswith("in wet")
    assert result.to_frame()["value"].to_dict() == {c: r.value for c, r in result.items()}
    assert "B-basis values" in repr(result)


@pytest.mark.parametrize(
    ("values", "condition", "options", "message"),
    [
        (VALUES, CONDITION[1:], {}, "one label a value"),
        (VALUES[:19], CONDITION[:19], {}, "wet has 1 value"),
        (VALUES - 60, CONDITION, {}, "above zero"),
        ([1, 1, 2, 2], list("aabb"), {}, "no scatter"),
        (VALUES, CONDITION, {"method": "normal"}, "method must be"),
        (VALUES, CONDITION, {"override": ["weibull_fit"]}, "not a diagnostic"),
    ],
)
def test_bad_input_is_refused_with_its_cause(values, condition, options, message):
    with pytest.raises(ValueError, match=message):
        pooled_basis_values(values, condition, **options)
