"""``envelope plan``: tests, calibration, certification and redesign."""

import sys
from pathlib import Path
from typing import Any

import click
import pandas as pd

from envelope.cli._options import (
    INPUT_FILE,
    Command,
    echo_json,
    json_option,
    plot_option,
    save_plot,
)
from envelope.io.tables._csv_out import write_csv
from envelope.planning._calibration import calibrate
from envelope.planning._certification import simulate_certification
from envelope.planning._redesign import simulate_redesign, sweep_redesign
from envelope.planning._test_counts import MEASURES, plan_tests
from envelope.plots._planning import (
    CalibrationDisplay,
    CertificationDisplay,
    PlanDisplay,
    RedesignDisplay,
)
from envelope.study.schema._plan_files import read_calibration, read_certification, read_redesign


def simulation_options(command: Command) -> Command:
    """Add FILE, --run-code, --n-jobs, --json and --plot."""
    file = click.argument("file", type=INPUT_FILE)
    code = click.option("--run-code", is_flag=True, help="Run the Python file that FILE names.")
    workers = click.option("--n-jobs", type=int, help="Parallel workers.")
    return file(code(workers(json_option(plot_option(command)))))


def _counts(ctx: click.Context, option: click.Parameter, text: str) -> list[int]:
    try:
        return [int(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of whole numbers, like 10,30.") from None


_COUNTS: dict[str, Any] = {"callback": _counts, "metavar": "N,N,...", "show_default": True}
_PAIR: dict[str, Any] = {"type": float, "nargs": 2}


@click.command("tests")
@click.option("--coupons", "n_coupons", default="10,20,40,80", **_COUNTS)
@click.option("--elements", "n_elements", default="0,1,2,3,5", **_COUNTS)
@click.option("--coupon-cv", type=float, required=True, help="Scatter of coupons: 7% is 0.07.")
@click.option("--element-cv", type=float, required=True, help="Scatter of elements.")
@click.option("--error-bound", type=float, required=True, help="Largest error of the theory.")
@click.option(
    "--true-ratio",
    type=float,
    help="True element strength over predicted.  [default: any within the error bound]",
)
@click.option(
    "--scatter-bounds",
    metavar="LOWER UPPER",
    help="Assumed bounds on the elements' scatter, as fractions.  [default: from the coupons]",
    **_PAIR,
)
@click.option("--confidence", type=float, default=0.95, show_default=True)
@click.option("--costs", metavar="COUPON ELEMENT", help="Cost of one test of each kind.", **_PAIR)
@click.option("--max-penalty", "mean_penalty", type=float, help="Target: mean weight penalty.")
@click.option("--max-p95-penalty", "p95_penalty", type=float, help="Target: its 95th percentile.")
@click.option("--max-unsafe", "unsafe_probability", type=float, help="Target: unsafe share.")
@click.option("--campaigns", "n_campaigns", type=int, default=100_000, show_default=True)
@click.option("--seed", "random_state", type=click.IntRange(min=0), default=0, show_default=True)
@click.option("--n-jobs", type=int, help="Parallel workers.")
@json_option
@plot_option
def tests(as_json: bool, plot: Path | None, **options: Any) -> None:
    """Simulate the weight penalty and the risk of each number of coupon and element tests.

    With --costs and a target, name the cheapest plan that meets it. Give shares as fractions.
    """
    limits = {name: options.pop(name) for name in MEASURES}
    target = {name: limit for name, limit in limits.items() if limit is not None}
    plans = plan_tests(**options, target=target, progress=sys.stderr.isatty())
    if plot:
        save_plot(PlanDisplay.from_result(plans).figure_, plot)
    best = plans[plans["cheapest"]].to_dict("records") if "cheapest" in plans else []
    if as_json:
        echo_json({"plans": plans, "cheapest": best[0] if best else None})
        return
    click.echo(_table(plans))
    for plan in best:
        click.echo(
            f"\nCheapest plan that meets the target: {plan['n_coupons']} coupons and "
            f"{plan['n_elements']} element test(s), at a cost of {plan['cost']:,.10g}."
        )


def _table(plans: pd.DataFrame) -> str:
    percent = "{:.2%}".format
    columns = {
        "n_coupons": ("coupons", str),
        "n_elements": ("elements", str),
        "mean_penalty": ("mean penalty", percent),
        "p95_penalty": ("95th percentile", percent),
        "unsafe_probability": ("unsafe", percent),
        "unsafe_std_error": ("std error", percent),
        "cost": ("cost", "{:,.10g}".format),
        "meets_target": ("meets target", lambda met: "yes" if met else "no"),
    }
    shown = {head: plans[name].map(form) for name, (head, form) in columns.items() if name in plans}
    return str(pd.DataFrame(shown).to_string(index=False))


@click.command("calibration")
@click.argument("file", type=INPUT_FILE)
@json_option
@plot_option
def calibration(file: Path, as_json: bool, plot: Path | None) -> None:
    """Find the correction factor and the updated model error after one test.

    \b
    FILE is TOML, such as:
      format = 1
      calculated = 212.0
      measured = 224.5
      model_error = { distribution = "uniform", lower = -0.12, upper = 0.12 }
      measurement_error = { distribution = "normal", mean = 0, std = 0.015 }

    The true value is calculated × (1 − model error).
    """
    result = calibrate(**read_calibration(file))
    if as_json:
        rows = {name.replace(" ", "_"): row for name, row in result.summary().T.to_dict().items()}
        echo_json({"correction_factor": result.correction_factor, **rows})
    else:
        click.echo(result)
    if plot:
        save_plot(CalibrationDisplay.from_result(result).figure_, plot)


@click.command("certification")
@click.option(
    "--match-pf",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    help="Also solve for the safety factor and weight that give this Pf.",
)
@simulation_options
def certification(
    file: Path,
    match_pf: float | None,
    run_code: bool,
    n_jobs: int | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    """Simulate the rejection rate, weight and Pf before and after a certification test.

    \b
    FILE is TOML, such as:
      format = 1
      safety_factor = 1.8
      basis = "B"
      coupons = 18
      strength = { distribution = "lognormal", mean = 480, cov = 0.06 }
      load = { distribution = "gumbel", mean = 30, cov = 0.12 }
      [errors]
      load = { distribution = "normal", mean = 0, std = 0.05 }
      stress = { distribution = "uniform", lower = -0.2, upper = 0.2 }

    docs/plan-files.md lists every key.
    """
    arguments = read_certification(file, run_code=run_code)
    result = simulate_certification(**arguments, n_jobs=n_jobs, progress=sys.stderr.isatty())
    matches = {}
    if match_pf is not None:
        for when, certified in [("before", False), ("after", True)]:
            found = result.match(match_pf, certified=certified)
            weight = getattr(found, when).loc["total_safety_factor", "mean"]
            matches[when] = {"safety_factor": found.safety_factor, "total_safety_factor": weight}
    if as_json:
        rates = ("safety_factor", "rejection_rate", "rejection_rate_error")
        tables = {"before": result.before.T.to_dict(), "after": result.after.T.to_dict()}
        echo_json({name: getattr(result, name) for name in rates} | tables | {"match": matches})
    else:
        click.echo(result)
        for when, match in matches.items():
            click.echo(
                f"Pf {match_pf:g} {when} the test needs a load safety factor of "
                "{safety_factor:.4f}: a total safety factor (relative weight) of "
                "{total_safety_factor:.4f}.".format(**match)
            )
    if plot:
        save_plot(CertificationDisplay.from_result(result).figure_, plot)


@click.command("redesign")
@click.option("--csv", "as_csv", is_flag=True, help="Print one row for each outcome, as CSV.")
@simulation_options
def redesign(
    file: Path, as_csv: bool, run_code: bool, n_jobs: int | None, as_json: bool, plot: Path | None
) -> None:
    """Simulate the mass, the Pf and the chance of a redesign after one future test.

    \b
    FILE is TOML, such as:
      format = 1
      design = "thickness"
      bounds = [3.5, 7.5]
      mass_polynomial = [0, 7.8]
      capacity = 150
      accept = [0.95, 1.05]
      model_error = { distribution = "uniform", lower = -0.15, upper = 0.15 }
      measurement_error = { distribution = "normal", mean = 0, std = 0.02 }
      response = { file = "runs.csv", column = "stress" }
      [inputs]
      moment = { distribution = "normal", mean = 2500, cov = 0.08 }
      thickness = { distribution = "normal", mean = 5, cov = 0.01 }

    docs/plan-files.md lists every key.
    """
    if as_csv and as_json:
        raise click.UsageError("Choose one of --csv and --json.")
    arguments, rules = read_redesign(file, run_code=run_code)
    result = simulate_redesign(**arguments, n_jobs=n_jobs, progress=sys.stderr.isatty())
    sweep = sweep_redesign(result, **rules) if rules else None
    if as_csv:
        write_csv(sys.stdout, result.outcomes)
    elif as_json:
        counts = {"redesign_rate": result.redesign_rate, "infeasible": result.infeasible}
        summary = result.summary.T.to_dict()
        echo_json({"outcomes": len(result.outcomes), **counts, "summary": summary, "sweep": sweep})
    else:
        click.echo(result)
        if sweep is not None:
            click.echo(
                "\n" + sweep.to_string(index=False, na_rep="-", float_format="{:.4g}".format)
            )
    if plot:
        save_plot(RedesignDisplay.from_result(result, sweep=sweep).figure_, plot)
