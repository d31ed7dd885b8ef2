"""History strings, live-only or LDLD, as in RMark's `ch` column and MARK's files."""

from __future__ import annotations

import re
import unicodedata

import numpy as np
from jaxtyping import Bool, Int

from mrr_jax.data.draft import Draft
from mrr_jax.data.joins import Extras
from mrr_jax.data.layouts.matrix import Grid, decode_symbols, from_grid
from mrr_jax.data.limits import check_size
from mrr_jax.data.log import Log, quoted
from mrr_jax.data.options import Options, show
from mrr_jax.data.parsing import codes
from mrr_jax.data.parsing.values import Variable
from mrr_jax.data.sources.table import Column, Table

_EXACT_DIGITS = 15
# A file of LDLD histories with a few errors must not pass for a live-only file.
_FEW_ERRORS = 0.1


def _texts(column: Column, log: Log) -> list[str]:
    texts = column.text.tolist()
    if column.stored_as_numbers:
        width = max(map(len, texts))
        exact = column.values.dtype.kind in "iu" or width <= _EXACT_DIGITS
        if not exact or not all(text.isdigit() for text in texts):
            log.stop(f"'{column.name}' is stored as numbers, and digits are lost or missing. Store it as text.")
        if min(map(len, texts)) < width:
            log.note(f"'{column.name}' is stored as numbers, so leading zeros were restored, to {width} digits.")
        return [text.zfill(width) for text in texts]
    if re.fullmatch(r"[0-9A-Za-z.]*", "".join(texts)):
        return texts
    texts = [unicodedata.normalize("NFKC", text).removeprefix("'") for text in texts]
    return [re.sub(r"\s|(?<=^\w),|(?<=,\w),", "", text) for text in texts]


def _symbols(column: Column, table: Table, log: Log) -> tuple[Int[np.ndarray, "rows length"], list[str]]:
    texts = _texts(column, log)
    lengths = np.fromiter(map(len, texts), np.int64)
    found, uses = np.unique(lengths[column.index], return_counts=True)
    length = int(found[::-1][uses[::-1].argmax()])
    if (odd := lengths != length).any():
        lost = all(text[:1] != "0" for text in texts)
        log.stop(
            f"Most histories have {length} characters, "
            f"but not {quoted(column.text[odd])} in {table.at(odd[column.index])}. "
            + ("A spreadsheet may have dropped leading zeros: format the column as text." if lost else "Correct them.")
        )
    if length < 2:
        log.stop(f"A history needs at least 2 occasions, but '{column.name}' holds {quoted(column.text)}.")
    check_size(len(column.index), length)
    points = np.array(texts, dtype=f"U{length}").view(np.uint32).reshape(-1, length)
    used = np.flatnonzero(np.bincount(points.ravel()))
    index = np.searchsorted(used, points).astype(np.min_scalar_type(len(used)))
    return index[column.index], [chr(point) for point in used]


def _is_ldld(
    seen: Bool[np.ndarray, "rows length"], one: Bool[np.ndarray, "rows length"], options: Options, log: Log
) -> bool:
    length = seen.shape[1]
    if options.layout == "ldld" and length % 2:
        log.stop(f"LDLD histories come in pairs, but these have {length} characters.")
    if options.layout or length % 2:
        return options.layout == "ldld"
    occasions = len(options.times) or (0 if options.intervals is None else np.size(options.intervals) + 1)
    if occasions in (length, length // 2 + 1) and length > 2:
        return occasions == length // 2 + 1
    first, last = seen.argmax(axis=1), length - 1 - seen[:, ::-1].argmax(axis=1)
    deaths = seen[:, 1::2].sum(axis=1)
    impossible = (first % 2 == 1) | (deaths > last % 2) | (seen & ~one)[:, 1::2].any(axis=1)
    if impossible[seen.any(axis=1)].sum() <= _FEW_ERRORS * len(seen):
        log.ask(
            f"The histories could be {length} live occasions or {length // 2} live-dead (LDLD) pairs. "
            f"Add {show('layout', 'live')} or {show('layout', 'ldld')}."
        )
    return False


def _from_pairs(
    index: Int[np.ndarray, "rows length"], symbols: list[str], table: Table, options: Options, log: Log
) -> Grid:
    """Pair j is 'seen at j' and 'found dead between j and j+1', so K pairs span K+1 occasions."""
    used, live_index = np.unique(index[:, ::2], return_inverse=True)
    live = decode_symbols(live_index, [symbols[k] for k in used], table, options, log)
    dead, dot, zero = (np.array([symbol == wanted for symbol in symbols])[index[:, 1::2]] for wanted in "1.0")
    if (wrong := ~(dead | dot | zero).all(axis=1) | (live.events == codes.DEAD).any(axis=1)).any():
        log.ask(
            f"The pairs in {table.at(wrong)} are not a live code followed by 0 or 1. "
            "Resightings between occasions (Barker's model) are not supported."
        )
    pairs = dead.shape[1]
    closed = len(options.times) == pairs and not dead[:, -1].any()
    if closed:
        log.note("times lists one occasion per pair, so the study ends at the last live survey.")
    else:
        log.note(f"{pairs} live-dead pairs make {pairs + 1} occasions; the last has no live survey.")
    n = pairs + (not closed)
    events = np.pad(live.events, ((0, 0), (0, 1)), constant_values=codes.UNSAMPLED)[:, :n]
    states = live.states and Variable(
        np.pad(live.states.values, ((0, 0), (0, 1)), constant_values=np.nan)[:, :n], live.states.levels
    )
    shifted = [np.pad(mask, ((0, 0), (1, 0)))[:, :n] for mask in (dead, dot)]
    return Grid(events, states, ~shifted[1], shifted[0])


def read_strings(table: Table, name: str, extras: Extras, options: Options, log: Log) -> Draft:
    """Histories from the strings in the column `name`."""
    column = table.pop(name, log)
    index, symbols = _symbols(column, table, log)
    meaning = codes.meanings(symbols, options, log, **{".": codes.UNSAMPLED})
    seen = ~np.isin(meaning, (codes.UNSEEN, codes.UNSAMPLED))[index]
    asked = len(log.questions)
    if _is_ldld(seen, np.array([symbol == "1" for symbol in symbols])[index], options, log):
        grid = _from_pairs(index, symbols, table, options, log)
    else:
        undecided = len(log.questions) > asked
        grid = decode_symbols(index, symbols, table, options, log)
        if undecided:
            log.stop()
        log.note(f"Each of the {index.shape[1]} characters of a history is an occasion.")
    return from_grid(grid, (), table, extras, options, log)
