"""mrr-jax check."""

from __future__ import annotations

from typing import Any

import click

import mrr_jax as mrr
from mrr_jax.cli.computing import cache_option, device_option
from mrr_jax.cli.reading import read_data, reading_options
from mrr_jax.cli.results import level_option
from mrr_jax.cli.tables import format_options, print_from_fit, print_table
from mrr_jax.cli.values import variables
from mrr_jax.support.rule_names import RULES

_seed = click.option("--seed", type=int, help="The same seed gives the same result.")
_replicates = click.option(
    "--replicates", type=int, default=200, show_default=True, help="How many data sets to simulate."
)


@click.group(short_help="Check a saved fit, or test the data themselves.")
def check() -> None:
    """Check a fit that `mrr-jax fit --save` wrote, or test the data themselves.

    Exits with 2 for bad input, and with 3 if the fit did not converge.
    """


@check.command()
@click.argument("file")
@_replicates
@_seed
@format_options
@device_option
@cache_option
def goodness(file: str, form: str | None, **arguments: Any) -> None:
    """Bootstrap goodness of fit and c-hat. The last row, "total", is the verdict."""
    print_from_fit(file, form, lambda fit: fit.goodness_of_fit(**arguments).table.reset_index())


@check.command()
@click.argument("file")
@format_options
@device_option
@cache_option
def residuals(file: str, form: str | None) -> None:
    """One-step pseudo-residuals of each measured value."""
    print_from_fit(file, form, lambda fit: fit.residuals())


@check.command(short_help="Observed against simulated growth, by age.")
@click.argument("file")
@_replicates
@_seed
@level_option
@format_options
def growth(file: str, form: str | None, **arguments: Any) -> None:
    """Observed against simulated quantiles of the covariate, by age."""
    print_from_fit(file, form, lambda fit: fit.growth_check(**arguments))


@check.command(short_help="Refit on grids of several sizes.")
@click.argument("file")
@click.option(
    "--m", metavar="A,B,FROM..TO:STEP", help="The sizes of grid.  [default: from 10 to 150; fewer for hermite]"
)
@click.option(
    "--rule",
    type=click.Choice(RULES),
    help="[default: paper; with measurement error, hermite]",
)
@click.option("--grid-range", "range", type=(float, float), metavar="LOW HIGH", help="The grids' bounds.")
@format_options
@device_option
@cache_option
def convergence(file: str, m: str | None, form: str | None, **arguments: Any) -> None:
    """The log-likelihood and the coefficients, refitted on grids of several sizes."""
    arguments |= {} if m is None else variables((f"m={m}",), ())
    print_from_fit(file, form, lambda fit: fit.convergence(**arguments).reset_index())


@check.command(short_help="Tests 3.SR, 3.Sm, 2.CT and 2.CL of the capture data.")
@click.argument("file")
@click.option("--by", multiple=True, metavar="COLUMN", help="Test the groups of this attribute apart.")
@click.option("--components", is_flag=True, help="Print a row per occasion.")
@format_options
@reading_options
def cjs(file: str, by: tuple[str, ...], components: bool, form: str | None, **options: Any) -> None:
    """Tests 3.SR, 3.Sm, 2.CT and 2.CL of the capture data, or the saved fit's data, in FILE."""
    is_saved = file.lower().endswith(".json") and not any(options.values())
    data = mrr.load(file).data if is_saved else read_data(file, options)
    print_table(mrr.cjs_tests(data, by=by, components=components), form)
