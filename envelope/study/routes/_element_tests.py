"""A study's [element_tests]: measured and calculated quantities, turned into signed errors."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from envelope.coupons._strength import CouponStrength
from envelope.io.tables._table import Table
from envelope.study.routes._fitted import Findings
from envelope.study.routes._inputs import Inputs
from envelope.study.routes._units import require_same_unit
from envelope.study.routes.stress._stress import Stress
from envelope.study.schema._keys import TABLE_KEYS, Form, Key, refuse, require, spread
from envelope.study.schema._toml import Section
from surrogates.base._typing import BoolArray, FloatArray

_SAME_STRESS = 1e-3  # what rounding in a table leaves
_SAME_ERROR = 0.02


def _check(section: Section) -> None:
    section.path("file")
    stresses = ["measured_stress", "calculated_stress"]
    failures = ["measured_failure_load", "calculated_failure_load"]
    if any(key in section for key in failures):
        require(section, failures, "tests to failure")
        refuse(section, stresses, "failure loads")
    else:
        require(section, stresses, f"tests that do not give {' and '.join(failures)}")


ELEMENT_TESTS = Form(
    "element_tests",
    "Optional: tests that measure the stress model's error.",
    {
        **TABLE_KEYS,
        "measured_stress": Key(Section.text, "the column of gauge readings"),
        "calculated_stress": Key(Section.text, "the model's value at the same gauge"),
        "measured_failure_load": Key(Section.text, "the column of loads at failure"),
        "calculated_failure_load": Key(Section.text, "predicted from the mean strength"),
        "load_path": Key(Section.text, "the column that names each test"),
        "noise": Key(spread, "the relative standard deviation of one reading", 0.0),
    },
    _check,
)


class ElementTests(NamedTuple):
    """What ``ErrorFunctionGP`` is fitted on."""

    loads: pd.DataFrame
    errors: FloatArray
    paths: list[str] | None
    noise: float


def read_element_tests(
    inputs: Inputs, stress: Stress, strength: CouponStrength, findings: Findings
) -> ElementTests:
    """Return the error e at each reading, where true stress = calculated × (1 − e)."""
    section = inputs.part.section("element_tests")
    table = inputs.table(section)
    to_failure = "measured_failure_load" in section
    quantity = "failure_load" if to_failure else "stress"
    columns = [table.find(section.text(f"{k}_{quantity}")) for k in ("measured", "calculated")]
    if columns[0] == columns[1]:
        raise section.error(None, "names one column as both measured and calculated.")
    units = [(table.units[name], f"{table.source}, column {name!r}") for name in columns]
    require_same_unit(f"The {quantity.replace('_', ' ')}", *units)
    path = section.text("load_path", None) or table.get("load_path", "path")
    if path:
        path = section.values["load_path"] = table.find(path)
    # A failure load depends on every condition, and a gauge only on those of the stress model.
    others = [*columns, path, *section.values.get("ignore", ()), *map(table.get, inputs.conditions)]
    cases = inputs.cases_in(table, others, None if to_failure else list(stress.conditions))
    inputs.use(section, [path, *map(table.find, cases), *columns])
    loads = cases[inputs.loads]

    # A reading at zero load is 0/0, and carries nothing.
    loaded = loads.to_numpy().any(axis=1) | to_failure
    measured, calculated = (table.numbers(name)[loaded] for name in columns)
    _require_same_sign(table, loaded, measured, calculated)
    loads, noise = loads[loaded], section.number("noise")
    paths = list(np.array(table.text(path, allow_blank=False))[loaded]) if path else None
    modelled = stress.at(cases.loc[loaded, [*inputs.loads, *stress.conditions]])
    if to_failure:
        errors = 1 - calculated / measured
        paths = paths or [str(row) for row in range(len(loads))]
        each = [strength]
        if strength.conditions:
            each = [
                strength.at(**row) for row in cases[list(strength.conditions)].to_dict("records")
            ]
        noise = float(np.hypot(noise, each[0].std / each[0].mean))
        _judge_failure_loads(errors, modelled, np.array([own.mean for own in each]), findings)
    else:
        errors = 1 - measured / calculated
        _judge_stresses(measured, calculated, modelled, findings)
    span = " to ".join(dict.fromkeys(f"{error:+.1%}" for error in (errors.min(), errors.max())))
    findings.evidence.append(
        f"Element tests: {len(loads):,} {'failure load' if to_failure else 'reading'}(s) on "
        f"{len(set(paths or [0]))} load path(s). The model's error was {span}, where + "
        "means that the model is conservative."
    )
    findings.assumptions.append(
        "The tested elements represent the part, and the model's error varies smoothly with the "
        "direction and size of the load. "
        + (
            f"Each measured error scatters by {100 * noise:.2g}%"
            + ", the coupons' scatter included" * to_failure
            if noise
            else "The gauges are exact"
        )
        + "."
    )
    return ElementTests(loads, errors, paths, noise)


def _require_same_sign(
    table: Table, loaded: BoolArray, measured: FloatArray, calculated: FloatArray
) -> None:
    if not loaded.any():
        raise ValueError(f"{table.source} has no reading under load.")
    wrong = np.sign(measured) * np.sign(calculated) <= 0
    if wrong.any():
        first = int(wrong.argmax())
        raise ValueError(
            f"{table.place(int(np.flatnonzero(loaded)[first]))}: measured {measured[first]:g} and "
            f"calculated {calculated[first]:g} give no relative error. Both must have the same "
            "sign, and neither can be zero."
        )


def _judge_stresses(
    measured: FloatArray, calculated: FloatArray, modelled: FloatArray, findings: Findings
) -> None:
    """A gauge need not be at the governing location, so only a swap can be told."""
    gaps = [np.abs(np.abs(column) - modelled).max() for column in (measured, calculated)]
    swapped = gaps[0] <= _SAME_STRESS * np.abs(modelled).max() < gaps[1]
    if swapped:
        detail = "The measured stresses equal the stress model's, and the calculated ones do not."
    elif gaps[1] <= _SAME_ERROR * np.abs(modelled).max():
        detail = "The tests' calculated stresses agree with the stress model's governing stress."
    else:
        findings.assumptions.append(
            "The tests' calculated values are not the stress model's governing stress. The error "
            "at the gauge is taken to hold at the governing location."
        )
        return
    findings.judge("tests_against_model", not swapped, detail, "The columns may be swapped.")


def _judge_failure_loads(
    errors: FloatArray, modelled: FloatArray, strength: FloatArray, findings: Findings
) -> None:
    """A prediction from an allowable, or with a safety factor in it, would be credited twice."""
    with np.errstate(divide="ignore"):
        excess = float(np.max(errors - (1 - strength / modelled.clip(0))))
    findings.judge(
        "tests_against_model",
        excess <= _SAME_ERROR,
        "The calculated failure loads are "
        + ("no lower than" if excess <= _SAME_ERROR else f"up to {min(excess, 1):.0%} below")
        + " those that the stress model and the coupons' mean strength predict.",
        "That overrates the part. Calculate them with the mean strength and no safety factor, and "
        "give the loads at failure in the load columns.",
    )
