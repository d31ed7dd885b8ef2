"""mrr-jax effects."""

from __future__ import annotations

import click

from mrr_jax.cli.computing import cache_option, device_option
from mrr_jax.cli.results import level_option
from mrr_jax.cli.tables import format_options, print_from_fit


@click.command(short_help="Estimate each animal's own (1|id) effects.")
@click.argument("file")
@level_option
@format_options
@device_option
@cache_option
def effects(file: str, level: float, form: str | None) -> None:
    """Estimate each animal's (1|id) effects, from the fit that `mrr-jax fit --save` wrote to FILE.

    For each animal and effect: its mean, sd and interval, given the animal's history and the fitted coefficients.
    """
    print_from_fit(file, form, lambda fit: fit.individual_effects(level=level))
