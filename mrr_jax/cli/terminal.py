"""Arguments and output that mean the same on Windows, macOS and Linux.

cmd.exe and PowerShell expand neither ~ nor *, so click does it for them, in every argument. That turns the formula
"~mass" into a folder, and "sex*mass" into any file that it matches. Here only what names a file is expanded.
"""

from __future__ import annotations

import glob
import io
import os
import sys

import click

# No formula starts like this.
_HOME = ("~/", "~\\")


def with_home(argument: str) -> str:
    """The argument, with the home folder in place of the ~ of a path."""
    return os.path.expanduser(argument) if argument.startswith(_HOME) else argument


def _matches(name: str) -> list[str]:
    """The files that * and ? match, or else the name itself. Brackets are ordinary characters, as in cmd.exe."""
    if os.path.exists(name):
        return [name]
    return sorted(glob.glob(name.replace("[", "[[]"), recursive=True)) or [name]


def _all_matches(context: click.Context, parameter: click.Parameter, names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(match for name in names for match in _matches(name))


def with_wildcards(command: click.Command) -> click.Command:
    """The command, with patterns such as fits/*.json allowed in its argument `files`, if it has one."""
    for parameter in command.params:
        if parameter.name == "files":
            parameter.callback = _all_matches
    return command


def print_any_text() -> None:
    """Send UTF-8 with plain line feeds to files and pipes, and escape what a terminal cannot show.

    Windows would redirect in its code page, such as cp1252, which lacks most of the world's letters.
    """
    for stream in (sys.stdout, sys.stderr):
        if not isinstance(stream, io.TextIOWrapper):
            continue
        if stream.isatty():
            stream.reconfigure(errors="backslashreplace")
        else:
            stream.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")
