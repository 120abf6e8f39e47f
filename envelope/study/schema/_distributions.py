"""Distributions as TOML tables, in an engineer's parameters rather than scipy's.

::

    { distribution = "normal", mean = 100, std = 5 }       # or cov = 0.05 in place of std
    { distribution = "lognormal", mean = 100, std = 5 }    # of the quantity, not its logarithm
    { distribution = "gumbel", mean = 100, std = 5 }       # and every family of from_moments
    { distribution = "weibull", shape = 20, scale = 100 }
    { distribution = "uniform", lower = -0.1, upper = 0.1 }
    { distribution = "triangular", lower = -0.1, mode = 0, upper = 0.1 }   # mode: midway if absent
"""

from typing import Any

from scipy import stats

from envelope.reliability._inputs import FAMILIES, from_moments
from envelope.study.schema._toml import Section

_MOMENTS = ("mean", "std", "cov")
_KEYS = dict.fromkeys(FAMILIES, _MOMENTS) | {
    "weibull": ("shape", "scale"),
    "uniform": ("lower", "upper"),
    "triangular": ("lower", "mode", "upper"),
}


def read_distribution(parent: Section, key: str) -> Any:
    """Return the frozen scipy distribution that the table under a key describes."""
    section = parent.section(key)
    if "distribution" not in section:  # so that a misspelling of it gets a suggestion
        section.allow("distribution", *dict.fromkeys(k for keys in _KEYS.values() for k in keys))
    name: str = section.text("distribution", choices=_KEYS)
    keys = _MOMENTS if name in FAMILIES and ("std" in section or "cov" in section) else _KEYS[name]
    section.allow("distribution", *keys)
    if keys == _MOMENTS:
        return _from_moments(section, name)
    if name == "weibull":
        return stats.weibull_min(section.positive("shape"), scale=section.positive("scale"))
    lower: float = section.number("lower")
    upper: float = section.number("upper")
    if not lower < upper:
        raise section.error("upper", f"must be above lower, {lower:g}; got {upper:g}.")
    if name == "uniform":
        return stats.uniform(lower, upper - lower)
    mode = section.number("mode", (lower + upper) / 2)
    if not lower <= mode <= upper:
        raise section.error("mode", f"must lie between {lower:g} and {upper:g}; got {mode:g}.")
    return stats.triang((mode - lower) / (upper - lower), lower, upper - lower)


def _from_moments(section: Section, name: str) -> Any:
    if ("std" in section) == ("cov" in section):
        raise section.error(None, "needs either std or cov (std over mean), and not both.")
    mean, spread = section.number("mean"), {k: section.positive(k, None) for k in ("std", "cov")}
    try:
        return from_moments(name, mean, **spread)
    except ValueError as error:
        raise section.error(None, f"is no distribution. {error}") from None
