"""A part with several failure modes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.exceptions import NotFittedError

from envelope import (
    AssumptionWarning,
    CouponStrength,
    FailurePointEnvelope,
    LimitState,
    LinearStress,
    SystemEnvelope,
)
from experiments.benchmarks import systems
from surrogates.base._warnings import collected

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

AXIAL, SHEAR = stats.norm(100, 8), stats.norm(50, 3)


def mode(load, strength, names=("N", "V"), **limit_state):
    """A mode whose stress is the size of one load."""
    unit = np.zeros((1, 2, 6))
    unit[0, names.index(load), 0] = 1
    stress = LinearStress(unit, load_names=names, locations=[f"under {load}"])
    return LimitState(stress, strength, **limit_state).envelope(pf=0.3)


def part(**arguments):
    modes = {"axial": mode("N", AXIAL), "shear": mode("V", SHEAR, names=("V", "N"))}
    return SystemEnvelope(modes, **arguments)


def test_pf_is_the_sum_of_the_modes_and_the_boundary_is_where_it_reaches_pf():
    loads = pd.DataFrame({"V": [44.0, 10.0, 46.0], "N": [85.0, 95.0, 5.0]})
    system = part(pf=0.05)
    assert_allclose(system.failure_probability(loads), AXIAL.cdf(loads.N) + SHEAR.cdf(loads.V))
    expected = [
        optimize.brentq(lambda k, n=n, v=v: AXIAL.cdf(k * n) + SHEAR.cdf(k * v) - 0.05, 0.1, 9)
        for n, v in zip(loads.N, loads.V, strict=True)
    ]
    assert_allclose(system.reserve_factor(loads), expected, rtol=1e-7)


def test_a_factor_multiplies_the_loads_of_its_mode_alone_and_details_name_the_mode():
    answers = part(factors={"shear": 1.5}).check([[60, 1], [1, 20], [60, 30]], details=True)
    assert answers["mode"].tolist() == ["axial", "shear", "shear"]
    expected = AXIAL.ppf(0.1) / 60, SHEAR.ppf(0.1) / 30
    assert_allclose(answers["margin_of_safety"][:2], np.subtract(expected, 1), rtol=1e-6)


def test_a_mode_that_governs_alone_keeps_most_of_the_doubt_and_two_that_meet_share_it():
    coupons = CouponStrength.from_summary(100, 8, 12)
    system = SystemEnvelope({n: mode(n, coupons) for n in "NV"}, confidence=0.95)

    def allowable(pf, confidence):
        return 100 - 8 * stats.nct.ppf(confidence, 11, stats.norm.isf(pf) * 12**0.5) / 12**0.5

    alone, meeting = system.reserve_factor([[1, 0], [1, 1]])
    assert allowable(0.1, 0.961) < alone < allowable(0.1, 0.95)
    assert_allclose(meeting, allowable(0.05, 0.975), rtol=1e-4)


def test_a_load_unknown_to_one_mode_is_unknown_unless_another_puts_it_outside():
    short = mode("V", SHEAR, bounds=[[-200, 200], [-10, 10]])
    system = SystemEnvelope({"axial": mode("N", AXIAL), "shear": short})
    with pytest.warns(AssumptionWarning) as caught:
        answers = system.check([[50, 5], [50, 20], [120, 20]], details=True)
    assert {warning.message.diagnostic for warning in caught} == {"beyond_evidence"}
    assert answers["verdict"].tolist() == ["inside", "unknown", "outside"]
    assert answers["mode"].tolist()[1:] == ["shear", "axial"]
    assert_allclose(answers["reserve_factor"][1:], 0.5)


def test_diagnostics_keep_their_names_and_say_which_mode_they_are_about():
    modes = {"axial": mode("N", AXIAL), "shear": mode("V", CouponStrength.from_summary(50, 3, 20))}
    with pytest.warns(AssumptionWarning, match="^shear: .*20 tests"):
        assert SystemEnvelope(modes, pf=1e-4).diagnose()["tail"].status == "failed"


def test_a_stress_function_takes_as_many_loads_as_the_other_modes():
    bending = LimitState(lambda loads: np.abs(loads).sum(axis=1), stats.norm(60, 2)).envelope()
    system = SystemEnvelope({"bending": bending, "axial": mode("N", AXIAL)})
    assert_allclose(system.reserve_factor([10, 20]), stats.norm(60, 2).ppf(0.1) / 30, rtol=1e-6)


@pytest.mark.parametrize(
    ("other", "arguments", "error", "message"),
    [
        (lambda: mode("N", SHEAR, names=("N", "T")), {}, ValueError, "same loads"),
        (lambda: "buckling", {}, ValueError, "not an envelope"),
        (FailurePointEnvelope, {}, NotFittedError, "'other' is not fitted"),
        (lambda: mode("V", SHEAR), {"factors": {"otter": 1.5}}, ValueError, "some of the modes"),
        (lambda: mode("V", SHEAR), {"factors": {"other": 0}}, ValueError, "above zero"),
        (
            lambda: LimitState(lambda loads: loads[:, 1], SHEAR).envelope(origin=[5, 0]),
            {},
            ValueError,
            "one origin",
        ),
    ],
)
def test_modes_that_do_not_belong_together_are_refused(other, arguments, error, message):
    with pytest.raises(error, match=message):
        SystemEnvelope({"axial": mode("N", AXIAL), "other": other()}, **arguments)


def test_many_rays_give_the_root_of_the_sum_in_closed_form():
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (6, 2))
    strength = stats.lognorm(0.08)
    modes = {
        f"mode {k}": LimitState(lambda x, w=w: np.hypot(*(x * w).T), strength).envelope(
            origin=[0, 0]
        )
        for k, w in enumerate(weights)
    }
    loads = np.random.default_rng(1).normal(0, 0.4, (600, 2))
    answers = SystemEnvelope(modes, pf=0.01).check(loads)
    stresses = np.linalg.norm(loads * weights[:, None], axis=2)
    on_boundary = strength.cdf(stresses * answers["reserve_factor"].to_numpy()).sum(axis=0)
    assert_allclose(on_boundary, 0.01, rtol=1e-4)
    expected = strength.cdf(stresses).sum(axis=0).clip(max=1)
    assert_allclose(answers["failure_probability"], expected, rtol=1e-3, atol=1e-30)


def test_an_answer_does_not_depend_on_how_many_loads_are_asked():
    loads = np.random.default_rng(1).normal(0, 0.5, (600, 3))
    with collected():
        envelope = systems.margins(range(3))
        many, few = envelope.check(loads)[:100], envelope.check(loads[:100])
    assert_allclose(many["reserve_factor"], few["reserve_factor"], rtol=1e-3)
    chances = many["failure_probability"], few["failure_probability"]
    assert_allclose(*chances, rtol=0.05, atol=1e-12)
