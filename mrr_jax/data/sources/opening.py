"""Choose the container for a source, by its content where that tells."""

from __future__ import annotations

import gzip
import os
import zlib
from pathlib import Path
from typing import Any

from mrr_jax.data.log import Log
from mrr_jax.data.options import Options
from mrr_jax.data.sources.frames import read_frame, read_r, read_workbook
from mrr_jax.data.sources.table import Table
from mrr_jax.data.sources.text import decode, read_delimited

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_R_FILES = (".rds", ".rda", ".rdata")
_MAX_UNPACKED = 2**31


def is_path(source: Any) -> bool:
    """Whether the source names a file."""
    return isinstance(source, str | os.PathLike)


def name_of(source: Any, otherwise: str = "the table") -> str:
    """What messages call a source."""
    return Path(source).name if is_path(source) else otherwise


def _content(source: Any, log: Log) -> bytes:
    if not is_path(source):
        content = source.read()
        return content.encode() if isinstance(content, str) else content
    try:
        path = Path(source).expanduser()
        if path.suffix.lower() != ".gz":
            return path.read_bytes()
        with gzip.open(path) as file:
            raw = file.read(_MAX_UNPACKED)
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error) as error:
        log.stop(f"Cannot open '{source}': {getattr(error, 'strerror', None) or error}.")
    if len(raw) == _MAX_UNPACKED:
        log.stop("It unpacks to more than 2 GB. Unpack it yourself if that is right.")
    return raw


def load(source: Any, name: str, sheet: str | None, options: Options, log: Log) -> Table | str:
    """A table, or the text of a file that is not a workbook or R data."""
    if not is_path(source) and not callable(getattr(type(source), "read", None)):
        return read_frame(name, source, options, log)
    raw = _content(source, log)
    if name.lower().endswith(_R_FILES):
        return read_r(name, raw, sheet, options, log)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(name, raw, sheet, options, log)
    if sheet is not None:
        log.stop(f"{name} is a text file, which has no sheets. Remove the option sheet.")
    return decode(raw, options, log)


def second_table(source: Any, what: str, main: Any, options: Options, log: Log) -> Table | None:
    """The table of animals, deaths or occasions: a frame, a file, or a sheet of the main file."""
    if source is None:
        return None
    name = name_of(source, f"the table of {what}")
    in_main = is_path(main) and name_of(main).lower().endswith(_WORKBOOKS + _R_FILES)
    if in_main and isinstance(source, str) and not os.path.exists(source) and not Path(source).suffix:
        loaded = load(main, name_of(main), source, options, log)
    else:
        loaded = load(source, name, None, options, log)
    table = read_delimited(name, loaded, options, log) if isinstance(loaded, str) else loaded
    table.name, table.secondary = name, True
    return table
