"""A stress model that is a laminate, to first-ply failure."""

from typing import Any

from envelope.elements._laminate import Laminate
from envelope.study.routes._fitted import Findings
from envelope.study.routes._inputs import Inputs
from envelope.study.routes._units import stated_unit
from envelope.study.routes.stress._model import Model
from envelope.study.routes.stress._stress import Stress
from envelope.study.schema._keys import Key, choice, numbers_by_name
from envelope.study.schema._toml import Section

_CRITERIA = {
    "tsai_wu": "Tsai-Wu",
    "max_stress": "maximum stress",
    "max_strain": "maximum strain",
}


def _numbers(section: Section, key: str) -> Any:
    is_list = isinstance(section.values[key], list)
    return section.array(key).tolist() if is_list else section.number(key)


KEYS = {
    "ply": Key(numbers_by_name, "E1, E2, G12, nu12, Xt, Xc, Yt, Yc, S; alpha1, alpha2", since=2),
    "angles": Key(lambda section, key: section.array(key).tolist(), "of every ply", since=2),
    "thickness": Key(_numbers, "of one ply, or a list for each", since=2),
    "delta_t": Key(Section.number, "the change from the stress-free temperature", since=2),
    "measured": Key(
        choice("Xt", "Xc", "Yt", "Yc", "S"), "the ply's strength that the coupons give", since=2
    ),
}


def _read(section: Section, inputs: Inputs, findings: Findings) -> Stress:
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
        f"The laminate fails with its first ply, by {_CRITERIA[values['criterion']]}. Its moduli, "
        "strengths, thickness and loads are in one system of units, and all its strengths scatter "
        "together. Free edges, holes, delamination and buckling are not checked."
    )
    if "measured" not in section:
        return Stress(laminate, (None, str(section.file)), 1.0)
    return Stress(laminate, stated_unit(section, None), values["ply"][values["measured"]])


MODEL = Model(
    _read,
    ("ply", "angles", "thickness"),
    ("delta_t", "measured"),
    tuple(_CRITERIA),
    names_loads=False,
    since=2,
)
