"""``envelope pf``: a conservative failure probability from a sample, or from counts."""

import dataclasses
import sys
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd

from envelope.cli._options import (
    INPUT_FILE,
    SHARED_ROLES,
    echo_json,
    echo_reading,
    json_option,
    naming,
    plot_option,
    pop_reader,
    reader_options,
    role_options,
    save_plot,
)
from envelope.io.tables._roles import Reading
from envelope.io.tables._table import Table, read_table
from envelope.names._spelling import listed, option
from envelope.names._vocabulary import names_no_margin
from envelope.probability._estimate import ESTIMATORS, METHODS, PfEstimate, estimate_pf
from envelope.probability._performance import simulate_pf_estimator
from surrogates.base._families import distribution_choices
from surrogates.base._typing import BoolArray
from surrogates.base._warnings import collected, warn

_OUTCOME_ROLES = {"outcome", "failure_label", "survival_label", "tested", "failed", "specimen"}


class _Group(NamedTuple):
    sample: pd.DataFrame | None
    counts: dict[str, int]  # failures and trials, where there is no sample


@click.command("pf")
@click.argument("file", type=INPUT_FILE, required=False)
@role_options("column", "tested", "failed", "specimen", *SHARED_ROLES)
@click.option("--threshold", type=float, help="Value at which a part fails.  [default: 0]")
@click.option("--fails", type=click.Choice(["below", "above"]), help="[default: below]")
@click.option(
    "--distribution",
    type=click.Choice(distribution_choices()),
    help="auto: the most cautious that the data allow, for exact.  [default: normal]",
)
@click.option("--method", type=click.Choice(METHODS), default="exact", show_default=True)
@click.option("--confidence", type=float, help="For exact and counts.  [default: 0.95]")
@click.option("--statistic", type=click.Choice(["percentile", "cvar"]), help="For bootstrap.")
@click.option("--level", type=float, help="For bootstrap.  [default: 0.95; cvar: 0.90]")
@click.option("--constraint", type=click.Choice(["cec", "csp", "none"]), help="For constrained.")
@click.option("--distance", type=click.Choice(["rms", "ks"]), help="For constrained.")
@click.option("--failures", type=int, help="Number that failed, in place of a file.")
@click.option("--trials", type=int, help="Number tested, with --failures.")
@click.option("--simulate", is_flag=True, help="Add how often the method is conservative.")
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)
@reader_options
@json_option
@plot_option
def command(
    file: Path | None,
    roles: dict[str, Any],
    method: str,
    simulate: bool,
    seed: int,
    as_json: bool,
    plot: Path | None,
    **flags: Any,
) -> None:
    """Estimate a conservative Pf from a sample of margins, or from counts of failures.

    By default a value at or below zero fails, and the result is a 95% upper bound for normal
    scatter. Counts come from --failures and --trials, or a file of pass/fail outcomes. Each
    condition gets a Pf of its own.
    """
    reader = pop_reader(flags)
    options = {name: value for name, value in flags.items() if value is not None}
    counted = options.keys() & {"failures", "trials"}
    if len(counted) != (0 if file else 2) or (not file and roles):
        raise click.UsageError("Give either a FILE, or both --failures and --trials.")
    if "column" in roles and roles.keys() & _OUTCOME_ROLES:
        raise click.UsageError("Give --column for values or --outcome for outcomes, not both.")
    groups = _read(read_table(file, **reader), roles, options) if file else {"": _Group(None, {})}
    if (simulate or plot) and (method == "counts" or next(iter(groups.values())).sample is None):
        raise click.UsageError("--simulate and --plot need a sample and a fitted distribution.")
    if options.get("constraint") == "none":
        options["constraint"] = None
    if method == "bootstrap":
        options["random_state"] = seed

    reports, texts = {}, {}
    for condition, (sample, counts) in groups.items():
        with naming(condition):
            answer = _estimate(sample, method, options | counts, seed if simulate else None)
        reports[condition], texts[condition] = answer
    worst = max(reports, key=lambda condition: reports[condition]["pf"])
    if plot and (sample := groups[worst].sample) is not None:
        _plot(sample.add_suffix(f", {worst}" if worst else ""), method, options, plot)
    if len(groups) > 1:
        _echo_conditions(reports, texts, worst, as_json=as_json)
    elif as_json:
        echo_json(reports[worst])
    else:
        click.echo(texts[worst])


def _read(table: Table, roles: dict[str, Any], options: dict[str, Any]) -> dict[str, _Group]:
    """Each condition's values, or its failures and trials."""
    if "column" not in roles and (roles.keys() & _OUTCOME_ROLES or table.has_outcomes(**roles)):
        reading = _read_outcomes(table, roles)
        return {name: _Group(None, _counts(reading, at)) for name, at in _split(reading).items()}
    reading = table.values(**roles)
    echo_reading(table, reading)
    column = reading.loads.columns[0]
    if names_no_margin(column) and "threshold" not in options:
        raise ValueError(
            f"{column!r} does not sound like margins, which fail at zero. Give the value "
            "at which a part fails with --threshold (0 for margins), and add "
            "--fails above for a load or a stress."
        )
    table = table.without_percent_signs([column])
    _check_percent(table, reading.loads[column], options.get("threshold", 0))
    sample = reading.loads.set_axis([table.label(column)], axis=1)
    return {name: _Group(sample[at], {}) for name, at in _split(reading).items()}


def _check_percent(table: Table, values: pd.Series, threshold: float) -> None:
    """Warn of a threshold of 1 for numbers in per cent, or of 100 for a workbook's fractions."""
    name, size = str(values.name), values.abs().median()
    if name in table.fractions and abs(threshold) > 10 * size:
        held, meant = "holds 85% as 0.85", threshold / 100
    elif (
        name not in table.fractions and table.units[name] == "%" and 0 < abs(threshold) < size / 10
    ):
        held, meant = "is in per cent", threshold * 100
    else:
        return
    detail = f"{name!r} {held}, and --threshold {threshold:g} is taken in the same way."
    warn(detail, "unit_assumed", f"If you meant the other way, use --threshold {meant:g}.")


def _read_outcomes(table: Table, roles: dict[str, Any]) -> Reading:
    reading = table.samples(loads=(), **roles)
    others = table.without([*reading.used, *reading.roles.columns()]).numeric_names()
    if others and not roles.keys() & {"outcome", "failed"}:
        outcome = option("outcome", reading.outcome_columns[0])
        raise ValueError(
            f"{table.source} holds both outcomes and {listed(others)}. Name the margins with "
            f"--column, or count every row alike with {outcome}. "
            "For failures against load, use envelope fit."
        )
    echo_reading(table, reading)
    return reading


def _split(reading: Reading) -> dict[str, BoolArray]:
    groups = np.full(len(reading.rows), "") if reading.groups is None else reading.groups
    return {str(name): groups == name for name in pd.unique(groups)}


def _counts(reading: Reading, chosen: BoolArray) -> dict[str, int]:
    failed = reading.failed[chosen]
    if reading.specimen is not None:
        specimens = reading.specimen[chosen]
        return {"failures": len(set(specimens[failed])), "trials": len(set(specimens))}
    weight = np.ones(len(failed)) if reading.weight is None else reading.weight[chosen]
    return {"failures": int(weight[failed].sum()), "trials": int(weight.sum())}


def _estimate(
    sample: pd.DataFrame | None, method: str, options: dict[str, Any], simulation_seed: int | None
) -> tuple[dict[str, Any], str]:
    """The report for --json, and the text."""
    result = estimate_pf(sample, method, **options)
    report: dict[str, Any] = dataclasses.asdict(result)
    if not result.distributions:
        del report["distributions"]
    if result.method != "counts":
        estimator = ESTIMATORS[method](**options)
        report |= estimator.get_params()
    elif sample is not None:
        report |= {"threshold": 0.0, "fails": "below"} | options
    lines = _describe(result, report)
    if simulation_seed is not None:
        # A true Pf near the estimate is the case that matters; keep it one that can be simulated.
        true_pf = min(max(result.pf, 1e-15), 0.5)
        performance = simulate_pf_estimator(
            estimator, result.n, true_pf, random_state=simulation_seed, progress=sys.stderr.isatty()
        )
        report["simulation"] = {k: v for k, v in vars(performance).items() if k != "estimates"}
        lines += ["", str(performance)]
    return report, "\n".join(lines)


def _plot(sample: pd.DataFrame, method: str, options: dict[str, Any], path: Path) -> None:
    from envelope.plots._pf import PfDisplay

    with collected():  # the estimate has given these warnings
        estimator = ESTIMATORS[method](**options).fit(sample)
        display = PfDisplay.from_estimator({method: estimator}, sample)
    save_plot(display.figure_, path)


def _echo_conditions(
    reports: dict[str, dict[str, Any]], texts: dict[str, str], worst: str, *, as_json: bool
) -> None:
    if as_json:
        echo_json(reports[worst] | {"condition": worst, "conditions": reports})
        return
    summary = pd.DataFrame(
        {"condition": name, "n": report["n"], "Pf": f"{report['pf']:.4g}"}
        for name, report in reports.items()
    )
    details = [f"{name}:\n{text}" for name, text in texts.items()]
    click.echo("\n\n".join([summary.to_string(index=False), f"{worst} governs.", *details]))


def _describe(result: PfEstimate, settings: dict[str, Any]) -> list[str]:
    rows = {"Pf": f"{result.pf:.4g}", "Reliability index": f"{result.beta:.3f}"}
    if result.confidence:
        rows["Pf"] += f" or less, with {100 * result.confidence:g}% confidence"
    else:
        rows["Pf"] += " (no set confidence: --simulate finds what it has)"
    details = [settings.get(key) for key in ("statistic", "level", "constraint", "distance")]
    rows["Method"] = ", ".join(str(part) for part in [result.method, *details] if part)
    rows["Failed"] = f"{result.failures:,} of {result.n:,}"
    if "threshold" in settings:
        rows["Failed"] += f" (at or {settings['fails']} {settings['threshold']:g})"
    if "distribution" in settings:
        p_value = result.fit_p_value
        test = (
            "too few values to test" if p_value is None else f"Anderson-Darling p = {p_value:.2g}"
        )
        family = settings["distribution"]
        if result.distributions:
            rows["Not ruled out"] = ", ".join(result.distributions)
            family, test = f"{result.distributions[0]}, the most cautious", f"best fit: {test}"
        rows["Distribution"] = f"{family} ({test})"
    lines = [f"{name:<19}{text}" for name, text in rows.items()]
    if "distribution" in settings and result.pf * result.n < 1:
        lines.append("\nThis Pf lies beyond the sample: it rests on the distribution's tail.")
    return lines
