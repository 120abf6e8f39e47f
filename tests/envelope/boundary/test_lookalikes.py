"""A column that is taken for a load, but looks like a condition."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from envelope import FailurePointEnvelope, SafetyEnvelope
from envelope.cli._main import main
from surrogates.base._warnings import collected

STRENGTH = np.random.default_rng(0).normal(100, 3, 24)
FEW, MANY = np.resize([10.0, 20.0, 30.0], 24), np.random.default_rng(1).uniform(10, 60, 24)


def warned_of(envelope, *data, **options):
    with collected() as held:
        envelope.fit(*data, **options)
    return [str(warning) for warning in held if warning.diagnostic == "load_or_condition"]


@pytest.mark.parametrize(
    ("name", "values", "warns"),
    [
        ("temperature_F", FEW, True),
        ("x2 [°C]", MANY, True),
        ("t [mm]", MANY, True),
        ("Paksuus", FEW, True),
        ("Paksuus [kN]", FEW, False),
        ("Py", FEW, False),
        ("span load", MANY, False),
        ("other", MANY, False),
    ],
)
def test_a_name_a_unit_or_few_levels_point_to_conditions(name, values, warns):
    table = pd.DataFrame({"P [kN]": STRENGTH, name: values})
    found = warned_of(FailurePointEnvelope(held=()), table)
    assert [f"conditions={[name]}" in text for text in found] == [True] * warns


def test_a_condition_or_a_held_load_is_not_doubted():
    table = pd.DataFrame({"strength_MPa": STRENGTH, "temperature_F": FEW})
    assert warned_of(FailurePointEnvelope(), table)
    assert not warned_of(FailurePointEnvelope(conditions=["temperature_F"]), table)
    assert not warned_of(FailurePointEnvelope(), table.to_numpy())


def test_an_unnamed_column_is_known_by_its_levels():
    loads = np.column_stack([np.linspace(10, 200, 24), FEW])
    assert "conditions=[1]" in warned_of(SafetyEnvelope(), loads, loads[:, 0] > STRENGTH)[0]


@pytest.mark.parametrize(("name", "count"), [("x [°C]", 1), ("Depth [kN]", 0), ("Depth", 1)])
def test_the_command_line_says_so_once_and_knows_the_units(tmp_path, monkeypatch, name, count):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("envelope.study.result._result.envelope_png", lambda *_: b"png")
    pd.DataFrame({"P [kN]": STRENGTH, name: MANY}).to_csv("a.csv", index=False)
    result = CliRunner().invoke(main, ["fit", "a.csv", "--failure-points", "--out", "r"])
    assert result.exit_code == 0
    assert result.stderr.count("looks like a condition") == count
    assert result.stderr.count(f"add --conditions {name.split()[0]}") == count
