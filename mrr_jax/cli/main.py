"""The entry point. Each command lives in the module of its name and is imported only when it is needed."""

from __future__ import annotations

import pkgutil
from importlib import import_module
from typing import Any

import click

import mrr_jax as mrr
from mrr_jax.cli import commands


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(module.name for module in pkgutil.iter_modules(commands.__path__))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return getattr(import_module(f"{commands.__name__}.{cmd_name}"), cmd_name)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (mrr.DataError, mrr.ModelError, OSError) as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="mrr_jax")
def main() -> None:
    """Mark-recapture-recovery models with covariates, such as body mass, that change over time."""
