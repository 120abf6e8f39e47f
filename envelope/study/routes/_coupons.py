"""[coupons]: the material's strength, against [stress] and any [element_tests]."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from envelope.boundary.core import Envelope, boundary_of
from envelope.boundary.limit_state._limit_state import LimitState
from envelope.coupons._basis import basis_value
from envelope.coupons._strength import CouponStrength
from envelope.elements._error_function import ErrorFunctionGP
from envelope.elements._stress import LinearStress
from envelope.io.tables._roles import Reading
from envelope.io.tables._table import Table
from envelope.names._spelling import listed
from envelope.study.routes import _tests
from envelope.study.routes._fitted import Findings, Fitted, Route
from envelope.study.routes._inputs import Inputs, require_same_unit, stated_unit
from envelope.study.routes._regions import with_regions
from envelope.study.routes._wording import say
from envelope.study.routes.stress._section import STRESS, check_model, read_stress
from envelope.study.routes.stress._stress import Stress
from envelope.study.schema._keys import TABLE_KEYS, Form, Key, refuse, require, spread
from envelope.study.schema._toml import READER_KEYS, Section
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._warnings import collected, warn

_SUMMARY = {
    "mean": Key(Section.positive, "of the strengths"),
    "std": Key(Section.positive, "their standard deviation, with divisor n - 1"),
    "n": Key(lambda section, key: section.integer(key, minimum=2), "how many were tested"),
}
_OF_A_FILE = {
    **TABLE_KEYS,
    "column": Key(Section.text, "the column of strengths"),
    "batch": _tests.BATCH_KEY._replace(since=1),
    "batch_columns": Key(Section.flag, "each column of numbers is a batch", since=2),
    **{name: key._replace(since=2) for name, key in _tests.OUTCOME_KEYS.items()},
}
_KEYS = {
    **_OF_A_FILE,
    **_SUMMARY,
    "unit": Key(Section.text, "of the strengths"),
    "distribution": _tests.DISTRIBUTION_KEY._replace(since=1),
}
_NEAR_NOMINAL = 2.0  # coupons further than this factor from a ply's strength are something else
_SAME_STRESS = 1e-3  # what rounding in a table leaves
_SAME_ERROR = 0.02


class _Coupons(NamedTuple):
    reading: Reading | None  # None for a summary
    mean: float
    unit: tuple[str | None, str]


def _check(section: Section) -> None:
    # Coupons against a stress model have their default already. These stand beside other evidence.
    section.values.setdefault("distribution", "auto" if "file" in section else "normal")
    if "file" in section:
        refuse(section, _SUMMARY, "a file of coupons")
        return
    require(section, _SUMMARY, "coupons that have no file")
    refuse(section, _OF_A_FILE, "coupons that have no file")
    if section.values["distribution"] != "normal":
        raise section.error("distribution", "must be normal for a summary. Give a file.")


def _check_model(part: Section, version: int) -> None:
    require(part, ["stress"], "[coupons]")
    if "part_tests" not in part:
        refuse(part, ["symmetry"], "a stress model, which knows every sign of each load")
    part.section("coupons").values.setdefault("distribution", "normal")
    stress = part.section("stress")
    if not stress.values.setdefault("prior_std", 0.1) and "element_tests" in part:
        raise stress.error("prior_std", "is 0, which leaves [element_tests] nothing to find.")
    check_model(part, version)


def _fit(inputs: Inputs) -> Fitted:
    """Integrate the limit state, before and after any element tests."""
    part, findings = inputs.part, Findings()
    coupons = _read(part.section("coupons"), inputs, findings)
    stress = read_stress(inputs, findings)
    _require_conditions(inputs)
    _compare_units(coupons, stress, part, findings)
    stress = stress if stress.unit[0] else stress._replace(unit=coupons.unit)
    strength = _strength(part.section("coupons"), coupons, stress.nominal_strength or 1.0)
    prior_std, is_fitted = part.section("stress").number("prior_std"), hasattr(stress.model, "fit")
    findings.assumptions += [
        say("findings.coupons_assumed", strength=strength, is_bound="confidence" in inputs.level),
        _tests.independence(coupons.reading, "coupons"),
        say("findings.model_error", prior_std=prior_std, is_fitted=is_fitted),
    ]
    if strength.effective_n < strength.n:
        findings.assumptions.append(say("findings.coupons_worth", strength=strength))
    factored, regions = with_regions(stress, part.section("stress"), findings)

    def envelope(error: ErrorFunctionGP | None) -> Envelope:
        limit_state = LimitState(factored.model, strength, error)
        return limit_state.envelope(**inputs.level, origin=inputs.origin())

    before = envelope(ErrorFunctionGP(prior_std) if prior_std else None)
    basis = partial(_plain_basis, strength, coupons.reading, stress.nominal_strength or 1.0)
    fitted = Fitted(before, findings, stress=factored, regions=regions, plain_basis=basis)
    if "element_tests" not in part:
        return fitted

    # The tests measure the model's own stress, which has no factor of a region in it.
    tests = _read_element_tests(inputs, stress, strength, findings)
    if isinstance(stress.model, LinearStress):
        scale = stress.model.load_scale(strength.mean)
    else:
        space = boundary_of(before).space
        scale = space.scale[space.loads]
    error = ErrorFunctionGP(prior_std, tests.noise, scale)
    error.fit(tests.loads, tests.errors, groups=tests.paths)
    return replace(fitted, envelope=envelope(error), before=before, error=error)


def coupons_beside(inputs: Inputs, findings: Findings) -> CouponStrength | None:
    """The coupons beside tests of the part, if any. They inform only its scatter and its tail."""
    section = inputs.part.section("coupons", None)
    if section is None:
        return None
    # Their conditions serve to separate scatter from trend, and are not the envelope's.
    own = inputs.of_mode(replace(inputs.part, values=dict(inputs.part.values)))
    findings.assumptions.append(say("findings.coupons_beside"))
    return _strength(section, _read(section, own, findings), 1.0)


def _read(section: Section, inputs: Inputs, findings: Findings) -> _Coupons:
    if "file" not in section:
        mean, std, n = (section.values[key] for key in _SUMMARY)
        reading, unit = None, stated_unit(section, None)
    else:
        table, reading = inputs.reading(section, lambda table: _strengths(table, section, inputs))
        _tests.record(reading, section, inputs, findings)
        reading = replace(reading, conditions=_conditions(inputs, table, reading.conditions))
        values = reading.loads.iloc[:, 0]
        mean, std, n = values.mean(), values.std(), len(values)
        unit = stated_unit(section, table, reading.roles.column or reading.used[0])
    summary = {"n": n, "mean": mean, "std": std, "unit": unit[0]}
    findings.evidence.append(say("findings.coupons", **summary, has_conditions=inputs.conditions))
    return _Coupons(reading, mean, unit)


def _strengths(table: Table, section: Section, inputs: Inputs) -> Reading:
    conditions = inputs.conditions_in(table) or None
    given = _tests.roles_in(section)
    if others := _of_other_modes(table, section, inputs):
        given["ignore"] = [*given.get("ignore", ()), *others]
    reading = table.strengths(conditions=conditions, **given)
    values, roles = reading.loads.iloc[:, 0].to_numpy(), reading.roles
    if values.min() <= 0:
        raise ValueError(
            f"{table.place(int(reading.rows[values.argmin()]), roles.column)}: a strength must be "
            "above zero. Give compressive strengths as magnitudes."
        )
    if not reading.failed.all():
        table.refuse_ambiguous(
            f"{table.place(int(reading.rows[reading.failed.argmin()]), roles.outcome)}: this "
            "coupon did not break, so its strength is not known.",
            "[coupons] takes only failures; envelope basis takes both.",
        )
    return reading


def _of_other_modes(table: Table, section: Section, inputs: Inputs) -> list[str]:
    """The table's other strengths. One goes with another, so they would seem to explain it."""
    if "modes" not in inputs.study or "column" not in section:
        return []
    modes = inputs.study.section("modes")
    coupons = filter(None, (modes.section(name).section("coupons", None) for name in modes))
    columns = {
        table.get(other.text("column"))
        for other in coupons
        if "column" in other and other.path("file") == section.path("file")
    }
    return sorted(filter(None, columns - {table.get(section.text("column"))}))


def _conditions(inputs: Inputs, table: Table, found: pd.DataFrame) -> pd.DataFrame:
    """The conditions that the study names, or else any that were found and that vary."""
    if not inputs.conditions_in(table):
        found = found.loc[:, found.nunique() > 1]
        if found.shape[1] and (inputs.study.values["format"] < 2 or "conditions" in inputs.part):
            raise ValueError(
                f"{table.source} mixes the conditions {listed(map(str, found.iloc[:, 0].unique()))}"
                ", and pooling them would overrate the weakest. Give the coupons of one condition, "
                f"or name {found.columns[0]!r} with --conditions (conditions in a study file)."
            )
    return inputs.define_conditions(table, found)


def _require_conditions(inputs: Inputs) -> None:
    asked = inputs.part.values.get("conditions", [])
    if len(asked) > len(inputs.conditions):
        raise inputs.part.error(
            "conditions",
            f"names {listed(asked)}, but the coupons and any runs of the stress model have "
            f"{listed(inputs.conditions) or 'none of them'}. Give a file of coupons, with a column "
            "for each.",
        )


def _compare_units(coupons: _Coupons, stress: Stress, part: Section, findings: Findings) -> None:
    unit, nominal = coupons.unit, stress.nominal_strength
    require_same_unit("The strength or stress", unit, stress.unit)
    if nominal:
        section = part.section("stress")
        if not 1 / _NEAR_NOMINAL < coupons.mean / nominal < _NEAR_NOMINAL:
            found = f"names a strength of {nominal:g}" if "measured" in section else "is missing"
            raise section.error(
                "measured",
                f"{found}, and the coupons' mean is {coupons.mean:.4g}. Name the ply's strength "
                'that they measure, as in measured = "Yt", and give both in one unit.',
            )
    elif bool(unit[0]) != bool(stress.unit[0]):
        stated, silent = (unit, stress.unit) if unit[0] else (stress.unit, unit)
        warn(
            f"{stated[1]} is in {stated[0]}, and {silent[1]} has no unit. The same is assumed.",
            "unit_assumed",
            "State it in both, with unit in [coupons] and [stress].",
        )
    elif not unit[0]:
        findings.assumptions.append("Strength and stress are in the same unit; neither states it.")


def _strength(section: Section, coupons: _Coupons, nominal: float) -> CouponStrength:
    """The strength in the stress model's terms: for a utilisation, as multiples of ``nominal``."""
    values, reading = section.values, coupons.reading
    if reading is None:
        mean, std = values["mean"] / nominal, values["std"] / nominal
        return CouponStrength.from_summary(mean, std, values["n"])
    return CouponStrength(
        reading.loads.iloc[:, 0].to_numpy() / nominal,
        values["distribution"],
        batch=reading.batch,
        conditions=reading.conditions if reading.conditions.shape[1] else None,
    )


def _plain_basis(
    strength: CouponStrength, reading: Reading | None, nominal: float, case: Any
) -> list[tuple[str, float, str]]:
    """The A- and B-basis of the coupons as one batch, at a load case's conditions.

    For a summary it is mean − k·std, with the normal tolerance factor k = t′/√n, where t′ is the
    95th percentile of the noncentral t with n − 1 degrees of freedom and noncentrality z·√n.
    """
    found, root_n = [], np.sqrt(strength.n)
    for name, content in (("A", 0.99), ("B", 0.9)):
        if reading is None:
            k = stats.nct.ppf(0.95, strength.n - 1, stats.norm.ppf(content) * root_n) / root_n
            found.append((name, strength.mean - k * strength.std, "normal"))
            continue
        options: dict[str, Any] = {"method": strength.distribution}
        if strength.conditions:
            at = {condition: case[condition] for condition in strength.conditions}
            options = {"conditions": reading.conditions, "at": at}
        with collected(), suppress(ValueError):  # as where CMH-17 has no method for these coupons
            basis = basis_value(reading.loads.iloc[:, 0], name, **options)
            found.append((name, basis.value / nominal, basis.method.replace("_", " ")))
    return found


def _check_element_tests(section: Section) -> None:
    section.path("file")
    stresses = ["measured_stress", "calculated_stress"]
    failures = ["measured_failure_load", "calculated_failure_load"]
    if any(key in section for key in failures):
        require(section, failures, "tests to failure")
        refuse(section, stresses, "failure loads")
    else:
        require(section, stresses, f"tests that do not give {' and '.join(failures)}")


_ELEMENT_TESTS = Form(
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
    _check_element_tests,
)


class _ElementTests(NamedTuple):
    """What ``ErrorFunctionGP`` is fitted on."""

    loads: pd.DataFrame
    errors: FloatArray
    paths: list[str] | None
    noise: float


def _read_element_tests(
    inputs: Inputs, stress: Stress, strength: CouponStrength, findings: Findings
) -> _ElementTests:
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
    count = len(set(paths or [0]))
    findings.evidence.append(
        say("findings.element_tests", errors=errors, paths=count, to_failure=to_failure)
    )
    findings.assumptions.append(
        say("findings.element_tests_assumed", noise=noise, to_failure=to_failure)
    )
    return _ElementTests(loads, errors, paths, noise)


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
        findings.assumptions.append(say("findings.gauge_elsewhere"))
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


_FORM = Form("coupons", "Strengths of the material: a file, or mean, std and n.", _KEYS, _check)
COUPONS = Route(
    _FORM,
    _fit,
    "coupons",
    (STRESS, _ELEMENT_TESTS),
    _check_model,
    (*READER_KEYS, "outcome"),
)
