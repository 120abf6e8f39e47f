"""``python -m experiments NAME``: run an experiment or a benchmark."""

import importlib
import pkgutil
import re
from pathlib import Path

import click
import matplotlib

from experiments._runner import Run, machine

_ROOT = Path(__file__).parent


def _modules() -> dict[str, str]:
    """Each public module here is an experiment, and each in benchmarks/ a benchmark."""
    found = {}
    for folder, prefix, package in [
        (_ROOT, "", "experiments"),
        (_ROOT / "benchmarks", "benchmark-", "experiments.benchmarks"),
    ]:
        for module in pkgutil.iter_modules([str(folder)]):
            if not module.name.startswith("_") and module.name != "benchmarks":
                found[prefix + module.name.replace("_", "-")] = f"{package}.{module.name}"
    return found


def _publish(name: str, text: str) -> None:
    """Replace this experiment's section of its page in docs/."""
    page_name = "benchmarks.md" if name.startswith("benchmark-") else "validation.md"
    page = _ROOT.parent / "docs" / page_name
    head, *parts = re.split(r"^<!-- ([\w-]+) -->\n", page.read_text("utf-8"), flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True)) | {name: text}
    body = [f"<!-- {key} -->\n{sections[key].strip()}" for key in _modules() if key in sections]
    page.write_text("\n\n".join([head.strip(), *body]) + "\n", "utf-8")


@click.command()
@click.argument("name", type=click.Choice([*_modules(), "benchmarks", "all"]))
@click.option("--quick", is_flag=True, help="Fewer repeats, so more sampling error.")
@click.option("--out", type=click.Path(path_type=Path), default="results", show_default=True)
@click.option("--n-jobs", type=int, default=1, show_default=True, help="Parallel workers.")
@click.option("--docs", is_flag=True, help="Write the tables into docs/ as well.")
def main(name: str, quick: bool, out: Path, n_jobs: int, docs: bool) -> None:
    """Run an experiment, print its tables, and exit with 1 if a figure misses."""
    if quick and docs:
        raise click.UsageError("The docs hold full runs: leave out --quick or --docs.")
    matplotlib.use("Agg")
    prefix = {"all": "", "benchmarks": "benchmark-"}.get(name)
    names = [name] if prefix is None else [key for key in _modules() if key.startswith(prefix)]
    misses = []
    for key in names:
        module = importlib.import_module(_modules()[key])
        run = Run(out / key, quick, n_jobs)
        module.run(run)
        title = (module.__doc__ or key).splitlines()[0].rstrip(".")
        command = f"python -m experiments {key}{' --quick' if quick else ''}"
        text = f"## {title}\n\n`{command}` ({machine()})\n\n{run.summary()}\n"
        click.echo(text)
        run.out.mkdir(parents=True, exist_ok=True)
        (run.out / "summary.md").write_text(text, "utf-8")
        if docs:
            _publish(key, text)
        misses += [f"{key}: {quantity}" for quantity in run.misses]
    if misses:
        raise SystemExit("Missed:\n  " + "\n  ".join(misses))


if __name__ == "__main__":
    main()
