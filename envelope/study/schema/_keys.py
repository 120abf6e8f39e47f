"""The keys of a TOML section, declared once for checking it and for writing it with comments."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import tomli_w

from envelope.study.schema._toml import Section

Reader = Callable[[Section, str], Any]


class Key(NamedTuple):
    """One key. It is never removed, and its meaning and default never change within a format."""

    read: Reader
    comment: str
    default: Any = None
    example: Any = None  # written, as a comment, into a study that lacks the key
    since: int = 1  # the first format that has it
    in_format_1: Any = None  # what format 1 means by leaving it out, if not the default
    replaces: tuple[str, ...] = ()  # the keys that give way when an option sets this one


class Form(NamedTuple):
    """One section. ``check`` refuses keys that contradict each other or would have no effect."""

    name: str
    heading: str
    keys: Mapping[str, Key]
    check: Callable[[Section], object] = lambda section: None
    since: int = 1  # the first format that has it

    def checked(self, section: Section, version: int) -> dict[str, Any]:
        """Return the section's values, checked and with their defaults."""
        section.allow(*self.keys)
        return checked_keys(section, self.keys, version)

    def lines(self, values: Mapping[str, Any], version: int, prefix: str = "") -> list[str]:
        """Write the section as TOML."""
        header = ["", f"# {self.heading}", f"[{prefix}{self.name}]"]
        return [*header, *key_lines(values, self.keys, version)]


def checked_keys(section: Section, keys: Mapping[str, Key], version: int) -> dict[str, Any]:
    """Read these keys of a section, and fill in the defaults that its format gives them."""
    values = {}
    for name, key in keys.items():
        if name in section and key.since > version:
            raise section.error(name, newer_than(version, key.since))
        default = key.default if version > 1 or key.in_format_1 is None else key.in_format_1
        values[name] = key.read(section, name) if name in section else default
    return {name: value for name, value in values.items() if value is not None}


def newer_than(version: int, since: int) -> str:
    """Say that a key or a section needs a later format."""
    advice = f"is not known in format {version}. Put format = {since} at the top"
    if version > 1:
        return f"{advice}."
    return (
        f'{advice}, where distribution is "auto" for samples and failure points unless you name '
        "one."
    )


def require(section: Section, keys: Iterable[str], purpose: str) -> None:
    """Refuse a section that lacks one of these keys."""
    for key in keys:
        if key not in section:
            raise section.error(key, f"is missing. It is needed for {purpose}.")


def refuse(section: Section, keys: Iterable[str], context: str) -> None:
    """Refuse a section that has one of these keys."""
    for key in keys:
        if key in section:
            raise section.error(key, f"does not go with {context}. Remove it.")


def choice(*choices: str) -> Reader:
    """Read one of these words."""
    return lambda section, key: section.text(key, choices=choices)


def spread(section: Section, key: str) -> float:
    """Read a relative standard deviation."""
    if not 0 <= section.number(key) < 1:
        raise section.error(key, "must be a fraction from 0 to below 1 (10% is 0.1).")
    return section.number(key)


def names(section: Section, key: str) -> list[str]:
    """Read a name, or a list of any number of them."""
    return [] if section.values[key] == [] else section.texts(key)


def numbers_by_name(section: Section, key: str) -> dict[str, float]:
    """Read a table such as ``{ Px = 2.5, Py = 0 }``."""
    table = section.section(key)
    return {name: table.number(name) for name in table}


def _file(section: Section, key: str) -> str:
    section.path(key)
    return section.text(key)


def _reader_option(section: Section, key: str) -> Any:
    return section.reader_options()[key]


TABLE_KEYS = {
    "file": Key(_file, "relative to this study"),
    "sheet": Key(_reader_option, "of a workbook"),
    "decimal": Key(_reader_option, "the decimal mark"),
    "encoding": Key(_reader_option, "the code page"),
    "header_row": Key(_reader_option, "the row that names the columns", since=3),
    "data_rows": Key(_reader_option, "the rows of data, such as 5-24", since=3),
    "transposed": Key(_reader_option, "each column is a case", since=3),
    "ignore": Key(names, "columns to leave out, unchecked", since=2),
}


def key_lines(values: Mapping[str, Any], keys: Mapping[str, Key], version: int) -> Iterator[str]:
    """Write keys as TOML, each with its comment."""
    for name, key in keys.items():
        if name in values:
            line = f"{name} = {inline(values[name])}"
        elif key.example is not None and key.since <= version:
            line = f"# {name} = {inline(key.example)}"
        else:
            continue
        yield f"{line:<36}  # {key.comment}" if key.comment else line


def inline(value: Any) -> str:
    """Write a value as TOML, on one line."""
    if isinstance(value, list):
        return f"[{', '.join(map(inline, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{inline(k)} = {inline(v)}' for k, v in value.items())} }}"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip("\n")
