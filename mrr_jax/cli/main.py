"""The entry point. Each command lives in the module of its name and is imported only when it is needed."""

from __future__ import annotations

import pkgutil
from importlib import import_module
from typing import Any

import click

import mrr_jax as mrr
from mrr_jax.cli import commands
from mrr_jax.cli.offers import with_commands
from mrr_jax.cli.results import BAD_INPUT
from mrr_jax.cli.terminal import print_any_text, with_home, with_wildcards
from mrr_jax.support.mark_names import our_name


def _advice(error: click.NoSuchOption) -> str | None:
    """What to write for a flag such as --Phi, in the commands that take models."""
    ours = our_name(error.option_name.lstrip("-"))
    command = error.ctx.command.name if error.ctx else None
    if ours is None or not error.option_name.startswith("--"):
        return None
    if command == "fit":
        return f"Write --{ours}, such as --{ours} time."
    if command == "compare":
        return f'Models go in the TOML file, such as {ours} = "time"; only mrr-jax fit takes --{ours}.'
    return None


class _Commands(click.Group):
    """Finds the commands by their modules, and turns errors in the input into a message and a status."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        print_any_text()
        options["windows_expand_args"] = False
        return super().main(*arguments, **options)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(module.name for module in pkgutil.iter_modules(commands.__path__))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return with_wildcards(getattr(import_module(f"{commands.__name__}.{cmd_name}"), cmd_name))

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["arguments"] = list(args)
        return super().parse_args(ctx, list(map(with_home, args)))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except click.NoSuchOption as error:
            advice = _advice(error)
            if advice is None:
                raise
            raise click.UsageError(f"There is no option {error.option_name}. {advice}", error.ctx) from None
        except (mrr.DataError, mrr.ModelError, OSError) as error:
            offer = error.offer if isinstance(error, mrr.DataError) else None
            click.echo(f"Error: {with_commands(offer, ctx.meta['arguments']) if offer else error}", err=True)
            ctx.exit(BAD_INPUT)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="mrr_jax")
def main() -> None:
    """Mark-recapture-recovery models with covariates, such as body mass, that change over time."""
