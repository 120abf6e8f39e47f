"""A study's [stress]: its keys, which kind of model takes which, and how each is read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from envelope.elements._laminate import Laminate
from envelope.names._spelling import listed
from envelope.study.routes._fitted import Findings
from envelope.study.routes._inputs import Inputs, stated_unit
from envelope.study.routes.stress import _unit_cases
from envelope.study.routes.stress._stress import Stress
from envelope.study.schema._keys import (
    TABLE_KEYS,
    Form,
    Key,
    choice,
    newer_than,
    numbers_by_name,
    refuse,
    require,
    spread,
)
from envelope.study.schema._toml import READER_KEYS, Section
from envelope.study.schema._user_code import UserFunction
from surrogates import GPRegressor, QuadraticResponseSurface, RadialGPRegressor

_POOR_SURFACE = 0.1  # of the stresses' standard deviation
_PLY_CRITERIA = {
    "tsai_wu": "Tsai-Wu",
    "max_stress": "maximum stress",
    "max_strain": "maximum strain",
}


def _function(section: Section, inputs: Inputs, findings: Findings) -> Stress:
    """A function in the user's Python file."""
    inputs.define_named_loads()
    file, name = inputs.read(section), section.text("function")
    if not inputs.run_code:
        raise ValueError(
            f"{section.file} takes its stress from the Python file {file.path}, which can do "
            "anything that you can. Read it and, if you trust it, add --run-code (run_code=True "
            "in Python)."
        )
    findings.evidence.append(f"Stress model: the function {name} in {file.path.name}.")
    whole = inputs.part is inputs.study and "coupons" in inputs.part
    covers = ", and covers every way in which the part can fail" if whole else ""
    findings.assumptions.append(
        f"The stress function holds at every load up to the boundary{covers}."
    )
    function = UserFunction(file.path, file.content or b"", name, tuple(inputs.loads))
    return Stress(function, stated_unit(section, None))


def _laminate(section: Section, inputs: Inputs, findings: Findings) -> Stress:
    """A laminate, to first-ply failure."""
    inputs.define_named_loads()
    values = section.values
    try:
        arguments = (values[key] for key in ("ply", "angles", "thickness", "criterion"))
        laminate = Laminate(*arguments, delta_t=values.get("delta_t", 0.0))
        laminate = laminate.with_loads(inputs.loads)
    except ValueError as error:
        raise section.error(None, f"does not describe a laminate. {error}") from error
    layup = "/".join(f"{angle:g}" for angle in values["angles"])
    findings.evidence.append(f"Stress model: the laminate [{layup}], by lamination theory.")
    findings.assumptions.append(
        f"The laminate fails with its first ply, by {_PLY_CRITERIA[values['criterion']]}. Its "
        "moduli, strengths, thickness and loads are in one system of units, and all its strengths "
        "scatter together. Free edges, holes, delamination and buckling are not checked."
    )
    if "measured" not in section:
        return Stress(laminate, (None, str(section.file)), 1.0)
    return Stress(laminate, stated_unit(section, None), values["ply"][values["measured"]])


def _surrogate(section: Section, inputs: Inputs, findings: Findings) -> Stress:
    """A regression on a table of runs."""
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


class _Model(NamedTuple):
    """One choice of ``model``."""

    read: Callable[[Section, Inputs, Findings], Stress]
    required: tuple[str, ...]
    optional: tuple[str, ...]
    criteria: tuple[str, ...] = ()  # the first is the default
    names_loads: bool = True  # or else the study must
    since: int = 1


_SURROGATE = _Model(_surrogate, ("file",), ("column", "ignore", *READER_KEYS))
_MODELS = {
    "unit_cases": _Model(
        _unit_cases.read,
        ("file",),
        (*_unit_cases.KEYS, "ignore", *READER_KEYS),
        tuple(_unit_cases.CRITERIA),
    ),
    "quadratic": _SURROGATE,
    "gp": _SURROGATE,
    "radial": _SURROGATE._replace(since=2),
    "python": _Model(_function, ("file", "function"), (), names_loads=False),
    "laminate": _Model(
        _laminate,
        ("ply", "angles", "thickness"),
        ("delta_t", "measured"),
        tuple(_PLY_CRITERIA),
        names_loads=False,
        since=2,
    ),
}


def _numbers(section: Section, key: str) -> Any:
    is_list = isinstance(section.values[key], list)
    return section.array(key).tolist() if is_list else section.number(key)


def _files(section: Section, key: str) -> Any:
    section.paths(key)
    return section.values[key]


_KEYS = {
    "model": Key(choice(*_MODELS), "unit_cases, quadratic, gp, radial, python or laminate"),
    **TABLE_KEYS,
    "file": TABLE_KEYS["file"]._replace(read=_files),
    **_unit_cases.KEYS,
    "ply": Key(numbers_by_name, "E1, E2, G12, nu12, Xt, Xc, Yt, Yc, S; alpha1, alpha2", since=2),
    "angles": Key(lambda section, key: section.array(key).tolist(), "of every ply", since=2),
    "thickness": Key(_numbers, "of one ply, or a list for each", since=2),
    "delta_t": Key(Section.number, "the change from the stress-free temperature", since=2),
    "measured": Key(
        choice("Xt", "Xc", "Yt", "Yc", "S"), "the ply's strength that the coupons give", since=2
    ),
    "criterion": Key(Section.text, "how the stresses at a point are judged"),
    "column": Key(Section.text, "the column of stresses"),
    "function": Key(Section.text, "maps (n, d) loads to (n,) stresses"),
    "unit": Key(Section.text, "of the stresses"),
    "prior_std": Key(spread, "the model's relative error before any test; 0 if exact"),
}


def _model(section: Section) -> _Model:
    return _MODELS[section.text("model", choices=_MODELS)]


def _check(section: Section) -> None:
    model = _model(section)
    context = f'model = "{section.values["model"]}"'
    require(section, model.required, context)
    own = {"model", "unit", "prior_std", *model.required, *model.optional}
    if model.criteria:
        own.add("criterion")
        default = model.criteria[0]
        section.values["criterion"] = section.text("criterion", default, choices=model.criteria)
    refuse(section, [key for key in section if key not in own], context)
    if isinstance(section.values.get("file"), list):
        require(section, ["applied"], "a list of a solver's files")
    _unit_cases.check(section)


STRESS = Form("stress", "The stress that the loads cause, by calculation.", _KEYS, _check)


def check_model(part: Section, version: int, *, has_loads: bool = False) -> None:
    """Refuse a model that is newer than the study, or that is left without names for its loads."""
    section = part.section("stress")
    model = _model(section)
    if model.since > version:
        raise section.error("model", newer_than(version, model.since))
    if not model.names_loads and not has_loads:
        require(part, ["loads"], f'model = "{section.values["model"]}", to name its columns')


def read_stress(inputs: Inputs, findings: Findings) -> Stress:
    """Build the stress model. It defines the loads, unless another section has."""
    section = inputs.part.section("stress")
    return _model(section).read(section, inputs, findings)
