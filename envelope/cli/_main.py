"""The ``envelope`` command: its list of commands, its messages and its exit status.

Each is listed as "module:function", or as a module that defines ``command``. A command raises
ValueError or OSError on bad input, and ends with ``ctx.exit(1)`` where a load is not inside.
Nothing else exits with 1.
"""

import importlib
import io
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click

from surrogates.base._warnings import command_text

BAD_INPUT, CRASHED, INTERRUPTED, PIPE_CLOSED = 2, 3, 130, 141


class LazyGroup(click.Group):
    """A group that imports a command's module only to run it, so that help is quick."""

    def __init__(self, *args: Any, modules: dict[str, tuple[str, str]], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._modules = modules
        for name, (_, summary) in modules.items():
            self.add_command(click.Command(name, short_help=summary))

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if name in self._modules:
            module, _, function = self._modules[name][0].partition(":")
            loaded = importlib.import_module(f"envelope.cli.{module}")
            command = getattr(loaded, function or "command")
        return name, command, rest


class Program(LazyGroup):
    """The top group, through which every command runs."""

    def invoke(self, ctx: click.Context) -> Any:
        # Caught here, because click itself would exit with 1, which means "a load is outside".
        try:
            with _console(), _warnings_on_stderr():
                return super().invoke(ctx)
        except click.exceptions.Exit:
            raise
        except click.ClickException as error:
            error.show()
            status, message = BAD_INPUT, ""
        except (KeyboardInterrupt, click.Abort):
            status, message = INTERRUPTED, "Interrupted."
        except BrokenPipeError:
            status, message = PIPE_CLOSED, ""
        except OSError as error:
            status = BAD_INPUT
            cause = f"{error.filename}: {error.strerror}." if error.filename else error
            message = f"Error: {cause}"
        except ValueError as error:
            status, message = BAD_INPUT, f"Error: {error}"
        except MemoryError:
            status, message = CRASHED, "Error: out of memory. Try fewer rows or samples."
        except (Exception, SystemExit):
            status = CRASHED
            message = f"{traceback.format_exc()}Error: an unexpected fault, so there is no result."
        _drop_unwritable_output()
        if message:
            with suppress(OSError):
                click.echo(message, err=True)
        ctx.exit(status)


@contextmanager
def _console() -> Iterator[None]:
    """Draw without a window, and print any name whatever the code page."""
    os.environ["MPLBACKEND"] = "Agg"
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            keep = stream.isatty() or "PYTHONIOENCODING" in os.environ
            stream.reconfigure(encoding=None if keep else "utf-8", errors="backslashreplace")
    try:
        yield
    finally:
        sys.stdout.flush()  # a full disk or a closed pipe must show in the exit status


@contextmanager
def _warnings_on_stderr() -> Iterator[None]:
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := command_text(message)) not in seen:
            seen.add(text)
            click.echo(f"Warning: {text}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield


def _drop_unwritable_output() -> None:
    """Keep Python from failing again when it flushes stdout on the way out."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@click.group(
    "envelope",
    cls=Program,
    modules={
        "demo": ("_study:demo", "Run a worked example, and leave a study to copy."),
        "fit": ("_study:fit", "Fit an envelope to tests, margins or a study, and write a report."),
        "run": ("_run", "Run a solver until the envelope is accurate, and write a report."),
        "check": ("_study:check", "Check load cases against a fitted envelope."),
        "compare": ("_study:compare", "Check load cases against several parts or revisions."),
        "export": ("_export", "Write a workbook whose formulas check load cases."),
        "reliability": ("_reliability:reliability", "Find the probability of failure in service."),
        "size": (
            "_reliability:size",
            "Find the least thickness, or other condition, that is enough.",
        ),
        "basis": ("_basis", "Compute an A- or B-basis value from coupons."),
        "equivalency": ("_equivalency", "Accept or reject a new lot of material."),
        "pf": ("_pf", "Estimate a conservative Pf from a sample of margins."),
    },
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="safety-envelope", message="%(package)s %(version)s")
def main() -> None:
    """What loads can this part carry, at what probability of failure, and how sure are we?

    Results go to stdout, and progress and warnings to stderr. The exit status is 0 when done, 1
    if check finds a load outside the envelope or beyond the evidence or if a lot is rejected, and 2
    for bad input. Any higher status means that the run did not finish.
    """


main.add_command(
    LazyGroup(
        "plan",
        help="Weigh tests against the weight and the risk that they save.",
        modules={
            "tests": ("_plan:tests", "Choose the numbers of coupon and element tests."),
            "certification": ("_plan:certification", "Simulate what certification tests gain."),
            "redesign": ("_plan:redesign", "Simulate a future test and the redesign after it."),
            "calibration": ("_plan:calibration", "Calibrate a model against a test."),
        },
    )
)
