"""A program that was written against a release keeps working, and gets about the same answers.

The records were made by tests/fixtures/write_releases.py, running on the releases themselves.
"""

import json
import tomllib

import numpy as np
import pytest

from tests.fixtures import write_releases as record

RELEASES = ["7d64784", "64dbbda"]
ROUNDING, ESTIMATE, BOUND = 1e-6, 0.02, 0.03
CORRECTED = {
    case: entry
    for path in record.FOLDER.glob("corrected*.toml")
    for case, entry in tomllib.loads(path.read_text()).items()
}


def recorded(name):
    return json.loads((record.FOLDER / f"{name}.json").read_text())


@pytest.mark.parametrize("case", recorded("64dbbda-answers"))
def test_answers_and_diagnostics_are_those_of_the_release(case):
    then, now = recorded("64dbbda-answers")[case], record.answers(case)
    assert set(then.pop("diagnostics")) <= set(now["diagnostics"])
    for level, factors in then.items():
        allowed = ESTIMATE if level == "estimate" else BOUND
        if case in record.EXACT and level not in record.WHOLE:  # the whole envelope is simulated
            allowed = ROUNDING
        limits = {"falls": allowed, "rises": allowed} | CORRECTED.get(case, {})
        change = np.divide(now[level], factors) - 1
        assert -limits["falls"] <= change.min() <= change.max() <= limits["rises"], (level, change)


def test_each_corrected_answer_has_its_reason():
    assert set(CORRECTED) <= set(record.EXACT | record.STATISTICAL)
    assert all(entry["reason"] for entry in CORRECTED.values())


def breaks(then, now):
    """How a call that suited the parameters ``then`` could fail, or mean something else, now."""
    names = [[text.partition("=")[0] for text in each] for each in (then, now)]
    by_position = [[name for name in each if not name.startswith("*")] for each in names]
    found = []
    if by_position[1][: len(by_position[0])] != by_position[0]:
        found.append(f"the order was {by_position[0]}")
    old, new = (
        {t.lstrip("*").partition("=")[0]: t.partition("=")[2] for t in each} for each in (then, now)
    )
    found += [f"{name} is gone" for name in old if name not in new]
    found += [f"{name} was {old[name]}" for name in old if old[name] and new.get(name) != old[name]]
    needed = (text for text in now if "=" not in text and not text.startswith("**"))
    return found + [f"{text} is needed" for text in needed if text.lstrip("*") not in old]


@pytest.mark.parametrize("release", RELEASES)
def test_public_names_keep_their_parameters_and_defaults(release):
    then, now = recorded(f"{release}-signatures"), record.signatures()
    assert not set(then) - set(now)
    assert not {name: found for name in then if (found := breaks(then[name], now[name]))}


@pytest.mark.parametrize("release", RELEASES)
def test_commands_keep_their_options(release):
    then, now = recorded(f"{release}-options"), record.options()
    assert not {name: lost for name in then if (lost := set(then[name]) - set(now[name]))}
