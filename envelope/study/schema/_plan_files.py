"""The TOML files of ``envelope plan``, read into the arguments of the planning functions."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from envelope.io._limits import MAX_FILE_BYTES, read_bytes
from envelope.io.tables._table import read_table
from envelope.planning._fleets import ERROR_KINDS
from envelope.study.schema._distributions import read_distribution
from envelope.study.schema._toml import READER_KEYS, Section, read_toml
from envelope.study.schema._user_code import UserFunction
from surrogates.base._warnings import warn

_ERROR_KEYS = ("model_error", "measurement_error", "likelihood")
_POOR_SURFACE = 0.01  # of the mean response


def read_calibration(path: Path) -> dict[str, Any]:
    """Return the arguments of ``calibrate``."""
    root = _open(path, "calculated", "measured", *_ERROR_KEYS)
    return {key: root.positive(key) for key in ("calculated", "measured")} | _errors(root)


def read_certification(path: Path, *, run_code: bool) -> dict[str, Any]:
    """Return the arguments of ``simulate_certification``."""
    root = _open(
        path,
        *("strength", "load", "errors", "safety_factor", "basis", "coupons", "design_load"),
        *("geometry", "stress", "members", "failures", "correlation", "fleets", "seed"),
    )
    errors = root.section("errors")
    if "distribution" not in errors:
        errors.allow(*ERROR_KINDS)
    basis = root.text("basis", "B", choices=("A", "B", "mean"))
    return {
        "strength": _quantity(root, "strength"),
        "load": _quantity(root, "load"),
        "errors": read_distribution(root, "errors")
        if "distribution" in errors
        else {kind: _quantities(errors, kind) for kind in errors},
        "safety_factor": root.positive("safety_factor"),
        "basis": None if basis == "mean" else basis,
        "design_load": root.positive("design_load", None),
        "geometry": _quantities(root, "geometry"),
        "stress": _model(root.section("stress"), ["load"], run_code) if "stress" in root else None,
        "correlation": root.number("correlation", 0.0),
        **_counts(root, "n_coupons", "members", "failures", "n_fleets"),
        "random_state": root.integer("seed", 0),
    }


def read_redesign(path: Path, *, run_code: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arguments of ``simulate_redesign``, and those of ``sweep_redesign`` if any."""
    root = _open(
        path,
        *("response", "inputs", "capacity", "design", "bounds", "mass_polynomial", *_ERROR_KEYS),
        *("accept", "target_pf", "min_saving", "extrapolation", "outcomes", "samples", "seed"),
        "sweep",
    )
    inputs = root.section("inputs")
    arguments = {
        "inputs": {name: _quantity(inputs, name) for name in inputs},
        "capacity": _quantity(root, "capacity"),
        "design": root.text("design", choices=list(inputs)),
        "bounds": tuple(root.array("bounds", shape=(2,)).tolist()),
        "mass": np.polynomial.Polynomial(root.array("mass_polynomial")),
        **_errors(root),
        "accept": tuple(root.array("accept", shape=(2,)).tolist()),
        "target_pf": root.fraction("target_pf", None),
        "min_saving": root.number("min_saving", 0.0),
        **_counts(root, "n_outcomes", "n_samples"),
        "random_state": root.integer("seed", 0),
    }
    if drift := root.section("extrapolation", None):
        drift.allow("error", "distance", "growth")
        growth = drift.text("growth", "linear", choices=("linear", "quadratic"))
        arguments["extrapolation"] = drift.fraction("error"), drift.positive("distance"), growth
    rules = {}
    if sweep := root.section("sweep", None):
        sweep.allow("accept", "target_pf", "min_saving")
        for key in sweep:
            rules[key] = sweep.array(key, shape=(None, 2) if key == "accept" else (None,)).tolist()
    arguments["response"] = _model(root.section("response"), list(inputs), run_code)
    return arguments, rules


def _open(path: Path, *keys: str) -> Section:
    root = read_toml(path)
    root.check_format(1)
    root.allow("format", *keys)
    return root


def _errors(root: Section) -> dict[str, Any]:
    return {
        "model_error": read_distribution(root, "model_error"),
        "measurement_error": read_distribution(root, "measurement_error"),
        "likelihood": root.text("likelihood", "true", choices=("true", "measured")),
    }


def _counts(root: Section, *names: str) -> dict[str, int]:
    """Only those that the file gives, so that the functions' own defaults hold."""
    keys = {name: name.removeprefix("n_") for name in names}
    return {name: root.integer(key, minimum=1) for name, key in keys.items() if key in root}


def _quantity(section: Section, key: str) -> Any:
    if type(section.values.get(key)) in (int, float):
        return section.number(key)
    return read_distribution(section, key)


def _quantities(section: Section, key: str) -> list[Any]:
    given = section.values.get(key, [])
    items = enumerate(given, 1) if isinstance(given, list) else None
    named = {key: given} if items is None else {f"{key}[{i}]": item for i, item in items}
    return [_quantity(Section(named, section.file, section.name), name) for name in named]


def _model(section: Section, names: Sequence[str], run_code: bool) -> Any:
    """Return a function from a Python file, or a quadratic surface fitted to a table of runs."""
    file = section.path("file")
    if "function" not in section and file.suffix.lower() != ".py":
        section.allow("file", "column", "function", *READER_KEYS)
        return _surface(section, file, names)
    section.allow("file", "function")
    name: str = section.text("function")
    if not run_code:
        raise section.error(
            None,
            f"names Python code, {file}, which runs with all of your rights. "
            "Add --run-code if you have read it and trust it.",
        )
    return _PortableFunction(file, read_bytes(file, MAX_FILE_BYTES), name, tuple(names))


def _surface(section: Section, file: Path, names: Sequence[str]) -> Any:
    from surrogates import QuadraticResponseSurface

    table = read_table(file, **section.reader_options())
    column, used = table.find(section.text("column")), [table.find(name) for name in names]
    if column in used:
        raise section.error("column", f"names {column!r}, an input. Name the calculated result.")
    values, runs = table.numbers(column), table.frame(used).set_axis(names, axis=1)
    surface = QuadraticResponseSurface().fit(runs, values)
    missed = np.sqrt(surface.press_ / len(values)) / np.abs(values).mean()
    if missed > _POOR_SURFACE:
        warn(
            f"The surface fitted to {table.source} misses a run that is left out by {missed:.1%} "
            "(root mean square).",
            "surface_error",
            "Add runs or narrow their range, or widen the errors to cover it.",
        )
    return surface


class _PortableFunction(UserFunction):
    """A worker process runs the same source again, as it cannot import the user's module."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._arguments = arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments
