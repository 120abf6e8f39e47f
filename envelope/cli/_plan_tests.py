"""``envelope plan tests``: the weight and risk of each number of coupon and element tests."""

import sys
from pathlib import Path
from typing import Any

import click
import pandas as pd

from envelope.cli._options import echo_json, json_option, plot_option, save_plot
from envelope.planning._test_counts import MEASURES, plan_tests


def _counts(ctx: click.Context, option: click.Parameter, text: str) -> list[int]:
    try:
        return [int(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of whole numbers, like 10,30.") from None


_COUNTS: dict[str, Any] = {"callback": _counts, "metavar": "N,N,...", "show_default": True}
_PAIR: dict[str, Any] = {"type": float, "nargs": 2}


@click.command("tests")
@click.option("--coupons", "n_coupons", default="10,20,40,80", **_COUNTS)
@click.option("--elements", "n_elements", default="0,1,2,3,5", **_COUNTS)
@click.option("--coupon-cv", type=float, required=True, help="Scatter of coupons: 7% is 0.07.")
@click.option("--element-cv", type=float, required=True, help="Scatter of elements.")
@click.option("--error-bound", type=float, required=True, help="Largest error of the theory.")
@click.option(
    "--true-ratio",
    type=float,
    help="True element strength over predicted.  [default: any within the error bound]",
)
@click.option(
    "--scatter-bounds",
    metavar="LOWER UPPER",
    help="Assumed bounds on the elements' scatter, as fractions.  [default: from the coupons]",
    **_PAIR,
)
@click.option("--confidence", type=float, default=0.95, show_default=True)
@click.option("--costs", metavar="COUPON ELEMENT", help="Cost of one test of each kind.", **_PAIR)
@click.option("--max-penalty", "mean_penalty", type=float, help="Target: mean weight penalty.")
@click.option("--max-p95-penalty", "p95_penalty", type=float, help="Target: its 95th percentile.")
@click.option("--max-unsafe", "unsafe_probability", type=float, help="Target: unsafe share.")
@click.option("--campaigns", "n_campaigns", type=int, default=100_000, show_default=True)
@click.option("--seed", "random_state", type=click.IntRange(min=0), default=0, show_default=True)
@click.option("--n-jobs", type=int, help="Parallel workers.")
@json_option
@plot_option
def command(as_json: bool, plot: Path | None, **options: Any) -> None:
    """Simulate the weight penalty and the risk of each number of coupon and element tests.

    With --costs and a target, name the cheapest plan that meets it. Give shares as fractions.
    """
    limits = {name: options.pop(name) for name in MEASURES}
    target = {name: limit for name, limit in limits.items() if limit is not None}
    plans = plan_tests(**options, target=target, progress=sys.stderr.isatty())
    if plot:
        from envelope.plots._plan import PlanDisplay

        save_plot(PlanDisplay.from_result(plans).figure_, plot)
    best = plans[plans["cheapest"]].to_dict("records") if "cheapest" in plans else []
    if as_json:
        echo_json({"plans": plans, "cheapest": best[0] if best else None})
        return
    click.echo(_table(plans))
    for plan in best:
        click.echo(
            f"\nCheapest plan that meets the target: {plan['n_coupons']} coupons and "
            f"{plan['n_elements']} element test(s), at a cost of {plan['cost']:,.10g}."
        )


def _table(plans: pd.DataFrame) -> str:
    percent = "{:.2%}".format
    columns = {
        "n_coupons": ("coupons", str),
        "n_elements": ("elements", str),
        "mean_penalty": ("mean penalty", percent),
        "p95_penalty": ("95th percentile", percent),
        "unsafe_probability": ("unsafe", percent),
        "unsafe_std_error": ("std error", percent),
        "cost": ("cost", "{:,.10g}".format),
        "meets_target": ("meets target", lambda met: "yes" if met else "no"),
    }
    shown = {head: plans[name].map(form) for name, (head, form) in columns.items() if name in plans}
    return str(pd.DataFrame(shown).to_string(index=False))
