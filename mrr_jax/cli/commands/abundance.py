"""mrr-jax abundance."""

from __future__ import annotations

import click

from mrr_jax.cli.computing import cache_option, device_option
from mrr_jax.cli.results import level_option
from mrr_jax.cli.tables import format_options, print_from_fit
from mrr_jax.cli.values import parse_number, parse_values


def _split(word: str) -> str | dict[str, list[float]]:
    """A name, or a measurement with its cuts, as `by=` takes them."""
    if "=" not in word:
        return word
    return {name: [parse_number(cut, f"--by {name}") for cut in cuts] for name, cuts in parse_values((word,)).items()}


@click.command(short_help="Estimate how many animals were alive at each occasion.")
@click.argument("file")
@click.option(
    "--by",
    multiple=True,
    metavar="NAME[=CUTS]",
    help="Split by a group, or by the classes of a measurement that start at these values. It can be repeated.",
)
@level_option
@format_options
@device_option
@cache_option
def abundance(file: str, by: tuple[str, ...], level: float, form: str | None) -> None:
    """Estimate how many animals were alive at each occasion, from the fit that `mrr-jax fit --save` wrote to FILE.

    The estimates are Horvitz-Thompson's. They assume that unmarked animals are caught as marked ones are.

    \b
        mrr-jax abundance fit.json
        mrr-jax abundance fit.json --by sex --by mass=15,20
    """
    splits = [_split(word) for word in by]
    print_from_fit(file, form, lambda fit: fit.abundance(by=splits, level=level))
