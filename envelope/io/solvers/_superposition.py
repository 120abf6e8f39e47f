"""From the stresses of any load cases to those of one unit of each load.

With the applied loads S as (cases, loads), the stresses of the cases are S σ, which is solved for
the unit stresses σ. That is right only if each case holds the loads in its row of S and no others,
on one structure. Further cases test it, and so does the deck where there is one.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from envelope.io.solvers._results import Case, Entry, Loading, Results
from surrogates.base._columns import as_frame
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._warnings import NOT_RUN, PASSED, Diagnostic

# The share of a load's highest stress by which rounding may shift it, when cases are combined.
_MOST_ROUNDING = 0.01
_SAME = 1e-4  # the relative difference within which a deck's loads follow the applied sizes
_SOURCES = {"*BOUNDARY": "a displacement", "DEFO": "a displacement"}
_SOURCES |= {"*TEMPERATURE": "a temperature", "TEMP": "a temperature"}
_OWN_JOBS = "run each load as a job of its own, as envelope run does"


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
            "show a wrong size or order in applied, or a preload."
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


def check_separation(cases: list[Case], sizes: FloatArray, results: Results) -> None:
    """Note in ``results`` whether a load or a support of one case acts in another."""
    sizes = sizes / np.abs(sizes).max(axis=0)
    loadings = [case.loading for case in cases if case.loading]
    if is_shown := len(loadings) == len(cases):
        names = [case.name for case in cases]
        _check_loads(names, loadings, sizes, results)
        _check_supports(names, loadings, results)
    # Superposition tests a case only if the others can predict it: its leverage is then below 1.
    is_tested = np.diag(sizes @ np.linalg.pinv(sizes)) < 1 - 1e-9
    first_steps: dict[str, str] = {}
    for case, tested in zip(cases, is_tested, strict=True):
        follows = case.step and first_steps.setdefault(*case.step) != case.step[1]
        if follows and not tested:
            results.warn(
                "separate_cases",
                f"Nothing shows that the loads of earlier steps are taken off in {case.name}. If "
                "they stay on, a margin could be far too high.",
                f"Add a case that combines all the loads, or {_OWN_JOBS}.",
            )
        if case.loading and case.loading.perturbs and not tested:
            results.warn(
                "separate_cases",
                f"{case.name} is a PERTURBATION step, in which the stresses of the step before "
                "stiffen or soften the structure. A slender part can read many times too low.",
                "Leave out PERTURBATION, and take earlier loads off with OP=NEW.",
            )
    if len(cases) > 1 and is_shown and not first_steps:
        results.passed("separate_cases", "The deck shows that no load or support carries over.")
    elif is_tested.all():
        results.passed("separate_cases", "The combined case shows that no load carries over.")


def _check_loads(
    names: list[str], loadings: list[Loading], sizes: FloatArray, results: Results
) -> None:
    """Look for loads of the deck that stay as they are, where ``sizes`` changes them.

    Each load of the deck has a history h over the cases. If h = S g, the applied loads with a
    share g in it are its owners. If there is no such g, superposition has tested that load.
    """
    entries = list(dict.fromkeys(entry for loading in loadings for entry in loading.loads))
    if not entries:
        return
    histories = np.array([[each.loads.get(entry, 0.0) for entry in entries] for each in loadings])
    histories /= np.abs(histories).max(axis=0)
    shares = np.linalg.pinv(sizes) @ histories
    untested = np.abs(sizes @ shares - histories).max(axis=0) < _SAME
    is_owner = np.abs(shares) > _SAME

    def unexplained(j: int, k: int) -> BoolArray:
        owner_changes = is_owner[sizes[j] != sizes[k]].any(axis=0)
        return untested & (histories[k] != 0) & (owner_changes | (histories[j] != histories[k]))

    for k, loading in enumerate(loadings):
        carried = np.array([entry in loading.carried for entry in entries]) & (histories[k] != 0)
        # The first case has nothing before it that could explain a load.
        if (stays := carried & (unexplained(k - 1, k) if k else untested)).any():
            keyword = entries[stays.argmax()].keyword
            remedy = f"Write {keyword}, OP=NEW as the first {keyword} of every step"
            if keyword == "*BOUNDARY":
                remedy = "Set that displacement to 0 in the steps that do not have it"
            return results.refuse(
                "separate_cases",
                f"A {keyword} of an earlier step stays on in {names[k]}, where applied does "
                "not have it. A margin could then be far too high.",
                f"{remedy}, or {_OWN_JOBS}. If it is meant to stay on, say so in applied.",
            )
    for column, owned in zip(np.abs(sizes.T), is_owner & untested, strict=True):
        if len(sources := {_source(entries[k]) for k in np.flatnonzero(owned)}) > 1:
            results.warn(
                "separate_cases",
                f"In {names[column.argmax()]}, one load of applied stands for "
                f"{' and '.join(sorted(sources))} at once, so these are scaled together.",
                "If one is a preload, give it a case and a column of its own. To take a "
                "temperature off, set the initial one.",
            )
    # Two loads may share some forces, as a force and a couple do, but hardly all of one kind.
    kinds = pd.factorize(pd.Series([entry[:2] for entry in entries]))[0]
    for j, k in combinations(range(len(names)), 2):
        repeated = unexplained(j, k) & (histories[j] == histories[k])
        for one in (j, k):
            in_part = kinds[(histories[one] != 0) & ~repeated]
            if (whole := repeated & ~np.isin(kinds, in_part)).any():
                return results.warn(
                    "separate_cases",
                    f"{names[j]} and {names[k]} have the same "
                    f"{entries[whole.argmax()].keyword}, which applied does not show. It would be "
                    "scaled with both loads.",
                    "Take it out of one, or give it a column of its own in applied, as a preload.",
                )


def _source(load: Entry) -> str:
    """Loads of different sources seldom rise together."""
    return "gravity" if load.label.startswith("GRAV") else _SOURCES.get(load.keyword, "forces")


def _check_supports(names: list[str], loadings: list[Loading], results: Results) -> None:
    """Stresses add up only on one structure, so every case needs the same supports."""
    in_all: set[Entry] = set.intersection(*(set(loading.supports) for loading in loadings))
    moved = {entry for loading in loadings for entry in loading.loads}
    remedy = "Give all supports once, before the first case, with every node that a case moves."
    for name, loading in zip(names, loadings, strict=True):
        kept = set(loading.supports).intersection(loading.carried)
        if kept - in_all:
            detail = f"A support of an earlier step stays on in {name}, but not every case has it."
            results.refuse("separate_cases", detail, f"{remedy} Or {_OWN_JOBS}.")
        elif len(loading.supports) > len(in_all):
            detail = f"{name} has supports that another case lacks, so it is another structure."
            results.warn("separate_cases", detail, remedy)
        elif kept and in_all - kept - moved:
            detail = f"Supports of an earlier step stay on in {name}, beside its others."
            results.warn("separate_cases", detail, remedy)
