"""Reading a large model, and checking many load cases against it."""

import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from envelope import LinearStress, read_unit_cases
from envelope.elements._criteria import CRITERIA
from experiments._runner import Run
from experiments.benchmarks._measure import in_new_process
from experiments.benchmarks._release import RELEASE, against_release, release_seconds
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import collected

_LOADS = {"N": 1e3, "Vy": 1e3, "Vz": 1e3, "T": 1e5, "My": 1e5, "Mz": 1e5}
_PYTHON_CSV = "64dbbda"
_CASES, _SHARE, _SETUP = 10_000, 496, 16


def run(run: Run) -> None:
    n_nodes = run.size(1_000_000, 100_000)
    run.section(
        f"A .frd of {n_nodes:,} nodes and 6 steps",
        "A generated shaft with a notch, under three forces and three moments. The file has "
        "CalculiX's layout, with nodes, elements, and displacements, stresses and error estimates "
        "for each step. The peer is `pandas.read_csv` on the stresses alone. Times are CPU times, "
        "each in a new process, and the memory is that process's peak.",
    )
    with TemporaryDirectory() as name:
        frd, csv = Path(name, "shaft.frd"), Path(name, "shaft.csv")
        _write(_shaft(n_nodes), frd, csv)
        (peer, _), (ours, peak) = in_new_process(_read_csv, csv), in_new_process(_read_frd, frd)
        size = f"{frd.stat().st_size / 1e6:,.0f} MB"
        run.target(
            f"Time ({ours:.1f} s for {size}) over pandas' ({peer:.1f} s)", ours / peer, at_most=3
        )
        run.target("Peak memory, GB", peak, at_most=2)
        with collected():
            shaft = read_unit_cases(frd, _LOADS).unit_stresses
    _abaqus(run, shaft)
    _many_cases(run, shaft)
    run.section("Small models", "Random unit stresses, against the released version itself.")
    for n_locations, n_cases in [(100, 1), (100, 100_000), (5000, 1), (5000, 2000)]:
        label = f"{n_locations:,} locations, {n_cases:,} case(s)"
        against_release(run, label, _small_model, n_locations, n_cases, at_most=1.1)


def _abaqus(run: Run, shaft: FloatArray) -> None:
    n_rows = len(shaft) // 2
    run.section(
        f"An Abaqus CSV of {2 * n_rows:,} rows, in two cases",
        "Stresses of the same shaft at the eight nodes of each element, in the layout of "
        "Abaqus/CAE. The peer is the last release, which parsed each row in Python.",
    )
    with TemporaryDirectory() as folder:
        path = Path(folder, "shaft.csv")
        _write_abaqus(shaft[:n_rows, :2], path)
        (ours, peak), size = in_new_process(_read_abaqus, path), path.stat().st_size / 1e6
        peer = release_seconds(_abaqus_reader, str(path), commit=_PYTHON_CSV)
    if peer is None:
        return run.note(f"Skipped, as Git does not have commit {_PYTHON_CSV} here.")
    label = f"Times as fast ({ours:.1f} s against {peer:.1f} s, for {size:,.0f} MB)"
    run.target(label, peer / ours, at_least=5)
    run.target("Peak memory, GB", peak, at_most=1.5)


def _abaqus_reader(path: str) -> Callable[[], object]:
    from envelope import read_unit_cases

    return lambda: read_unit_cases(path, {"N": 1, "Vy": 1})


def _read_abaqus(path: Path) -> float:
    return _timed(_abaqus_reader(str(path)))[0]


def _write_abaqus(unit: FloatArray, path: Path) -> None:
    header = "ODB Name,Step,Frame,Part Instance Name,Element Label,Node Label,X,Y,Z,Section Name,"
    header += "Material Name,Section Point,S-S11,S-S22,S-S33,S-S12,S-S13,S-S23\n"
    with path.open("w") as out:
        for step, stresses in enumerate(unit.swapaxes(0, 1) * 1e3, 1):
            out.write(header)
            form = f"shaft.odb,Step-{step},Increment      1: Step Time =   2.2200E-16,SHAFT-1,"
            form += '%8d,%8d,%g,0.5,-2.25,"solid < STEEL >","STEEL",""' + ",%13.6g" * 6 + "\n"
            rows = enumerate(stresses.tolist())
            out.writelines(form % (k // 8 + 1, k + 1, k / 1e3, *row) for k, row in rows)


def _many_cases(run: Run, shaft: FloatArray) -> None:
    run.section(
        f"{_CASES:,} load cases",
        "On that shaft, and on as many locations with independent normal stresses. Our time "
        "includes ranking the locations. The peer is the released version, which visits every "
        f"location. It is timed on {_SETUP} and on {_SHARE} of the cases and **scaled** along that "
        f"line to all of them, and answers are compared on the {_SHARE}.",
    )
    if release_seconds(_small_model, 1, 1) is None:
        return run.note(f"Skipped, as Git does not have commit {RELEASE} here.")
    rng = np.random.default_rng(1)
    loads, differing = rng.normal(size=(_CASES, 6)), []

    def race(name: str, unit: FloatArray, cases: FloatArray, criterion: str) -> tuple[str, float]:
        stress = LinearStress(unit, criterion)
        ours, found = _timed(stress, cases)
        peer, expected, locations = _by_the_release(unit, cases, criterion)
        moved = stress.governing_location(cases[:_SHARE]) != locations
        differing.append(np.count_nonzero(moved | (np.abs(found[:_SHARE] / expected - 1) > 1e-12)))
        return f"{name}, {criterion} ({ours:.1f} s against {peer:.0f} s)", peer / ours

    for criterion in CRITERIA:
        label, ratio = race("Shaft", shaft, loads * list(_LOADS.values()), criterion)
        run.target(f"Times as fast: {label}", ratio, at_least=3)
    label, ratio = race("Independent", rng.normal(size=shaft.shape), loads, "von_mises")
    run.target(f"Times as fast: {label}", ratio, at_least=3)
    run.note("The gain is less where no place is hotter than the rest, as in these two fields.")
    phases = rng.random((len(shaft), 3)) @ rng.normal(0, 2, (3, 36)) + rng.uniform(0, 6, 36)
    waves = np.sin(phases, out=phases).reshape(shaft.shape)
    rows = [race("Smooth waves", waves, loads, "von_mises")]
    rows += [race("Uniform within 10%", rng.normal(size=(6, 6)) + waves / 10, loads, "von_mises")]
    run.table(pd.DataFrame(rows, columns=["Stresses", "Times as fast"]))
    run.target("Cases with another stress or location, in all", int(np.sum(differing)), at_most=0)


def _by_the_release(
    unit: FloatArray, cases: FloatArray, criterion: str
) -> tuple[float, FloatArray, FloatArray]:
    """Its time scaled to all the cases, and its stresses and locations for a share of them."""
    with TemporaryDirectory() as folder:
        np.save(Path(folder, "unit.npy"), unit)
        setup, share = (
            release_seconds(_governing, folder, cases[:n], criterion) or np.nan
            for n in (_SETUP, _SHARE)
        )
        stresses, locations = np.load(Path(folder, "answers.npy"))
    return setup + (share - setup) * (_CASES - _SETUP) / (_SHARE - _SETUP), stresses, locations


def _governing(folder: str, cases: FloatArray, criterion: str) -> Callable[[], object]:
    import numpy as np

    from envelope import LinearStress

    stress = LinearStress(np.load(f"{folder}/unit.npy"), criterion)
    stress(cases[:1])  # the first call also pays for fresh memory
    return lambda: np.save(f"{folder}/answers.npy", stress._governing(cases))


def _timed(call: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.process_time()
    result = call(*arguments)
    return time.process_time() - start, result


def _read_csv(path: Path) -> float:
    return _timed(pd.read_csv, path)[0]


def _read_frd(path: Path) -> float:
    with collected():  # it has no deck
        return _timed(read_unit_cases, path, _LOADS)[0]


def _small_model(n_locations: int, n_cases: int) -> Callable[[], object]:
    import numpy as np

    from envelope import LinearStress

    rng = np.random.default_rng(0)
    stress = LinearStress(rng.normal(size=(n_locations, 6, 6)))
    loads = rng.normal(size=(n_cases, 6))
    return lambda: [stress(loads) for _ in range(200 if n_cases == 1 else 1)]


def _shaft(n_nodes: int) -> FloatArray:
    """(6, nodes, 6) stresses by beam theory, in a round bar 200 long and 20 across."""
    rng = np.random.default_rng(0)
    x, radius, angle = rng.random((3, n_nodes)) * [[200], [1], [2 * np.pi]]
    y, z = 10 * np.sqrt(radius) * [np.cos(angle), np.sin(angle)]
    area, inertia = np.pi * 10**2, np.pi * 10**4 / 4
    unit = np.zeros((6, n_nodes, 6))
    unit[..., 0] = [0 * x + inertia / area, (x - 200) * y, (x - 200) * z, 0 * x, z, -y]
    unit[1, :, 3], unit[2, :, 5] = (100 - y**2) / 3, (100 - z**2) / 3
    unit[3, :, 3], unit[3, :, 5] = -z / 2, y / 2
    unit *= (1 + radius * np.exp(-(((x - 60) / 8) ** 2)))[:, None] / inertia
    unit += 0.002 * np.abs(unit).max(axis=(1, 2), keepdims=True) * rng.normal(size=unit.shape)
    return unit * np.reshape(list(_LOADS.values()), (6, 1, 1))


def _write(steps: FloatArray, frd: Path, csv: Path) -> None:
    n_nodes = steps.shape[1]
    with frd.open("wb") as out, csv.open("wb") as table:
        table.write(b"node,xx,yy,zz,xy,yz,zx\n")
        vectors, scalars = (b"".join(_rows(steps[0, :, :k])) for k in (3, 1))
        out.write(
            b"    1C\n    2C%30d%38d\n%b -3\n    3C%30d%38d\n" % (n_nodes, 1, vectors, n_nodes, 1)
        )
        brick = b" -1%10d    1    0    1\n -2" + b"%10d" * 8 % tuple(range(1, 9)) + b"\n"
        out.write(b"".join(brick % n for n in range(1, n_nodes + 1)) + b" -3\n")
        for step, stresses in enumerate(steps, 1):
            lines = _rows(stresses)
            _block(out, step, n_nodes, "DISP D1 D2 D3", vectors)
            _block(out, step, n_nodes, "STRESS SXX SYY SZZ SXY SYZ SZX", b"".join(lines))
            _block(out, step, n_nodes, "ERROR STR(%)", scalars)
            cells = [slice(3, 13), *(slice(k, k + 12) for k in range(13, 85, 12))]
            text = b"".join(b",".join([line[cell] for cell in cells]) + b"\n" for line in lines)
            table.write(text.replace(b" ", b""))
        out.write(b" 9999\n")


def _rows(values: FloatArray) -> list[bytes]:
    form = b" -1%10d" + b"%12.5E" * values.shape[1] + b"\n"
    return [form % (node, *row) for node, row in enumerate(values.tolist(), 1)]


def _block(out: BinaryIO, step: int, n_nodes: int, names: str, rows: bytes) -> None:
    variable, *components = names.encode().split()
    out.write(b"    1PSTEP%26d%12d%12d\n" % (step, 1, step))
    out.write(
        b"  100CL  101%12.9f%12d%22d%5d%12d\n -4  %b\n" % (step, n_nodes, 0, step, 1, variable)
    )
    out.write(b"".join(b" -5  %b\n" % name for name in components) + rows + b" -3\n")
