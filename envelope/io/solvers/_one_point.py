"""CalculiX's elements with one integration point, whose stresses leave bending out.

A .frd shows them as ordinary bricks. The deck names them, and their stresses can give them away.
"""

import re
from pathlib import Path

import numpy as np

from envelope.elements._criteria import as_tensors
from envelope.io.solvers._cases import Case, Results
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._warnings import warn

_ONE_LAYER = {"S4R": "S4 or S8R", "B31R": "B31 or B32R"}  # each with the types that do bend
_KEYWORD = re.compile(rb"\n[ \t]*\*(ELEMENT|INCLUDE)[ \t]*,([^\r\n]*)", re.IGNORECASE)
_SHEAR = 1e-3  # of a case's highest stress; less is noise


def note_lost_bending(results: Results, frd: Path, nodes: IntArray, places: FloatArray) -> None:
    """Mark one-point shells and beams as unread, and warn of one-point solids."""
    types = _element_types(frd.with_suffix(".inp"), set())
    if not types and _shear_without_bending(results.cases, nodes, places):
        types = {"S4R"}
    for name in sorted(types & _ONE_LAYER.keys()):
        results.leave_out(name)
        results.advice += (
            f" CalculiX's {name} has one integration point, so its stresses hold no bending. "
            f"Use {_ONE_LAYER[name]}."
        )
    if "C3D8R" in types:
        warn(
            f"{frd} comes from C3D8R elements, which give the stress at their centres. With n of "
            "them through a wall, 1/n of its bending stress is missed.",
            "one_point_elements",
            "Use C3D8I or C3D20R where bending could govern.",
        )


def _element_types(deck: Path, seen: set[Path], folder: Path | None = None) -> set[str]:
    """The types in a deck and the files that it includes; none if it cannot be read."""
    if deck.resolve() in seen or not deck.is_file():
        return set()
    seen.add(deck.resolve())
    types: set[str] = set()
    folder = folder or deck.parent
    try:
        keywords = _KEYWORD.findall(b"\n" + deck.read_bytes())
    except OSError:
        return types
    for keyword, rest in keywords:
        pairs = (part.partition("=") for part in rest.decode("utf-8", "replace").split(","))
        options = {key.strip().upper(): value.strip(' \t"') for key, _, value in pairs}
        if keyword.upper() == b"ELEMENT":
            types.add(options.get("TYPE", "").upper())
        elif "INPUT" in options:
            types |= _element_types(folder / options["INPUT"], seen, folder)
    return types


def _shear_without_bending(cases: list[Case], nodes: IntArray, places: FloatArray) -> bool:
    """Whether a shell carries transverse shear with the same stress on both faces, in every case.

    Equilibrium rules that out. CalculiX numbers the two faces of a shell's node two apart.
    """
    if not cases or not all(np.array_equal(case.locations, nodes) for case in cases):
        return False
    rows = np.flatnonzero(np.diff(nodes) == 2)
    for case in cases:
        rows = rows[(case.stresses[rows] == case.stresses[rows + 1]).all(axis=1)]
    rows = rows[~np.isin(rows, [rows - 1, rows + 1])]  # three alike are a uniform solid
    across = places[rows + 1] - places[rows]
    normals = across / np.linalg.norm(across, axis=1, keepdims=True).clip(1e-300)
    for case in cases if len(rows) else ():
        tensors = as_tensors(case.stresses[rows])
        shear = np.cross(normals, np.einsum("nij,nj->ni", tensors, normals))
        if np.abs(shear).max() > _SHEAR * np.abs(case.stresses).max():
            return True
    return False
