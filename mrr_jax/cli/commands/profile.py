"""mrr-jax profile."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

import click

import mrr_jax as mrr
from mrr_jax.cli.computing import cache_option, device_option
from mrr_jax.cli.results import NO_RESULT, echoed_warnings, json_value, level_option, section_text
from mrr_jax.cli.values import crossed_rows, parse_values, typical_variables

if TYPE_CHECKING:
    import pandas as pd

_BOUNDS = ["lower", "upper"]


def _last_columns_dropped(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Without the columns that `Fit.predict` adds. They are taken by position, as a variable may share a name."""
    return table.iloc[:, : -len(names)]


@click.command(short_help="Give profile-likelihood intervals from a saved fit.")
@click.argument("file")
@click.argument("words", nargs=-1, required=True, metavar="COEFFICIENT... | PARAMETER [NAME=VALUES]...")
@level_option
@click.option("--json", "as_json", is_flag=True, help="Print a JSON list, with an object per row.")
@device_option
@cache_option
def profile(file: str, words: tuple[str, ...], level: float, as_json: bool) -> None:
    """Profile-likelihood intervals from the fit that `mrr-jax fit --save` wrote to FILE.

    Name coefficients; or a parameter and values as for `mrr-jax predict`, to get an interval for each row.

    \b
        mrr-jax profile fit.json survival:mass recapture:Intercept
        mrr-jax profile fit.json recovery time=2001

    Exits with 2 for bad input, and with 3 if a bound was not found.
    """
    import pandas as pd  # noqa: PLC0415 - help must not wait for pandas

    fit = mrr.load(file)
    with echoed_warnings():
        if ":" in words[0]:
            bounds = [fit.profile(name, level=level) for name in words]
            table = pd.DataFrame({"coefficient": words, "estimate": fit.params[list(words)].to_numpy()})
        else:
            settings = parse_values(words[1:])
            typical = typical_variables(fit, settings)
            predicted = fit.predict(words[0], at=crossed_rows(None, settings | typical))
            table = _last_columns_dropped(predicted, ["se", *_BOUNDS])
            rows = _last_columns_dropped(table, ["estimate"]).assign(**dict.fromkeys(typical))
            bounds = [fit.profile(words[0], at=rows.iloc[[k]], level=level) for k in range(len(rows))]
    intervals = pd.DataFrame(bounds, columns=_BOUNDS)
    table = pd.concat([table, intervals], axis=1)
    records = [{name: json_value(value) for name, value in row.items()} for row in table.to_dict("records")]
    click.echo(json.dumps(records, indent=2, default=str) if as_json else section_text(table=table))
    if intervals.isna().any(axis=None):
        raise SystemExit(NO_RESULT)
