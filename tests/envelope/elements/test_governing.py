"""Passing over locations must not change an answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from envelope import LinearStress
from envelope.elements import _governing

CRITERIA = ["von_mises", "max_principal", "tresca"]


@pytest.fixture(autouse=True)
def ranked_at_any_size(monkeypatch):
    for name, value in {"_FEWEST_LOCATIONS": 1, "_COST_IN_LOADS": 1, "_FIRST_BAND": 4}.items():
        monkeypatch.setattr(_governing, name, value)
    monkeypatch.setattr(_governing, "_FEWEST_TO_GROUP", 16)
    monkeypatch.setattr(_governing, "_LOADS_TO_GROUP", 2)
    monkeypatch.setattr(_governing, "_GROUP_SIZE", 8)


def at_every_location(unit, loads, criterion):
    stresses = np.einsum("nd,mdc->nmc", loads, unit)
    principals = np.linalg.eigvalsh(stresses[..., [[0, 3, 5], [3, 1, 4], [5, 4, 2]]])
    if criterion == "von_mises":
        return np.linalg.norm(principals - np.roll(principals, 1, axis=2), axis=2) / np.sqrt(2)
    return principals[..., 2] - (criterion == "tresca") * principals[..., 0]


def model(kind):
    rng = np.random.default_rng(0)
    unit, loads = rng.normal(size=(300, 3, 6)), rng.normal(size=(40, 3))
    if kind == "mixed units":
        return unit * [[1e-9], [1], [1e7]], loads / [1e-9, 1, 1e7]
    if kind == "dependent loads":
        unit[:, 1], unit[:, 2] = -2 * unit[:, 0], 0
    if kind == "pressure":  # half the cases have no tension anywhere
        unit[:, 0, :3] += 50
    if kind == "uniaxial":  # the bound is reached exactly
        unit[..., 1:] = 0
    if kind == "smooth":  # every location could govern under some load
        unit = np.sin(rng.random((300, 1, 1)) * 5 * unit[0] + 6 * unit[1])
    if kind == "local load":
        unit[1:, 2] *= 1e-6
        loads[:, 2] *= 10
    return unit, loads


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize(
    "kind", ["mixed units", "dependent loads", "pressure", "uniaxial", "smooth", "local load"]
)
def test_the_answers_are_those_of_visiting_every_location(kind, criterion):
    unit, loads = model(kind)
    stress, expected = LinearStress(unit, criterion), at_every_location(unit, loads, criterion)
    assert_allclose(stress(loads), expected.max(axis=1), rtol=1e-10)
    assert np.array_equal(stress.governing_location(loads), expected.argmax(axis=1))


def test_the_first_of_equal_locations_is_named_and_no_load_names_the_first_of_all():
    unit = np.tile(np.eye(6)[:2], (100, 1, 1))
    unit[:30] /= 2
    assert LinearStress(unit).governing_location([[1, 2], [0, 0]]).tolist() == [30, 0]


def test_most_locations_are_never_visited(monkeypatch):
    visited, highest = [], _governing.highest

    def counted(unit, loads, *others):
        visited.append(len(unit) * len(loads))
        return highest(unit, loads, *others)

    monkeypatch.setattr(_governing, "highest", counted)
    rng = np.random.default_rng(1)
    LinearStress(rng.normal(size=(5000, 3, 6)) * [[1e-6], [1], [1e6]])(
        rng.normal(size=(100, 3)) / [1e-6, 1, 1e6]
    )
    assert sum(visited) < 0.1 * 5000 * 100


def test_a_change_to_the_stresses_or_the_criterion_is_noticed():
    unit, loads = model("pressure")
    stress = LinearStress(unit)
    coolest = np.argmin(np.abs(unit[..., 3:]).sum(axis=(1, 2)))
    stress(loads)
    stress.unit_stresses[coolest] *= 100
    assert set(stress.governing_location(loads)) == {coolest}
    stress.criterion = "max_principal"
    expected = at_every_location(stress.unit_stresses, loads, "max_principal")
    assert_allclose(stress(loads), expected.max(axis=1))


def test_a_large_model_gives_the_same_answers_before_it_is_ranked(monkeypatch):
    monkeypatch.setattr(_governing, "_COST_IN_LOADS", 1000)
    monkeypatch.setattr(_governing, "_MOST_IN_ONE_PIECE", 0)
    monkeypatch.setattr(_governing, "LOCATIONS_AT_ONCE", 70)
    unit, loads = model("pressure")
    expected = at_every_location(unit, loads, "tresca").argmax(axis=1)
    assert np.array_equal(LinearStress(unit, "tresca").governing_location(loads), expected)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_equal_principal_stresses_keep_their_digits_among_many_loads(criterion):
    unit = np.array([[[1, 1, 1, 1, 1, 1], [1, 1, 1, 0, 0, 0], [0, 1e-7, 0, 1e-7, 0, 0]]])
    loads = np.random.default_rng(2).normal(size=(300, 3))
    expected = at_every_location(unit, loads, criterion)[:, 0]
    assert_allclose(LinearStress(unit, criterion)(loads), expected, rtol=0, atol=1e-13)
