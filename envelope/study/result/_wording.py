"""A result in words: the verdict, and the promise behind it."""

from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from envelope.study.result._design_loads import MARGIN_EDGES
from envelope.study.result._formats import (
    Results,
    Row,
    factors_of_safety,
    joined,
    labels,
    margin,
    number,
    place,
    reserve,
)
from envelope.study.result._grids import supported
from envelope.study.result._promise import promise_text
from envelope.study.result._tolerances import NO_LOAD


class Verdict(NamedTuple):
    """What to read first. ``tone`` is "good", "bad", or "plain" where nothing was checked."""

    tone: str
    headline: str
    meaning: str
    cautions: int


def verdict(results: Results) -> Verdict:
    """Judge the design loads or, where the study has none, sum up the envelope."""
    settings = results["settings"]
    meaning = promise_text(settings["pf"], settings.get("confidence"), results.get("promise", {}))
    origin = zip(labels(results), results["origin"], strict=True)
    if preload := [f"{label} = {number(value)}" for label, value in origin if value]:
        meaning += f" Reserve factors are measured from the preload {', '.join(preload)}."
    if factor := factors_of_safety(settings.get("factor", 1), {}):
        meaning += f" Margins of safety allow for {factor}, but the load tolerances do not."
    failed = sum(finding["status"] == "failed" for finding in results["diagnostics"])
    judge = _design_verdict if results["design_loads"] else _envelope_verdict
    return Verdict(*judge(results), meaning, failed)


def factors_text(results: Results) -> tuple[str, str]:
    """Which factors of safety the design loads' margins hold, and which the tolerances do."""
    factor = results["settings"].get("factor", 1)
    modes = {name: mode["factor"] for name, mode in results["settings"].get("modes", {}).items()}
    both, own, shared = starmap(factors_of_safety, [(factor, modes), (1, modes), (factor, {})])
    return (
        f"They allow for {both}." if both else "They include no other safety factor.",
        f"They allow for {own}. " * bool(own) + f"They do not allow for {shared}." * bool(shared),
    )


def conditions_text(results: Results) -> tuple[str, bool]:
    """Which conditions the evidence covers, and whether any of them is a range."""
    conditions = results["conditions"]
    ranges = sum(c["tested"].startswith(f"{c['name']} from ") for c in conditions)
    beyond = ["outside a range"] * bool(ranges)
    beyond += ["at a level that is not listed"] * (ranges < len(conditions))
    beyond += ["at a combination outside those tested"] * (ranges > 1)
    unless = ", unless a mode's own is narrower" * ("modes" in results.get("settings", ()))
    return (
        f"Conditions tested: {'; '.join(c['tested'] for c in conditions)}. "
        + f"Values within a range are covered{unless}. " * bool(ranges)
        + f"A load case {', or '.join(beyond)}{',' * (len(beyond) > 1)} is beyond the evidence."
    ), bool(ranges)


def stresses_text(results: Results) -> str:
    """What the stresses beside the design loads are, or "" if there are none."""
    design = results["design_loads"]
    cases = [case for key in ("worst", "by_place", "by_mode") for case in design[key]]
    known = [case for case in cases if "quantity" in case]
    if not known:
        return ""
    quantities = sorted({case["quantity"] for case in known})
    quantity, modes = " or ".join(quantities), bool(design["by_mode"])
    factored = any(case.get("factor", design["factor"]) != 1 for case in cases)
    text = (
        f"The {quantity} is the highest that the model{' of the limiting mode' * modes} calculates "
        f"under the load{', with its factors of safety' * factored}. “Allowed” is that value on "
        "the boundary in the same direction, so it holds every allowance that the envelope makes"
        f"{', including that for the other modes where they are taken together' * modes}."
    )
    if "utilisation" in quantities:
        text += " A utilisation is 1 where a ply reaches its stated strengths."
    if any(
        not np.isclose(case["allowed"], case["reserve_factor"] * (case["calculated"] or 0), 5e-4, 0)
        for case in known
        if case["allowed"] is not None
    ):
        text += (
            " Their ratio is not the reserve factor, which scales the load and not the "
            f"{quantity}. Any location is the one that governs on the boundary."
        )
    if len(known) < len(cases) or any(case["allowed"] is None for case in known):
        text += " “n/a” marks a mode with no stress model, or a value that the evidence lacks."
    return text


def margin_spread(results: Results) -> str:
    """How many design loads have a margin of each size."""
    design = results["design_loads"]
    bands = [f"from {low:g} to {high:g}" for low, high in pairwise(MARGIN_EDGES)]
    bands = ["of 0 or less", *bands, f"above {MARGIN_EDGES[-1]:g}"]
    counted = zip(design["margin_counts"], bands, strict=True)
    parts = [f"{count:,} with a margin {band}" for count, band in counted if count]
    parts += [f"{design['counts']['unknown']:,} beyond the evidence"] * (
        design["counts"]["unknown"] > 0
    )
    return f"Of all the cases, there are {joined(parts)}."


def _design_verdict(results: Results) -> tuple[str, str]:
    counts, worst = results["design_loads"]["counts"], results["design_loads"]["worst"][0]
    total = sum(counts.values())
    factor = "reserve factor" + " that the evidence supports" * (not worst["boundary_found"])
    least = f"The least {factor} is {reserve(worst['reserve_factor'])} ({worst['case']})"
    if worst["boundary_found"] and worst["reserve_factor"] is not None:
        least += f", a margin of {margin(worst['reserve_factor'])}"
        least += f", limited by {place(worst)}" * bool(place(worst))
    least += "."
    if counts["inside"] == total:
        subject = "The design load is" if total == 1 else f"All {total:,} design loads are"
        return "good", f"{subject} inside the envelope. {least}"
    places = {"outside": "outside the envelope", "unknown": "beyond the evidence"}
    parts = [
        f"{counts[kind]:,} {'is' if counts[kind] == 1 else 'are'} {place}"
        for kind, place in places.items()
        if counts[kind]
    ]
    return "bad", f"Of {total:,} design load(s), {' and '.join(parts)}. {least}"


def _envelope_verdict(results: Results) -> tuple[str, str]:
    rows = [row for row in supported(results) if row["reserve_factor"] > NO_LOAD]
    if not rows:
        return "bad", "No load is shown to be safe in any of the directions examined."
    spans = [_span(results, position) for position in range(len(results["loads"]))]
    always = " at the worst of the conditions below" * bool(results.get("conditions"))
    if len(spans) == 1 and spans[0]:
        return "plain", f"The part carries {spans[0]}{always}."
    if len(spans) <= 3 and all(spans):
        return "plain", (
            f"One at a time, the part carries {'; '.join(spans)}{always}. For loads that act "
            "together, see the tolerances."
        )
    found = len({row["direction"] for row in rows if row["boundary_found"]})
    total = len({row["direction"] for row in results["tolerances"]})
    where = f"all {total}" if found == total else f"{found} of the {total}"
    loads = "load" if len(spans) == 1 else f"{len(spans)} loads"
    return "plain", (
        f"The part carries its {loads} up to the tolerances below. The boundary is found in "
        f"{where} directions examined{', at some conditions or all' * bool(always)}."
    )


def _span(results: Results, position: int) -> str:
    """The range of one load alone that is safe at all the conditions; "" if none is known."""
    origin, load = np.array(results["origin"]), results["loads"][position]
    rows, along = supported(results), dict[str, list[Row]]()
    for row in results["tolerances"]:
        if np.flatnonzero(row["through"] != origin).tolist() == [position]:
            along.setdefault(row["direction"], []).append(row)
    least = [min(each, key=lambda row: row["reserve_factor"]) for each in along.values()]
    ends = [
        row["loads"][position] for row in least if row in rows and row["reserve_factor"] > NO_LOAD
    ]
    if not ends:
        return ""
    ends.append(origin[position])
    unit = f" {load['unit']}" if load["unit"] else ""
    return f"{load['name']} from {number(min(ends))} to {number(max(ends))}{unit}"
