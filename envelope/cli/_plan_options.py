"""Options of the commands that simulate the problem in a TOML file."""

import click

from envelope.cli._options import INPUT_FILE, Command, json_option, plot_option


def simulation_options(command: Command) -> Command:
    """Add FILE, --run-code, --n-jobs, --json and --plot."""
    file = click.argument("file", type=INPUT_FILE)
    code = click.option("--run-code", is_flag=True, help="Run the Python file that FILE names.")
    workers = click.option("--n-jobs", type=int, help="Parallel workers.")
    return file(code(workers(json_option(plot_option(command)))))
