import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from envelope import LinearStress

CRITERIA = ["von_mises", "max_principal", "tresca"]
TENSION_AND_SHEAR = np.array([[[2.0, 0, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0]]])


@pytest.mark.parametrize(
    ("criterion", "expected"),
    [("von_mises", [84**0.5, 2, 0]), ("max_principal", [8, 0, 0]), ("tresca", [10, 2, 0])],
)
def test_criteria_agree_with_mohrs_circle(criterion, expected):
    stress = LinearStress(TENSION_AND_SHEAR, criterion)
    assert_allclose(stress([[3, 4], [-1, 0], [0, 0]]), expected, atol=1e-14)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("n_loads", [1, 4])
def test_stress_and_location_agree_with_every_eigenvalue_in_mixed_units(criterion, n_loads):
    rng, units = np.random.default_rng(0), np.array([1e6, 1, 1e-4, 10])[:n_loads]
    unit = rng.normal(size=(60, n_loads, 6)) / units[:, None]
    loads = rng.normal(size=(300, n_loads)) * units
    tensors = np.einsum("nd,ldc->nlc", loads, unit)[..., [[0, 3, 5], [3, 1, 4], [5, 4, 2]]]
    low, middle, high = np.moveaxis(np.linalg.eigvalsh(tensors), -1, 0)
    von_mises = np.sqrt(((high - low) ** 2 + (high - middle) ** 2 + (middle - low) ** 2) / 2)
    expected = {"von_mises": von_mises, "max_principal": high, "tresca": high - low}[criterion]
    stress = LinearStress(unit, criterion, locations=range(100, 160))
    assert_allclose(stress(loads), expected.max(axis=1), rtol=1e-12)
    assert np.array_equal(stress.governing_location(loads), 100 + expected.argmax(axis=1))


@pytest.mark.parametrize("criterion", CRITERIA)
def test_loads_that_cancel_give_no_stress(criterion):
    rng = np.random.default_rng(1)
    unit = rng.normal(size=(1, 1, 6)) * np.array([1, 3, 7])[:, None]
    a, b = rng.normal(size=(2, 200))
    loads = np.column_stack([-3 * a - 7 * b, a, b])
    assert_allclose(LinearStress(unit, criterion)(loads), 0, atol=1e-13)


def test_thousands_of_locations_need_no_table_of_locations_by_loads():
    rng = np.random.default_rng(0)
    stress, loads = LinearStress(rng.normal(size=(4000, 3, 6))), rng.normal(size=(5000, 3))
    tracemalloc.start()
    stress(loads)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 5000 * 8 / 10


def test_loads_and_locations_go_by_name():
    unit = np.concatenate([TENSION_AND_SHEAR, TENSION_AND_SHEAR * [[0.1], [3]]])
    stress = LinearStress(unit, "tresca", locations=["web", "hole"], load_names=["N", "T"])
    loads = pd.DataFrame({"T": [0, 1], "N": [1, 0]})
    assert stress.governing_location(loads).tolist() == ["web", "hole"]
    assert stress.load_scale(60).to_dict() == pytest.approx({"N": 30, "T": 10})
    with pytest.raises(ValueError, match="feature names"):
        stress(loads.rename(columns={"T": "M"}))


def test_a_load_that_causes_no_stress_still_has_a_scale():
    assert_allclose(LinearStress(TENSION_AND_SHEAR * [[1], [0]]).load_scale(), [0.5, 0.5])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LinearStress(np.ones((2, 2, 3))), r"\(locations, loads, 6\)"),
        (lambda: LinearStress(TENSION_AND_SHEAR * np.nan), "NaN"),
        (lambda: LinearStress(TENSION_AND_SHEAR * 0), "zero"),
        (lambda: LinearStress(TENSION_AND_SHEAR, "mises"), "criterion"),
        (lambda: LinearStress(TENSION_AND_SHEAR, locations=["a", "b"]), "2 name"),
        (lambda: LinearStress(TENSION_AND_SHEAR, load_names=["a", "a"]), "differ"),
        (lambda: LinearStress(TENSION_AND_SHEAR)([[1, 2, 3]]), r"\(n, 2\)"),
        (lambda: LinearStress(TENSION_AND_SHEAR)([[1, np.inf]]), "infinite"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
