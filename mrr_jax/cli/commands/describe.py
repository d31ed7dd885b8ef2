"""`mrr-jax describe`."""

from __future__ import annotations

from typing import Any

import click

from mrr_jax.cli.reading import read_data, reading_options


@click.command()
@click.argument("file", type=click.Path(dir_okay=False))
@click.option("--m-array", "m_array", is_flag=True, help="Print only the m-array, as CSV.")
@reading_options
def describe(file: str, m_array: bool, **options: Any) -> None:
    """Show what was understood of a data file."""
    data = read_data(file, options)
    if not m_array:
        click.echo(str(data.summary()))
        return
    table = data.m_array()
    # An occasion's name is the user's text, which a spreadsheet must not run.
    table = table.rename(index=lambda name: f"'{name}" if isinstance(name, str) and not name[:1].isalnum() else name)
    click.echo(table.to_csv(lineterminator="\n"), nl=False)
