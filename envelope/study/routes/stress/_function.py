"""A stress model that is a function in the user's Python file."""

from envelope.study.routes._fitted import Findings
from envelope.study.routes._inputs import Inputs
from envelope.study.routes._units import stated_unit
from envelope.study.routes.stress._model import Model
from envelope.study.routes.stress._stress import Stress
from envelope.study.schema._toml import Section
from envelope.study.schema._user_code import UserFunction


def _read(section: Section, inputs: Inputs, findings: Findings) -> Stress:
    inputs.define_named_loads()
    file, name = inputs.read(section), section.text("function")
    if not inputs.run_code:
        raise ValueError(
            f"{section.file} takes its stress from the Python file {file.path}, which can do "
            "anything that you can. Read it and, if you trust it, add --run-code."
        )
    findings.evidence.append(f"Stress model: the function {name} in {file.path.name}.")
    whole = inputs.part is inputs.study and "coupons" in inputs.part
    findings.assumptions.append(
        "The stress function holds at every load up to the boundary"
        f"{', and covers every way in which the part can fail' * whole}."
    )
    function = UserFunction(file.path, file.content or b"", name, tuple(inputs.loads))
    return Stress(function, stated_unit(section, None))


MODEL = Model(_read, ("file", "function"), (), names_loads=False)
