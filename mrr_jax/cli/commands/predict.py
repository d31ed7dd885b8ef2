"""mrr-jax predict."""

from __future__ import annotations

import csv
import json
import math
import re
from contextlib import suppress
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import click

import mrr_jax as mrr

if TYPE_CHECKING:
    import pandas as pd

NOT_CONVERGED = 3
_MOST_ROWS = 1_000_000
_NUMBER = r"-?\d{1,15}(?:\.\d{1,15})?"
# The step is required, because 15..20 alone is the name of a class.
_RANGE = re.compile(rf"({_NUMBER})\.\.({_NUMBER}):({_NUMBER})")


def _typed(text: str) -> Any:
    """A number if that loses nothing of the text, which may be a level such as 007."""
    for kind in (int, float):
        with suppress(ValueError, OverflowError):
            if str(number := kind(text)) == text and math.isfinite(number):
                return number
    return text


def _expanded(text: str) -> list[str]:
    if not (found := _RANGE.fullmatch(text)):
        return [text]
    low, high, step = map(Decimal, found.groups())
    if step <= 0 or not 0 <= (high - low) / step < _MOST_ROWS:
        raise mrr.ModelError(f"The range '{text}' must rise, in fewer than {_MOST_ROWS} steps: 10..30:5.")
    return [format((low + k * step).normalize(), "f") for k in range(int((high - low) / step) + 1)]


def _settings(words: tuple[str, ...]) -> dict[str, list[Any]]:
    settings = {}
    for word in words:
        name, _, text = (part.strip() for part in word.partition("="))
        if not (name and text) or name in settings:
            problem = f"'{name}' is given twice" if name in settings else f"'{word}' is not NAME=VALUES"
            raise mrr.ModelError(f"{problem}. Write the parameter first, then such as mass=10,20 sex=F.")
        items = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
        settings[name] = [_typed(value) for item in items for value in _expanded(item.strip())]
    return settings


def _read_rows(path: str) -> pd.DataFrame:
    import pandas as pd

    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            header, *rows = [[cell.strip() for cell in row] for row in csv.reader(file) if row] or [[]]
    except (UnicodeDecodeError, csv.Error) as error:
        raise mrr.DataError(f"--at {path} is not a CSV file in UTF-8: {error}.") from None
    if not rows or len(set(header)) < len(header) or any(len(row) != len(header) for row in rows):
        raise mrr.DataError(f"--at {path} needs a line of distinct names, then rows with a value for each.")
    return pd.DataFrame([[_typed(cell) for cell in row] for row in rows], columns=header, dtype=object)


def _cases(at: str | None, settings: dict[str, list[Any]]) -> pd.DataFrame | None:
    """One table, so that a variable may share its name with an option of `Fit.predict`."""
    import pandas as pd

    table = _read_rows(at) if at else pd.DataFrame(index=[0])
    if twice := [name for name in settings if name in table]:
        raise mrr.ModelError(f"'{twice[0]}' is both in --at {at} and given by name. Give it once.")
    if len(table) * math.prod(map(len, settings.values())) > _MOST_ROWS:
        raise mrr.ModelError(f"Crossed, these values give over {_MOST_ROWS} rows. To pair them, use --at.")
    for name, values in settings.items():
        table = table.merge(pd.DataFrame({name: values}, dtype=object), how="cross")
    return table.infer_objects() if table.shape[1] else None


def _as_text(cell: Any) -> Any:
    """A level is the user's text, which a spreadsheet must not run."""
    is_risky = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20"))
    return f"'{cell}" if is_risky and not re.fullmatch(_NUMBER, cell) else cell


def _as_json(table: pd.DataFrame) -> str:
    rows = [
        {name: None if isinstance(x, float) and not math.isfinite(x) else x for name, x in row.items()}
        for row in table.to_dict("records")
    ]
    return json.dumps(rows, indent=2, default=str)


@click.command()
@click.argument("file")
@click.argument("words", nargs=-1, metavar="[PARAMETER] [NAME=VALUES]...")
@click.option("--at", metavar="ROWS.CSV", help="A table of variables, a row per prediction.")
@click.option("--level", type=float, default=0.95, show_default=True, help="The intervals' coverage.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, with every digit.")
@click.option("--json", "as_json", is_flag=True, help="Print a JSON list, with an object per row.")
def predict(
    file: str, words: tuple[str, ...], at: str | None, level: float, as_csv: bool, as_json: bool
) -> None:
    """Predict a parameter, with intervals, from the fit that `mrr-jax fit --save` wrote to FILE.

    PARAMETER is survival (the default), recapture, recovery, a covariate's name, or any other that
    Fit.predict takes. VALUES are separated by commas; FROM..TO:STEP is a range. Lists are crossed. A factor
    that is left out takes each of its levels, and a number that is left out is at its mean.

    \b
        mrr-jax predict fit.json survival mass=10..30:5 age_class=lamb,adult
        mrr-jax predict fit.json recapture --csv

    Exits with 2 for bad input, and with 3 if the fit did not converge.
    """
    from mrr_jax.display import Section

    if as_csv and as_json:
        raise click.UsageError("Choose --csv or --json, not both.")
    is_named = bool(words) and "=" not in words[0]
    cases = _cases(at, _settings(words[is_named:]))
    fit = mrr.load(file)
    table = fit.predict(words[0] if is_named else "survival", at=cases, level=level)
    for warning in fit.warnings:
        click.echo(f"Warning: {Section(lines=(warning,)).text()}", err=True)
    if as_csv:
        click.echo(
            table.map(_as_text).rename(columns=_as_text).to_csv(index=False, lineterminator="\n"), nl=False
        )
    else:
        click.echo(_as_json(table) if as_json else Section(table=table).text())
    if not fit.converged:
        raise SystemExit(NOT_CONVERGED)
