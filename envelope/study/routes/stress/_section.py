"""The keys of [stress], and which model takes which."""

from typing import Any

from envelope.study.routes._fitted import Findings
from envelope.study.routes._inputs import Inputs
from envelope.study.routes.stress import _function, _laminate, _surrogate, _unit_cases
from envelope.study.routes.stress._model import Model
from envelope.study.routes.stress._stress import Stress
from envelope.study.schema._keys import (
    TABLE_KEYS,
    Form,
    Key,
    choice,
    newer_than,
    refuse,
    require,
    spread,
)
from envelope.study.schema._toml import Section

_MODELS = {
    "unit_cases": _unit_cases.MODEL,
    "quadratic": _surrogate.MODEL,
    "gp": _surrogate.MODEL,
    "radial": _surrogate.MODEL._replace(since=2),
    "python": _function.MODEL,
    "laminate": _laminate.MODEL,
}


def _files(section: Section, key: str) -> Any:
    section.paths(key)
    return section.values[key]


_KEYS = {
    "model": Key(choice(*_MODELS), "unit_cases, quadratic, gp, radial, python or laminate"),
    **TABLE_KEYS,
    "file": TABLE_KEYS["file"]._replace(read=_files),
    **_unit_cases.KEYS,
    **_laminate.KEYS,
    "criterion": Key(Section.text, "how the stresses at a point are judged"),
    "column": Key(Section.text, "the column of stresses"),
    "function": Key(Section.text, "maps (n, d) loads to (n,) stresses"),
    "unit": Key(Section.text, "of the stresses"),
    "prior_std": Key(spread, "the model's relative error before any test; 0 if exact"),
}


def _model(section: Section) -> Model:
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
