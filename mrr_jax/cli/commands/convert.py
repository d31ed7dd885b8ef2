"""`mrr-jax convert`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from mrr_jax.cli.reading import read_data, reading_options


@click.command(short_help="Write a data file as clean CSV, or for MARK.")
@click.argument("file", type=click.Path(dir_okay=False))
@click.argument("output", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--wide", is_flag=True, help="Write a row per animal, not a row per encounter.")
@click.option("--force", is_flag=True, help="Replace OUTPUT if it exists.")
@click.option("--overwrite", is_flag=True, help="The same as --force.")
@reading_options
def convert(file: str, output: Path, wide: bool, force: bool, overwrite: bool, **options: Any) -> None:
    """Write a data file as clean CSV, or for MARK if OUTPUT ends in .inp."""
    if output.exists() and not (force or overwrite):
        raise click.UsageError(f"{output} exists. Choose another name, or add --force to replace it.")
    data = read_data(file, options)
    data.write(output, layout="wide" if wide else None)
    click.echo(f"Wrote {data.n_animals:,} animals and {data.n_occasions:,} occasions to {output}.")
