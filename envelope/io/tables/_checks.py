"""Checks: whether a table's numbers bear out the roles that its columns were given.

Each check gives a named diagnostic, for the caller to warn of. None changes what was read.
"""

import math
import re
from collections import Counter
from dataclasses import replace
from itertools import compress, permutations

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from envelope.io.tables._cells import Cells
from envelope.io.tables._columns import group_labels, margin_columns, margin_remedy, repeated_ids
from envelope.io.tables._dependence import results_among, unused_columns, without_effect
from envelope.io.tables._numbers import last_digit
from envelope.io.tables._outcomes import first_run_out, named_as_outcomes
from envelope.io.tables._roles import Reading, Roles, joint_codes
from envelope.names._spelling import listed, name_key, option, quoted, row_ranges
from envelope.names._vocabulary import NO, REJECTED, VALIDITY_NAME, hints_at_group, names_load
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._warnings import Diagnostic

_MOST_ROWS = 20_000  # that are searched for remarks or for repeats
_FALSE_REPEATS = 1e-3  # the chance that some values of a clean table repeat in the same order
_MOST_COPIES = 5  # so many of each value are put down to pasting, not to coarse rounding
_LEAST_OUTCOMES = 20  # so many pass/fail tests are hardly repeated with the same outcomes
_MOST_CODES = 4  # different values of a flag
_MOST_STATISTICS = 8  # rows of a table that may hold nothing but statistics
_LEAST_REAL_RUNS = 5  # beside fewer, one value may lie apart by chance


def checked(table: Cells, reading: Reading, result: str, *, guessed: bool = False) -> Reading:
    """Return the reading with its diagnostics, and the sentence that says what was understood.

    ``result`` is what the rows measure: "outcomes", "margins", "strengths" or "values".
    ``guessed`` says that nobody named the loads.
    """
    roles = reading.roles
    if result == "values" or (result == "outcomes" and not roles.loads):
        # One Pf takes its values as independent, so a batch is checked like any other column.
        used = [name for name in reading.used if name != roles.batch]
        reading = replace(reading, used=used, batch=None)
    unused = table.without([*reading.used, *(roles.ignore or ())])
    for name in reading.used:
        table.require_sound(name)
    checks: dict[str, Diagnostic | None] = {}
    if roles.loads:
        # Failure points lie on one surface, so each of their loads follows from the others.
        loads = list(reading.loads) if guessed and result != "strengths" else []
        whole = result == "outcomes" and len(reading.rows) == len(table) and reading.weight is None
        named = margin_columns(unused, reading.failed if whole else None)
        others = unused.carried_columns(named) if result == "margins" else []
        modes, outputs = results_among(table, reading, loads + others)
        checks["margin_column"] = _unnamed_margins(table, reading, result, named + modes)
        if guessed:
            as_loads = [name for name in modes if name in loads]
            checks["not_a_load"] = _false_loads(table, reading, result, as_loads, outputs)
        unused = unused.without(name for name in named + modes if name not in loads)
    checks["placeholders"] = _placeholders(table, reading, result)
    if result in ("strengths", "values"):
        _refuse_statistics(table, reading, result)
        checks["repeated_specimens"] = _repeated_ids(unused, reading)
    if result != "margins" and (repeats := _repeated_values(table, reading, result)):
        checks["repeated_specimens"] = repeats
    if result == "values" and (place := first_run_out(unused, unused.names)):
        checks["run_outs"] = Diagnostic.failure(
            f"{place}: this specimen did not break, but its value is taken as it stands.",
            "For strengths with run-outs, use envelope basis or envelope fit --failure-points.",
        )
    if result != "strengths":  # other outcomes follow from the result, and do not explain it
        unused = unused.without(named_as_outcomes(unused))
    checks["rejected_rows"] = _rejected_rows(unused, result)
    if not roles.batch_columns:
        checks["possible_batch"] = _possible_group(unused, roles, "batch", "batch")
        checks["possible_condition"] = _possible_group(unused, roles, "condition", "conditions")
        checks["unused_columns"] = unused_columns(unused, reading, result)
    if roles.conditions and not roles.loads:
        labels = zip(*(group_labels(table, name) for name in roles.conditions), strict=True)
        groups = np.array(list(map(" / ".join, labels)), dtype=object)
        reading = replace(reading, groups=groups[reading.rows])
    diagnostics = {name: check for name, check in checks.items() if check}
    return replace(reading, understood=_understood(table, reading, result), diagnostics=diagnostics)


# Columns


def _unnamed_margins(
    table: Cells, reading: Reading, result: str, names: list[str]
) -> Diagnostic | None:
    """Name the columns that look like margins, whether they are unused or taken for loads."""
    if not names:
        return None
    left_out = [name for name in names if name not in reading.loads]
    detail = f"{table.source}: {listed(names)} looks like a failure index or a margin"
    if left_out == names:
        detail += ", and is not used."
    else:
        detail += f", but {listed(n for n in names if n not in left_out)} is taken for a load."
    remedy = "If it is a mode of failure, name it in --margin."
    if result == "outcomes":
        remedy = f"For a far closer envelope, {margin_remedy(names)}."
    return Diagnostic.failure(
        detail,
        f"{remedy} If it is a load, add {option('loads', *reading.loads, *left_out)}. If neither, "
        f"add {option('ignore', *names)}.",
    )


def _false_loads(
    table: Cells, reading: Reading, result: str, modes: list[str], following: list[str]
) -> Diagnostic | None:
    """Name the loads that never change, that follow from the others, or that have no effect."""
    loads, idle = reading.loads, []
    unknown = [name for name in loads if not names_load(name, table.units[name])]
    constant = [name for name in loads if loads[name].nunique() == 1 and loads[name].any()]
    others = modes + constant + following
    if result == "strengths":  # a real load may be held
        constant = [name for name in constant if name in unknown]
    # Outcomes seldom show a weak load's effect, so there the real loads must be known as such.
    elif result == "margins" or len(unknown) < loads.shape[1]:
        idle = without_effect(reading, [name for name in unknown if name not in others], others)
    reasons = {
        "never changes": constant,
        "follows from the other loads, as a result does": following,
        f"has no effect on the {result}": idle,
    }
    names = [name for name in loads if name in constant + following + idle]
    if len(names) in (0, loads.shape[1]):
        return None
    found = "; ".join(f"{listed(own)} {reason}" for reason, own in reasons.items() if own)
    return Diagnostic.failure(
        f"{table.source}: every column of numbers is taken for a load, but {found}. A reserve "
        "factor scales every load.",
        f"If they are not loads, add {option('ignore', *names)}. If they are, add "
        f"{option('loads', *loads)} (the same keys in a study file).",
    )


def _possible_group(unused: Cells, roles: Roles, kind: str, key: str) -> Diagnostic | None:
    """Name the unused columns whose names hint at a role that no column has."""
    names = [name for name in unused.names if hints_at_group(name, kind)]
    names = [name for name in names if 1 < len(set(unused.cells(name))) < len(unused)]
    if getattr(roles, key) or not names:
        return None
    remedy = f"If it tells each {kind} apart, name it with --{key} ({key} in a study file)."
    return Diagnostic.failure(f"{listed(names)} is not used.", remedy)


# Rows


def _rejected_rows(unused: Cells, result: str) -> Diagnostic | None:
    """Name the rows that an unused column marks, since they are still read.

    A laboratory marks a row in words. Among a solver's runs any flag is suspect that is alike on
    most rows and differs on a few, as an exit code does.
    """
    for name in unused.names if len(unused) <= _MOST_ROWS else ():
        asks, cells = VALIDITY_NAME.fullmatch(name_key(name)), unused.text(name)
        marked = [bool(REJECTED.search(c) or (asks and c.casefold() in NO)) for c in cells]
        counts = Counter(cells).most_common()
        is_flag = len(counts) <= _MOST_CODES and counts[0][1] > max(2 / 3 * len(cells), 4)
        if is_flag and result in ("margins", "values") and not any(marked):
            marked = [cell != counts[0][0] for cell in cells]
        if len(rows := np.flatnonzero(marked)):
            return Diagnostic.failure(
                f"{unused.place(rows[0], name)} says {quoted(cells[rows[0]])}, unlike most rows. "
                f"All {len(rows):,} such row(s) are used.",
                f"If they are not valid, repeat them, or add {unused.rows_option(rows)}. If they "
                f"are, add {option('ignore', name)}.",
            )
    return None


def _placeholders(table: Cells, reading: Reading, result: str) -> Diagnostic | None:
    """Name a number, such as -1, 0 or 9999, that a program wrote for a run with no result."""
    # One entry a row, and no run-outs, which may well share one load.
    entries = ~_copies(reading) & (reading.failed | (result == "outcomes"))
    is_sample = result in ("strengths", "values") and reading.loads.shape[1] == 1
    for name, column in pd.concat([reading.margins, reading.loads], axis=1).items():
        kept = entries & np.isfinite(column)
        values, rows = column[kept].to_numpy(), reading.rows[kept]
        for value in np.unique([values.min(), values.max(), 0]) if len(values) else ():
            same = values == value
            is_load = name in reading.loads and not is_sample  # it may well be set to 0 or 100
            if (is_load and not _is_all_nines(value)) or not _stands_apart(value, values, same):
                continue
            if name not in reading.loads and _is_cut_off(reading.loads[kept], values, value):
                continue
            written = value if reading.roles.batch_columns else table.text(name)[rows[same][0]]
            return Diagnostic.failure(
                f"{table.source}, column {quoted(name)}: {written} in {same.sum():,} row(s) "
                f"({row_ranges(np.unique(table.rows[rows[same]])[:20])}) is unlike the other "
                "values, as if it stood for a run with no result. It is used as it stands.",
                "Repeat those runs. A run that crashed may have failed: to count it so, write a "
                f"value that fails. To leave them out, add {table.rows_option(rows[same])}.",
            )
    return None


def _stands_apart(value: float, values: FloatArray, same: BoolArray) -> bool:
    """Say whether a value shows two of three signs that it was neither measured nor computed.

    It is far from the others, or alone in its sign. It is 0, a power of ten or all nines. It is
    repeated, where the others are not.
    """
    (others, counts), count = np.unique(values[~same], return_counts=True), same.sum()
    if not count or len(others) < 3:
        return False
    gap, spread = max(others[0] - value, value - others[-1]), np.ptp(others)
    varied = len(others) >= min(counts.sum() / 2, 30)
    alone = value <= 0 <= others[0] and ((varied and count > 1) or gap > np.ptp(others[:4]))
    typed = not value or np.log10(abs(value)) % 1 == 0 or _is_all_nines(value)
    if gap > spread or alone:
        return bool(count > counts.max() or (typed and counts.sum() >= _LEAST_REAL_RUNS))
    precise = 10 * len(others) * np.diff(others).min() < spread  # so that no two should agree
    return bool(typed and varied and count > (1 if precise else 2) * counts.max())


def _is_all_nines(value: float) -> bool:
    """Say whether a value is such as -999, 99.99, or the largest that a program can hold."""
    return bool(re.fullmatch(r"9\.9+0*e.*", f"{abs(value):e}")) or abs(value) >= 1e30


def _is_cut_off(loads: pd.DataFrame, values: FloatArray, value: float) -> bool:
    """Say whether a margin is only cut off at this value, as the nearest runs then approach it.

    A failure index is 0 where its mode is not loaded, and a reserve factor is often capped.
    """
    same = values == value
    others = pd.Series(values[~same])
    if value < 0 <= others.min() or others.min() < value < others.max():
        return False
    points = (loads / loads.std().replace(0, 1)).to_numpy()
    nearest = KDTree(points[~same]).query(points[same])[1]
    ranks = others.rank(pct=True, method="min", ascending=bool(value < others.min()))
    return bool(ranks[nearest].mean() < 1 / 3)


def _copies(reading: Reading) -> BoolArray:
    """Mark the further entries of a row that counts several specimens."""
    return (np.diff(reading.rows, prepend=-1) == 0) & bool(reading.roles.count)


def _repeated_values(table: Cells, reading: Reading, result: str) -> Diagnostic | None:
    """Name rows that repeat earlier ones in the same order, as rows pasted twice do.

    Two values agree by chance with p = step / (2 sqrt(pi) sd), for normal scatter that is rounded
    to a step, or as often as they are seen to. Among n rows, some run of r values then repeats
    with a chance below p^r n^2 / 2. The run is taken long enough to make that negligible.
    """
    sample = reading.at(np.flatnonzero(~_copies(reading))[:_MOST_ROWS])
    loads = sample.loads
    distinct = [own for name in loads if len(own := np.unique(loads[name])) > 2]
    if not distinct:
        return None
    codes = joint_codes(len(loads), *(loads[name] for name in loads))
    counts, least = np.bincount(codes), 3
    if result == "outcomes":  # loads are repeated by design, but then some outcomes would differ
        least = _LEAST_OUTCOMES
        if (
            reading.weight is not None
            or joint_codes(len(codes), codes, sample.failed).max() > codes.max()
        ):
            return None
    normal = min(np.diff(own).min() / (2 * np.sqrt(np.pi) * own.std()) for own in distinct)
    seen = np.sum(np.square(counts / len(codes))) - _MOST_COPIES / len(codes)
    chance = min(max(normal, seen), 0.9)
    length = max(least, math.ceil(np.log(2 * _FALSE_REPEATS / len(codes) ** 2) / np.log(chance)))
    again = np.zeros(len(codes), dtype=bool)
    if 2 * length <= len(codes):
        runs = np.lib.stride_tricks.sliding_window_view(codes, length)
        changes = np.mean(np.diff(runs) != 0, axis=1)  # few in sorted data, which repeat anyway
        starts = pd.DataFrame(runs).duplicated().to_numpy() & (changes > 0.6)
        again = np.convolve(starts, np.ones(length)) > 0
    if len(counts) >= 2 * least and not np.ptp(counts):  # each as often, in whatever order
        again = pd.Series(codes).duplicated().to_numpy()
    if not again.any():
        return None
    repeats = np.unique(sample.rows[again])
    remedy = "Remove what was entered twice"
    if not reading.roles.batch_columns:
        remedy += f", or add {table.rows_option(repeats)}"
    return Diagnostic.failure(
        f"{table.source}: rows {row_ranges(table.rows[repeats[:200]])} repeat earlier values, and "
        "each counts as a specimen.",
        f"{remedy}.",
    )


def _repeated_ids(unused: Cells, reading: Reading) -> Diagnostic | None:
    roles = reading.roles
    if roles.count or roles.batch_columns or roles.batch in unused.names:
        return None
    if not (name := repeated_ids(unused, reading.group_codes)):
        return None
    return Diagnostic.failure(
        f"{unused.source}: IDs repeat in {quoted(name)}, and each row counts as a specimen.",
        "Remove any row that was entered twice. If the IDs start afresh in each group, name the "
        "groups with --batch or --conditions.",
    )


def _refuse_statistics(table: Cells, reading: Reading, result: str) -> None:
    """Refuse a short table that holds a mean and its scatter, and no specimens.

    One value is then the ratio of two others, as a coefficient of variation is, or the rows have
    names without numbers and differ by far more than specimens do.
    """
    one_column = reading.loads.shape[1] == 1 and not reading.roles.batch_columns
    if not one_column or len(table) > _MOST_STATISTICS or table.data_rows:
        return
    name, first = reading.loads.columns[0], table.names[0]
    labels = [] if first in reading.used else table.text(first)
    values = table.numbers(name)
    if values.min() <= 0 or (labels and all(re.search(r"\d\W?$", label) for label in labels)):
        return  # such rows are numbered specimens
    steps = dict(zip(values, map(last_digit, table.cells(name)), strict=True))
    has_cv = any(
        abs(scale * sd / mean - cv) < min(cv / 50, steps[cv] + cv * steps[sd] / sd)
        for mean, sd, cv in permutations(steps, 3)
        for scale in (1, 100)
        if 5 * max(sd, cv) < mean
    )
    named, spread = len(set(labels)) == len(table), values.max() > 10 * values.min()
    # Margins may well spread widely, and then one may be the ratio of two others by chance.
    if (has_cv or (named and spread)) if result == "strengths" else (has_cv and named):
        table.refuse_ambiguous(
            f"{table.source}: {quoted(name)} seems to hold a mean and its scatter, not specimens.",
            f"Give the value of each specimen. If these are specimens, add {table.rows_option()}.",
        )


# What was understood


def _understood(table: Cells, reading: Reading, result: str) -> str:
    roles, failed = reading.roles, reading.failed
    weight = np.ones(len(failed)) if reading.weight is None else reading.weight
    failures, others = weight[failed].sum(), weight[~failed].sum()
    if result == "strengths":
        text = f"{_many(failures, 'failure')}, {_many(others, 'run-out')}"
        text += _marked(table, reading, ~failed)
    elif result == "outcomes":
        text = f"{_many(failures, 'failure')}{_marked(table, reading, failed)}, "
        text += _many(others, "survival")
    else:
        text = _many(len(failed), "run" if result == "margins" else "value")
    if counts := [name for name in (roles.tested, roles.failed, roles.count) if name]:
        text += f", counted in {' and '.join(counts)}"
    parts = [text]
    if reading.specimen is not None:
        parts.append(f"steps of {_many(len(set(reading.specimen)), 'specimen')} ({roles.specimen})")
    if reading.batch is not None:
        batches = _many(len(set(reading.batch)), "batch", "batches")
        parts.append(f"{batches} ({roles.batch or 'a column each'})")
    if roles.conditions:
        count = len(reading.conditions.drop_duplicates())
        parts.append(f"{_many(count, 'condition')} ({', '.join(roles.conditions)})")
    return "; ".join(parts) + "."


def _marked(table: Cells, reading: Reading, chosen: BoolArray) -> str:
    """Return how the chosen entries are marked, such as " (Comment = RunOut)"."""
    roles = reading.roles
    if not roles.outcome or roles.tested or not chosen.any():
        return ""
    marked = np.bincount(reading.rows[chosen], minlength=len(table)).tolist()
    cells = dict.fromkeys(compress(table.cells(roles.outcome), marked))
    marks = [cell or "blank" for cell in cells]
    return f" ({roles.outcome} = {' or '.join(marks[:5])}{' or others' if marks[5:] else ''})"


def _many(count: float, noun: str, plural: str = "") -> str:
    return f"1 {noun}" if count == 1 else f"{count:,.0f} {plural or noun + 's'}"
