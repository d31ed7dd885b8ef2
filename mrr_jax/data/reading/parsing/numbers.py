"""Numbers as people write them, with decimal commas and marks between thousands."""

from __future__ import annotations

import re
import unicodedata
from contextlib import suppress

import numpy as np
from jaxtyping import Float, Shaped

from mrr_jax.data.reading.findings import Findings, quoted
from mrr_jax.data.reading.options import ReadOptions, show
from mrr_jax.data.reading.table import Column, SourceTable
from mrr_jax.support.from_r import R_INTEGER_NA

MISSING = frozenset(
    spelling
    for word in ("", "NA", "N/A", "NaN", "#N/A", "<NA>", "NULL", "-", "--", "\u2013", "\u2014", ".", str(R_INTEGER_NA))
    for spelling in (word, word.lower(), word.upper())
)


_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


# By the mark between thousands: numbers such as 1,234.5.
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^{mark}\d]\d*)?") for mark in ".,"}


# What else may part thousands, as in 1 234 and 1'234.
_SPACE = "[ \u202f\u2009'\u2019]"


_SPACED = re.compile(rf"[+-]?[1-9]\d{{0,2}}({_SPACE}\d{{3}})+([.,]\d*)?")


def number(text: str) -> float:
    """A finite number written with a decimal point, or NaN."""
    text = text if text.isascii() else unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    value = float(text) if _NUMBER.fullmatch(text) else np.nan
    return value if np.isfinite(value) else np.nan


def _infer_decimal_mark(texts: Shaped[np.ndarray, " n"], name: str, table: SourceTable, findings: Findings) -> str:
    """The mark that some number proves, as 12,5 does and 1,250 does not. Without a proof, ask."""
    numeric = [text for text in texts if re.fullmatch(r"[+\u2212-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?", text)]
    for mark, other in (",.", ".,"):
        for text in numeric:
            grouped = _GROUPED[mark].fullmatch(text)
            if text.count(mark) == 1 and not grouped and text.rfind(mark) > text.rfind(other):
                return mark
    doubtful = [text for text in numeric if ("." if table.separator == ";" else ",") in text]
    if doubtful:
        findings.ask(
            f"In '{name}', {quoted(doubtful[:1])} could have a decimal mark or a thousands separator. "
            f"Give the decimal mark: {show('decimal', '.')} or {show('decimal', ',')}.",
            {"decimal": "."},
            {"decimal": ","},
        )
    return "," if table.separator == ";" else "."


def _decimal_mark(
    column: Column, texts: Shaped[np.ndarray, " n"], table: SourceTable, options: ReadOptions, findings: Findings
) -> str:
    if column.stored_as_numbers:
        return "."
    if options.decimal is not None:
        return options.decimal
    joined = "".join(texts)
    in_doubt = "," in joined or (table.separator == ";" and "." in joined)
    return _infer_decimal_mark(texts, column.name, table, findings) if in_doubt else "."


def _without_spaces(texts: Shaped[np.ndarray, " n"]) -> Shaped[np.ndarray, " n"]:
    return np.array([re.sub(_SPACE, "", text) if _SPACED.fullmatch(text) else text for text in texts], dtype=object)


def parse_numbers(
    column: Column, table: SourceTable, options: ReadOptions, findings: Findings
) -> Float[np.ndarray, " distinct"]:
    """Each distinct value as a number, or NaN."""
    if column.values.dtype != object:
        return np.where(np.isfinite(column.values), column.values.astype(float), np.nan)
    result = np.full(len(column.values), np.nan)
    present = ~column.holds(MISSING)
    texts = column.values[present]
    joined = "".join(texts)
    if re.search(_SPACE, joined):
        texts = _without_spaces(texts)
    mark = _decimal_mark(column, texts, table, options, findings)
    # The quick way for a clean column. Python would read 1_000 as a number.
    if mark == "." and "_" not in joined:
        with suppress(ValueError):
            result[present] = texts.astype(float)
            return np.where(np.isfinite(result), result, np.nan)
    thousands = "," if mark == "." else "."
    bare = (text.replace(thousands, "") if _GROUPED[thousands].fullmatch(text) else text for text in texts)
    result[present] = [number(text.replace(mark, ".")) for text in bare]
    if mark == "," and "," in joined and not np.isnan(result).all():
        findings.note(f"'{column.name}' was read with decimal commas.")
    return result
