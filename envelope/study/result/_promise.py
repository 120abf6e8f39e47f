"""What "inside" promises: as data for ``results.json``, and in words."""

from collections.abc import Mapping
from typing import Any

from envelope.boundary.core import boundary_of, level_of
from envelope.study.result._formats import joined
from envelope.study.routes._fitted import Fitted
from envelope.study.whole._fitting import by_line
from surrogates.base._thresholds import FEWEST_BATCHES

_FAMILIES = {"weibull": "Weibull", "loglogistic": "log-logistic"}


def promise(fitted: Fitted) -> dict[str, Any]:
    """The scope of the confidence, and what the scatter of each mode is taken to be."""
    level = level_of(fitted.envelope)
    modes = {name: promise(mode) for name, mode in fitted.modes.items()}
    if modes:
        return {"scope": level.scope, "scatter": fitted.has_scatter, "modes": modes}
    boundary = boundary_of(fitted.envelope)
    return {
        "scope": level.scope,
        "scatter": fitted.has_scatter,
        "families": boundary.families(level) if fitted.has_scatter else [],
        "batches": boundary.tests.batches,
    }


def promise_text(pf: float, confidence: float | None, made: Mapping[str, Any]) -> str:
    """Word a `promise`."""
    modes = made.get("modes", {})
    exact = [name for name, mode in modes.items() if not mode["scatter"]]
    scatter = made.get("scatter", True)
    event = "one part fails" if scatter else "the model's margin is negative"
    if exact and len(exact) < len(modes):
        event = f"one part fails, or that the model's margin in {joined(exact)} is negative,"
    text = f"Inside the envelope, the chance that {event} is "
    text += f"at most {pf:g}" if confidence else f"estimated at {pf:g} or less"
    if not confidence:
        text += (
            ". This is a predictive probability, with no confidence level: the true chance may "
            "be higher."
        )
    elif made.get("scope") == "envelope":
        text += f", with {100 * confidence:g}% confidence over the whole envelope at once."
    else:
        text += f", with {100 * confidence:g}% confidence in each direction, not in all at once."
    if not scatter:
        text += (
            f" The runs{f' of {joined(exact)}' * bool(exact)} show no scatter and none is given, "
            "so no Pf is claimed for a real part."
        )
    each = {name: [_scatter(mode, confidence)] for name, mode in (modes or {"": made}).items()}
    for clauses, names in by_line(each).items():
        if clauses and len(names) < len(each):
            text += f" In {joined(names)}, {clauses}."
        elif clauses:
            text += f" {clauses[0].upper()}{clauses[1:]}."
    return text


def _scatter(made: Mapping[str, Any], confidence: float | None) -> str:
    if not (families := [_FAMILIES.get(name, name) for name in made.get("families", ())]):
        return ""
    law = f"strength is taken to be {families[0]}"
    if len(families) > 1 and confidence:
        law = f"the bound is the lowest for {joined(families)} strength"
    elif len(families) > 1:
        law = f"strength is taken to be {' or '.join(families)}, according to the mode"
    if (batches := made["batches"]) is None:
        return f"{law}, with no allowance for a new batch, as no batches were given"
    if batches >= FEWEST_BATCHES:
        return f"{law}, and from {batches} batches the answer is for a part from a new batch"
    lost = "the confidence cannot be had" if confidence else "the answer is a guess"
    return f"{law}, and from {batches} batch{'es' * (batches > 1)} {lost} for a new batch"
