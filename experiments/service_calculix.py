"""A CalculiX plate, sized to a lifetime Pf from the command line and checked by direct solves."""

import json
import subprocess
import sys
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy import stats

from envelope import from_moments
from experiments._calculix import MISSING, direct_stresses, solve
from experiments._runner import Known, Run
from experiments._service import plane_pf

_YIELD, _SCATTER, _TARGET, _EVENTS, _RHO = 350.0, 0.06, 1e-5, 1000, 0.5
_MEANS, _COVS = {"N": 9000.0, "V": 90.0}, {"N": 0.15, "V": 0.2}
_ALONG, _ACROSS = 17, 7  # nodes, over 120 by 40 mm
_STUDY = f"""
format = 3
title = "Cantilever plate"
confidence = 0.95
conditions = ["t"]

[margins]
kind = "failure_index"
scatter = {_SCATTER}
distribution = "lognormal"

[solver]
bounds = {{ "N [N]" = [0, 60000], "V [N]" = [0, 700], "t [mm]" = [4, 7] }}
template = "plate.inp"
command = ["ccx", "plate"]
result = "read.py:index"
max_runs = 30
accuracy = 0
"""
_READER = f"""
import re
def index(folder):
    block = re.search(r"^ -4  STRESS(.*?)^ -3", (folder / "plate.frd").read_text(), re.S | re.M)[1]
    squares = []
    for line in re.findall(r"^ -1.*", block, re.M):
        x, y, z, *shear = (float(line[i : i + 12]) for i in range(13, 85, 12))
        normal = x * x + y * y + z * z - x * y - y * z - z * x
        squares.append(normal + 3 * sum(s * s for s in shear))
    return max(squares) ** 0.5 / {_YIELD}
"""
_SERVICE = f'events = {_EVENTS}\ncorrelation = [["N", "V", {_RHO}]]\n[loads]\n' + "".join(
    f'{n} = {{ distribution = "gumbel", mean = {_MEANS[n]}, cov = {_COVS[n]} }}\n' for n in _MEANS
)


def run(run: Run) -> None:
    run.section(
        "A plate under tension and bending",
        MISSING
        or "A steel cantilever plate of 24 S8R shells, with a made-up scatter of 6% in its yield "
        "stress. `envelope run` makes 30 runs over two loads and the thickness. `envelope size` "
        f"finds the thickness for a Pf of {_TARGET:g} in {_EVENTS:,} events, under Gumbel loads "
        f"with a correlation of {_RHO}. The check solves that thickness directly in 25 directions "
        "of load, and integrates by quadrature.",
    )
    if MISSING:
        return
    with TemporaryDirectory() as place:
        folder = Path(place)
        deck = _deck("{{t}}", [("{{N}}", "{{V}}")])
        files = {"study.toml": _STUDY, "read.py": _READER, "life.toml": _SERVICE, "plate.inp": deck}
        for name, text in files.items():
            (folder / name).write_text(text, "utf-8")
        _envelope(folder, "run", "study.toml", "--out", "result", "--run-code")
        run.out.mkdir(parents=True, exist_ok=True)
        options = (
            "--service",
            "life.toml",
            "--pf",
            _TARGET,
            "--out",
            run.out.resolve() / "life.html",
        )
        found = json.loads(
            _envelope(folder, "size", "result", "--condition", "t", *options, "--json")
        )
        size, service = found["size"], found["service"]
        true_pf, thinner = _direct_pf(size, folder), _direct_pf(0.99 * size, folder)

    run.note(f"The thickness is {size:.3f} mm, where the estimate of Pf is {service['pf']:.3g}.")
    run.target("Pf at that thickness, by direct solves", true_pf, at_most=_TARGET)
    known = Known("the size is for the 95% bound, which adds a little over 1% of thickness", 7e-6)
    run.target("The same, 1% thinner", thinner, at_least=_TARGET, known=known)
    known = Known("30 runs span the thickness too, and 0.1% in it is 5% in Pf", 10)
    error = 100 * abs(service["pf"] / true_pf - 1)
    run.target("Error of the estimate, %", error, at_most=5, known=known)


def _envelope(folder: Path, *arguments: Any) -> str:
    command = [sys.executable, "-m", "envelope", *map(str, arguments)]
    return subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout


def _direct_pf(thickness: float, folder: Path) -> float:
    """The plate is linear, so one solve in each direction gives the stress along it."""
    angles = np.linspace(0, np.pi / 2, 25)
    loads = np.column_stack([np.cos(angles), np.sin(angles)]) * list(_MEANS.values())
    deck = _deck(f"{thickness:.6f}", [(f"{n:.6f}", f"{v:.6f}") for n, v in loads])
    stresses = direct_stresses(solve(deck, folder, "direct"), "von_mises")[0]

    def index(n: Any, v: Any) -> Any:
        n, v = n / _MEANS["N"], np.abs(v) / _MEANS["V"]
        return np.hypot(n, v) * np.interp(np.arctan2(v, n), angles, stresses) / _YIELD

    n, v = (from_moments("gumbel", _MEANS[name], cov=_COVS[name]) for name in "NV")
    return plane_pf(index, (n, v), _RHO, stats.lognorm(np.sqrt(np.log1p(_SCATTER**2))), _EVENTS)


def _deck(thickness: str, loads: list[tuple[str, str]]) -> str:
    """Both loads act at the middle of the tip, whose nodes move together."""

    def node(i: int, j: int) -> int:
        return 1 + i * _ACROSS + j

    lines = ["*NODE"]
    for i, j in product(range(_ALONG), range(_ACROSS)):
        lines.append(f"{node(i, j)}, {120 * i / (_ALONG - 1)}, {40 * j / (_ACROSS - 1):.6f}, 0")
    lines.append("*ELEMENT, TYPE=S8R, ELSET=PLATE")
    ring = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)]
    for k, (i, j) in enumerate(product(range(0, _ALONG - 1, 2), range(0, _ACROSS - 1, 2)), 1):
        lines.append(", ".join(map(str, [k, *(node(i + a, j + b) for a, b in ring)])))
    tip = node(_ALONG - 1, _ACROSS // 2)
    lines.append("*EQUATION")
    for j, axis in product(range(_ACROSS), (1, 3)):
        if (other := node(_ALONG - 1, j)) != tip:
            lines += ["2", f"{other}, {axis}, 1, {tip}, {axis}, -1"]
    lines += ["*MATERIAL, NAME=STEEL", "*ELASTIC", "210000, 0.3"]
    lines += ["*SHELL SECTION, ELSET=PLATE, MATERIAL=STEEL", thickness]
    lines += ["*BOUNDARY", *(f"{node(0, j)}, 1, 6" for j in range(_ACROSS))]
    for n, v in loads:
        lines += ["*STEP", "*STATIC", "*CLOAD, OP=NEW", f"{tip}, 1, {n}", f"{tip}, 3, {v}"]
        lines += ["*EL FILE", "S", "*END STEP"]
    return "\n".join([*lines, ""])
