"""What happens to a table that could be read in two ways."""

from surrogates.base._warnings import warn


def doubt(cause: str, remedy: str, *, recorded: bool) -> None:
    """Refuse the table. One that belongs to a stored result must open, so it gets a warning."""
    if not recorded:
        raise ValueError(f"{cause} {remedy}")
    warn(
        f"{cause} A new fit would refuse this table; it is read as its study records.",
        "ambiguous_table",
        f"Check it, and fit again. {remedy}",
    )
