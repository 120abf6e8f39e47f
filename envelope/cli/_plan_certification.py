"""``envelope plan certification``: the safety and weight that each measure buys."""

import sys
from pathlib import Path

import click

from envelope.cli._options import echo_json, save_plot
from envelope.cli._plan_options import simulation_options
from envelope.planning._certification import simulate_certification
from envelope.study.schema._plan_files import read_certification


@click.command("certification")
@click.option(
    "--match-pf",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    help="Also solve for the safety factor and weight that give this Pf.",
)
@simulation_options
def command(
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
        from envelope.plots._certification import CertificationDisplay

        save_plot(CertificationDisplay.from_result(result).figure_, plot)
