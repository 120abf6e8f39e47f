"""Filling the templates that hold a study's prose, and the forms in which numbers are shown.

The templates are in ``envelope/study/templates``. A ``.txt`` template gives plain text, for the
terminal and ``results.json``. An ``.html`` template escapes every value, also one from `say`.
"""

import math
import re
from base64 import b64encode
from collections.abc import Iterable
from functools import cache
from typing import Any

import jinja2

_LEAST_PF = 1e-12


def say(name: str, /, **values: Any) -> str:
    """Return a text template ("FILE"), or one of its macros ("FILE.MACRO"), as one line."""
    file, _, macro = name.partition(".")
    template = _environment().get_template(f"{file}.txt")
    text = getattr(template.module, macro)(**values) if macro else template.render(values)
    return re.sub(r" *\n\s*", " ", text).strip()


def page(name: str, /, **values: Any) -> str:
    """Return an HTML template, filled."""
    return _environment().get_template(f"{name}.html").render(values)


def number(value: float | str) -> str:
    """Five significant digits, without an exponent at the sizes that loads have."""
    if isinstance(value, str):
        return value
    rounded = float(f"{value:.5g}") + 0.0
    return f"{rounded:.0f}" if 1e5 <= abs(rounded) < 1e9 else f"{rounded:.5g}"


def reserve(factor: float) -> str:
    """A reserve factor, rounded down so that a load outside never shows 1.000."""
    if math.isinf(factor):
        return "∞"
    return f"{math.floor(factor * 1000) / 1000:.3f}" if factor < 1e4 else f"{factor:.3g}"


def margin(factor: float) -> str:
    """The margin of safety of a reserve factor, also rounded down."""
    return f"{(math.floor(factor * 1000) - 1000) / 1000:+.3f}" if factor < 1e4 else reserve(factor)


def chance(pf: float) -> str:
    """A probability. No evidence can tell 1e-20 from 1e-60, so a report does not."""
    return f"{pf:.2g}" if pf >= _LEAST_PF else f"< {_LEAST_PF:g}"


def percent(fraction: float) -> str:
    """A signed percentage, with no minus before a zero."""
    return f"{round(fraction, 3) + 0.0:+.1%}"


def change(new: float, old: float) -> str:
    """The relative change from ``old`` to ``new``."""
    return percent(new / old - 1) if 0 < old < math.inf else "n/a"


def joined(words: Iterable[str]) -> str:
    """As in "a, b and c"."""
    listed = list(words)
    return " and ".join(filter(None, [", ".join(listed[:-1]), *listed[-1:]]))


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("envelope.study"),
        autoescape=jinja2.select_autoescape(["html"]),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        extensions=["jinja2.ext.do"],
    )
    forms = (number, reserve, margin, chance, percent, change, joined)
    environment.filters |= {form.__name__: form for form in forms}
    environment.filters |= {"f": format, "base64": lambda content: b64encode(content).decode()}
    environment.tests["finite"] = math.isfinite
    environment.globals["say"] = say
    return environment
