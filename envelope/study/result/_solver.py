"""What a folder's ``campaign.json`` says of the solver behind its runs."""

import json
import shlex
from typing import NamedTuple

import numpy as np

from envelope.study.result._folder import CAMPAIGN
from envelope.study.routes._inputs import Input, Inputs

COMMAND, READER, FILE, BOUNDS = "the command", "the reader", "the file ", "the bounds"


class Part(NamedTuple):
    """One thing that the runs depend on."""

    role: str
    name: str
    sha256: str = ""


def solver_parts(inputs: Inputs) -> list[Part]:
    """The command, files and reader that made a study's runs; none if no campaign records them."""
    try:
        state = json.loads((inputs.campaign / CAMPAIGN).read_bytes())
        setup = state["setup"]
        planned = [row for batch in state["batches"] for row in batch]
        runs = next(file for file in inputs.files if file.section in ("margins", "samples"))
        if not _were_planned(runs, setup[BOUNDS][0], planned):  # another study, fitted there
            return []
        parts = [Part("Command", shlex.join(setup[COMMAND]))]
        parts += [
            Part("Deck or file", key.removeprefix(FILE), digest)
            for key, digest in setup.items()
            if key.startswith(FILE)
        ]
        return parts + ([Part("Reader", *setup[READER])] if READER in setup else [])
    except (OSError, ValueError, LookupError, TypeError, StopIteration):
        return []


def _were_planned(runs: Input, names: list[str], planned: list[list[float | str]]) -> bool:
    assert runs.table is not None
    columns = [k for k, value in enumerate(planned[0]) if not isinstance(value, str)]
    made = np.column_stack([runs.table.numbers(runs.table.find(names[k])) for k in columns])
    known = {tuple(row[k] for k in columns) for row in planned}
    return all(tuple(row) in known for row in made.tolist())
