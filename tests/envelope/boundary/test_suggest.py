import numpy as np
import pandas as pd
import pytest
from sklearn.neighbors import KNeighborsClassifier

from envelope import SafetyEnvelope
from experiments._shapes import BEAM, BOLT


def within(loads, bounds):
    return np.all((loads >= bounds[:, 0]) & (loads <= bounds[:, 1]))


def test_the_first_batch_fills_the_box_evenly():
    batch = SafetyEnvelope(random_state=0).suggest(64, BOLT.bounds)
    counts, *_ = np.histogram2d(*batch.T, bins=4, range=BOLT.bounds)
    assert np.all(counts == 4)


@pytest.mark.parametrize("classifier", [None, KNeighborsClassifier()])
def test_later_batches_are_distinct_repeatable_and_near_the_boundary(classifier):
    envelope = SafetyEnvelope(classifier, random_state=0).fit(*BEAM.sample(200, 0))
    batch = envelope.suggest(300, BEAM.bounds)  # more than one round of picks
    assert len(np.unique(batch, axis=0)) == 300
    assert np.array_equal(batch[:5], envelope.suggest(5, BEAM.bounds))
    assert np.mean(np.abs(np.log(BEAM.utilisation(batch))) < 3 * BEAM.scatter) > 0.9
    assert np.histogram(np.arctan2(*batch.T), bins=8, range=(-np.pi, np.pi))[0].min() > 10


@pytest.mark.parametrize("strength", [1e-4, 0.99])
def test_batches_of_one_outcome_lead_to_new_loads_and_the_other_outcome(strength):
    envelope = SafetyEnvelope(random_state=0)
    runs = envelope.suggest(4, [[0, 1]])
    while (failed := runs[:, 0] > strength).all() or not failed.any():
        assert len(runs) < 40
        with pytest.raises(ValueError, match="one class"):
            envelope.fit(runs, failed)
        runs = np.vstack([runs, envelope.suggest(4, [[0, 1]])])
    assert len(np.unique(runs)) == len(runs) > 4
    assert within(runs, np.array([[0, 1]]))


def test_labelled_bounds_are_matched_by_name():
    loads, failed = BOLT.sample(60, 0)
    envelope = SafetyEnvelope().fit(pd.DataFrame(loads, columns=["F", "T"]), failed)
    limits = {"T": BOLT.bounds[1], "F": BOLT.bounds[0]}
    expected = envelope.suggest(2, BOLT.bounds)
    for bounds in (limits, pd.DataFrame(limits)):
        assert np.array_equal(envelope.suggest(2, bounds), expected)
    with pytest.raises(ValueError, match="names the loads"):
        envelope.suggest(2, {"F": (0, 1), "M": (0, 1)})


def test_a_box_that_excludes_the_origin_is_respected():
    preload, bounds = np.array([100.0, 50.0]), np.array([[1500.0, 2500.0], [-400.0, 900.0]])
    loads, failed = BEAM.sample(200, 0)
    batch = SafetyEnvelope(origin=preload).fit(loads + preload, failed).suggest(30, bounds)
    assert within(batch, bounds)
    assert np.median(BEAM.utilisation(batch - preload)) == pytest.approx(1, abs=0.15)


def test_unsampled_directions_are_explored():
    loads, failed = BEAM.sample(600, 0)
    right = loads[:, 0] > 0
    envelope = SafetyEnvelope(random_state=0).fit(loads[right], failed[right])
    assert np.mean(envelope.suggest(40, BEAM.bounds)[:, 0] < 0) > 0.7


@pytest.mark.parametrize(
    ("n", "bounds", "message"),
    [
        (0, BEAM.bounds, "n must be"),
        (5, [[1, 0], [0, 1]], "lower limit first"),
        (5, [0, 1], "2, 2"),
    ],
)
def test_bad_input_names_its_cause(n, bounds, message):
    with pytest.raises(ValueError, match=message):
        SafetyEnvelope(KNeighborsClassifier()).fit(*BEAM.sample(100, 0)).suggest(n, bounds)
