"""The stress under each design load and the stress that is allowed, for a checker to compare."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from envelope.boundary.core import boundary_of
from envelope.study.routes._fitted import Fitted
from surrogates.base._thresholds import NEVER_FAILS
from surrogates.base._warnings import collected


def stresses(
    fitted: Fitted, case: pd.DataFrame, factor: float, answer: Mapping[Any, Any]
) -> dict[str, Any]:
    """The model's stress at one case times ``factor``, and on the boundary in its direction.

    Of several modes, the one that governs is taken, with its own factor of safety. There is
    nothing for a mode that has no stress model, or for a case beyond the evidence.
    """
    if fitted.modes:
        named = (name for name in fitted.modes if f"{answer['mode']}: ".startswith(f"{name}: "))
        fitted = fitted.modes[max(named, key=len)]
        factor *= fitted.factor
    if fitted.stress is None or answer["verdict"] == "unknown":
        return {}
    stress, space = fitted.stress, boundary_of(fitted.envelope).space
    reserve, origin = answer["reserve_factor"], space.origin[space.loads]
    bounded = answer["boundary_found"] and 0 < reserve < NEVER_FAILS
    names, multiples = list(space.load_names or ()), factor * np.array([1, reserve][: 1 + bounded])
    loads = origin + multiples[:, None] * (case[names].to_numpy(np.float64) - origin)
    conditions = {name: case[name].iloc[0] for name in stress.conditions}
    with collected():  # the envelope has warned of these loads already
        values = stress.at(pd.DataFrame(loads, columns=names).assign(**conditions))
    is_stress = stress.nominal_strength is None
    return {
        "quantity": "stress" if is_stress else "utilisation",
        "unit": stress.unit[0] if is_stress else None,
        "calculated": values[0],
        "allowed": values[1] if bounded else None,
    }
