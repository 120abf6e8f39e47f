"""Envelopes from failure points: true triaxial tests of rock, and simulated coverage."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib import pyplot
from sklearn.model_selection import KFold, LeaveOneGroupOut

from envelope import FailurePointEnvelope
from experiments._runner import Run, reference_data
from experiments._shapes import BEAM, CORNERS, SHAFT, TSAI_WU
from experiments._specimens import Campaign
from surrogates.base._parallel import run_chunks
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import collected


def _rough_criterion(loads: FloatArray) -> FloatArray:
    """An ellipse in place of the corners, wrong by up to a third."""
    return (loads[:, 0] / 2000) ** 2 + (loads[:, 1] / 90) ** 2


_CAMPAIGNS = {
    "beam, 8 specimens": Campaign(BEAM, 8),
    "beam, 30": Campaign(BEAM, 30),
    "corners, 12": Campaign(CORNERS, 12),
    "corners, 12, rough criterion": Campaign(CORNERS, 12, criterion=_rough_criterion),
    "corners, 100": Campaign(CORNERS, 100),
    "corners, 5 in each of 4 directions": Campaign(CORNERS, 20, 4),
    "corners, 5 in each of 8 directions": Campaign(CORNERS, 40, 8),
    "corners, 30, 40% run-outs": Campaign(CORNERS, 30, run_outs=0.4),
    "corners, 30, normal scatter": Campaign(CORNERS.with_scatter("normal"), 30),
    "corners, 30, Weibull scatter": Campaign(CORNERS.with_scatter("weibull"), 30),
    "Tsai-Wu (3 loads), 30": Campaign(TSAI_WU, 30),
    "shaft (6 loads), 60": Campaign(SHAFT, 60),
}


def run(run: Run) -> None:
    with collected():
        _rocks(run)
    _coverage(run)


def held_out_factors(stresses: FloatArray, folds: int) -> FloatArray:
    """Each specimen's reserve factor at Pf = 0.1 and 0.5, from a fit that did not see it."""
    factors = np.empty((2, len(stresses)))
    for train, test in KFold(folds, shuffle=True, random_state=0).split(stresses):
        envelope = FailurePointEnvelope().fit(stresses[train])
        for row, pf in enumerate((0.1, 0.5)):
            factors[row, test] = envelope.set_params(pf=pf).reserve_factor(stresses[test])
    return factors


def _rocks(run: Run) -> None:
    run.section(
        "Rocks",
        "Principal stresses at failure, measured by or compiled in Colmenares and Zoback (2002), "
        "Sriapai et al. (2013) and Zhang, Wu and Zhang (2020). Each rock is fitted alone, with no "
        "criterion, and each specimen is left out in turn. One specimen is 2 to 3 points of a "
        "rock's share, whose sampling error is about 5 points.",
    )
    path = reference_data("rock_true_triaxial.csv")
    if path is None:
        run.note("Skipped: rock_true_triaxial.csv not found; set ENVELOPE_REFERENCE_DATA.")
        return
    if run.quick:
        run.note("This quick run uses 10 folds instead.")
    figure, ax = pyplot.subplots(figsize=(5.5, 5))
    for rock, table in run.progress(pd.read_csv(path).groupby("rock"), "rocks"):
        stresses = table.drop(columns="rock").to_numpy()
        lower, median = held_out_factors(stresses, run.size(len(stresses), 10))
        inside, miss = 100 * np.mean(lower > 1), 100 * np.abs(median - 1).mean()
        run.target(f"{rock} ({len(table)}): inside Pf = 0.1, %", inside, at_least=5, at_most=15)
        run.target(f"{rock}: mean miss of the median envelope, %", miss, at_most=10)
        ax.loglog(stresses[:, 0], median * stresses[:, 0], ".", label=rock)
    ax.axline((100, 100), (1000, 1000), color="grey", linewidth=0.8)
    ax.set(xlabel="Measured σ₁ at failure, MPa", ylabel="Held-out median envelope, MPa")
    ax.legend()
    run.save(figure, "rocks")
    _whole_pressures(run, pd.read_csv(path))


def _whole_pressures(run: Run, rocks: pd.DataFrame) -> None:
    run.section(
        "Rocks, with whole confining pressures left out",
        "Each value of σ₃ is left out in turn, so the lowest and highest are extrapolated. The "
        "specimens of one pressure err together, which makes a rock's share far less certain than "
        "above.",
    )
    rows, everything = [], []
    for rock, table in run.progress(rocks.groupby("rock"), "pressures"):
        stresses = table.drop(columns="rock").to_numpy()
        factors = np.empty((3, len(stresses)))
        for train, test in LeaveOneGroupOut().split(stresses, groups=stresses[:, 2]):
            envelope = FailurePointEnvelope().fit(stresses[train])
            for row, (pf, confidence) in enumerate(((0.1, None), (0.1, 0.95), (0.5, None))):
                envelope.set_params(pf=pf, confidence=confidence)
                factors[row, test] = envelope.reserve_factor(stresses[test])
        figures = np.array([factors[0] > 1, factors[1] > 1, np.abs(factors[2] - 1)])
        rows.append([rock, *(100 * figures.mean(axis=1)).round(1)])
        everything.append(figures)
    columns = ["Inside Pf = 0.1, %", "Inside the B-basis, %", "Mean miss of the median, %"]
    run.table(pd.DataFrame(rows, columns=["Rock", *columns]))
    inside = 100 * np.hstack(everything).mean(axis=1)
    run.target("All rocks: inside Pf = 0.1, %", inside[0], at_least=5, at_most=15)
    run.target("Inside the B-basis, in the worst rock, %", max(row[2] for row in rows), at_most=10)


def _trial(campaign: Campaign, pf: float, _: int, rng: np.random.Generator) -> tuple[float, ...]:
    with collected():
        return campaign.trial(rng, pf)


def _simulate(
    run: Run, name: str, campaign: Campaign, pf: float, repeats: int
) -> dict[str, object]:
    trial = partial(_trial, campaign, pf)
    trials = np.array(run_chunks(trial, repeats, 1, random_state=0, n_jobs=run.n_jobs))
    tested, anywhere, found, _ = 100 * trials.mean(axis=0)
    return {
        "Campaign": name,
        "Conservative in tested directions, %": round(tested, 1),
        "In all directions, %": round(anywhere, 1),
        "Boundary found, %": round(found),
        "Load given away, %": round(100 * (1 - np.median(trials[:, 3])), 1),
    }


def _coverage(run: Run) -> None:
    repeats = run.size(100, 5)
    run.section(
        "Coverage at Pf = 0.1 and 95% confidence",
        f"{repeats} generated campaigns a row, in random directions and with lognormal scatter "
        'unless stated. The fit has `distribution="lognormal"`; the default is in the table of '
        "calibration. The load given away is the median shortfall from the true envelope where "
        "a boundary is found. The 92% target allows for the sampling error of 100 campaigns, up "
        "to 2 points; a quick run's is lower by two of its extra standard errors.",
    )
    rows = [
        _simulate(run, name, campaign, 0.1, repeats)
        for name, campaign in run.progress(_CAMPAIGNS.items(), "campaigns")
    ]
    table = pd.DataFrame(rows)
    run.table(table)
    slack = round(200 * np.sqrt(0.95 * 0.05 * (1 / repeats - 1 / 100)))
    shares, weibull = table.iloc[:, 1:3].min(axis=1), table["Campaign"].str.contains("Weibull")
    run.target("Least share, (log)normal scatter, %", shares[~weibull].min(), at_least=92 - slack)
    run.target("Least share, Weibull scatter, %", shares[weibull].min(), at_least=90 - slack)
