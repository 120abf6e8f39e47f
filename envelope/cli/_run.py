"""``envelope run``."""

from pathlib import Path
from typing import Any

import click

from envelope.cli._main import CRASHED
from envelope.cli._options import INPUT_FILE
from envelope.cli._study import echo_result

_COUNT = click.IntRange(1)


@click.command("run")
@click.argument("file", type=INPUT_FILE, metavar="STUDY")
@click.option(
    "--out", required=True, type=click.Path(path_type=Path), metavar="DIR", help="Result folder."
)
@click.option("--run-code", is_flag=True, help="Allow the study's command and reader to run.")
@click.option("--max-runs", type=_COUNT, metavar="N", help="The budget, with the runs so far.")
@click.option("--n-jobs", type=_COUNT, metavar="N", help="Runs to make at once. Default: 1.")
@click.option("--scheduler", metavar="ADDRESS", help="Make the runs on this Dask cluster.")
@click.option("--retry-errors", is_flag=True, help="Make again the runs that ended in an error.")
def command(file: Path, out: Path, run_code: bool, retry_errors: bool, **given: Any) -> None:
    """Run a solver, and write a result folder with a report.

    STUDY is a study file with a [solver] section. It asks for unit load cases, for a campaign that
    goes on until the envelope is accurate, or for a Pf under random inputs. Each run is kept in
    DIR as it ends, so the same command resumes. Options take the place of the study's own values.
    """
    from envelope.study.running._runner import DISK_FULL
    from envelope.study.running._study import SolverStudy

    options = {name: value for name, value in given.items() if value is not None}
    study = SolverStudy.read(file, run_code=run_code, retry_errors=retry_errors, **options)
    try:
        if "inputs" in study.section:
            from envelope.study.running._learning import learn

            return click.echo(learn(study, out))
        summary, written = study.run(out)
    except OSError as error:
        if error.errno in DISK_FULL:
            cause = f"{error.filename or out}: {error.strerror}. Make room"
        elif type(error) is ConnectionError:
            cause = f"{error} Start one"
        else:
            raise
        click.echo(f"Error: {cause}, and repeat the command. No finished run is lost.", err=True)
        click.get_current_context().exit(CRASHED)
    click.echo(f"{summary}\n")
    echo_result(*written, out)
