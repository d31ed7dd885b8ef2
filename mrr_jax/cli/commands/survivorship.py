"""mrr-jax survivorship."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import mrr_jax as mrr
from mrr_jax.cli.results import level_option
from mrr_jax.cli.tables import format_options, print_from_fit
from mrr_jax.cli.values import typical_variables, variables

if TYPE_CHECKING:
    import pandas as pd


@click.command(short_help="Project an animal's survival over time.")
@click.argument("file")
@click.argument("words", nargs=-1, metavar="[NAME=VALUES]...")
@click.option("--life-expectancy", is_flag=True, help="Print the mean time left to live instead.")
@click.option("--start", metavar="OCCASION", help="Follow the study's own intervals from this occasion.")
@click.option("--during", metavar="A,B,FROM..TO:1", help="Draw the years from these.  [default: all]")
@click.option("--from-season", metavar="SEASON", help="Start in this season, named by a word or an occasion.")
@click.option("--horizon", type=float, help="How long to follow the animal.  [default: until none is left]")
@level_option
@format_options
def survivorship(
    file: str, words: tuple[str, ...], life_expectancy: bool, during: str | None, form: str | None, **arguments: Any
) -> None:
    """Project an animal's survival, with intervals, from the fit that `mrr-jax fit --save` wrote to FILE.

    The variables describe it at the outset, and are written as for `mrr-jax predict`.

    \b
        mrr-jax survivorship fit.json age=0 mass=10,15 --horizon 8
        mrr-jax survivorship fit.json age=2 mass=20 --life-expectancy
    """
    arguments |= variables(words, ("during", *arguments))
    arguments |= {} if during is None else variables((f"during={during}",), ())

    def table(fit: mrr.Fit) -> pd.DataFrame:
        method = fit.life_expectancy if life_expectancy else fit.survivorship
        return method(**arguments | typical_variables(fit, arguments))

    print_from_fit(file, form, table)
