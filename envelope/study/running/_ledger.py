"""A campaign on the disk: what it was set up with, the runs that it planned, and their records.

A batch is written down before any of it runs, so a campaign that resumes makes the same runs.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from envelope.study.result._folder import CAMPAIGN
from envelope.study.running._loads import Row
from envelope.study.running._worker import Job, write_json
from surrogates.base._warnings import warn

RUNS = "runs"
_FORMAT = 1


class Ledger:
    """The campaign in a folder, whose lock the caller holds.

    Runs cannot be kept over a change of ``setup``. They can over one of ``settings``.
    """

    def __init__(self, folder: Path, setup: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
        self.folder, self.runs = folder, folder.resolve() / RUNS
        now = json.loads(json.dumps({"format": _FORMAT, "setup": setup, "settings": settings}))
        self._state = self._stored() or now | {"batches": []}
        if changed := _differences(self._state["setup"], now["setup"]):
            if any("answer" in (job.record() or ()) for job in self.jobs()):
                raise ValueError(
                    f"{folder} holds runs that were made before a change to {changed}, and they "
                    "cannot be mixed with new ones. Undo the change to resume, or give a new "
                    "folder to start afresh."
                )
            self._state["batches"] = []
        elif changed := _differences(self._state["settings"], now["settings"]):
            warn(
                f"The runs in {folder} were made before a change to {changed}. They are kept.",
                "changed_campaign",
                "If the change alters what a run would give, start afresh in a new folder.",
            )
        self._state |= now
        self._records: dict[int, Any] = {}
        write_json(folder / CAMPAIGN, self._state)
        self.runs.mkdir(exist_ok=True)

    @property
    def batches(self) -> list[list[Row]]:
        """The loads of every run that has been planned."""
        return self._state["batches"]

    def plan(self, batch: list[Row]) -> None:
        """Add a batch."""
        self.batches.append(batch)
        write_json(self.folder / CAMPAIGN, self._state)

    def jobs(self) -> list[Job]:
        """Every run that has been planned, in order."""
        setup = hashlib.sha256(json.dumps(self._state["setup"], sort_keys=True).encode())
        rows = (row for batch in self.batches for row in batch)
        return [Job(self.runs, n, row, setup.hexdigest()) for n, row in enumerate(rows, start=1)]

    def records(self) -> dict[int, Any]:
        """The record of each run that has ended, by its number."""
        for job in self.jobs():
            if job.number not in self._records and (record := job.record()):
                self._records[job.number] = record
        return dict(sorted(self._records.items()))

    def forget(self, number: int) -> None:
        """Remove a run's record, so that it is made again."""
        self.jobs()[number - 1].file.unlink()
        del self._records[number]

    def _stored(self) -> dict[str, Any] | None:
        path = self.folder / CAMPAIGN
        try:
            state = json.loads(path.read_bytes())
        except FileNotFoundError:
            return None
        except ValueError:
            state = None
        parts = {"format": int, "setup": dict, "settings": dict, "batches": list}
        whole = isinstance(state, dict) and all(type(state.get(k)) is t for k, t in parts.items())
        if not whole or state["format"] != _FORMAT:
            raise ValueError(
                f"{path} is damaged, or is not a campaign that this release wrote. Restore it, or "
                "give a new folder."
            )
        return state


def _differences(then: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    return " and ".join(key for key in {**then, **now} if then.get(key) != now.get(key))
