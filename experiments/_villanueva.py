"""The example of Villanueva, Haftka and Sankar (2011), as arguments of ``simulate_redesign``."""

from typing import Any

from scipy import stats

from envelope.datasets import ThermalPanel

#: The probabilistic rule of Table 8.
PROBABILISTIC: dict[str, Any] = {"accept": (0.5, 1.5), "target_pf": 1e-4, "min_saving": 0.045}


def future_test(panel: ThermalPanel, response: Any) -> dict[str, Any]:
    """Everything but the rule. The errors are those of Table 2 and Eq. 21."""
    return {
        "response": response,
        "inputs": panel.inputs,
        "capacity": panel.allowable,
        "design": "foam_thickness",
        "bounds": panel.bounds,
        "mass": panel.mass,
        "model_error": stats.uniform(-0.1, 0.2),
        "measurement_error": stats.uniform(-0.03, 0.06),
        "likelihood": "measured",
        "extrapolation": (0.02, 0.1, "linear"),
        "random_state": 0,
    }
