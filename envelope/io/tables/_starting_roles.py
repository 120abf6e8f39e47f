"""The roles that every kind of evidence starts from: those named, and any batch and conditions."""

from dataclasses import replace

from envelope.io.tables import _groups
from envelope.io.tables._cells import Cells
from envelope.io.tables._roles import Roles
from envelope.names._headings import ends_in_batch

_SHARED = {"batch", "conditions", "ignore"}
_ROWS_A_CONDITION = 3  # a column named "condition" with fewer names load cases


def starting_roles(table: Cells, roles: Roles, kind: str, keys: set[str]) -> Roles:
    """Return the roles in the table's spelling; refuse one that is not among ``keys``."""
    for key in sorted(roles.given().keys() - keys - _SHARED):
        flag = key.replace("_", "-")
        raise ValueError(f"{table.source} is read as {kind}, so --{flag} has no use. Leave it out.")
    roles = roles.spelt_as_in(table)
    spare = table.without(replace(roles, column=None).columns())
    if roles.loads is None and "loads" in keys:  # a load may be named "heat" or "charge"
        spare = spare.without(spare.numeric_names())
    batches, conditions = (_groups.group_columns(spare, group) for group in ("batch", "condition"))
    if kind != "strengths":  # one that is passed over here is checked as an unused column
        batches = [name for name in batches if _is_filled(table, name)]
        batches = batches[:1] if kind == "values" or roles.loads == [] else batches
        conditions = [n for n in conditions if _is_filled(table, n) and _varies(table, n)]
    elif len(conditions) > 1:
        conditions = [n for n in conditions if len(set(table.cells(n))) > 1] or conditions[:1]
    if not roles.batch and not roles.batch_columns:
        roles = replace(roles, batch=_groups.only_batch(table, batches))
    if roles.conditions is None and not table.recorded:
        roles = replace(roles, conditions=conditions or None)
    return roles.spelt_as_in(table)


def batch_of_something(table: Cells, roles: Roles) -> str | None:
    """Return the one column such as ``Prepreg lot``, where no other names the batches.

    Studies do not look for it, since a stored one that has no batch must keep its answer.
    """
    spare = table.without(roles.spelt_as_in(table).columns())
    if roles.batch or roles.batch_columns or _groups.group_columns(spare, "batch"):
        return None
    names = [n for n in spare.names if ends_in_batch(n) and not table.units[n]]
    if len(names) != 1 or not _is_filled(table, names[0]):
        return None
    return names[0] if 2 * len(set(_groups.group_labels(table, names[0]))) <= len(table) else None


def _is_filled(table: Cells, name: str) -> bool:
    try:
        return bool(_groups.group_labels(table, name))
    except ValueError:
        return False


def _varies(table: Cells, name: str) -> bool:
    return 1 < len(set(_groups.group_labels(table, name))) <= len(table) / _ROWS_A_CONDITION
