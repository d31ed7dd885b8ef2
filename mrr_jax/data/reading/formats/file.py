"""What a format is given, and what it must provide."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any, NamedTuple

from mrr_jax.data.reading.findings import Findings, quoted
from mrr_jax.data.reading.formats.encoding import decode
from mrr_jax.data.reading.options import ReadOptions, show
from mrr_jax.data.reading.table import SourceTable
from mrr_jax.errors import suggestion
from mrr_jax.support.extras import install_command


@dataclass(frozen=True, eq=False)
class SourceFile:
    """A file's bytes, with the sheet that is wanted from it."""

    name: str
    content: bytes
    sheet: str | None
    options: ReadOptions
    findings: Findings

    def has_suffix(self, *suffixes: str) -> bool:
        """Whether the name ends in one of these, in any letter case."""
        return self.name.lower().endswith(suffixes)

    @cached_property
    def text(self) -> str:
        """The content, for a format that is text."""
        if self.sheet is not None:
            self.findings.stop(f"{self.name} is a text file, which has no sheets. Remove the option sheet.")
        return decode(self.content, self.options, self.findings)


class Format(NamedTuple):
    """A way in which bytes hold a table.

    Attributes:
        recognises: Whether a file is of this format, by its content where that tells.
        read: The file's table.
        suffixes_with_sheets: The endings of files that hold several tables, where an option may name another.
        holds_only_histories: Whether it can never be a second table.
    """

    recognises: Callable[[SourceFile], bool]
    read: Callable[[SourceFile], SourceTable]
    suffixes_with_sheets: tuple[str, ...] = ()
    holds_only_histories: bool = False


def optional_library(module: str, extra: str, findings: Findings) -> Any:
    """A library that comes with one of the package's extras."""
    try:
        return import_module(module)
    except ImportError:
        findings.stop(f"Reading this file needs an extra package: {install_command(extra)}. Or save it as CSV.")


def free_sheets(names: Iterable[str], options: ReadOptions) -> list[str]:
    """The sheets that no option names as a second table."""
    second_tables = (options.animals, options.deaths, options.occasions, options.surveys)
    taken = [source for source in second_tables if isinstance(source, str)]
    return [name for name in names if name not in taken]


def choose_sheet(names: list[str], kind: str, file: SourceFile) -> str:
    """The sheet that was asked for, or else the only one that is not a second table. Messages call it a `kind`."""
    if file.sheet is not None:
        if file.sheet not in names:
            file.findings.stop(f"It has no {kind} '{file.sheet}'. {suggestion(file.sheet, names)}")
        return file.sheet
    names = free_sheets(names, file.options)
    if not names:
        file.findings.stop(f"It has no {kind} with data.")
    if len(names) > 1:
        file.findings.stop(
            f"It has more than one {kind}: {quoted(names)}. Choose one, as in {show('sheet', names[0])}.",
            *({"sheet": name} for name in names),
        )
    return names[0]
