"""The wide layout: a row per animal and a column of codes per occasion."""

from __future__ import annotations

import re

import numpy as np

from mrr_jax.data.columns import is_named
from mrr_jax.data.draft import Draft
from mrr_jax.data.joins import Extras
from mrr_jax.data.layouts.matrix import decode_symbols, from_grid, numbered
from mrr_jax.data.layouts.timeline import stray
from mrr_jax.data.limits import check_size
from mrr_jax.data.log import Log, quoted
from mrr_jax.data.options import Options, show
from mrr_jax.data.parsing import codes
from mrr_jax.data.parsing.names import looks_like
from mrr_jax.data.sources.table import Column, Table

_DATE = re.compile(r"\d{1,4}[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{1,4}( 00:00:00)?")
_TRUTH = {"true": codes.ALIVE, "false": codes.UNSEEN}


def _holds_codes(column: Column, options: Options) -> bool:
    known = {
        "0",
        "1",
        "2",
        "3",
        ".",
        *codes.BLANKS,
        *codes.WORDS,
        *_TRUTH,
        *map(codes.plain, options.codes or ()),
    }
    return len(column.values) <= len(known) and set(map(codes.plain, column.text)) <= known


def _runs(table: Table, options: Options) -> dict[str, list[str]]:
    groups = numbered(name for name in table.columns if not is_named(name, options))
    return {stem: list(names) for stem, names in groups.items() if len(names) > 1 and not is_named(stem, options)}


def coded_runs(table: Table, options: Options) -> dict[str, list[str]]:
    """By stem, the runs of numbered columns that hold codes and nothing else."""
    return {
        stem: names
        for stem, names in _runs(table, options).items()
        if all(_holds_codes(table.columns[name], options) for name in names)
        and not all(table.columns[name].blank.all() for name in names)
    }


def code_columns(table: Table, options: Options, log: Log) -> list[str]:
    """The columns that hold the codes, if a run of them is recognised."""
    free = [name for name in table.columns if not is_named(name, options)]
    if len(dates := [name for name in free if _DATE.fullmatch(name)]) > 1:
        return dates
    groups, coded = _runs(table, options), list(coded_runs(table, options))
    usual = [stem for stem in groups if looks_like("codes", stem)]
    stems = [stem for stem in usual if stem in coded] or usual or coded
    if not stems and options.states:
        return list(numbered(free).get(options.states, ()))
    if len(stems) > 1:
        runs = [f"{groups[stem][0]}:{groups[stem][-1]}" for stem in stems]
        log.stop(
            f"Any of the column ranges {quoted(runs)} could hold the codes. Choose one, "
            f"as in {show('history', runs[0])}."
        )
    return groups[stems[0]] if stems else []


def _in_order(names: list[str], options: Options, log: Log) -> tuple[list[str], list[str]]:
    """The columns in order of time, and the occasions' labels."""
    groups = list(numbered(names).values())
    if len(groups) != 1 or len(groups[0]) != len(names) or any(_DATE.fullmatch(name) for name in names):
        return names, names
    numbers = groups[0]
    if options.history and list(numbers.values()) != sorted(numbers.values()):
        return names, names
    ordered = sorted(names, key=numbers.__getitem__)
    if stray(np.array(sorted(numbers.values()), float)).any() and not options.history:
        log.stop(
            f"The columns {quoted(ordered)} are numbered with a long gap. Correct a mistyped header, or name "
            f"the columns in order, as in {show('history', f'{names[0]}:{names[-1]}')}."
        )
    return ordered, [str(numbers[name]) for name in ordered]


def _check_leftovers(names: list[str], table: Table, options: Options, log: Log) -> None:
    """A mistyped header must not turn an occasion into an attribute."""
    order = list(table.columns)
    first, last = min(map(order.index, names)), max(map(order.index, names))
    grouped = {name for members in numbered(order).values() if len(members) > 1 for name in members}
    for k in range(max(first - 1, 0), min(last + 2, len(order))):
        name = order[k]
        suspect = name not in grouped and not is_named(name, options) and (first < k < last or re.search(r"\d", name))
        if suspect and name not in names and _holds_codes(table.columns[name], options):
            log.stop(
                f"'{name}' holds codes and stands among the occasions, but is not headed like them. "
                f"Correct its header, or add {show('attributes', [name])}."
            )


def read_wide(table: Table, names: list[str], extras: Extras, options: Options, log: Log) -> Draft:
    """Histories from the code columns `names`."""
    check_size(len(table.rows), len(names))
    if not options.history:
        _check_leftovers(names, table, options, log)
        if set(names) <= {"0", "1", "2"}:
            log.stop(
                f"The first row, {','.join(names)}, could be a header or an animal. If it is a header, add "
                f"{show('history', names)}; if not, put a header above it."
            )
    names, labels = _in_order(names, options, log)
    log.note(f"Wide layout: the codes are in the {len(names)} columns from '{names[0]}' to '{names[-1]}'.")
    symbols: dict[str, int] = {}
    index = np.empty((len(table.rows), len(names)), np.int32)
    for k, name in enumerate(names):
        column = table.pop(name, log)
        texts = [
            "" if codes.plain(text) in codes.BLANKS and text not in (options.codes or ()) else text
            for text in column.text
        ]
        index[:, k] = np.array([symbols.setdefault(text, len(symbols)) for text in texts])[column.index]
    grid = decode_symbols(index, list(symbols), table, options, log, **_TRUTH, **{"": codes.UNSEEN})
    if "" in symbols and "" not in (options.codes or ()):
        blank = index == symbols[""]
        ended = np.logical_or.accumulate((grid.events == codes.DEAD) | (grid.events == codes.REMOVED), axis=1)
        doubtful = blank & np.logical_or.accumulate(grid.events == codes.ALIVE, axis=1) & ~ended
        if doubtful.any() and ((grid.events == codes.UNSEEN) & ~blank).any():
            log.ask(
                f"Some codes are blank or NA in {table.at(doubtful.any(axis=1))}, while others are 0. Add "
                f"{show('codes', {'': 'unseen'})}, or {show('codes', {'': 'unsampled'})} if nobody looked."
            )
        log.note("A blank code was read as not encountered.")
    return from_grid(grid, labels, table, extras, options, log)
