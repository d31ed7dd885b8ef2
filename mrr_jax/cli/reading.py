"""The options of `mrr.read`, for every command that takes a data file."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import click

import mrr_jax as mrr

_Command = TypeVar("_Command", bound=Callable[..., Any])
_LONGEST_RANGE = 10_000


def _list(texts: Sequence[str]) -> list[str]:
    return [item.strip() for text in texts for item in text.split(",")]


def _labels(texts: Sequence[str]) -> list[str]:
    """A list in which 1990:1995 stands for each whole number in that range."""
    labels: list[str] = []
    for item in _list(texts):
        span = re.fullmatch(r"(\d+):(\d+)", item)
        if span and not 0 <= int(span[2]) - int(span[1]) < _LONGEST_RANGE:
            raise ValueError(f"{item} must be an increasing range of at most {_LONGEST_RANGE} occasions")
        labels += map(str, range(int(span[1]), int(span[2]) + 1)) if span else [item]
    return labels


def _numbers(texts: Sequence[str]) -> list[float]:
    return [float(item) for item in _list(texts)]


def _pairs(texts: Sequence[str]) -> dict[str, str]:
    items = [item.rpartition("=") for item in _list(texts)]
    if not all(sign for _, sign, _ in items):
        raise ValueError("write each code as CODE=MEANING, such as 3=unseen")
    return {code: meaning for code, _, meaning in items}


def _named_lists(texts: Sequence[str]) -> dict[str, list[str]]:
    items = [text.partition("=") for text in texts]
    if not all(sign for _, sign, _ in items):
        raise ValueError("write each as NAME=A,B")
    lists: dict[str, list[str]] = {}
    for name, _, values in items:
        lists.setdefault(name.strip(), []).extend(_list([values]) if values else [])
    return lists


def _missing(texts: Sequence[str]) -> list[str] | dict[str, list[str]]:
    return _named_lists(texts) if any("=" in text for text in texts) else _list([text for text in texts if text])


def _age(texts: Sequence[str]) -> float | str:
    return float(texts[-1]) if re.fullmatch(r"-?\d+\.?\d*|\.\d+", texts[-1]) else texts[-1]


# By option: what to show for its value (or its choices), how to read it unless it is text, and its help.
_OPTIONS: dict[str, tuple[str | list[str] | None, Callable[[Sequence[str]], Any] | None, str]] = {
    "layout": (["long", "wide", "live", "ldld"], None, "The layout, if it is in doubt."),
    "id": ("COLUMN", None, "The column that identifies animals."),
    "time": ("COLUMN", _list, "The column of occasions, years or dates; or YEAR,MONTH,DAY."),
    "status": ("COLUMN", None, "The column that says alive, dead or removed."),
    "history": ("COLUMNS", _list, "The column of history strings, or the code columns as FIRST:LAST."),
    "count": ("COLUMN", None, "The column with the number of animals per row."),
    "codes": ("CODE=MEANING,...", _pairs, "Meanings: unseen, alive, dead, removed or unsampled."),
    "states": ("NAME", None, "A name for the state in multi-state histories."),
    "groups": ("NAME=A,B", _named_lists, "A label per column of counts in a .inp file."),
    "covariates": ("COLUMNS", _list, "Columns to read as changing over time."),
    "attributes": ("COLUMNS", _list, "Columns to read as fixed for an animal; a .inp file's covariates."),
    "factors": ("COLUMNS", _list, "Columns of numbers that are categories."),
    "ignore": ("COLUMNS", _list, "Columns to leave out."),
    "na_values": ("[COLUMN=]A,B", _missing, "More values that mean missing."),
    "times": ("A,B,...", _labels, "The occasions in order: numbers, FIRST:LAST, names or dates."),
    "intervals": ("A,B,...", _numbers, "The time between consecutive occasions."),
    "every": (["year", "month"], None, "Make an occasion of each calendar year or month."),
    "census": ("MM-DD", None, "Make an occasion of each year, at this date."),
    "date_format": ("FORMAT", None, "How dates are written, such as %d/%m/%Y."),
    "unsampled": ("A,B,...", _labels, "Occasions without a live survey."),
    "unsearched": ("A,B,...", _labels, "Occasions before which the dead were not looked for."),
    "animals": ("FILE", None, "A table, or another sheet, with a row per animal."),
    "deaths": ("FILE", None, "A table, or another sheet, of dead recoveries."),
    "occasions": ("FILE", None, "A table, or another sheet, with a row per occasion."),
    "birth": ("COLUMN", None, "The column of birth years or dates."),
    "death": ("COLUMN", None, "The column of years or dates of death."),
    "initial_age": ("AGE|COLUMN", _age, "The age at marking."),
    "deaths_after_survey": (None, None, "Deaths are labelled with the survey before them."),
    "repeats": (
        ["mean", "first", "last"],
        None,
        "The measurement kept from repeat captures (default: mean).",
    ),
    "after_removal": (["error", "ignore"], None, "What to do with an animal's records after its removal."),
    "on_invalid": (["error", "drop"], None, "What to do with animals whose records are impossible."),
    "sheet": ("NAME", None, "The sheet of a workbook, or the object in an .rda file."),
    "encoding": ("NAME", None, "The text encoding, such as cp1250."),
    "decimal": ([".", ","], None, "The decimal mark."),
}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def reading_options(command: _Command) -> _Command:
    """Add every reading option to a click command."""
    for name, (shown, parse, text) in reversed(_OPTIONS.items()):
        kind: dict[str, Any] = {"is_flag": True}
        if shown is not None:
            kind = (
                {"type": click.Choice(shown, case_sensitive=False)} if isinstance(shown, list) else {"metavar": shown}
            )
        command = click.option(_flag(name), f"read_{name}", multiple=parse is not None, help=text, **kind)(command)
    return command


def read_data(path: str, options: dict[str, Any]) -> mrr.Histories:
    """Read `path`, taking the reading options out of `options`. Dropped animals are reported on stderr."""
    given = {}
    for name, (_, parse, _) in _OPTIONS.items():
        if value := options.pop(f"read_{name}"):
            try:
                given[name] = parse(value) if parse else value
            except ValueError as error:
                raise click.BadParameter(str(error), param_hint=_flag(name)) from None
    data = mrr.read(path, **given)
    for note in data.notes:
        if note.startswith("Dropped"):
            click.echo("".join(char if char.isprintable() else "?" for char in note), err=True)
    return data
