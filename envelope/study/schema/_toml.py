"""Reading TOML files: every value is checked, and every refusal names the file and the key.

::

    root = read_toml(path)
    root.check_format(1)
    root.allow("format", "pf", "coupons")          # refuses any other key, with a suggestion
    pf = root.number("pf", 0.1)                    # without a default, the key is required
    coupons = root.section("coupons")              # section("x", None) is None if absent
    file = coupons.path("file")                    # relative to the TOML file
"""

import math
import re
import reprlib
import tomllib
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from envelope.io._limits import MAX_KEY_DEPTH, MAX_TOML_BYTES, read_bytes
from envelope.io.tables._text import find_encoding
from envelope.names._spelling import suggestion
from surrogates.base._typing import FloatArray

Default = TypeVar("Default")
_REQUIRED: Any = object()
# tomllib takes a time that grows with the square of a key's depth.
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MAX_KEY_DEPTH}}}"""
)
_BACKSLASH = "In a Windows path, write / for each \\, or put the path in 'single quotes'."


def read_toml(path: str | PathLike[str]) -> "Section":
    """Read a TOML file, in any encoding that Windows editors save, as its top section."""
    path = Path(path)
    data = read_bytes(path, MAX_TOML_BYTES)
    text = data.decode(find_encoding(data, path)).lstrip("\ufeff").rstrip("\x1a")
    text = re.sub(r"\r+\n", "\n", text).replace("\r", "\n")
    if deep := _DEEP_KEY.search(text):
        line = text.count("\n", 0, deep.start()) + 1
        raise ValueError(
            f"{path}, line {line}: a key is nested deeper than the limit of {MAX_KEY_DEPTH} dots. "
            "Check that it is the right file."
        )
    try:
        return Section(tomllib.loads(text), path)
    except RecursionError:
        raise ValueError(f"{path} is not valid TOML: its brackets are nested too deep.") from None
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.{_hint(text, str(error))}") from None


def _hint(text: str, message: str) -> str:
    where = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(where[1]) - 1] if where else text.rstrip().rpartition("\n")[2]
    hints = {
        r'"[^"]*\\': _BACKSLASH,
        "[“”‘’]": 'Use straight quotation marks (").',
        "\u00a0": "It holds a no-break space: type the spaces again.",
        r"=\s*[-+]?\d+,\d+\s*(#|$)": "Write numbers with a decimal point, and no commas.",
        r"=\s*[-+]?(\.\d|\d+\.(?!\d))": "Put a digit on both sides of a decimal point: 0.5, 1.0.",
        r"=\s*[-+]?[\d.]+\s*%": "Write a percentage as a fraction: 10% is 0.1.",
        r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
        r"=\s*(?!true|false)[^\W\d]": 'Put text in quotation marks, as in file = "loads.csv".',
    }
    hint = next(
        (" " + hint for pattern, hint in hints.items() if re.search(pattern, line[:500])), ""
    )
    return f" The line is: {line.strip()[:100]}\n{hint.strip()}".rstrip()


@dataclass(frozen=True)
class Section:
    """One table of a TOML file. Each getter takes a key and, if it may be absent, a default."""

    values: dict[str, Any]
    file: Path
    name: str = ""  # dotted, as in "stress.unit_loads"; empty at the top
    from_options: bool = False  # made of a command's options, which a refusal then names

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def error(self, key: str | None, problem: str) -> ValueError:
        """Return an error to raise, which reads "study.toml: coupons.file <problem>"."""
        if key and self.from_options:
            return ValueError(f"{self.file}: --{key.replace('_', '-')} {problem}")
        subject = self._dotted(key) if key else f"[{self.name}]" if self.name else "the file"
        return ValueError(f"{self.file}: {subject} {problem}")

    def allow(self, *keys: str) -> None:
        """Refuse every other key, suggesting the nearest of these."""
        for key in self.values:
            if key not in keys:
                raise self.error(
                    key or '""',
                    f"is not a known key.{suggestion(key, keys)} "
                    f"The keys here are {', '.join(keys)}.",
                )

    def check_format(self, newest: int = 1) -> int:
        """Return ``format``, which is 1 if absent, and refuse a newer one. Call this first."""
        version = self.integer("format", 1, minimum=1)
        if version > newest:
            raise self.error(
                "format",
                f"is {version}, but this release reads formats up to {newest}. "
                "Upgrade safety-envelope to read this file.",
            )
        return version

    def number(self, key: str, default: Default = _REQUIRED) -> float | Default:
        """Return a finite number."""
        return self._get(key, default, "a finite number", _is_number, float)

    def fraction(self, key: str, default: Default = _REQUIRED) -> float | Default:
        """Return a number strictly between 0 and 1."""
        wanted = "a number strictly between 0 and 1 (10% is 0.1)"
        return self._get(key, default, wanted, lambda v: _is_number(v) and 0 < v < 1)

    def positive(self, key: str, default: Default = _REQUIRED) -> float | Default:
        """Return a finite number above zero."""
        wanted = "a number above zero"
        return self._get(key, default, wanted, lambda v: _is_number(v) and v > 0, float)

    def integer(self, key: str, default: Default = _REQUIRED, *, minimum: int = 0) -> int | Default:
        """Return a whole number, which may be written as 1e6."""

        def fits(value: Any) -> bool:
            return _is_number(value) and value == int(value) and value >= minimum

        return self._get(key, default, f"a whole number of at least {minimum}", fits, int)

    def flag(self, key: str, default: Default = _REQUIRED) -> bool | Default:
        """Return true or false."""
        return self._get(key, default, "true or false", lambda v: isinstance(v, bool))

    def text(
        self, key: str, default: Default = _REQUIRED, *, choices: Collection[str] = ()
    ) -> str | Default:
        """Return text, which must be one of ``choices`` if there are any."""
        value = self._get(key, default, "text in quotation marks", lambda v: isinstance(v, str))
        if choices and key in self and value not in choices:
            raise self.error(
                key,
                f"cannot be {value[:60]!r}.{suggestion(value, choices)} "
                f"The choices are {', '.join(choices)}.",
            )
        return value

    def texts(self, key: str, default: Default = _REQUIRED) -> list[str] | Default:
        """Return a list of one or more texts; a single text counts as a list of one."""

        def fits(value: Any) -> bool:
            return bool(value) and all(isinstance(item, str) for item in _as_list(value))

        return self._get(key, default, 'a list of texts, such as ["Px", "Py"]', fits, _as_list)

    def array(
        self,
        key: str,
        default: Default = _REQUIRED,
        *,
        shape: tuple[int | None, ...] = (None,),
    ) -> FloatArray | Default:
        """Return (nested) lists of finite numbers as an array; None in ``shape`` is any length."""
        wanted = "numbers"
        for length in reversed(shape):
            wanted = f"lists of {length or 'one or more'} {wanted}"
        wanted = wanted.replace("lists", "a list", 1)
        return self._get(
            key, default, wanted, lambda v: _has_shape(v, shape), lambda v: np.array(v, float)
        )

    def path(self, key: str, default: Default = _REQUIRED) -> Path | Default:
        """Return a path, taken from the TOML file's folder. Either kind of slash will do."""
        if key not in self and default is not _REQUIRED:
            return default
        text: str = self._get(key, default, "a file's name", lambda v: isinstance(v, str) and v)
        if re.search(r"[\x00-\x1f]", text):  # "data\tests.csv" is valid TOML, with a tab in it
            raise self.error(key, f"is {text!r}, where a \\ began an escape. {_BACKSLASH}")
        return self.file.parent / text.replace("\\", "/")

    def paths(self, key: str) -> list[Path]:
        """Return one path, or a list of one or more, as a list."""
        given = self.values.get(key)
        if not isinstance(given, list) or not given:
            return [self.path(key)]
        return [replace(self, values={key: text}).path(key) for text in given]

    def section(self, key: str, default: Default = _REQUIRED) -> "Section | Default":
        """Return a table, written as [key] or inline."""
        return self._get(
            key,
            default,
            f"a table, such as [{self._dotted(key)}]",
            lambda v: isinstance(v, dict),
            lambda v: replace(self, values=v, name=self._dotted(key)),
        )

    def reader_options(self) -> dict[str, Any]:
        """Return those of the READER_KEYS that are given, as arguments for ``read_table``."""
        options = {
            "sheet": self._get(
                "sheet", None, "a name or a number", lambda v: type(v) in (str, int)
            ),
            "decimal": self.text("decimal", None, choices=("point", "comma", ".", ",")),
            "encoding": self.text("encoding", None),
            "header_row": self.integer("header_row", None, minimum=1),
            "data_rows": self.text("data_rows", None),
            "transposed": self.flag("transposed", None),
        }
        return {key: value for key, value in options.items() if value is not None}

    def _dotted(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def _get(
        self,
        key: str,
        default: Any,
        wanted: str,
        fits: Callable[[Any], Any],
        convert: Callable[[Any], Any] = lambda value: value,
    ) -> Any:
        if key not in self.values:
            if default is _REQUIRED:
                raise self.error(key, f"is missing. It must be {wanted}.")
            return default
        value = self.values[key]
        if not fits(value):
            shown = str(value).lower() if isinstance(value, bool) else reprlib.repr(value)
            raise self.error(key, f"must be {wanted}; got {shown}.")
        return convert(value)


READER_KEYS = ("sheet", "decimal", "encoding", "header_row", "data_rows", "transposed")


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308 and math.isfinite(value)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _has_shape(value: Any, shape: tuple[int | None, ...]) -> bool:
    if not shape:
        return _is_number(value)
    if not isinstance(value, list) or not value or shape[0] not in (None, len(value)):
        return False
    if not all(_has_shape(item, shape[1:]) for item in value):
        return False
    return len({np.shape(item) for item in value}) == 1
