"""Tables that arrive with types: pandas and polars frames, workbooks and R data files."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from mrr_jax.data.log import Log, quoted
from mrr_jax.data.options import Options, show
from mrr_jax.data.sources.header import find_header
from mrr_jax.data.sources.table import Column, Table, make_table, tidy
from mrr_jax.errors import suggestion


def _from_polars(frame: Any) -> pd.DataFrame:
    """Column by column, because polars' own conversion needs pyarrow."""
    frame = frame.collect() if hasattr(frame, "collect") else frame
    columns = {}
    for series in frame.get_columns():
        if type(series.dtype).__name__ == "Enum":
            columns[series.name] = pd.Categorical(series.to_list(), series.dtype.categories.to_list())
        elif series.dtype.is_integer() and series.null_count():
            columns[series.name] = pd.array(series.to_list(), dtype="Int64")
        else:
            columns[series.name] = series.to_numpy()
    return pd.DataFrame(columns)


def read_frame(name: str, frame: Any, options: Options, log: Log) -> Table:
    """A table from a pandas or polars frame, a dict of columns or a matrix."""
    if type(frame).__module__.startswith("polars"):
        frame = _from_polars(frame)
    elif not isinstance(frame, pd.DataFrame):
        if not isinstance(frame, Mapping | np.ndarray):
            log.stop(f"read takes a path or a DataFrame, not {type(frame).__name__}.")
        try:
            frame = pd.DataFrame(frame)
        except ValueError as error:
            log.stop(f"It is not a table: {error}")
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif frame.index.dtype.kind == "O" and frame.index.nlevels == 1:
        frame = frame.reset_index(names="", allow_duplicates=True)
    if isinstance(frame.columns, pd.RangeIndex) and frame.columns.start == 0:
        frame = frame.rename(columns=lambda k: f"V{k + 1}")
    columns = []
    for title, cells in frame.items():
        parts = title if isinstance(title, tuple) else (title,)
        try:
            columns.append(Column.of("_".join(filter(None, map(tidy, parts))), cells))
        except (TypeError, ValueError):
            log.stop(f"The column '{title}' holds lists or other objects. Leave one value in each cell.")
    return make_table(name, columns, np.arange(1, len(frame) + 1), options, log)


def _library(module: str, extra: str, log: Log) -> Any:
    try:
        return import_module(module)
    except ImportError:
        log.stop(f"Reading this file needs an extra package: pip install 'mrr_jax[{extra}]'. Or save it as CSV.")


def _choose(parts: Mapping[str, Any], sheet: str | None, kind: str, options: Options, log: Log) -> str:
    if sheet is not None:
        if sheet not in parts:
            log.stop(f"It has no {kind} '{sheet}'. {suggestion(sheet, parts)}")
        return sheet
    others = [name for name in (options.animals, options.deaths, options.occasions) if isinstance(name, str)]
    parts = {name: part for name, part in parts.items() if name not in others}
    if not parts:
        log.stop(f"It has no {kind} with data.")
    if len(parts) > 1:
        example = show("sheet", next(iter(parts)))
        log.stop(f"It has more than one {kind}: {quoted(list(parts))}. Choose one, as in {example}.")
    return next(iter(parts))


def _errors_as_text(raw: bytes) -> bytes:
    """An .xlsx file in which a cell such as #REF! is that text. The parser would give an empty cell."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as book:
            parts = {name: book.read(name) for name in book.namelist()}
    except Exception:  # another format, or damage that the parser will name
        return raw
    faulty = [name for name, part in parts.items() if name.startswith("xl/worksheets/") and b' t="e"' in part]
    if not faulty:
        return raw
    parts |= {name: re.sub(rb'(<(?:\w+:)?c\b[^<>]*) t="e"', rb'\1 t="str"', parts[name]) for name in faulty}
    with zipfile.ZipFile(mended := io.BytesIO(), "w") as book:
        for name, part in parts.items():
            book.writestr(name, part)
    return mended.getvalue()


def read_workbook(name: str, raw: bytes, sheet: str | None, options: Options, log: Log) -> Table:
    """A table from one sheet of an Excel or OpenDocument workbook."""
    calamine = _library("python_calamine", "excel", log)
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(_errors_as_text(raw)))
        sheets = {title: book.get_sheet_by_name(title) for title in book.sheet_names}
    except calamine.CalamineError as error:
        log.stop(f"It cannot be read as a workbook ({error}). Save it again, without a password.")
    sheets = {title: cells for title, cells in sheets.items() if cells.height}
    if sheet is None and len(sheets) > 1:
        # A sheet of remarks has a single column or row.
        sheets = {
            title: cells for title, cells in sheets.items() if min(cells.height, cells.width) > 1 or cells.height > 50
        }

    chosen = sheets[_choose(sheets, sheet, "sheet", options, log)]
    if len(book.sheet_names) > 1:
        log.note(f"Read the sheet '{chosen.name}' of {name}, whose sheets are {quoted(book.sheet_names)}.")
    cells = chosen.to_python()
    start, header = find_header([list(map(tidy, row)) for row in cells[:200]], log)
    grid = np.array(cells[start:], dtype=object).reshape(-1, len(header))
    columns = [
        Column.of(title, np.where(grid[:, k] == "", np.array(None), grid[:, k])) for k, title in enumerate(header)
    ]
    return make_table(name, columns, np.arange(len(grid)) + chosen.start[0] + start + 1, options, log)


def _r_dates(values: Any, attributes: Mapping[str, Any]) -> Any:
    days = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return pd.to_datetime(days, unit="D").to_numpy()


def _r_times(values: Any, attributes: Mapping[str, Any]) -> Any:
    zone = str(np.ravel(attributes.get("tzone", [""]))[0]) or "UTC"
    return pd.to_datetime(np.asarray(values, float), unit="s", utc=True).tz_convert(zone).tz_localize(None).to_numpy()


def _r_table(value: Any) -> Any:
    """A data frame or a matrix as a frame, and None for any other object."""
    if getattr(value, "ndim", 0) != 2:
        return None
    frame = value.to_pandas().rename_axis(index=None, columns=None) if hasattr(value, "to_pandas") else value
    return pd.DataFrame(frame)


def read_r(name: str, raw: bytes, sheet: str | None, options: Options, log: Log) -> Table:
    """A table from an .rds or .rda file. The file is parsed, and no R code runs."""
    rdata = _library("rdata", "r", log)
    single = name.lower().endswith(".rds")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _r_dates, "POSIXct": _r_times}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It warns of every subclass of data.frame, such as a tibble.
            parsed = rdata.parser.parse_data(raw, extension=".rds" if single else ".rda")
            content = rdata.conversion.convert(parsed, classes, default_encoding=options.encoding or "utf-8")
    except Exception as error:  # The parser has no exception class of its own.
        log.stop(f"It cannot be read as R data ({error}). In R, save the table with saveRDS or write.csv.")
    objects = content if isinstance(content, Mapping) else {name: content}
    tables = {str(key): table for key, value in objects.items() if (table := _r_table(value)) is not None}
    return read_frame(name, tables[_choose(tables, sheet, "table", options, log)], options, log)
