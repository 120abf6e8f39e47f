"""How large an input may be, and reading a file within its limit."""

from pathlib import Path

# These hold for arguments in Python as well, so the core defines them.
from surrogates.base._limits import MAX_COUNT as MAX_COUNT
from surrogates.base._limits import MAX_LOADS as MAX_LOADS

MEGABYTE = 1_000_000
MAX_FILE_BYTES = 500 * MEGABYTE
MAX_UNPACKED_BYTES = 500 * MEGABYTE
MAX_TOML_BYTES = 2 * MEGABYTE
MAX_KEY_DEPTH = 32
MAX_ROWS = 5_000_000
MAX_COLUMNS = 1_000
MAX_CELLS = 50_000_000
MAX_SHEET_CELLS = 10_000_000
MAX_LINE_CHARACTERS = 100_000


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's content, refusing one of more than ``limit`` bytes before it is read."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name a file.")
    try:
        too_large = path.stat().st_size > limit
        data = b""
        if not too_large:
            with path.open("rb") as stream:
                # A pipe has no size to look up.
                data = stream.read() if path.is_file() else stream.read(limit + 1)
    except FileNotFoundError:
        raise ValueError(f"{path}: there is no such file. Check its name and folder.") from None
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}.") from error
    if too_large or len(data) > limit:
        raise ValueError(
            f"{path} is larger than the limit of {limit / MEGABYTE:g} MB. "
            "Check that it is the right file, or split it."
        )
    return data
