"""Loads and conditions, the regions that evidence covers, and the box of a design."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from surrogates.base._conditions import ConditionBasis
from surrogates.base._design import Box, GreedyDesign
from surrogates.base._families import surviving
from surrogates.base._regions import Cone, Polytope
from surrogates.base._space import LoadSpace

TABLE = pd.DataFrame(
    {
        "N": [1.0, 4.0, -2.0],
        "T": [-40, 20, 80],
        "V": [3.0, 0.0, 1.0],
        "state": ["dry", "wet", "dry"],
    }
)
SPACE, POINTS = LoadSpace.of(TABLE, {"V": 1, "N": 0}, ["T", "state"])


def test_a_ray_scales_the_loads_from_the_origin_and_leaves_the_conditions():
    doubled = SPACE.table(SPACE.along(POINTS, 2.0))
    pd.testing.assert_frame_equal(
        doubled, TABLE.assign(N=[2.0, 8.0, -4.0], V=[5.0, -1.0, 1.0]), check_dtype=False
    )


def test_any_frame_in_any_order_gives_the_same_points():
    backwards = TABLE.iloc[:, ::-1]
    for table in (backwards, pl.DataFrame(backwards.to_dict("list")), backwards.to_dict("list")):
        assert_array_equal(SPACE.points(table), POINTS)
    assert_array_equal(SPACE.points(TABLE.to_numpy()), POINTS)


def test_columns_with_two_levels_are_matched_by_both():
    frame = pd.DataFrame([[1.0, 2.0]], columns=pd.MultiIndex.from_tuples([("F", "x"), ("F", "y")]))
    space, points = LoadSpace.of(frame)
    assert_array_equal(space.points(frame.iloc[:, ::-1]), points)


def test_settings_are_the_same_in_celsius_and_fahrenheit():
    space, points = LoadSpace.of(TABLE.assign(T=TABLE["T"] * 1.8 + 32), None, ["T", "state"])
    assert_allclose(space.settings(points), SPACE.settings(POINTS), atol=1e-12)


def test_conditions_beyond_the_tests_and_words_never_seen_are_untested():
    asked = TABLE.assign(T=[81, 50, 50], state=["dry", " wet", "hot"])
    assert SPACE.tested(SPACE.points(asked)).tolist() == [False, True, False]


def test_conditions_that_only_changed_together_are_untested_apart():
    tests = np.column_stack([np.ones(5), np.linspace(20, 100, 5), np.linspace(1, 3, 5)])
    space, _ = LoadSpace.of(tests, conditions=[1, 2])
    assert space.tested(np.array([[1, 50, 1.75], [1, 100, 1.0]])).tolist() == [True, False]


@pytest.mark.parametrize(
    ("table", "conditions", "message"),
    [
        (TABLE, ["T", "humidity"], "names 'humidity'"),
        (TABLE, list(TABLE), "must be a load"),
        (TABLE.assign(T=[20, None, 80]), ["T", "state"], "missing in row 1"),
        (TABLE.assign(T=[20, "6O", 80]), ["T", "state"], "mostly numbers"),
    ],
)
def test_bad_conditions_are_refused(table, conditions, message):
    with pytest.raises(ValueError, match=message):
        LoadSpace.of(table, conditions=conditions)


def test_a_condition_s_curve_is_pinned_at_the_ends_of_its_range_and_free_between():
    settings = np.column_stack([[-1.0, 0.0, 1.0], np.zeros(3)])
    spread = np.linalg.norm(ConditionBasis(SPACE.conditions).curves(settings), axis=1)
    assert_allclose(spread, [0, 1, 0], atol=1e-12)


@given(st.integers(2, 4), st.integers(0, 99))
def test_a_ray_leaves_a_hull_where_a_linear_programme_says(width, seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-3, 6, width)
    corners, ray = rng.normal(0.5, 1, (9, width)), rng.normal(0.5, 1, width)
    best = optimize.linprog(
        np.r_[np.zeros(9), -1], [np.r_[np.ones(9), 0]], [1], np.c_[corners.T, -ray], np.zeros(width)
    )
    leaves = Polytope.hull(corners * units).span((ray * units)[None])[1]
    assert_allclose(leaves, -best.fun, atol=1e-5)


def test_rays_enter_leave_or_miss_a_box_that_does_not_hold_zero():
    enters, leaves = Polytope.box(np.array([[2.0, 6], [-1, 1]])).span(
        np.array([[1.0, 0], [1, 0.25], [1, 1], [-1, 0]])
    )
    assert_allclose([enters[:2], leaves[:2]], [[2, 2], [6, 4]], rtol=1e-7)
    assert (leaves[2:] < enters[2:]).all()


def test_the_gap_to_a_cone_is_the_angle_beyond_its_reach():
    angles = np.radians([10, 50, 170])
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    assert_allclose(np.degrees(Cone(np.eye(2)[:1], np.radians(20)).gap(directions)), [0, 30, 150])


def test_a_box_holds_a_condition_to_its_levels_or_else_to_what_was_tested():
    rng, loads = np.random.default_rng(0), {"V": (0, 2), "N": (-5, 5)}
    box = Box.of(loads | {"T": {0, 50}, "state": "wet"}, SPACE)
    runs = box.runs(box.fill(16, rng))
    assert (set(runs["T"]), set(runs["state"])) == ({0, 50}, {"wet"})
    runs = SPACE.table(Box.of(loads, SPACE).fill(16, rng))
    assert set(runs["state"]) == {"dry", "wet"}
    assert runs["T"].between(-40, 80).all()
    assert runs["T"].nunique() == 16
    with pytest.raises(ValueError, match="the runs have state at dry, wet"):
        Box.of(loads | {"state": ["hot"]}, SPACE)


def test_a_design_measures_each_uncertain_target_once():
    candidates = np.array([[2.0, 0, 0], [2, 0, 0], [0, 1, 0], [0, 0, 9]])
    picks = GreedyDesign(np.diag([2.0, 1, 0])).pick(candidates, np.full(4, 1e6), 2)
    assert picks.tolist() == [0, 2]


def test_a_family_is_ruled_out_at_twenty_to_one_and_the_first_keeps_the_estimate_until_then():
    assert surviving({"lognormal": 0, "normal": 2.9, "weibull": -0.2}) == ["lognormal", "normal"]
    assert surviving({"lognormal": 0, "normal": 2, "weibull": 3.1}) == ["weibull", "normal"]


def test_a_symmetry_gives_the_mirror_images_of_the_loads():
    table = pd.DataFrame({"T": [20.0], "N": [1.0], "V": [2.0]})
    both = LoadSpace.of(table, conditions="T", symmetry=["V", "N"])[0]
    assert both.mirrored(np.array([[1.0, 2.0]])).tolist() == [[1, 2], [-1, 2], [1, -2], [-1, -2]]
    assert both.folded(np.array([[-5.0, -1, -2]])).tolist() == [[-5, 1, 2]]
    reversal = LoadSpace.of(table, conditions="T", symmetry="reversal")[0]
    assert reversal.mirrors.tolist() == [[1, 1], [-1, -1]]


@pytest.mark.parametrize(
    ("symmetry", "cause"), [("T", "a condition"), ("reversal", "preload of 3"), ("M", "one of")]
)
def test_a_symmetry_that_cannot_hold_is_refused(symmetry, cause):
    table = pd.DataFrame({"T": [20.0], "N": [1.0], "V": [2.0]})
    with pytest.raises(ValueError, match=cause):
        LoadSpace.of(table, [3, 0], "T", symmetry=symmetry)
