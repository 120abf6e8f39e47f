"""A solver's second mode of failure is never a load, or left out, in silence."""

import numpy as np
import pytest

from surrogates.base._warnings import collected

P, M = np.random.default_rng(0).uniform([-35e3, -2400], [52e3, 2400], (40, 2)).round().T
NET = np.hypot(P / 42e3, M / 1900)
INDEX = np.clip(-P / 26e3, 0, None) + (M / 2300) ** 2


@pytest.fixture
def fit(read):
    def read_runs(name, values, **roles):
        rows = zip(P, M, NET.round(3), np.round(values, 3), strict=True)
        with collected():
            table = read([["P [N]", "M [Nm]", "FI net", name], *rows])
            reading = table.margins(margin=["FI net"], **roles)
        return list(reading.loads), "margin_column" in reading.diagnostics

    return read_runs


@pytest.mark.parametrize("loads", [None, ["P", "M"]])
@pytest.mark.parametrize(
    "name", ["FI crippling", "FI_shear", "FI2", "RF buckling", "RFweb", "buckling", "M.S. bolt"]
)
def test_a_mode_is_known_by_its_name(fit, name, loads):
    assert fit(name, INDEX, loads=loads) == (["P", "M"], True)


@pytest.mark.parametrize("loads", [None, ["P", "M"]])
@pytest.mark.parametrize("values", [INDEX, 1 / INDEX, 1 / INDEX - 1, 1 - INDEX])
@pytest.mark.parametrize("name", ["Nurjahdus", "Net tension"])
def test_a_mode_is_known_by_its_numbers(fit, name, values, loads):
    assert fit(name, values, loads=loads)[1]
    assert not fit(name, values, ignore=[name])[1]


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("k", 0, 2), ("Mach", 0.3, 1.4), ("RF1", -9, 9), ("Buckling load", 1, 9)],
)
def test_a_load_that_was_chosen_freely_stays_one(fit, name, low, high):
    loads, warned = fit(name, np.random.default_rng(1).uniform(low, high, 40))
    assert (len(loads), warned) == (3, False)


def test_one_of_two_modes_beside_outcomes_is_not_a_load_in_silence(read):
    outcomes = np.where(np.maximum(NET, INDEX) > 1, "fail", "pass")
    for name in ("FI crippling", "Nurjahdus"):
        table = read(
            [["P [N]", "M [Nm]", name, "result"], *zip(P, M, INDEX, outcomes, strict=True)]
        )
        assert table.samples().diagnostics["margin_column"].failed
