"""Every published value in the reference data for the basis methods, beside ours."""

import json
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from envelope import AssumptionWarning, basis_value, pooled_basis_values
from envelope.coupons._coupon_sample import CouponSample, widen
from envelope.coupons._statistics import (
    BATCH_ALPHA,
    k_sample_anderson_darling,
    levene,
    maximum_normed_residual,
)

SOURCES = ("cmh17_example_8_3_11_1_1", "cmstatr_carbon_fabric_2", "stat17_samples")
_METHODS = {"hanson_koopmans": "nonparametric", "nonparametric_rank": "nonparametric"}


class Comparison(NamedTuple):
    """One published figure. ``allowed`` is the largest difference that counts as agreement."""

    quantity: str
    where: str
    published: float
    computed: float
    allowed: float


def comparisons(answers: Path) -> list[Comparison]:
    """Compute each case in a file of published answers from the table beside it."""
    source = json.loads(answers.read_text())
    table = pd.read_csv(answers.with_name(source["data"]))
    rows = []
    for case in source["cases"]:
        keys = {key: case[key] for key in ("condition", "batch", "sample") if key in case}
        data = table
        for column, label in (source.get("subset", {}) | keys).items():
            data = data[data[column] == label]
        if "conditions" in case:
            data = data[data["condition"].isin(case["conditions"])]
        with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
            computed = dict(_leaves(_compute(case, data)))
        quantity = case["quantity"] + (", modified CV" if case.get("modified_cv") else "")
        for path, published in _leaves(case["value"]):
            where = " ".join(map(str, [*keys.values(), *path]))
            allowed = _allowed(quantity, published)
            rows.append(Comparison(quantity, where, published, computed[path], allowed))
    return rows


def _allowed(quantity: str, published: float) -> float:
    """0.1% or half the last printed digit; 0.5% for Weibull basis values; counts exactly."""
    if isinstance(published, int):
        return 0.0
    decimals = len(f"{published:.10f}".rstrip("0").partition(".")[2]) or 1
    return max((0.005 if quantity == "basis_weibull" else 0.001) * published, 0.5 * 10**-decimals)


def _leaves(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], float]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _leaves(inner, (*path, key))
    else:
        yield path, value


def _compute(case: dict[str, Any], data: pd.DataFrame) -> Any:
    quantity, strength, batch = case["quantity"], data["strength"], data.get("batch")
    modified = case.get("modified_cv", False)
    if "pooled" in quantity or "conditions" in quantity:
        method = "cv" if quantity.endswith(("cv", "normalised")) else "sd"
        pooled = pooled_basis_values(strength, data["condition"], "B", method, modified, batch)
        if quantity.startswith("basis"):
            return {"B": {label: result.value for label, result in pooled.items()}}
        if quantity.startswith("osl"):
            return pooled.diagnostics["normal_fit"].p_value
        return pooled.diagnostics["equal_variance"].statistic
    if "condition" in data and "condition" not in case:
        return {c: _compute({**case, "condition": c}, d) for c, d in data.groupby("condition")}
    if quantity.startswith("B_basis"):
        return {
            n: basis_value(strength[: int(n)], "B", "nonparametric").value for n in case["value"]
        }
    if quantity.startswith("basis"):
        name = quantity.removeprefix("basis_")
        method = _METHODS.get(name, name)
        return {basis: basis_value(strength, basis, method, batch).value for basis in case["value"]}
    return _diagnostic(case, CouponSample.checked(strength, batch), data)


def _diagnostic(case: dict[str, Any], sample: CouponSample, data: pd.DataFrame) -> Any:
    quantity = case["quantity"]
    if quantity == "mnr":
        statistic, critical, outliers = maximum_normed_residual(sample.values)
        return {"statistic": statistic, "critical": critical, "n_outliers": outliers.size}
    if quantity == "levene_F_between_batches":
        return levene(sample.groups).statistic
    if quantity == "adk":
        sample = replace(sample, values=widen(sample)) if case.get("modified_cv") else sample
        statistic, p_value = k_sample_anderson_darling(sample.groups)
        both = {"statistic": statistic, "reject": p_value < BATCH_ALPHA}
        return both if "reject" in case["value"] else statistic
    found = basis_value(sample.values, batch=data.get("batch")).diagnostics
    if quantity.startswith("osl"):
        return found[f"{quantity.removeprefix('osl_')}_fit"].p_value
    name = {"mnr_outliers_within_batches": "outliers_within_batch"}.get(quantity, "outliers")
    return len(found[name].positions)
