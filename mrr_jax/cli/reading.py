"""The options of `mrr.read`, for every command that takes a data file."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import click

import mrr_jax as mrr

_Command = TypeVar("_Command", bound=Callable[..., Any])
_NAMES = ("id", "time", "status")


def reading_options(command: _Command) -> _Command:
    """Add every reading option to a click command."""
    for name in reversed(_NAMES):
        command = click.option(f"--{name}", metavar="COLUMN", help=f"The {name} column.")(command)
    return command


def read_data(path: str, options: dict[str, Any]) -> mrr.Histories:
    """Read `path`, taking the reading options out of `options`."""
    given = {name: options.pop(name) for name in _NAMES}
    return mrr.read(path, **{name: value for name, value in given.items() if value is not None})
