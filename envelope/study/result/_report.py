"""``report.html``: one page that needs no other file, network or script."""

from base64 import b64encode

import jinja2

from envelope.study.result import _grids, _wording
from envelope.study.result._figures import Figure
from envelope.study.result._formats import Results
from envelope.study.result._solver import Part


def render_report(results: Results, plot: bytes, figures: list[Figure], solver: list[Part]) -> str:
    """Fill the template. Every value is escaped, so users' text stays text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("envelope.study.result", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["base64"] = lambda content: b64encode(content).decode()
    return environment.get_template("report.html").render(
        results,
        verdict=_wording.verdict(results),
        covered=_wording.conditions_text(results),
        factors=_wording.factors_text(results),
        margin_spread=results["design_loads"] and _wording.margin_spread(results),
        stresses=results["design_loads"] and _wording.stresses_text(results),
        margin_grid=_grids.margin_grid(results, stresses=True),
        design_grid=_grids.design_grid(results),
        tolerance_grid=_grids.tolerance_grid(results),
        gain_grid=_grids.gain_grid(results),
        unsupported=_grids.unsupported(results),
        plot=plot,
        figures=figures,
        solver=solver,
    )
