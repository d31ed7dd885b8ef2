"""Read a column as numbers or as categories, and question what looks like a code for 'missing'."""

from __future__ import annotations

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from mrr_jax.data.coerce import text_of
from mrr_jax.data.log import Log, counted, quoted
from mrr_jax.data.options import Options, among, show
from mrr_jax.data.parsing.codes import plain
from mrr_jax.data.parsing.names import looks_like
from mrr_jax.data.sources.table import Column, Table

MISSING = frozenset(
    spelling
    for word in ("", "NA", "N/A", "NaN", "#N/A", "<NA>", "NULL", "-", "--", "\u2013", "\u2014", ".")
    for spelling in (word, word.lower(), word.upper())
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^{mark}\d]\d*)?") for mark in ".,"}
_SPACE = "[ \u202f\u2009'\u2019]"
_SPACED = re.compile(rf"[+-]?[1-9]\d{{0,2}}({_SPACE}\d{{3}})+([.,]\d*)?")
_SENTINELS = (0, -1, -9, -99, -999, -9999, -99999, -99.9, -999.9, 99.9, 999.9, 99, 999, 9999, 99999)


@dataclass(frozen=True, eq=False)
class Variable:
    """Numbers, or the codes of `levels`, with NaN where missing.

    `fixed` says that the type is known: exactly these levels, or True and False if there are none.
    """

    values: Float[np.ndarray, "..."]
    levels: tuple[str, ...] | None = None
    fixed: bool = False

    def column(self) -> Any:
        """The values for a table: plain text, unless the order of the levels needs keeping."""
        if self.levels is None and self.fixed:
            return self.values.astype(bool)
        if self.levels is None:
            whole = (self.values == np.round(self.values)).all() and (np.abs(self.values) < 2**53).all()
            return self.values.astype(np.int64) if whole else self.values
        codes = np.nan_to_num(self.values, nan=-1).astype(np.intp)
        if self.fixed and len(set(codes.tolist()) - {-1}) < len(self.levels):
            return pd.Categorical.from_codes(codes, self.levels)
        if list(self.levels) == sorted(self.levels):
            return np.array([*self.levels, None], dtype=object)[codes]
        return pd.Categorical.from_codes(codes, self.levels).remove_unused_categories()


def number(text: str) -> float:
    """A finite number written with a decimal point, or NaN."""
    text = text if text.isascii() else unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    value = float(text) if _NUMBER.fullmatch(text) else np.nan
    return value if np.isfinite(value) else np.nan


def _decimal_mark(texts: Shaped[np.ndarray, " n"], name: str, table: Table, log: Log) -> str:
    numeric = [text for text in texts if re.fullmatch(r"[+\u2212-]?[\d.,]*\d[\d.,]*([eE][+-]?\d+)?", text)]
    for mark, other in (",.", ".,"):
        for text in numeric:
            grouped = _GROUPED[mark].fullmatch(text)
            if text.count(mark) == 1 and not grouped and text.rfind(mark) > text.rfind(other):
                return mark
    doubtful = [text for text in numeric if ("." if table.separator == ";" else ",") in text]
    if doubtful:
        log.ask(
            f"In '{name}', {quoted(doubtful[:1])} could have a decimal mark or a thousands separator. "
            f"Give the decimal mark: {show('decimal', '.')} or {show('decimal', ',')}."
        )
    return "," if table.separator == ";" else "."


def numbers(column: Column, table: Table, options: Options, log: Log) -> Float[np.ndarray, " distinct"]:
    """Each distinct value as a number, or NaN."""
    if column.values.dtype != object:
        return np.where(np.isfinite(column.values), column.values.astype(float), np.nan)
    result = np.full(len(column.values), np.nan)
    present = ~column.holds(MISSING)
    texts = column.values[present]
    joined = "".join(texts)
    if re.search(_SPACE, joined):
        texts = np.array([re.sub(_SPACE, "", x) if _SPACED.fullmatch(x) else x for x in texts], dtype=object)
    mark = "." if column.stored_as_numbers else options.decimal
    if mark is None:
        doubt = "," in joined or (table.separator == ";" and "." in joined)
        mark = _decimal_mark(texts, column.name, table, log) if doubt else "."
    if mark == "." and "_" not in joined:
        with suppress(ValueError):
            result[present] = texts.astype(float)
            return np.where(np.isfinite(result), result, np.nan)
    thousands = "," if mark == "." else "."
    bare = (text.replace(thousands, "") if _GROUPED[thousands].fullmatch(text) else text for text in texts)
    result[present] = [number(text.replace(mark, ".")) for text in bare]
    if mark == "," and "," in joined and not np.isnan(result).all():
        log.note(f"'{column.name}' was read with decimal commas.")
    return result


def absent(column: Column, parsed: Float[np.ndarray, " distinct"], options: Options) -> Bool[np.ndarray, " distinct"]:
    """Which distinct values stand for 'missing'."""
    declared, _ = options.missing(column.name)
    missing = np.isin(parsed, [number(text) for text in declared])
    if column.values.dtype != object:
        return (
            missing
            | np.isnan(column.values)
            | np.isin(column.values, [float(x) for x in declared if x in ("inf", "-inf")])
        )
    usual = MISSING - {"-"} if column.holds(["+"]).any() else MISSING
    return missing | column.holds([*([""] if column.categorical else usual), *declared])


def _sentinels(parsed: Float[np.ndarray, " distinct"], uses: Any, is_size: bool) -> list[float]:
    """Values such as 0 and -999 that stand apart from all the others."""
    is_code = np.isin(parsed, _SENTINELS)
    rest = parsed[~is_code & ~np.isnan(parsed)]
    if not len(rest):
        return []
    low, high = rest.min(), rest.max()
    found = []
    for value in np.unique(parsed[is_code]):
        rare = len(rest) >= 5 and uses[parsed == value].sum() < uses[~np.isnan(parsed)].sum() / 2
        if value > 0:
            odd = (rare or is_size) and value > high + 3 * (high - low) and value > 3 * high
        elif value <= -99:
            odd = value < low - 2 * (high - low) or low > 0
        else:
            # A count or a temperature runs down to 0 in small steps; a measurement stops well short.
            odd = low > 0 and (is_size or (rare and low > max((high - low) / 4, 2)))
        if odd:
            found.append(float(value))
    return found


def _factor(column: Column, parsed: Float[np.ndarray, " distinct"], missing: Any, log: Log, *, exact: bool) -> Variable:
    texts = column.text
    if not exact:
        # Short labels such as the genotypes Aa and AA differ on purpose.
        shortest = 1 if looks_like("trait", column.name) else 3
        keys = [plain(text) if len(text) >= shortest and text[0].isalpha() else text for text in texts]
        spelling: dict[str, str] = {}
        for k in np.argsort(-np.bincount(column.index), kind="stable"):
            spelling.setdefault(keys[k], texts[k])
        texts = np.array([spelling[key] for key in keys], dtype=object)
        if (texts != column.text).any():
            log.note(
                f"In '{column.name}', {quoted(column.text[texts != column.text])} was read as "
                f"{quoted(texts[texts != column.text])}. {show('factors', [column.name])} keeps them apart."
            )
    levels = list(dict.fromkeys(texts[~missing]))
    if not column.categorical:
        levels = sorted(levels, key=number if not np.isnan(parsed[~missing]).any() else None)
    if len(set(map(str.casefold, levels))) < len(levels):
        log.note(f"Some levels of '{column.name}' differ only in letter case and were kept apart: {quoted(levels)}.")
    codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(texts, dtype=object))
    return Variable(np.where(missing, np.nan, codes)[column.index], tuple(levels))


def variable(column: Column, table: Table, options: Options, log: Log) -> Variable:
    """A data column, row by row."""
    name = column.name
    is_factor = column.categorical or among(name, [*options.factors, options.states or ""])
    parsed = numbers(column, table, options, Log("") if is_factor else log)
    missing = absent(column, parsed, options)
    uses = np.bincount(column.index, minlength=len(parsed))
    if (spelled := missing & ~column.blank).any():
        shown = [text_of(value) for value in column.values[spelled]]
        log.note(f"In '{name}', {quoted(shown)} was read as missing ({counted(uses[spelled].sum(), 'cell')}).")
    parsed = np.where(missing, np.nan, parsed)
    words = np.isnan(parsed) & ~missing
    n_numbers = (~np.isnan(parsed)).sum()
    is_size = looks_like("size", name)
    if is_factor:
        return _factor(column, parsed, missing, log, exact=True)
    if words.any():
        texts = column.text[words]
        with_units = all(re.fullmatch(r"[<>~]?[\d.,]+ ?[^\W\d]{1,5}|[\d.,]+ ?%", text) for text in texts[:50])
        is_size |= with_units and len(texts) > 10 and any("." in text or " " in text for text in texts[:50])
        measured = n_numbers >= 2 * words.sum() or column.stored_as_numbers or (is_size and (n_numbers or with_units))
        if not measured:
            if n_numbers:
                log.note(f"'{name}' holds both numbers and text, and was read as categories.")
            return _factor(column, parsed, missing, log, exact=False)
        log.ask(
            f"'{name}' should hold finite numbers, "
            f"but has {quoted(texts)} in {table.at(words[column.index])}. "
            f"Correct them, or add {show('na_values', {name: [texts[0][:40]]})} if they mean missing, "
            f"{show('factors', [name])} if the column holds categories, or {show('ignore', [name])}."
        )
    if not options.missing(name)[1] and (codes := _sentinels(parsed, uses, is_size)):
        shown = list(map(text_of, codes))
        log.ask(
            f"'{name}' has {' and '.join(shown)} in {table.at(np.isin(parsed, codes)[column.index])}, "
            "unlike its "
            f"other values. If that means missing, add {show('na_values', {name: shown})}; if it is "
            f"real, add {show('na_values', {name: []})}."
        )
        parsed = np.where(np.isin(parsed, codes), np.nan, parsed)
    return Variable(parsed[column.index])
