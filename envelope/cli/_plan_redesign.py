"""``envelope plan redesign``: a future test, and the redesign that may follow it."""

import sys
from pathlib import Path

import click

from envelope.cli._options import echo_json, save_plot
from envelope.cli._plan_options import simulation_options
from envelope.io.tables._csv_out import write_csv
from envelope.planning._redesign import simulate_redesign
from envelope.planning._redesign_sweep import sweep_redesign
from envelope.study.schema._plan_files import read_redesign


@click.command("redesign")
@click.option("--csv", "as_csv", is_flag=True, help="Print one row for each outcome, as CSV.")
@simulation_options
def command(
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
        from envelope.plots._redesign import RedesignDisplay

        save_plot(RedesignDisplay.from_result(result, sweep=sweep).figure_, plot)
