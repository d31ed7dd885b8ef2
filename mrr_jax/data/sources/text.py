"""Delimited text in any common encoding and dialect."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from itertools import islice

import numpy as np
import pandas as pd

from mrr_jax.data.log import Log
from mrr_jax.data.options import Options, show
from mrr_jax.data.sources.header import find_header
from mrr_jax.data.sources.table import Column, Table, make_table, tidy

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_SAMPLE_ROWS = 200


def _encoding(raw: bytes) -> str:
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    head = raw[:4096]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def _western(raw: bytes, log: Log) -> str:
    """Keep valid UTF-8, since rows are often pasted from several files, and read the rest as cp1252.

    Detectors guess badly from a few accents. Whole words of unknown bytes are another script, so ask.
    """
    text = raw.decode("utf-8", "surrogateescape")
    if word := re.search(r"[\udc80-\udcff]([^\x00-\x7f]{3}|([\x40-\x7e][\udc81-\udc84]){2})", text):
        line = text.count("\n", 0, word.start()) + 1
        log.stop(
            f"Line {line} is neither UTF-8 nor Western European text. "
            f"Name its encoding, as in {show('encoding', 'cp1251')}."
        )
    return text.translate({0xDC00 + k: bytes([k]).decode("cp1252", "replace") for k in range(128, 256)})


def decode(raw: bytes, options: Options, log: Log) -> str:
    """The text, with every kind of line end made a newline."""
    encoding = options.encoding or _encoding(raw)
    try:
        text = raw.decode(encoding)
    except LookupError:
        log.stop(f"There is no text encoding '{encoding}'. Try {show('encoding', 'cp1252')}.")
    except UnicodeError as error:
        if options.encoding or encoding != "utf-8":
            log.stop(f"It is not valid {encoding} ({error}). Name its encoding, as in {show('encoding', 'cp1252')}.")
        text = _western(raw, log)
        log.note(
            "The text is not UTF-8 and was read as Western European. If labels look wrong, "
            f"name the encoding, as in {show('encoding', 'cp1250')}."
        )
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    text = text.removeprefix("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        log.stop(f"Line {line} holds a NUL byte, so the file is damaged or is not text. Save it again as CSV.")
    return text


def _sample(head: str, separator: str) -> list[list[str]]:
    rows: list[list[str]] = []
    try:
        for row in islice(csv.reader(io.StringIO(head), delimiter=separator, skipinitialspace=True), _SAMPLE_ROWS):
            rows.append([tidy(cell) for cell in row])
    except csv.Error:
        pass  # An endless quoted field ends the sample; the parser proper reports it.
    return rows


def _separator(head: str) -> str:
    """The separator that cuts most lines into the same number of fields, the rarer one on a tie."""

    def agreement(separator: str) -> float:
        widths = [len(row) for row in _sample(head, separator) if any(row)]
        if max(widths, default=0) < 2:
            return 0
        # A few ragged rows should not hand the file to the spaces inside its cells.
        share = sum(width > 1 for width in widths) / len(widths)
        same = Counter(widths).most_common(1)[0][1] / len(widths)
        return (share > 0.5) * (share + same / 10) * (0.4 if separator == " " else 1)

    best = max(_SEPARATORS, key=agreement)
    return best if agreement(best) else ","


def _parse(body: bytes, separator: str, width: int, skipped: int, log: Log) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                io.BytesIO(body),
                sep=separator,
                header=None,
                names=range(width),
                index_col=False,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        if match := re.search(r"in line (\d+), saw (\d+)", str(error)):
            log.stop(
                f"Row {int(match[1]) + skipped} has {match[2]} fields, more than the header. "
                f"Put quotes around any cell that holds {_SEPARATORS[separator]}."
            )
        if match := re.search(r"EOF inside string starting at row (\d+)", str(error)):
            log.stop(f"A quotation mark in row {int(match[1]) + skipped + 1} is never closed. Close or remove it.")
        log.stop(f"It cannot be read as a table: {error}")


def _check_quotes(table: Table, log: Log) -> None:
    """Two stray quotation marks swallow the rows between them into one cell."""
    least = max(len(table.columns) - 1, 1)
    for column in table.columns.values():
        if "\n" in "".join(column.text):
            swallowed = np.array(
                [any(line.count(table.separator) >= least for line in cell.split("\n")[1:]) for cell in column.text]
            )
            if swallowed.any():
                log.ask(
                    f"A quoted cell of '{column.name}' in {table.at(swallowed[column.index])} runs on over "
                    "what look like other rows. Remove the stray quotation mark."
                )


def read_delimited(name: str, text: str, options: Options, log: Log) -> Table:
    """A table from CSV, TSV and the like."""
    declared = re.match(r'"?sep=([\t;,|])"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    head = text[: text.find("\n", 1_000_000) + 1 or None]
    separator = declared[1] if declared else _separator(head)
    if separator == " ":
        text = head = re.sub(r"(?m) +$", "", text)
    if separator not in ",\t":
        log.note(f"The columns of {name} are separated by {_SEPARATORS[separator]}.")
    sample = _sample(head, separator)
    start, header = find_header(sample, log)
    widths = [len(row) for row in sample[start:] if any(row)]
    if not widths:
        log.stop(f"There are no rows of data in {name}.")
    firsts, lasts = ([row[k] for row in sample[start:] if any(row)] for k in (0, -1))
    if set(widths) == {len(header) + 1} and any(lasts) and len(set(firsts)) == len(firsts):
        header = ["", *header]  # R's write.table gives the row names no header.
    width = max(len(header), *map(len, sample[start:]))
    header += [""] * (width - len(header))

    lines = io.StringIO(head)
    for _ in islice(csv.reader(lines, delimiter=separator, skipinitialspace=True), start):
        pass
    frame = _parse(text[lines.tell() :].encode(errors="replace"), separator, width, start, log)
    rows = np.arange(len(frame), dtype=np.int32) + start + 1
    columns = [Column.of(title, frame.pop(k).to_numpy()) for k, title in enumerate(header)]
    table = make_table(name, columns, rows, options, log)
    table.separator = separator
    if '"' in text:
        _check_quotes(table, log)
    return table
