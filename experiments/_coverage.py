"""How a confidence is scored over repeated campaigns, and reported in the table of calibration."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from experiments._runner import Known, Limits, Run
from surrogates.base._parallel import run_chunks
from surrogates.base._warnings import collected

Result = TypeVar("Result")
_COLUMNS = {
    "holds": "Directions that hold, %",
    "all_hold": "All hold at once, %",
    "given_away": "Load given away, %",
    "found": "Boundary found, %",
}


class Score(NamedTuple):
    """An envelope against the truth, in percent: for one campaign, or the mean over many."""

    holds: float  # of directions in which the envelope lies inside the true one
    all_hold: float  # of campaigns in which every direction holds
    given_away: float  # of the true load; a direction with no boundary counts as far as it reaches
    found: float  # of directions in which a boundary was found
    error: float  # the mean of |estimated / true load − 1|

    @classmethod
    def of(cls, envelope: Any, truth: Any) -> Self:
        """Score a fitted envelope at ``truth``, which are points of the true boundary."""
        with collected():
            checked = envelope.check(truth)
        return cls.of_ratios(checked["reserve_factor"], checked["boundary_found"])

    @classmethod
    def of_ratios(cls, ratios: ArrayLike, found: ArrayLike = True) -> Self:
        """Score the estimated over the true load in each direction."""
        ratio = np.asarray(ratios, dtype=np.float64)
        held = ratio <= 1
        shares: list[Any] = [held, held.all(), 1 - ratio, np.asarray(found), abs(ratio - 1)]
        return cls(*(100 * float(np.mean(share)) for share in shares))

    @classmethod
    def mean(cls, scores: Iterable["Score"]) -> Self:
        """The mean over campaigns."""
        return cls(*np.mean(list(scores), axis=0).tolist())


def repeat(
    run: Run,
    campaign: Callable[[np.random.Generator], Result],
    count: int,
    label: str = "",
    seed: int = 0,
) -> list[Result]:
    """Call ``campaign(rng)`` ``count`` times, with its ``AssumptionWarning``s held back.

    The same seed gives the same campaigns, and a smaller count gives the first of them. A campaign
    may return anything, such as a dict with a `Score` for each level of one fit.
    """
    return run_chunks(
        partial(_quietly, campaign),
        count,
        1,
        random_state=seed,
        n_jobs=run.n_jobs,
        progress=run.shows_progress and (label or True),
    )


def _quietly(
    campaign: Callable[[np.random.Generator], Result], _: int, rng: np.random.Generator
) -> Result:
    with collected():
        return campaign(rng)


def calibration(
    run: Run,
    campaigns: str,
    scores: Iterable[Score],
    *,
    holds: float | None = None,
    all_hold: float | None = None,
    given_away: float | None = None,
    found: float | None = 90,
    known: Mapping[str, Known] | None = None,
) -> Score:
    """Add a row to the table of calibration, and return the mean of the campaigns' ``scores``.

    ``given_away`` is the most allowed, and the other targets are the least, all in percent. None
    reports a figure without judging it. ``known`` pins the figures that miss, by those names.
    A quick run widens each target by its sampling error.
    """
    scores, known = list(scores), known or {}
    if strays := known.keys() - _COLUMNS.keys():
        raise ValueError(f"known takes the names {list(_COLUMNS)}; got {sorted(strays)}.")
    mean, slack = Score.mean(scores), Score(*run.slack(scores))
    targets = {
        "holds": Limits(holds, None),
        "all_hold": Limits(all_hold, None),
        "given_away": Limits(None, given_away),
        "found": Limits(found, None),
    }
    row, results = {"Campaigns": campaigns, "Repeats": f"{len(scores):,}"}, []
    for name, column in _COLUMNS.items():
        value, extra = getattr(mean, name), getattr(slack, name)
        row[column] = f"{value:.1f}"
        if wanted := str(targets[name].widened(extra)):
            row[column] += f" ({wanted})"
            quantity = f"{campaigns}: {column}"
            results.append(run.judge(quantity, value, targets[name], known.get(name), extra))
    missed = dict.fromkeys(result for result in results if result != "ok")
    run.calibration.append(row | {"Result": "; ".join(missed) or "ok"})
    return mean
