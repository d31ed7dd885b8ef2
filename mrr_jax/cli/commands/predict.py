"""mrr-jax predict."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import click

import mrr_jax as mrr
from mrr_jax.cli.results import level_option
from mrr_jax.cli.tables import format_options, print_from_fit
from mrr_jax.cli.values import crossed_rows, parse_values, split_parameter, typical_variables

if TYPE_CHECKING:
    import pandas as pd


@click.command(short_help="Predict survival or another parameter from a saved fit.")
@click.argument("file")
@click.argument("words", nargs=-1, metavar="[PARAMETER] [NAME=VALUES]...")
@click.option("--at", metavar="ROWS.CSV", help="A table of variables, a row per prediction.")
@level_option
@format_options
def predict(file: str, words: tuple[str, ...], at: str | None, level: float, form: str | None) -> None:
    """Predict a parameter, with intervals, from the fit that `mrr-jax fit --save` wrote to FILE.

    PARAMETER is survival (the default), recapture, recovery, fidelity, a covariate's name, or any other that
    Fit.predict takes. VALUES are separated by commas; FROM..TO:STEP is a range. Lists are crossed. A factor
    that is left out takes each of its levels, and a number that is left out is at its mean. With (1|site)
    or (1|time), site=None or time=None is a typical one.

    \b
        mrr-jax predict fit.json survival mass=10..30:5 age_class=lamb,adult
        mrr-jax predict fit.json recapture --csv

    Exits with 2 for bad input, and with 3 if the fit did not converge.
    """
    parameter, words = split_parameter(words)
    settings = parse_values(words)
    rows = crossed_rows(at, settings)

    def table(fit: mrr.Fit) -> pd.DataFrame:
        for caution in fit.warnings:
            warnings.warn(caution, mrr.FitWarning, stacklevel=1)
        typical = dict.fromkeys(typical_variables(fit, settings))
        return fit.predict(parameter, at=None if rows is None else rows.assign(**typical), level=level)

    print_from_fit(file, form, table)
