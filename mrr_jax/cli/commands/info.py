"""mrr-jax info."""

from __future__ import annotations

import click

import mrr_jax as mrr


@click.command()
def info() -> None:
    """Show the versions, devices, precision and cache."""
    click.echo(str(mrr.info()))
