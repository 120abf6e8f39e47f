"""A stress model fitted to a table of runs."""

from typing import Any

import numpy as np

from envelope.names._spelling import listed
from envelope.study.routes._fitted import Findings
from envelope.study.routes._inputs import Inputs
from envelope.study.routes._units import stated_unit
from envelope.study.routes.stress._model import Model
from envelope.study.routes.stress._stress import Stress
from envelope.study.schema._toml import READER_KEYS, Section
from surrogates import GPRegressor, QuadraticResponseSurface, RadialGPRegressor

_POOR_SURFACE = 0.1  # of the stresses' standard deviation


def _read(section: Section, inputs: Inputs, findings: Findings) -> Stress:
    table = inputs.table(section, cases=True).without(section.values.get("ignore", ()))
    asked = inputs.part.values.get("loads")
    held = [table.find(text) for text in inputs.conditions_in(table) or ()]
    column = section.text("column", None) or table.get("stress")
    column = section.values["column"] = table.value_column(column, [*(asked or ()), *held])
    names = [table.find(name) for name in asked] if asked else table.load_columns([column, *held])
    if len({*names, column}) <= len(names):
        raise inputs.part.error("loads", f"names a column twice, or the stress {column!r}.")
    inputs.define_loads({name: table.units[name] for name in names}, table.source)
    of_coupons = set(inputs.conditions)
    conditions = inputs.define_conditions(table, table.frame(held))
    if section.text("model") != "radial" and (
        own := [n for n in conditions if n not in of_coupons]
    ):
        raise section.error("model", f'must be "radial", as only the runs have {listed(own)}.')
    inputs.use(section, [*names, *held, column])
    runs = table.frame(names).set_axis(inputs.loads, axis=1).assign(**conditions)
    stresses = table.numbers(column)
    if stresses.min() < -0.01 * np.abs(stresses).max():
        raise ValueError(
            f"{table.place(int(stresses.argmin()), column)}: the stress is negative, so it would "
            "count as safe at any size. Give the equivalent stress that is compared with strength."
        )
    kind, model = _regressor(section.text("model"), inputs, list(conditions))
    model.fit(runs, stresses)
    if isinstance(model, QuadraticResponseSurface):
        _judge_surface(np.sqrt(model.press_ / len(runs)), stresses.std(), findings)
    findings.evidence.append(f"Stress model: {kind} fitted to {len(runs):,} runs.")
    findings.assumptions.append(
        "The stress varies smoothly between the runs, and the fit's own uncertainty is carried "
        "into the envelope. Loads outside the range of the runs are beyond the evidence, and "
        "a stress that is given for one is an extrapolation."
    )
    return Stress(model, stated_unit(section, table, column), conditions=tuple(conditions))


def _regressor(model: str, inputs: Inputs, conditions: list[str]) -> tuple[str, Any]:
    if model == "quadratic":
        return "a quadratic response surface", QuadraticResponseSurface()
    if model == "gp":
        return "a Gaussian process", GPRegressor(random_state=inputs.study.values["seed"])
    return "a radial Gaussian process", RadialGPRegressor(inputs.origin(), conditions or None)


def _judge_surface(missed: float, spread: float, findings: Findings) -> None:
    findings.judge(
        "surface_fit",
        bool(missed <= _POOR_SURFACE * spread),
        f"The surface misses a run that is left out by {missed:.3g} (root mean square), where the "
        f"stresses vary by {spread:.3g}.",
        'Add runs, or try model = "gp".',
    )


MODEL = Model(_read, ("file",), ("column", "ignore", *READER_KEYS))
