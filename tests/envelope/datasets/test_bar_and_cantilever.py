import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from envelope import CouponStrength, ErrorFunctionGP, LimitState
from envelope.datasets import Bar, Cantilever

TESTED = [np.sqrt(0.5), np.sqrt(0.5)]


def test_cantilever_tolerances_before_and_after_one_test():
    beam, strength = Cantilever(), CouponStrength.from_summary(5227, 151, 50)
    test = beam.element_test()
    tested = ErrorFunctionGP().fit(test[["Px", "Py"]], test.error)
    for stress in (beam.stress, beam.linear_stress()):
        for error, expected in ((ErrorFunctionGP(), 1808.05), (tested, 2100.9)):
            tolerance = LimitState(stress, strength, error).envelope().reserve_factor(TESTED)
            assert_allclose(tolerance, expected, rtol=1e-4)


def test_true_envelopes_follow_from_the_true_strength_and_error():
    expected = stats.norm(5200, 156).ppf(0.1) / (2.5465 * 0.94)
    assert_allclose(Cantilever().true_envelope().reserve_factor(TESTED), expected, rtol=1e-5)
    assert_allclose(Bar().true_envelope(0.01).reserve_factor([1]), stats.norm(4e4, 3e3).ppf(0.01))


def test_unit_stresses_follow_beam_theory_in_every_direction():
    beam = Cantilever()
    loads = beam.samples(500, random_state=0)[0]
    assert_allclose(beam.linear_stress()(loads), 2.5465 * np.hypot(loads.Px, loads.Py), rtol=3.6e-4)
    assert beam.linear_stress().governing_location([0, 1]) == ["root at 270 deg"]


@pytest.mark.parametrize("example", [Bar(), Cantilever()])
def test_generated_data_follow_the_truth(example):
    assert stats.kstest(example.coupons(500, 0), example.true_strength.cdf).pvalue > 0.01
    loads, failed = example.samples(20_000, random_state=0)
    pf = example.true_envelope().failure_probability(loads)
    assert_allclose(failed.sum(), pf.sum(), atol=3 * np.sqrt(pf @ (1 - pf)))
    test = example.element_test()
    assert_allclose(test.error, 1 - test.measured / test.calculated, atol=1e-14)
    assert_allclose(test.measured.iloc[-1], example.true_strength.mean())
