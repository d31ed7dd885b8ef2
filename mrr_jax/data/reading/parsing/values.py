"""Read a column as numbers or as categories, and question what looks like a code for 'missing'."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from mrr_jax.data.coerce import text_of
from mrr_jax.data.reading.findings import Findings, counted, quoted
from mrr_jax.data.reading.headers import looks_like
from mrr_jax.data.reading.options import ReadOptions, among, show
from mrr_jax.data.reading.parsing.codes import plain
from mrr_jax.data.reading.parsing.numbers import MISSING, number, parse_numbers
from mrr_jax.data.reading.table import Column, SourceTable
from mrr_jax.support.from_r import EXACT_INTEGERS

_SAMPLE = 50  # distinct texts that are enough to tell what kind they are
SHORTEST_WORD = 3  # Shorter labels, such as the genotypes Aa and AA, differ in letter case on purpose.
# Numbers that field sheets use for "not measured".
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
            whole = (self.values == np.round(self.values)).all() and (np.abs(self.values) < EXACT_INTEGERS).all()
            return self.values.astype(np.int64) if whole else self.values
        codes = np.nan_to_num(self.values, nan=-1).astype(np.intp)
        if self.fixed and len(set(codes.tolist()) - {-1}) < len(self.levels):
            return pd.Categorical.from_codes(codes, self.levels)
        if list(self.levels) == sorted(self.levels):
            return np.array([*self.levels, None], dtype=object)[codes]
        return pd.Categorical.from_codes(codes, self.levels).remove_unused_categories()


def absent(
    column: Column, parsed: Float[np.ndarray, " distinct"], options: ReadOptions
) -> Bool[np.ndarray, " distinct"]:
    """Which distinct values stand for 'missing'."""
    declared = options.missing(column.name).texts
    missing = np.isin(parsed, [number(text) for text in declared])
    if column.values.dtype != object:
        return (
            missing
            | np.isnan(column.values)
            | np.isin(column.values, [float(x) for x in declared if x in ("inf", "-inf")])
        )
    # Beside "+", a "-" is a result.
    usual = MISSING - {"-"} if column.holds(["+"]).any() else MISSING
    return missing | column.holds([*([""] if column.categorical else usual), *declared])


def _sentinels(parsed: Float[np.ndarray, " distinct"], uses: Any, is_size: bool) -> list[float]:
    """Values such as 0 and -999 that stand apart from all the others.

    The multiples of the range are rules of thumb. They decide only whether the user is asked.
    """
    is_code = np.isin(parsed, _SENTINELS)
    rest = parsed[~is_code & ~np.isnan(parsed)]
    if not len(rest):
        return []
    low = rest.min()
    high = rest.max()
    sentinels = []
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
            sentinels.append(float(value))
    return sentinels


def _factor(
    column: Column, parsed: Float[np.ndarray, " distinct"], missing: Any, findings: Findings, *, exact: bool
) -> Variable:
    """A column as categories. Unless `exact`, spellings of one word take the commonest of them."""
    texts = column.text
    if not exact:
        shortest = 1 if looks_like("trait", column.name) else SHORTEST_WORD
        keys = [plain(text) if len(text) >= shortest and text[0].isalpha() else text for text in texts]
        spelling: dict[str, str] = {}
        for k in np.argsort(-np.bincount(column.index), kind="stable"):
            spelling.setdefault(keys[k], texts[k])
        texts = np.array([spelling[key] for key in keys], dtype=object)
        if (texts != column.text).any():
            findings.note(
                f"In '{column.name}', {quoted(column.text[texts != column.text])} was read as "
                f"{quoted(texts[texts != column.text])}. {show('factors', [column.name])} keeps them apart."
            )
    levels = list(dict.fromkeys(texts[~missing]))
    if not column.categorical:
        levels = sorted(levels, key=number if not np.isnan(parsed[~missing]).any() else None)
    if len(set(map(str.casefold, levels))) < len(levels):
        findings.note(
            f"Some levels of '{column.name}' differ only in letter case and were kept apart: {quoted(levels)}."
        )
    codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(texts, dtype=object))
    return Variable(np.where(missing, np.nan, codes)[column.index], tuple(levels))


def _holds_measurements(
    column: Column, parsed: Float[np.ndarray, " distinct"], words: Bool[np.ndarray, " distinct"], is_size: bool
) -> bool:
    """Whether a column with some words in it is one of numbers with slips, and not one of categories."""
    n_numbers = (~np.isnan(parsed)).sum()
    if n_numbers >= 2 * words.sum() or column.stored_as_numbers:
        return True
    return is_size and (n_numbers > 0 or _have_units(column.text[words]))


def _have_units(texts: Shaped[np.ndarray, " n"]) -> bool:
    """Whether the texts are such as '12.5 g' or '40%'."""
    return all(re.fullmatch(r"[<>~]?[\d.,]+ ?[^\W\d]{1,5}|[\d.,]+ ?%", text) for text in texts[:_SAMPLE])


def _are_sizes(texts: Shaped[np.ndarray, " n"]) -> bool:
    """Whether texts are sizes with units. Labels such as '2a' are few, and have no point or space."""
    return _have_units(texts) and len(texts) > 10 and any("." in text or " " in text for text in texts[:_SAMPLE])


def _ask_about_words(
    column: Column, words: Bool[np.ndarray, " distinct"], table: SourceTable, findings: Findings
) -> None:
    name = column.name
    texts = column.text[words]
    found = f"'{name}' should hold finite numbers, but has {quoted(texts)} in {table.at(words[column.index])}."
    # Calling '12.5 g' or '<5' missing would throw measurements away.
    if any(re.search(r"\d", text) for text in texts) or len(texts) > _SAMPLE:
        findings.ask(f"{found} Write plain numbers, or add {show('factors', [name])} if the column holds categories.")
        return
    missing = {name: texts.tolist()}
    findings.ask(
        f"{found} Correct them, or add {show('na_values', missing)} if they mean missing, "
        f"or {show('factors', [name])} if the column holds categories.",
        {"na_values": missing},
    )


def _ask_about_sentinels(name: str, sentinels: list[float], where: str, findings: Findings) -> None:
    shown = list(map(text_of, sentinels))
    findings.ask(
        f"'{name}' has {' and '.join(shown)} in {where}, unlike its other values. If that means missing, "
        f"add {show('na_values', {name: shown})}; if it is real, add {show('na_values', {name: []})}.",
        {"na_values": {name: shown}},
    )


def variable(column: Column, table: SourceTable, options: ReadOptions, findings: Findings) -> Variable:
    """A data column, row by row."""
    name = column.name
    is_factor = column.categorical or among(name, [*options.factors, options.states or ""])
    parsed = parse_numbers(column, table, options, Findings.discarded() if is_factor else findings)
    missing = absent(column, parsed, options)
    uses = np.bincount(column.index, minlength=len(parsed))
    spelled = missing & ~column.blank
    if spelled.any():
        shown = [text_of(value) for value in column.values[spelled]]
        findings.note(f"In '{name}', {quoted(shown)} was read as missing ({counted(uses[spelled].sum(), 'cell')}).")
    parsed = np.where(missing, np.nan, parsed)
    if is_factor:
        return _factor(column, parsed, missing, findings, exact=True)
    words = np.isnan(parsed) & ~missing
    is_size = looks_like("size", name)
    if words.any():
        is_size |= _are_sizes(column.text[words])
        if not _holds_measurements(column, parsed, words, is_size):
            if not np.isnan(parsed).all():
                findings.note(f"'{name}' holds both numbers and text, and was read as categories.")
            return _factor(column, parsed, missing, findings, exact=False)
        _ask_about_words(column, words, table, findings)
    sentinels = [] if options.missing(name).is_complete else _sentinels(parsed, uses, is_size)
    if sentinels:
        is_sentinel = np.isin(parsed, sentinels)
        _ask_about_sentinels(name, sentinels, table.at(is_sentinel[column.index]), findings)
        parsed = np.where(is_sentinel, np.nan, parsed)
    return Variable(parsed[column.index])
