"""mrr-jax impute."""

from __future__ import annotations

import click

from mrr_jax.cli.computing import cache_option, device_option
from mrr_jax.cli.results import level_option
from mrr_jax.cli.tables import format_options, print_from_fit


@click.command(short_help="Estimate the values and fates that were not seen.")
@click.argument("file")
@level_option
@format_options
@device_option
@cache_option
def impute(file: str, level: float, form: str | None) -> None:
    """Estimate what was not seen, from the fit that `mrr-jax fit --save` wrote to FILE.

    For each animal and occasion: the probability that it was alive and, given that, each covariate's mean,
    sd and interval.
    """
    print_from_fit(file, form, lambda fit: fit.impute(level=level))
