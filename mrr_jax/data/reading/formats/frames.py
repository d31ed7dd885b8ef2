"""Tables that are already in memory: pandas and polars frames, dicts of columns and matrices."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mrr_jax.data.reading.evidence import if_right
from mrr_jax.data.reading.findings import Findings
from mrr_jax.data.reading.options import ReadOptions, among
from mrr_jax.data.reading.table import Column, SourceTable, make_table, tidy
from mrr_jax.support.from_r import called_from_r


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


def _as_pandas(frame: Any, findings: Findings) -> pd.DataFrame:
    if type(frame).__module__.startswith("polars"):
        return _from_polars(frame)
    if isinstance(frame, pd.DataFrame):
        return frame
    if not isinstance(frame, Mapping | np.ndarray):
        findings.stop(f"read takes a path or a DataFrame, not {type(frame).__name__}.")
    try:
        return pd.DataFrame(frame)
    except ValueError as error:
        findings.stop(f"It is not a table: {error}")


def _doubt_what_r_alters(name: str, cells: pd.Series, options: ReadOptions, findings: Findings) -> None:
    """Reticulate changes two types of column in ways that leave no trace."""
    if among(name, [*options.trust, *options.ignore]):
        return
    if cells.dtype == bool:
        findings.doubt(
            f"'{name}' is logical, and on the way from R any NA in it has become TRUE or FALSE. "
            f"Convert it with as.integer() first. {if_right(name)}"
        )
    elif pd.api.types.is_datetime64_dtype(cells) and (cells > cells.dt.normalize()).any():
        findings.doubt(
            f"'{name}' holds times, which on the way from R have been moved to UTC, and so perhaps to another day. "
            f"Convert it with format() first. {if_right(name)}"
        )


def read_frame(name: str, frame: Any, options: ReadOptions, findings: Findings) -> SourceTable:
    """The frame's columns, and its index if that is named or holds text, since it may be the id."""
    frame = _as_pandas(frame, findings)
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
            findings.stop(f"The column '{title}' holds lists or other objects. Leave one value in each cell.")
        if called_from_r():
            _doubt_what_r_alters(columns[-1].name, cells, options, findings)
    return make_table(name, columns, np.arange(1, len(frame) + 1), options, findings)
