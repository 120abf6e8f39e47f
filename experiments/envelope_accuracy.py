"""Envelopes from pass/fail samples: accuracy, confidence and chosen runs."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib import pyplot

from envelope import SafetyEnvelope
from experiments import _shapes as shapes
from experiments._runner import Known, Run
from experiments._shapes import Shape
from surrogates import RadialGPClassifier
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import collected

LEVELS = (0.1, 0.001)
STANDARD = (shapes.BEAM, shapes.CORNERS, shapes.TSAI_WU, shapes.SHAFT)
OTHERS = (shapes.BAR, shapes.BOLT, shapes.FACETS, shapes.SKEWED_SHAFT, shapes.FRAME)
ERROR, HOLDS, GIVEN_AWAY = range(3)
_FACETS = "a smooth process rounds twelve facets' edges, and errs to the safe side"
_RIDGES = "sharp ridges in 6 loads with little symmetry; errs to the safe side"
_HEAVIER = "the true tail is heavier than the link's"
_LIGHTER = "the true tail is lighter than the link's, which errs to the safe side"
_FAR_OUT = "five standard deviations out, the scatter's error counts more"
KNOWN = {
    "Largest error at Pf = 0.1, %: facets": Known(_FACETS, 4.05),
    "Largest error at Pf = 0.001, %: facets": Known(_FACETS, 6.9),
    "Most given away, %: facets": Known(_FACETS, 10.9),
    "Largest error at Pf = 0.1, %: skewed shaft": Known(_RIDGES, 4.35),
    "Largest error at Pf = 0.001, %: skewed shaft": Known(_RIDGES, 8.4),
    "Least conservative at Pf = 0.1, %: normal, probit link": Known(_HEAVIER, 91),
    "Largest error at Pf = 0.001, %: normal, probit link": Known(_HEAVIER, 3.3),
    "Least conservative at Pf = 0.001, %: normal, probit link": Known(_HEAVIER, 67),
    "Least conservative at Pf = 0.1, %: normal, logit link": Known(
        "the link's 10% point lies nearer its median than the true one", 86
    ),
    "Largest error at Pf = 0.001, %: normal, logit link": Known(_LIGHTER, 4.4),
    "Least conservative at Pf = 0.1, %: weibull, probit link": Known(_HEAVIER, 88),
    "Largest error at Pf = 0.001, %: weibull, probit link": Known(_HEAVIER, 15.5),
    "Least conservative at Pf = 0.001, %: weibull, probit link": Known(_HEAVIER, 0),
    "Largest error at Pf = 0.001, %: weibull, weibull link": Known(_FAR_OUT, 3.7),
    "Least conservative at Pf = 0.001, %: weibull, weibull link": Known(_FAR_OUT, 89),
}


def measure(envelope: SafetyEnvelope, shape: Shape) -> FloatArray:
    """At each level, in percent: the error, and the coverage and cost of a 95% bound."""
    figures = []
    for pf in LEVELS:
        truth = shape.boundary(pf)
        estimate = envelope.set_params(pf=pf, confidence=None).reserve_factor(truth)
        bound = envelope.set_params(confidence=0.95).reserve_factor(truth)
        figures.append([np.abs(estimate - 1).mean(), np.mean(bound <= 1), np.mean(1 - bound)])
    return 100 * np.array(figures)


def uniform_runs(shape: Shape, n: int, link: str, seed: int) -> FloatArray:
    return measure(SafetyEnvelope(RadialGPClassifier(link)).fit(*shape.sample(n, seed)), shape)


def chosen_runs(shape: Shape, seed: int) -> FloatArray:
    """500 runs in batches of 100, the first of which fills the box."""
    rng = np.random.default_rng(seed)
    envelope = SafetyEnvelope(random_state=seed, distribution="lognormal")
    loads, failed = np.empty((0, len(shape.box))), np.empty(0, dtype=bool)
    for _ in range(5):
        batch = envelope.suggest(100, shape.bounds)
        loads, failed = np.vstack([loads, batch]), np.append(failed, shape.fails(batch, rng))
        envelope.fit(loads, failed)
    return measure(envelope, shape)


def _quietly(trial: Callable[[int], FloatArray], seed: int) -> FloatArray:
    with collected():  # Some true boundaries touch the edge of the sampled box.
        return trial(seed)


def _repeats(
    run: Run, shape: Shape, trial: Callable[[int], FloatArray], n_seeds: int = 30
) -> FloatArray:
    """What `measure` gives, for each seed."""
    seeds = range(run.size(n_seeds, 8))
    calls = (delayed(_quietly)(trial, seed) for seed in run.progress(seeds, shape.name))
    return np.array(Parallel(n_jobs=run.n_jobs)(calls))


def _uniform(run: Run, shape: Shape, n: int, link: str = "probit") -> FloatArray:
    n_seeds = 90 if len(shape.box) <= 3 and shape.distribution == "lognormal" else 30
    return _repeats(run, shape, partial(uniform_runs, shape, n, link), n_seeds)


def _pair(figures: FloatArray, column: int) -> str:
    means = figures[:, :, column].mean(axis=0)
    return " / ".join(f"{value:.{2 if column == ERROR else 1}f}" for value in means)


def _row(shape: Shape, figures: FloatArray) -> dict[str, object]:
    names = ["Error, %", "Conservative, %", "Given away, %"]
    return {"Shape": shape.name, "Loads": len(shape.box)} | {
        name: _pair(figures, column) for column, name in enumerate(names)
    }


def _target(run: Run, name: str, repeats: list[FloatArray], **limit: float) -> None:
    """Hold the worst mean to the limit. Each array has a row a seed, and a column a figure."""
    columns = [column for figures in repeats for column in figures.reshape(len(figures), -1).T]
    means = np.array([column.mean() for column in columns])
    slack = np.array([run.slack(column) for column in columns])
    worst = np.argmax(means - slack) if "at_most" in limit else np.argmin(means + slack)
    run.target(name, means[worst], known=KNOWN.get(name), slack=slack[worst], **limit)


def _accuracy(run: Run) -> dict[str, FloatArray]:
    run.section(
        "2,000 uniform samples",
        "Generated parts fail when a known utilisation exceeds a lognormal strength "
        "(`experiments/_shapes.py`). The error is the mean of |estimated / true tolerance − 1| "
        "over 400 directions, uniform in the units of the box, whose true boundary lies inside it. "
        "The other two columns are for `confidence=0.95`: the share of directions in which it is "
        "conservative, and the mean share of the load that it gives away. Each cell is for "
        "Pf = 0.1 / 0.001, over 90 seeds for up to 3 loads and 30 for more.",
    )
    chosen = run.size(STANDARD + OTHERS, STANDARD[:2])
    large = {shape.name: _uniform(run, shape, 2000) for shape in chosen}
    small = {shape.name: _uniform(run, shape, 200) for shape in chosen}
    rows = [
        _row(s, large[s.name]) | {"Conservative at 200 samples, %": _pair(small[s.name], HOLDS)}
        for s in chosen
    ]
    run.table(pd.DataFrame(rows))
    groups = {
        "beam, corners, Tsai-Wu, bar, bolt": ((2.5, 3.0), [*STANDARD[:3], *OTHERS[:2]]),
        "facets": ((2.5, 3.0), [shapes.FACETS]),
        "shaft, frame": ((3.5, 4.5), [shapes.SHAFT, shapes.FRAME]),
        "skewed shaft": ((3.5, 4.5), [shapes.SKEWED_SHAFT]),
    }
    for label, (limits, members) in groups.items():
        found = [large[shape.name] for shape in members if shape in chosen]
        if not found:
            continue
        for i, (pf, limit) in enumerate(zip(LEVELS, limits, strict=True)):
            errors = [figures[:, i, ERROR] for figures in found]
            _target(run, f"Largest error at Pf = {pf}, %: {label}", errors, at_most=limit)
        if len(members[0].box) <= 3:
            costs = [figures[:, :, GIVEN_AWAY] for figures in found]
            _target(run, f"Most given away, %: {label}", costs, at_most=6)
    for n, results, limit in [("2,000", large, 92), ("200", small, 90)]:
        shares = [figures[:, :, HOLDS] for figures in results.values()]
        _target(run, f"Least conservative share at {n} samples, %", shares, at_least=limit)
    if not run.quick:
        many = _uniform(run, shapes.SHAFT, 20_000)
        for i, pf in enumerate(LEVELS):
            name = f"Shaft at 20,000 samples, error at Pf = {pf}, %"
            _target(run, name, [many[:, i, ERROR]], at_most=2)
    return large


def _other_scatter(run: Run) -> None:
    run.section(
        "Normal and Weibull scatter",
        "The same figures over 30 seeds, where the strength is not lognormal. At Pf = 0.1 the "
        "link hardly matters. At 0.001 the answer is the link's tail: a tail lighter than the true "
        "one is unconservative whatever the confidence, and a heavier one is safe at a cost.",
    )
    rows, found = [], defaultdict(list)
    cases = [("normal", "probit"), ("normal", "logit"), ("weibull", "probit"), ("weibull",) * 2]
    for base in run.size(STANDARD[:3], STANDARD[:1]):
        for distribution, link in cases:
            shape = base.with_scatter(distribution)
            found[distribution, link].append(figures := _uniform(run, shape, 2000, link))
            rows.append(_row(shape, figures) | {"Link": link})
    run.table(pd.DataFrame(rows))
    for (distribution, link), results in found.items():
        label = f"{distribution}, {link} link"
        for i, (pf, limit) in enumerate(zip(LEVELS, (2.5, 3), strict=True)):
            errors, shares = ([r[:, i, figure] for r in results] for figure in (ERROR, HOLDS))
            _target(run, f"Largest error at Pf = {pf}, %: {label}", errors, at_most=limit)
            _target(run, f"Least conservative at Pf = {pf}, %: {label}", shares, at_least=92)


def _suggested(run: Run, uniform: dict[str, FloatArray]) -> None:
    run.section(
        "500 runs chosen by `suggest`",
        "Five batches of 100, chosen for Pf = 0.1, over 30 seeds, against 2,000 uniform samples.",
    )
    results = {
        s: _repeats(run, s, partial(chosen_runs, s)) for s in run.size(STANDARD, STANDARD[:1])
    }
    run.table(pd.DataFrame([_row(shape, figures) for shape, figures in results.items()]))
    for shape, figures in results.items():
        ours, theirs = figures[:, 0, ERROR], uniform[shape.name][:, 0, ERROR]
        ratio = ours.mean() / theirs.mean()
        slack = np.hypot(run.slack(ours), 1.15 * run.slack(theirs)) / theirs.mean()
        name = f"Error at Pf = 0.1 over uniform's: {shape.name}"
        run.target(name, ratio, at_most=1.15, slack=slack)
    figure, axes = pyplot.subplots(figsize=(6, 3.5))
    errors = {
        "2,000 uniform": [uniform[shape.name][:, 0, ERROR].mean() for shape in results],
        "500 suggested": [figures[:, 0, ERROR].mean() for figures in results.values()],
    }
    pd.DataFrame(errors, index=[shape.name for shape in results]).plot.bar(ax=axes, rot=0)
    axes.margins(y=0.25)
    axes.set_ylabel("Tolerance error at Pf = 0.1, %")
    run.save(figure, "suggest")


def run(run: Run) -> None:
    if run.quick:
        run.note("A quick run takes 8 seeds, and widens each limit by its sampling error.")
    uniform = _accuracy(run)
    _other_scatter(run)
    _suggested(run, uniform)
