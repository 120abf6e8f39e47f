"""From the stresses of any load cases to those of one unit of each load."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from envelope.io.solvers._cases import Case
from surrogates.base._columns import as_frame
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import NOT_RUN, PASSED, Diagnostic

# The share of a load's highest stress by which rounding may shift it, when cases are combined.
_MOST_ROUNDING = 0.01


def applied_loads(applied: Any) -> tuple[list[str], FloatArray]:
    """The names of the loads, and their sizes in each case as (cases, loads)."""
    table = applied if isinstance(applied, Mapping) else as_frame(applied)
    pairs = list(table.items()) if hasattr(table, "items") else []
    names = [str(name) for name, _ in pairs]
    if not pairs or len(set(names)) < len(names):
        raise ValueError(
            "applied must name each load once: give {load: size} in the order of the cases, such "
            f'as {{"N": 1000, "T": 50}}, or a DataFrame with a row a case; got {applied!r}.'
        )
    try:
        sizes = np.array([size for _, size in pairs], dtype=np.float64)
    except (TypeError, ValueError):
        sizes = np.array(np.nan)
    if sizes.ndim not in (1, 2) or not sizes.size or not np.isfinite(sizes).all():
        raise ValueError(
            "applied must hold finite numbers only: one for each load, or one for each load in "
            "each case. Write 0 where a case does not have a load."
        )
    sizes = np.diag(sizes) if sizes.ndim == 1 else sizes.T
    if unused := [name for name, size in zip(names, sizes.T, strict=True) if not size.any()]:
        raise ValueError(
            f"The applied load {unused[0]!r} is 0 in every case. Give the size that caused the "
            "stresses, or leave that load out."
        )
    return names, sizes


def unit_stresses(
    cases: list[Case], names: list[str], sizes: FloatArray
) -> tuple[FloatArray, Diagnostic]:
    """The (locations, loads, 6) unit stresses, and the result of testing the cases left over."""
    scale = np.abs(sizes).max(axis=0)
    chosen = _independent(sizes / scale)
    if len(chosen) < len(names):
        raise ValueError(
            f"The {len(cases)} case(s) cannot separate the {len(names)} loads {names}, as only "
            f"{len(chosen)} of them are independent. Add a case for each load alone."
        )
    weights = np.linalg.inv(sizes[chosen] / scale) / scale[:, None]  # (loads, chosen cases)
    rounding = np.array([_last_digit(case) for case in cases])
    unit = np.zeros((len(cases[0].locations), len(names), 6))
    for load, name in enumerate(names):
        stress = sum(w * cases[k].stresses for w, k in zip(weights[load], chosen, strict=True) if w)
        if np.abs(weights[load]) @ rounding[chosen] > _MOST_ROUNDING * np.abs(stress).max():
            raise ValueError(
                f"The stresses of {name!r} are a small difference between cases, and are lost in "
                f"the rounding of the printed digits. Add a case with {name!r} alone."
            )
        unit[:, load] = stress

    extra, worst = [k for k in range(len(cases)) if k not in chosen], 0.0
    for k in extra:
        allowed = rounding[k] + np.abs(sizes[k] @ weights) @ rounding[chosen]
        worst = max(worst, _misfit(cases[k], sizes[k] @ unit, allowed))
    if not extra:
        detail = (
            "There is no combined case, so the unit cases are taken on trust. Add one: it would "
            "show a wrong size or order in applied, or a load left on from an earlier step."
        )
        return unit, Diagnostic(NOT_RUN, detail)
    detail = (
        f"The unit cases reproduce {len(extra)} further case(s) to the digits printed, within "
        f"{worst:.1e} of the highest stress."
    )
    return unit, Diagnostic(PASSED, detail, statistic=worst)


def _independent(sizes: FloatArray) -> list[int]:
    """The cases to solve from: of those that add much, the first with the fewest loads."""
    lengths = np.linalg.norm(sizes, axis=1, keepdims=True)
    rest, chosen = sizes / np.where(lengths, lengths, 1), []
    while (new := np.linalg.norm(rest, axis=1)).max() > 1e-9:
        useful = np.flatnonzero(new >= new.max() / 2)
        k = int(useful[np.count_nonzero(sizes[useful], axis=1).argmin()])
        rest = rest - np.outer(rest @ rest[k], rest[k]) / new[k] ** 2
        chosen.append(k)
    return chosen


def _last_digit(case: Case) -> float:
    """One unit in the last digit of the highest stress: twice the most that rounding can do.

    Smaller stresses show finer digits, but carry the solver's noise, which follows the highest.
    """
    highest = max(case.stresses.max(), -case.stresses.min())
    return float(10 ** (np.floor(np.log10(highest)) + 1 - case.digits)) if highest else 0.0


def _misfit(case: Case, superposed: FloatArray, allowed: float) -> float:
    """The largest difference, as a share of the highest stress. One beyond rounding is refused."""
    differences = np.abs(case.stresses - superposed)
    row, column = np.unravel_index(differences.argmax(), differences.shape)
    highest = max(np.abs(case.stresses).max(), np.abs(superposed).max()) or 1.0
    if differences[row, column] > allowed:
        raise ValueError(
            f"Superposition fails for {case.name}. At {case.location(int(row))} it has a stress of "
            f"{case.stresses[row, column]:.6g} where the other cases give "
            f"{superposed[row, column]:.6g}: a difference of "
            f"{100 * differences[row, column] / highest:.3g}% of the highest stress, where "
            f"{case.digits} printed digits explain {100 * allowed / highest:.2g}%. Check the "
            "sizes and the order in applied, that the analysis is linear and has no preload, and "
            "that no load carries over from an earlier step (in CalculiX and Abaqus, use OP=NEW)."
        )
    return float(differences[row, column] / highest)
