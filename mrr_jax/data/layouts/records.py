"""The rows of a long table as events: who, when, and alive or dead."""

from __future__ import annotations

import numpy as np
import pandas as pd
from jaxtyping import Int

from mrr_jax.data.columns import is_named
from mrr_jax.data.log import Log, counted, quoted
from mrr_jax.data.options import Options, show
from mrr_jax.data.parsing import codes
from mrr_jax.data.parsing.ids import same_partition
from mrr_jax.data.parsing.names import looks_like, matching
from mrr_jax.data.parsing.values import number
from mrr_jax.data.sources.table import Column, Table

_FLAGS = {"0", "false", "f", "no", "n", *codes.YES, *codes.BLANKS}
_FEW = 30


def _is_clock(column: Column) -> bool:
    return any(":" in text[:3] for text in column.text[:_FEW])


def _same_spacing(a: Column, b: Column) -> bool:
    if not same_partition(a, b):
        return False
    first, second = (np.array([number(text) for text in x.text])[pd.unique(x.index)] for x in (a, b))
    return bool((first - second == first[0] - second[0]).all())


def _has_deaths(table: Table, options: Options) -> bool:
    names = [table.find(options.status)] if options.status else matching("status", table.columns)
    texts = [text for name in names if name for text in table.columns[name].text[:_FEW]]
    return bool((codes.meanings(texts, options, Log(""), d=codes.DEAD) == codes.DEAD).any())


def time_columns(table: Table, options: Options, log: Log) -> list[str]:
    """The column that says when, or the columns of year, month and day. Empty if there are none."""
    if options.time:
        return list(options.time)
    free = [name for name in table.columns if not is_named(name, options)]
    numbered = [name for name in matching("time", free) if not _is_clock(table.columns[name])]
    dated = matching("date", free)
    parts = [found[0] for kind in ("year", "month", "day") if (found := matching(kind, free))]
    wants_dates = options.every or options.census or any(np.isnan(number(text)) for text in options.times)
    if wants_dates and not dated and len(parts) > 1 and looks_like("year", parts[0]) and looks_like("month", parts[1]):
        return parts
    # The calendar year of a death is not its occasion, so with deaths the date cannot be passed over.
    names = dated if wants_dates and dated else numbered + dated * (not numbered or _has_deaths(table, options))
    if not all(_same_spacing(table.columns[names[0]], table.columns[name]) for name in names[1:]):
        dates = f", or use the dates, as in {show('census', '08-01')}" if dated and not wants_dates else ""
        log.stop(f"Any of {quoted(names)} could give the occasion. Choose one, as in {show('time', names[0])}{dates}.")
    return names[:1]


def one_time_column(parts: list[Column], options: Options, log: Log) -> Column:
    """The column itself, or dates put together from a year, a month and perhaps a day."""
    if len(parts) == 1:
        return parts[0]
    if len(parts) > 3 or (len(parts) == 2 and options.every is None):
        log.stop(f"time takes one column; or year, month and day; or year and month with {show('every', 'month')}.")
    index, distinct = pd.MultiIndex.from_arrays([part.index for part in parts]).factorize()
    texts = ["-".join([*(part.text[k] for part, k in zip(parts, row, strict=True)), "15"][:3]) for row in distinct]
    if any(len(text.split("-")[0]) in (1, 2) for text in texts):
        log.stop(f"'{parts[0].name}' must hold years of four digits. List the columns as year, month, day.")
    return Column("date (" + ", ".join(part.name for part in parts) + ")", index, np.array(texts, dtype=object))


def _words(column: Column) -> set[str]:
    return set(map(codes.plain, column.text)) if len(column.values) <= _FEW else {"many values"}


def _ends_histories(column: Column, words: set[str], animal: Int[np.ndarray, " rows"]) -> bool:
    """Whether, in a column of 1 and 2 or of A and D, the second comes as death does: once, after marking."""
    paired = words - {"0"} == {"1", "2"} or words - {"r"} in ({"a", "d"}, {"l", "d"})
    if not paired or looks_like("time", column.name):
        return False
    dead = np.isin([codes.plain(text) for text in column.text], ("2", "d"))[column.index]
    return bool(np.bincount(animal[dead]).max() == 1 and np.isin(animal[dead], animal[~dead]).mean() > 0.9)


def status_column(
    table: Table, animal: Int[np.ndarray, " rows"], complete: bool, options: Options, log: Log
) -> str | None:
    """The column that tells live from dead. `complete` says that every animal has a row at every occasion."""
    if options.status:
        return options.status
    free = {name: _words(column) for name, column in table.columns.items() if not is_named(name, options)}
    fatal = {word for word, meaning in codes.WORDS.items() if meaning in (codes.DEAD, codes.REMOVED)}
    names = matching("status", free) or [
        name for name, words in free.items() if words & fatal and words <= {*codes.WORDS, *codes.BLANKS}
    ]
    if len(names) > 1:
        log.stop(f"Any of {quoted(names)} could give the status. Choose one, as in {show('status', names[0])}.")
    for name, words in free.items():
        flag = words <= _FLAGS and not words <= set(codes.BLANKS)
        coded = len(words) > 1 and (looks_like("encounter", name) or (complete and flag))
        named = looks_like("fate", name) and (flag or not looks_like("death", name))
        hinted = not names and (coded or words & fatal or _ends_histories(table.columns[name], words, animal))
        if name not in names and (named or hinted):
            log.stop(
                f"'{name}' may say which records are deaths or misses. If so, "
                f"add {show('status', name)} with "
                "the meaning of its values, as in "
                f"{show('codes', {max(words & (fatal | {'d'}) or words): 'dead'})}; "
                f"if not, add {show('ignore', [name])} or list it in covariates."
            )
    if not names:
        log.note("There is no status column, so every row is a live encounter.")
    return names[0] if names else None


def statuses(column: Column, table: Table, options: Options, log: Log) -> Int[np.ndarray, " rows"]:
    """What each row records."""
    letters = {"a": codes.ALIVE, "l": codes.ALIVE, "d": codes.DEAD}
    flags = {codes.plain(text) for text in column.text} & {"0", "1", "2"}
    if flags and looks_like("fate", column.name) and not flags <= set(options.codes or ()):
        example = show("codes", dict.fromkeys(sorted(flags), "alive") | {max(flags): "dead"})
        log.stop(f"Say what each number in '{column.name}' means, as in {example}.")
    found = codes.meanings(column.text.tolist(), options, log, **letters)
    uses = np.bincount(column.index, minlength=len(found))
    blank = (found == codes.UNKNOWN) & np.isin([codes.plain(text) for text in column.text], codes.BLANKS)
    if blank.any() and (uses[blank].sum() > uses.sum() / 2 or codes.ALIVE not in found):
        log.note(f"A blank '{column.name}' was read as alive ({counted(uses[blank].sum(), 'row')}).")
        found[blank] = codes.ALIVE
    if (unknown := found == codes.UNKNOWN).any():
        where = f"'{column.name}', {table.at(unknown[column.index])}"
        codes.ask_about(column.text[unknown].tolist(), where, log, states=False)
    return found[column.index]
