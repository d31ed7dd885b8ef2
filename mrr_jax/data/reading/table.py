"""A table as it was typed. Each column holds its distinct values once, so that each is parsed once."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from mrr_jax.data.coerce import text_of
from mrr_jax.data.reading.findings import Findings, counted, some
from mrr_jax.data.reading.margins import is_totals, is_units
from mrr_jax.data.reading.options import ReadOptions, among, show
from mrr_jax.errors import suggestion
from mrr_jax.support.from_r import R_INTEGER_NA

# The name given to a first column without a header, as R and pandas write one.
ROW_NAMES = "(row names)"
# The column in which a written file describes itself.
DESCRIPTION_COLUMN = "mrr_jax"
# The byte-order mark, zero-width space and direction marks go; a no-break space becomes a space.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f")) | {0xA0: " "}


def tidy(value: Any) -> str:
    """A cell as text, without padding or invisible marks."""
    if not isinstance(value, str):
        return "" if value is None or value is pd.NA or value != value else text_of(value)
    if value.isascii():
        return value.strip()
    return unicodedata.normalize("NFC", value.translate(_INVISIBLE)).strip()


def _tidy_all(labels: list[Any]) -> list[str]:
    """`tidy` for millions of cells, without a Python call each when all are plain text."""
    if set(map(type, labels)) == {str} and all(map(str.isascii, labels)):
        return list(map(str.strip, labels))
    return list(map(tidy, labels))


@dataclass(frozen=True, eq=False)
class Column:
    """Row i holds `values[index[i]]`. The values are text, or numbers if the source stored numbers."""

    name: str
    index: Int[np.ndarray, " rows"]
    values: Shaped[np.ndarray, " distinct"]
    categorical: bool = False
    stored_as_numbers: bool = False

    @classmethod
    def of(cls, name: str, cells: Any) -> Column:
        """A column from any one-dimensional array."""
        if isinstance(getattr(cells, "dtype", None), pd.CategoricalDtype):
            factor = pd.Categorical(cells)
            labels = [*factor.categories, ""]
            return cls._of_text(name, factor.codes.astype(np.int32) % len(labels), labels, categorical=True)
        index, values = pd.factorize(cells)
        values = np.asarray(values)
        numeric = pd.api.types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float")
        if numeric and (values == R_INTEGER_NA).any():
            return cls.of(
                name, np.append(np.where(values == R_INTEGER_NA, np.nan, values).astype(float), np.nan)[index]
            )
        blank = index < 0
        index = np.where(blank, len(values), index).astype(np.int32)
        if values.dtype.kind == "f" or (values.dtype.kind in "iu" and not blank.any()):
            values = np.append(values, np.nan) if blank.any() else values
            return cls(name, index, values, stored_as_numbers=True)
        labels = list(pd.Index(values)) if values.dtype.kind in "Mm" else values.tolist()
        return cls._of_text(name, index, [*labels, *[""] * int(blank.any())], stored_as_numbers=numeric)

    @classmethod
    def _of_text(cls, name: str, index: Int[np.ndarray, " rows"], labels: list[Any], **kind: bool) -> Column:
        text = _tidy_all(labels)
        values = np.array(text, dtype=object)
        if text != labels or kind.get("categorical"):
            merged, values = pd.factorize(values)
            index = merged.astype(np.int32)[index]
        return cls(name, index, values, **kind).take(slice(None))

    @cached_property
    def text(self) -> Shaped[np.ndarray, " distinct"]:
        """The distinct values as text."""
        if self.values.dtype == object:
            return self.values
        return np.array(list(map(tidy, self.values.tolist())), dtype=object)

    def holds(self, texts: Iterable[str]) -> Bool[np.ndarray, " distinct"]:
        """Which distinct values are among `texts`."""
        return pd.Index(self.text, dtype=object).isin(list(texts))

    @cached_property
    def blank(self) -> Bool[np.ndarray, " distinct"]:
        """Which distinct values are empty."""
        return self.values == "" if self.values.dtype == object else np.isnan(self.values)

    def take(self, rows: Any) -> Column:
        """Some of the rows, without the values that they do not use."""
        index = self.index[rows]
        used = np.bincount(index, minlength=len(self.values)) > 0
        if used.all():
            return replace(self, index=index)
        return replace(self, index=(np.cumsum(used, dtype=np.int32) - 1)[index], values=self.values[used])


class Whole(NamedTuple):
    """A table before the option `keep`, the rows that stayed, and by attribute the ids with rows of both kinds."""

    table: SourceTable
    kept: Bool[np.ndarray, " rows"]
    shared: dict[str, Shaped[np.ndarray, " ids"]]


@dataclass(eq=False)
class SourceTable:
    """Named columns. Readers take out those that they use, so that the rest are known to be left.

    Attributes:
        rows: The number of each row in the source, for messages, which call it a `unit`.
        separator: Of a text file. Semicolons hint at decimal commas.
        secondary: Whether this is a second table, which messages then name.
        description: What a written file says of itself.
        options: Of the main table: the user's options, with those that the file or its format adds.
        whole: What the table was, if the option `keep` took rows out of it.
        data_type: The type of data, if the format implies one.
    """

    name: str
    columns: dict[str, Column]
    rows: Int[np.ndarray, " rows"]
    separator: str = ""
    unit: str = "row"
    secondary: bool = False
    description: dict[str, Any] = field(default_factory=dict)
    options: ReadOptions | None = None
    whole: Whole | None = None
    data_type: str | None = None

    def at(self, mask: Bool[np.ndarray, " rows"]) -> str:
        """Where some rows are, as the user's editor numbers them."""
        rows = np.unique(self.rows[mask])
        return f"{self.unit}{'s' * (len(rows) > 1)} {some(rows)}" + f" of {self.name}" * self.secondary

    def find(self, name: str) -> str | None:
        """The column of this name, or the only one that differs from it in letter case alone."""
        matches = [name] if name in self.columns else [key for key in self.columns if among(key, [name])]
        return matches[0] if len(matches) == 1 else None

    def pop(self, name: str, findings: Findings) -> Column:
        """Take a column out."""
        header = self.find(name)
        if header is None:
            findings.stop(f"There is no column '{name}' in {self.name}. {suggestion(name, self.columns)}")
        return self.columns.pop(header)

    def keep(self, mask: Bool[np.ndarray, " rows"]) -> None:
        """Drop the other rows."""
        if not mask.all():
            self.columns = {name: column.take(mask) for name, column in self.columns.items()}
            self.rows = self.rows[mask]


def _named(columns: Sequence[Column], options: ReadOptions, findings: Findings) -> dict[str, Column]:
    """The columns by distinct names. One with no header, or with that of another, is questioned."""
    named: dict[str, Column] = {}
    for position, column in enumerate(columns, 1):
        name = column.name
        if not name or re.fullmatch(r"Unnamed: \d+|\.\.\.\d+", name):
            if column.blank.all():
                continue
            name = ROW_NAMES if position == 1 else f"column_{position}"
            if position > 1 and not among(name, options.ignore):
                findings.ask(
                    f"Column {position} has values but no header. Name it, check for a stray separator "
                    f"in a row, or leave it out with {show('ignore', [name])}.",
                    {"ignore": [name]},
                )
        if name in named:
            twin = named[name]
            if np.array_equal(twin.text[twin.index], column.text[column.index]):
                findings.note(f"The column '{name}' appears twice with the same values; one copy was used.")
                continue
            name = f"{name} (column {position})"
            if not among(name, options.ignore) and not among(twin.name, options.ignore):
                findings.ask(
                    f"Two different columns are headed '{twin.name}'. Rename one, or leave out the "
                    f"second with {show('ignore', [name])}.",
                    {"ignore": [name]},
                )
        named[name] = replace(column, name=name)
    return named


def _leave_out_margins(table: SourceTable, findings: Findings) -> None:
    """Drop a first row of units and last rows of totals. A file that describes itself has neither."""
    n_rows = len(table.rows)
    if n_rows < 2 or DESCRIPTION_COLUMN in table.columns:
        return

    def cells(row: int) -> list[str]:
        return [tidy(column.values[column.index[row]]) for column in table.columns.values()]

    is_margin = np.zeros(n_rows, bool)
    is_margin[0] = is_units(cells(0), cells(1))
    for row in range(n_rows - 1, 0, -1):
        if not is_totals(cells(row)):
            break
        label = next(column for column in table.columns.values() if not column.blank[column.index[row]])
        if np.count_nonzero(label.index == label.index[row]) > 1:  # an animal's name, or a category
            break
        is_margin[row] = True
    if is_margin.any():
        findings.note(f"Left out units or totals, which are no records: {table.at(is_margin)}.")
        table.keep(~is_margin)


def make_table(
    name: str, columns: Sequence[Column], rows: Int[np.ndarray, " rows"], options: ReadOptions, findings: Findings
) -> SourceTable:
    """A table without empty rows, empty unnamed columns or repeats of its header."""
    table = SourceTable(name, _named(columns, options, findings), rows)
    empty = np.ones(len(rows), bool)
    repeats_header = np.ones(len(rows), bool)
    for column in table.columns.values():
        empty &= column.blank[column.index]
        if column.name != ROW_NAMES and repeats_header.any():
            repeats_header &= (column.values == column.name)[column.index] if column.values.dtype == object else False
    repeats_header &= ~empty
    if repeats_header.any():
        findings.note(
            f"The header is repeated in {counted(repeats_header.sum(), 'row')}, left out: {table.at(repeats_header)}."
        )
    table.keep(~empty & ~repeats_header)
    _leave_out_margins(table, findings)
    if not len(table.rows):
        findings.stop(f"There are no rows of data in {name}.")
    return table
