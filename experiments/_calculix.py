"""Running CalculiX on the example bracket, and reading its output without the product's reader."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from surrogates.base._typing import FloatArray

BRACKET = Path(__file__).parents[1] / "examples" / "bracket"
APPLIED = {"Fx": [900, 0, 0, 450], "Fy": [0, 900, 0, -270], "Fz": [0, 0, 450, 180]}
MISSING = "" if shutil.which("ccx") else "CalculiX (ccx, in Debian's calculix-ccx) is not installed"
_TIP_NODES = 9


def bracket_deck(loads: ArrayLike | None = None) -> str:
    """The example's deck, or its model with a step for each row of ``loads``."""
    deck = (BRACKET / "bracket.inp").read_text("utf-8")
    if loads is None:
        return deck
    deck = deck[: deck.index("*STEP")]
    for load in np.asarray(loads) / _TIP_NODES:
        forces = "".join(f"TIP, {axis}, {force:.12g}\n" for axis, force in enumerate(load, 1))
        deck += f"*STEP\n*STATIC\n*CLOAD, OP=NEW\n{forces}*EL FILE\nS\n*END STEP\n"
    return deck


def solve(deck: str, folder: Path, name: str = "part") -> Path:
    """Run a deck, and return the path of its .frd file, which a failed run may not have written."""
    shutil.copyfile(BRACKET / "mesh.inp", folder / "mesh.inp")
    (folder / f"{name}.frd").unlink(missing_ok=True)
    (folder / f"{name}.inp").write_text(deck, "utf-8")
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run(["ccx", name], cwd=folder, env=one_thread, capture_output=True)
    return folder / f"{name}.frd"


def direct_stresses(frd: Path, criterion: str) -> tuple[FloatArray, list[str]]:
    """The highest equivalent stress in each step and its node, from the tensors' eigenvalues."""
    stresses, nodes = [], []
    for block in re.findall(r"^ -4  STRESS(.*?)^ -3", frd.read_text(), re.DOTALL | re.MULTILINE):
        lines = [line for line in block.splitlines() if line.startswith(" -1")]
        rows = np.array([[float(line[i : i + 12]) for i in range(13, 85, 12)] for line in lines])
        low, middle, high = np.linalg.eigvalsh(rows[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2]]]).T
        mises = np.sqrt(((high - low) ** 2 + (high - middle) ** 2 + (middle - low) ** 2) / 2)
        values = {"von_mises": mises, "max_principal": high, "tresca": high - low}[criterion]
        stresses.append(values.max())
        nodes.append(f"node {int(lines[values.argmax()][3:13])}")
    return np.array(stresses), nodes
