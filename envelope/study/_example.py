"""The demo's study: the cantilever of Park 2016, as the files that a laboratory would hand over."""

from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from envelope.datasets import Cantilever
from envelope.study.result._record import Result
from envelope.study.result._report import Grid
from envelope.study.routes._inputs import Inputs
from envelope.study.routes._wording import margin
from envelope.study.schema._toml import Section
from envelope.study.whole._fitting import fit_study
from envelope.study.whole._format import FORMAT, checked_study

_COUPONS, _MEAN, _STD = 50, 5227.0, 151.0  # the paper's, in kPa
_CONFIDENCE, _FACTOR = 0.95, 1.25
_LOADS = ["Px [N]", "Py [N]"]
_DESIGN_LOADS = {
    "take-off": (1400, 1400),
    "landing": (1650, 300),
    "gust": (-400, 1500),
    "towing": (-1100, -900),
    "ground": (600, -800),
}
_NOTES = (
    "All data here are generated. The beam and the coupons' mean and standard deviation follow "
    "Park 2016; the stress model's true error and the design loads are assumed."
)


def write_example(folder: Path) -> Section:
    """Write the example's tables into a folder, and return their study."""
    beam = Cantilever()
    drawn = beam.coupons(_COUPONS, random_state=0)
    strengths = _MEAN + _STD * (drawn - drawn.mean()) / drawn.std(ddof=1)
    coupons = {"specimen": np.arange(1, _COUPONS + 1), "strength [kPa]": strengths.round(1)}

    model = beam.linear_stress()
    components = [f"{name} [kPa]" for name in ("xx", "yy", "zz", "xy", "yz", "zx")]
    unit_cases = pd.DataFrame(
        1000 * model.unit_stresses.reshape(-1, 6),
        index=pd.MultiIndex.from_product([model.locations, _LOADS], names=["location", "load"]),
        columns=components,
    ).reset_index()
    unit_cases.insert(2, "applied", 1000)

    test = beam.element_test()[[*beam.load_names, "measured", "calculated"]]
    test.columns = [*_LOADS, "measured [kPa]", "calculated [kPa]"]
    test.insert(0, "load_path", "diagonal")
    design = pd.DataFrame.from_dict(_DESIGN_LOADS, orient="index", columns=_LOADS)

    tables = {
        "coupons": ("coupons.csv", pd.DataFrame(coupons)),
        "stress": ("unit-cases.csv", unit_cases),
        "element_tests": ("element-test.csv", test),
        "design_loads": ("loads.csv", design.reset_index(names="case")),
    }
    for name, table in tables.values():
        table.to_csv(folder / name, index=False, float_format="%.7g", lineterminator="\n")
    study = {section: {"file": name} for section, (name, _) in tables.items()}
    study["stress"] |= {"model": "unit_cases", "criterion": model.criterion}
    study["element_tests"] |= {"measured_stress": "measured", "calculated_stress": "calculated"}
    title = "Cantilever, before and after one element test"
    top = {"format": FORMAT, "title": title, "notes": _NOTES}
    return checked_study(Section(top | study, folder / "study.toml"))


def stricter_margins(study: Section, result: Result) -> Grid:
    """Each design load's margin: as studied, with a confidence, and with a factor too."""
    bound = replace(study, values=deepcopy(study.values) | {"confidence": _CONFIDENCE})
    envelope = fit_study(Inputs(bound, run_code=False)).envelope
    assert result.design_loads is not None
    cases = result.design_loads.worst
    factors = envelope.reserve_factor([case.loads for case in cases])
    rows = [
        [case.case, *map(margin, (case.reserve_factor, factor, factor / _FACTOR))]
        for case, factor in zip(cases, factors, strict=True)
    ]
    header = [
        "Case",
        "Predictive",
        f"At {_CONFIDENCE:.0%} confidence",
        f"And a factor of {_FACTOR}",
    ]
    return Grid(header, rows, range(1, 4))
