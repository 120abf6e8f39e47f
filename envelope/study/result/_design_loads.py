"""What a result records of its design loads: a few tables, however many cases there are."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from envelope.boundary.core import boundary_of
from envelope.study.result._cases import check_cases
from envelope.study.result._stresses import stresses
from envelope.study.routes._fitted import Fitted
from envelope.study.routes._inputs import Inputs
from surrogates.base._warnings import collected

MARGIN_EDGES = (0.0, 0.1, 0.5)
_WORST_CASES = 20
_WORST_PLACES = 6


def design_loads(inputs: Inputs, fitted: Fitted) -> dict[str, Any] | None:
    """The count of each verdict, and the least margins: by case, by place and by mode."""
    section = inputs.study.section("design_loads", None)
    if section is None:
        return None
    table, factor = inputs.table(section, cases=True), inputs.study.number("factor", 1.0)
    cases = inputs.cases_in(table, section.values.get("ignore", ()))
    inputs.use(section, map(table.find, cases))
    answers = check_cases(fitted.envelope, table, cases, factor, details=True)
    label = next(iter(table.carried_columns(cases)), None)
    labels, space = table.text(label) if label else None, boundary_of(fitted.envelope).space

    def records(
        chosen: pd.DataFrame, of: Fitted = fitted, times: float = factor
    ) -> list[dict[str, Any]]:
        return [
            {
                "case": (labels and labels[row]) or f"row {table.rows[row]}",
                "loads": [float(cases[name][row]) for name in space.load_names or ()],
                "conditions": [plain(cases[c.name][row]) for c in space.conditions],
                **{key: plain(value) for key, value in answer.items()},
                **{
                    key: plain(value)
                    for key, value in stresses(of, cases.loc[[row]], times, answer).items()
                },
            }
            for row, answer in chosen.to_dict("index").items()
        ]

    if "location" in answers:  # none governs where the boundary is not known
        answers["location"] = (
            answers["location"].astype(object).mask(answers["verdict"] == "unknown")
        )
    ranked = answers.sort_values("reserve_factor", kind="stable")
    known = answers.loc[answers["verdict"] != "unknown", "margin_of_safety"]
    bands = np.bincount(np.searchsorted(MARGIN_EDGES, known), minlength=len(MARGIN_EDGES) + 1)
    return {
        "counts": {k: int(n) for k, n in answers["verdict"].value_counts(sort=False).items()},
        "factor": factor,
        "margin_counts": bands.tolist(),  # up to each of MARGIN_EDGES, and above the last
        "worst": records(_worst(ranked)),
        "by_place": records(_by_place(ranked)),
        "by_mode": _by_mode(fitted, cases, factor, records),
    }


def plain(value: Any) -> Any:
    """A cell as JSON holds it: None for an infinite or missing one."""
    value = value.item() if isinstance(value, np.generic) else value
    return None if pd.isna(value) or value in (np.inf, "") else value


def _worst(ranked: pd.DataFrame) -> pd.DataFrame:
    """The first cases, among which those beyond the evidence leave room for the others."""
    unknown = ranked["verdict"] == "unknown"
    room = max(_WORST_CASES // 2, _WORST_CASES - (~unknown).sum())
    return ranked[~unknown | (unknown.cumsum() <= room)].head(_WORST_CASES)


def _by_place(ranked: pd.DataFrame) -> pd.DataFrame:
    """The worst case at each governing mode and location, with the number that it governs."""
    place = ranked.filter(["mode", "location"])
    if place.columns.empty:
        return ranked.head(0)
    place = place.assign(unknown=ranked["verdict"] == "unknown")
    codes = place.groupby(list(place), sort=False, dropna=False, observed=True).ngroup()
    governed = ranked.assign(governs=codes.map(codes.value_counts()))
    return governed[~codes.duplicated()].head(_WORST_PLACES)


def _by_mode(
    fitted: Fitted, cases: pd.DataFrame, factor: float, records: Callable[..., Any]
) -> list[dict[str, Any]]:
    """The worst case of each of a study's modes, as if it were the only one."""
    worst = []
    for name, mode in fitted.modes.items():
        own = cases[list(boundary_of(mode.envelope).space.names or ())]
        with collected():  # the whole part has warned already
            answers = mode.envelope.check(own, factor=factor * mode.factor, details=True)
        least = answers.loc[[answers["reserve_factor"].idxmin()]]
        (record,) = records(least, mode, factor * mode.factor)
        within = f" ({record['mode']})" if record.get("mode") else ""
        worst.append(record | {"mode": name + within, "factor": factor * mode.factor})
    return sorted(
        worst, key=lambda case: (case["reserve_factor"] is None, case["reserve_factor"] or 0)
    )
