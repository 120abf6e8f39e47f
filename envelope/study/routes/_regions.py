"""[stress.regions]: a factor, such as a fitting factor, on the stress in part of a model."""

from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from envelope.elements._stress import LinearStress
from envelope.names._spelling import listed, suggestion
from envelope.study.routes._fitted import Findings, Region
from envelope.study.routes._wording import say
from envelope.study.routes.stress._stress import Stress
from envelope.study.schema._keys import Key
from envelope.study.schema._toml import Section
from surrogates.base._typing import BoolArray

_SELECTORS = ("locations", "sets", "box")


def _checked(stress: Section, key: str) -> dict[str, Any]:
    regions = stress.section(key)
    for region in map(regions.section, regions):
        region.allow("factor", *_SELECTORS)
        if region.number("factor") < 1:
            raise region.error("factor", "must be 1 or more, since it multiplies the stress.")
        if not any(selector in region for selector in _SELECTORS):
            raise region.error(None, "needs locations, sets or a box, to say where it is.")
        region.texts("locations", None)
        region.texts("sets", None)
        region.array("box", None, shape=(2, 3))
    return regions.values


REGIONS = Key(_checked, "each has a factor on its stress", since=3)


def with_regions(
    stress: Stress, section: Section, findings: Findings
) -> tuple[Stress, list[Region]]:
    """Multiply the stress at each location by the largest factor of the regions that hold it."""
    named = section.section("regions", None)
    if named is None or not named.values:
        return stress, []
    regions = []
    for name in named:
        holds = _located(named.section(name), stress)
        regions.append(Region(name, named.section(name).number("factor"), holds))
        findings.evidence.append(say("findings.region", region=regions[-1]))
    factors = np.max([np.where(region.holds, region.factor, 1.0) for region in regions], axis=0)
    model = stress.model
    factored = LinearStress(
        model.unit_stresses * factors[:, None, None],
        model.criterion,
        locations=model.locations,
        load_names=model.load_names,
    )
    return stress._replace(model=factored), regions


def _located(region: Section, stress: Stress) -> BoolArray:
    """Which locations lie in a region. An entry that finds none is refused, as a likely slip."""
    names = [str(location) for location in stress.model.locations]
    holds = np.zeros(len(names), dtype=bool)
    for text in region.texts("locations", ()):
        pattern = text.casefold().replace("[", "[[]")  # only * and ? are wild
        found = np.array([fnmatchcase(name.casefold(), pattern) for name in names])
        if not found.any():
            raise region.error(
                "locations",
                f"has {text!r}, which is no location. Their names are like {listed(names[:3])}, "
                "and * stands for any text.",
            )
        holds |= found
    sets = {name.casefold(): rows for name, rows in stress.sets.items() if len(rows)}
    for text in region.texts("sets", ()):
        if text.casefold() not in sets:
            raise region.error(
                "sets",
                f"has {text!r}, but the sets that hold stresses are {listed(stress.sets) or 'none'}"
                f".{suggestion(text, stress.sets)} Name one of those, or give locations or a box.",
            )
        holds[sets[text.casefold()]] = True
    if "box" in region:
        holds |= _in_box(region, stress)
    return holds


def _in_box(region: Section, stress: Stress) -> BoolArray:
    points = stress.coordinates
    if points is None or not np.isfinite(points).all():
        raise region.error(
            "box",
            "needs the coordinates of every location, and the stress model's file lacks some or "
            "all. Name the region's locations or sets in its place.",
        )
    low, high = np.sort(region.array("box", shape=(2, 3)), axis=0)
    slack = 1e-5 * np.abs(points).max()  # solvers print six digits, and a face belongs to the box
    inside = ((points >= low - slack) & (points <= high + slack)).all(axis=1)
    if not inside.any():
        raise region.error(
            "box",
            f"holds no location. The model reaches from {points.min(axis=0).tolist()} to "
            f"{points.max(axis=0).tolist()}.",
        )
    return inside
