"""Conservative Pf from a small sample (Picheny, Kim and Haftka 2007)."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.base import clone

from envelope import (
    AssumptionWarning,
    BootstrapPf,
    ClassicalPf,
    ConstrainedFitPf,
    ExactPf,
    PfDisplay,
    separable_monte_carlo,
    simulate_pf_estimator,
)
from envelope.datasets import CryogenicPanel
from experiments._pf_families import unnamed_family
from experiments._runner import Known, Run
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import collected

_ESTIMATORS = {
    "Classical": ClassicalPf(),
    "CSP": ConstrainedFitPf("csp"),
    "CEC": ConstrainedFitPf("cec"),
    "Bootstrap p95": BootstrapPf(random_state=0),
    "Bootstrap CVaR90": BootstrapPf("cvar", random_state=0),
    "ExactPf": ExactPf(),
}
_COLUMNS = ("Pf, 5%", "Pf, mean", "Pf, 95%", "mean β", "conservative, %")
_TABLE_2 = {
    "Classical": (0.37, 1.05, 2.1, 2.34, 48),
    "CSP": (0.63, 1.86, 3.6, 2.12, 82),
    "CEC": (0.95, 2.97, 5.5, 1.96, 94),
    "Bootstrap p95": (0.83, 2.06, 3.7, 2.07, 92),
    "Bootstrap CVaR90": (0.88, 2.15, 3.8, 2.05, 93),
}
_TABLE_7 = {
    "Classical": (0.7, 5.7, 15.4, 3.36, 48),
    "CSP": (2.1, 17.3, 47.5, 3.03, 85),
    "CEC": (4.3, 29.6, 78.5, 2.85, 95),
    "Bootstrap p95": (3.2, 17.6, 43.9, 2.99, 92),
    "Bootstrap CVaR90": (3.5, 18.5, 45.2, 2.98, 93),
}
_KNOWN = {
    ("Table 7", "CEC", "Pf, mean"): Known("cause not found", 38.5),
    ("Table 7", "CEC", "Pf, 95%"): Known("cause not found", 114),
}


def run(run: Run) -> None:
    if run.quick:
        run.note("A quick run widens each allowance by three of its own standard errors.")
    run.section(
        "Table 2",
        "Samples of 100 standard normal values that fail above 2.33; Pf in percent. "
        "`ExactPf` is an added row.",
    )
    repeats, pf = run.size(20_000, 1000), special.ndtr(-2.33)

    def on_normal_samples(estimator: Any) -> FloatArray:
        return _simulate(run, estimator, 100, pf, repeats).estimates

    _paper_table(run, "Table 2", _TABLE_2, on_normal_samples, pf, unit=1e-2, rel=0.05)
    _cryogenic_panel(run, repeats)
    _sample_sizes(run)
    _exact_coverage(run)
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        _small_samples(run)
        _wrong_distribution(run)
        unnamed_family(run)
        _separable(run)
        sample = pd.DataFrame({"generated margin": np.random.default_rng(0).normal(2.33, 1, 100)})
        fitted = {name: estimator.fit(sample) for name, estimator in _ESTIMATORS.items()}
        run.save(PfDisplay.from_estimator(fitted, sample).figure_, "fits-and-bootstrap")


def _cryogenic_panel(run: Run, repeats: int) -> None:
    run.section(
        "Table 7",
        "Samples of 100 margins of `CryogenicPanel`, by lamination theory; Pf in units of 1e-4. "
        "The paper does not give the properties at 20 K. Three are **assumed**, and the expansion "
        "across the fibres is **calibrated** to the paper's Pf of 4.4e-4, so the table tests the "
        "estimators and the shape of the margin's distribution, but not that Pf. The first two "
        "rows are for an expansion of 28e-6 per K, before the calibration.",
    )
    before = CryogenicPanel(alpha2=28e-6)
    strain = before.strains(100_000, random_state=0).mean()
    run.compare("Mean transverse strain", 0.0106, strain, tol=5e-5, source="Recomputed")
    run.compare("Pf", 3.6, 1e4 * before.true_pf(), tol=0.05, source="Recomputed")
    panel = CryogenicPanel()
    samples = panel.margins(100 * repeats, random_state=0).reshape(-1, 100, 50)

    def on_panels(estimator: Any) -> FloatArray:
        estimates = []
        for seed, columns in enumerate(samples):
            seeded = {"random_state": seed} if isinstance(estimator, BootstrapPf) else {}
            with collected():  # of so many samples, some fail the check of their fit by chance
                estimates.append(clone(estimator).set_params(**seeded).fit(columns).pf_)
        return np.concatenate(estimates)

    _paper_table(run, "Table 7", _TABLE_7, on_panels, panel.true_pf(), unit=1e-4, rel=0.10)


def _simulate(run: Run, estimator: Any, n: int, pf: float, repeats: int, **options: Any) -> Any:
    seed = np.random.SeedSequence([n, round(-100 * np.log10(pf))])
    return simulate_pf_estimator(
        estimator, n, pf, n_repeats=repeats, random_state=seed, n_jobs=run.n_jobs, **options
    )


def _slack(run: Run, figures: Callable[[FloatArray], Any], estimates: FloatArray) -> Any:
    """Three standard errors of the figures in a quick run, by resampling; none in a full one."""
    resamples = np.random.default_rng(0).choice(estimates, (50, len(estimates)))
    return 3 * run.quick * np.std([figures(resample) for resample in resamples], axis=0)


def _paper_table(
    run: Run,
    title: str,
    published: dict[str, Any],
    estimates_of: Callable[[Any], FloatArray],
    pf: float,
    unit: float,
    rel: float,
) -> None:
    def figures(estimates: FloatArray) -> list[float]:
        low, high = np.quantile(estimates / unit, [0.05, 0.95])
        beta = -special.ndtri(estimates).mean()
        return [low, estimates.mean() / unit, high, beta, 100 * np.mean(estimates >= pf)]

    for name in run.progress(_ESTIMATORS, title):
        estimates = estimates_of(_ESTIMATORS[name])
        computed = dict(zip(_COLUMNS, figures(estimates), strict=True))
        if name not in published:
            run.table(pd.DataFrame([{"Estimator": name, **computed}]))
            continue
        of_pf, of_beta, of_share = (0.15, 0.05, 5) if name in ("CSP", "CEC") else (rel, 0.03, 2)
        slack = _slack(run, figures, estimates)
        for column, value, extra in zip(_COLUMNS, published[name], slack, strict=True):
            allowed = {"mean β": of_beta, "conservative, %": of_share}.get(column, of_pf * value)
            run.compare(
                f"{name}: {column}",
                value,
                computed[column],
                tol=allowed,
                known=_KNOWN.get((title, name, column)),
                slack=extra,
            )


def _sample_sizes(run: Run) -> None:
    run.section(
        "Sample size (section 7)",
        "One sample in twenty overestimates by more than this with Bootstrap p95: as a multiple "
        "of the true Pf, and in brackets as the error in β. The checks are the figures that the "
        "paper's text gives.",
    )
    pfs = run.size([1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2], [1e-5, 1e-2])

    def figures(pf: float, estimates: FloatArray) -> tuple[float, float]:
        high = np.quantile(estimates, 0.95)
        return high / pf, 100 * (1 - special.ndtri(high) / special.ndtri(pf))

    found, slack = {}, {}
    for n, pf in run.progress([(n, pf) for n in (100, 200, 500) for pf in pfs], "Sample size"):
        estimates = _simulate(run, BootstrapPf(), n, pf, run.size(5000, 400)).estimates
        found[n, pf] = figures(pf, estimates)
        slack[n, pf] = _slack(run, partial(figures, pf), estimates)
    cells = {key: f"{ratio:.3g} ({error:.0f}%)" for key, (ratio, error) in found.items()}
    run.table(_grid(cells))
    ratio, error = 0, 1
    run.compare(
        "Multiple at n = 100, Pf = 1e-2",
        3.7,
        found[100, 1e-2][ratio],
        tol=0.05 * 3.7 + slack[100, 1e-2][ratio],
    )
    for n, printed in [(100, 23), (500, 11)]:
        allowed = 100 * 0.03 / 2.33 + slack[n, 1e-2][error]  # the tables' allowance on β
        label = f"Error in β at n = {n}, Pf = 1e-2, %"
        run.compare(label, printed, found[n, 1e-2][error], tol=allowed)
    largest = max(found[100, pf][error] for pf in pfs)
    run.target("Largest error in β at n = 100, %", largest, at_most=25 + slack[100, 1e-2][error])
    least = 30 - slack[100, 1e-5][ratio]
    run.target("Multiple at n = 100, Pf = 1e-5", found[100, 1e-5][ratio], at_least=least)
    _plot_sample_sizes(run, pd.Series(found))


def _plot_sample_sizes(run: Run, found: pd.Series) -> None:
    from matplotlib import pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    labels = ["estimate / true Pf, 95th percentile", "error in β, 95th percentile (%)"]
    for k, (ax, label) in enumerate(zip(axes, labels, strict=True)):
        for n, curve in found.str[k].unstack(0).items():
            ax.semilogx(curve.index, curve, "o-", label=f"n = {n}")
        ax.set(xlabel="true Pf", ylabel=label, ylim=(0, None))
    axes[0].legend(title="Bootstrap p95")
    run.save(figure, "sample-size")


def _grid(cells: dict[tuple[int, float], Any]) -> pd.DataFrame:
    """A row for each n and a column for each true Pf."""
    table = pd.Series(cells).unstack().rename(columns="Pf = {:.0e}".format)
    return table.rename_axis("n").reset_index()


def _share_target(run: Run, label: str, share: float, repeats: int, allowed: float) -> None:
    allowed += run.quick * 300 * np.sqrt(0.95 * 0.05 / repeats)
    run.target(label, share, at_least=round(95 - allowed, 1), at_most=round(95 + allowed, 1))


def _exact_coverage(run: Run) -> None:
    repeats, weibull_repeats = run.size((10_000, 2000), (1000, 100))
    run.section(
        "The confidence of ExactPf",
        f"The percentage of {repeats:,} generated normal samples in which the 95% bound is "
        f"conservative. The Weibull rows have {weibull_repeats:,} samples each, at Pf = 1e-4. For "
        "the last row, samples are built at the 94.99th and 95.01st percentiles of SciPy's "
        "noncentral t: the bound must hold for the first and not for the second.",
    )
    sizes = run.size([3, 4, 5, 10, 20, 50, 100, 300, 1000], [3, 20, 1000])
    pfs = run.size([1e-2, 1e-4, 1e-6, 1e-9], [1e-2, 1e-9])
    shares = {
        (n, pf): 100 * _simulate(run, ExactPf(), n, pf, repeats).conservative_share
        for n, pf in run.progress([(n, pf) for n in sizes for pf in pfs], "Coverage")
    }
    run.table(_grid(shares))
    _share_target(run, "Normal: lowest, %", min(shares.values()), repeats, 1)
    _share_target(run, "Normal: highest, %", max(shares.values()), repeats, 1)
    for n, fails in run.progress(
        [(3, "below"), (30, "below"), (5, "above"), (50, "above")], "Weibull"
    ):
        estimator = ExactPf(threshold=1.0, fails=fails, distribution="weibull")
        share = 100 * _simulate(run, estimator, n, 1e-4, weibull_repeats).conservative_share
        _share_target(run, f"Weibull, n = {n}, failing {fails}, %", share, weibull_repeats, 1.5)
    wrong = sum(not _is_95_percent(n) for n in range(3, 1001, run.size(1, 20)))
    run.target("Sizes from 3 to 1,000 not within 95 ± 0.01% at Pf 1e-2 to 1e-9", wrong, at_most=0)


def _is_95_percent(n: int) -> bool:
    pfs, shares = np.repeat(10.0 ** -np.arange(2, 10), 2), np.tile([0.9499, 0.9501], 8)
    means = stats.nct.ppf(shares, n - 1, -np.sqrt(n) * special.ndtri(pfs)) / np.sqrt(n)
    scatter = stats.zscore(special.ndtri((np.arange(n) + 0.5) / n), ddof=1)
    return np.array_equal(ExactPf().fit(scatter[:, None] + means).pf_ >= pfs, shares < 0.95)


def _small_samples(run: Run) -> None:
    run.section(
        "Small samples",
        "The percentage of generated normal samples in which each estimator is conservative at "
        "Pf = 0.01, and in brackets its median as a multiple of the true Pf.",
    )
    rows = []
    for name in run.progress(_ESTIMATORS, "Small samples"):
        row = {"Estimator": name}
        for n in (5, 10, 20, 100):
            result = _simulate(run, _ESTIMATORS[name], n, 0.01, run.size(5000, 200))
            row[f"n = {n}"] = f"{100 * result.conservative_share:.0f} ({result.median_ratio:.2g})"
        rows.append(row)
    run.table(pd.DataFrame(rows))


def _wrong_distribution(run: Run) -> None:
    run.section(
        "When the distribution is wrong",
        "`ExactPf` assumes normal values and is given generated Weibull strengths of shape 20, "
        "whose lower tail is heavier. Cells are the percentage conservative. The test of fit "
        "catches this only in large samples.",
    )
    population, repeats = stats.weibull_min(20), run.size(2000, 200)
    sizes = (10, 30, 100, 300)
    shares = {
        (n, pf): 100
        * _simulate(run, ExactPf(), n, pf, repeats, population=population).conservative_share
        for n in sizes
        for pf in (1e-2, 1e-4, 1e-6)
    }
    table = _grid(shares)
    fits = (ClassicalPf().fit(population.rvs((n, repeats), random_state=n)) for n in sizes)
    table["Warned of the fit, %"] = [100 * np.mean(fit.fit_p_value_ < 0.05) for fit in fits]
    run.table(table)
    for n, worst in {10: 72, 30: 50, 100: 16}.items():
        run.target(
            f"A normal bound on {n} Weibull values at Pf = 0.01, %",
            shares[n, 1e-2],
            at_least=93,
            known=Known('the named family is wrong; "auto", below, holds', worst),
            slack=run.quick * 150 / repeats**0.5,
        )


def _separable(run: Run) -> None:
    repeats = run.size(2000, 300)
    run.section(
        "Separable Monte Carlo",
        f"The root mean square of the reported standard error, over the scatter of {repeats:,} "
        "runs. Capacity is N(4, 1) and response N(0, 1), so Pf = 0.00234.",
    )
    rng = np.random.default_rng(0)
    allowed = run.size(0.07, 0.2)
    for m, n in [(1000, 1000), (300, 10_000), (1000, 0)]:
        known = stats.norm()
        results = [
            separable_monte_carlo(rng.normal(4, 1, m), rng.normal(size=n) if n else known)
            for _ in range(repeats)
        ]
        reported = np.sqrt(np.mean([result.std_error**2 for result in results]))
        ratio = reported / np.std([result.pf for result in results], ddof=1)
        label = f"{m:,} capacities, " + (f"{n:,} responses" if n else "response as a distribution")
        run.target(label, ratio, at_least=1 - allowed, at_most=1 + allowed)
