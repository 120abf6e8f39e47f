"""What experiments share: comparisons with published values, progress, plots and the summary."""

import os
import platform
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd
from tqdm.auto import tqdm

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Item = TypeVar("Item")


def reference_data(name: str) -> Path | None:
    """The path of a public data file, or None where the reference data are absent."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    path = Path(os.environ.get("ENVELOPE_REFERENCE_DATA", default)) / name
    return path if path.is_file() else None


@dataclass
class Run:
    """One run of an experiment. Its module defines ``run(run: Run)`` and reports through this."""

    out: Path
    quick: bool = False
    n_jobs: int = 1
    misses: list[str] = field(default_factory=list)
    _blocks: list[str | list[dict[str, Any]]] = field(default_factory=list)

    def size(self, full: Item, quick: Item) -> Item:
        """Choose a setting by whether this is a quick run."""
        return quick if self.quick else full

    def progress(self, items: Iterable[Item], label: str) -> Iterator[Item]:
        """Iterate with a progress bar on stderr."""
        return iter(tqdm(items, desc=label, leave=False, disable=None))

    def section(self, title: str, method: str = "") -> None:
        """Start a table, with a few sentences on how its figures are made."""
        self._blocks.append(f"### {title}\n\n{method}".strip())

    def note(self, text: str) -> None:
        """Add a paragraph."""
        self._blocks.append(text)

    def table(self, frame: pd.DataFrame) -> None:
        """Add a table of results that have nothing to be compared with."""
        self._blocks.append(_markdown(frame.to_dict("records")))

    def compare(
        self,
        quantity: str,
        published: float,
        computed: float,
        *,
        rel: float = 0.0,
        tol: float = 0.0,
        known: str = "",
    ) -> None:
        """Set a result beside the published one, within the wider of ``rel`` and ``tol``.

        ``known`` gives the reason for a known difference, which is shown and is not a miss.
        """
        allowed = max(rel * abs(published), tol)
        row = {"Published": published, "Computed": computed, "Allowed ±": allowed or ""}
        self._judge(quantity, row, abs(computed - published) <= allowed, known)

    def target(
        self,
        quantity: str,
        computed: float,
        *,
        at_least: float | None = None,
        at_most: float | None = None,
        known: str = "",
    ) -> None:
        """Hold a result to a target. ``known`` gives the reason why it is known not to be met."""
        limits = {"≥": at_least, "≤": at_most}
        wanted = ", ".join(f"{sign} {v:g}" for sign, v in limits.items() if v is not None)
        met = (at_least is None or computed >= at_least) and (
            at_most is None or computed <= at_most
        )
        self._judge(quantity, {"Target": wanted, "Computed": computed}, met, known)

    def save(self, figure: "Figure", name: str) -> None:
        """Write a plot to the output folder, and close it."""
        from matplotlib import pyplot

        self.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.out / f"{name}.png", dpi=130, bbox_inches="tight")
        pyplot.close(figure)

    def summary(self) -> str:
        """Everything reported so far, as Markdown."""
        return "\n\n".join(b if isinstance(b, str) else _markdown(b) for b in self._blocks)

    def _judge(self, quantity: str, figures: dict[str, Any], met: bool, known: str) -> None:
        if not met and not known:
            self.misses.append(quantity)
        result = "ok" if met else f"known: {known}" if known else "**MISS**"
        row = {"Quantity": quantity, **figures, "Result": result}
        last = self._blocks[-1] if self._blocks else None
        if isinstance(last, list) and last[0].keys() == row.keys():
            last.append(row)
        else:
            self._blocks.append([row])


def machine() -> str:
    """The hardware and Python of this run."""
    return (
        f"{os.cpu_count()} cores, {platform.machine()}, {platform.system()}, "
        f"Python {platform.python_version()}"
    )


def _markdown(rows: list[dict[str, Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.6g}" if abs(value) >= 1000 else f"{value:.4g}"
        return str(value).replace("|", r"\|")

    lines = [list(map(str, rows[0])), ["---"] * len(rows[0])]
    lines += [[cell(value) for value in row.values()] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
