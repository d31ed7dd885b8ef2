"""Recognise a table's layout and hand it to that layout's reader."""

from __future__ import annotations

from mrr_jax.data.columns import is_named
from mrr_jax.data.draft import Draft
from mrr_jax.data.joins import Extras
from mrr_jax.data.layouts.long import read_long
from mrr_jax.data.layouts.records import time_columns
from mrr_jax.data.layouts.strings import read_strings
from mrr_jax.data.layouts.wide import code_columns, coded_runs, read_wide
from mrr_jax.data.log import Log, quoted
from mrr_jax.data.options import Options, show
from mrr_jax.data.parsing.ids import id_column
from mrr_jax.data.parsing.names import matching
from mrr_jax.data.sources.table import Table
from mrr_jax.errors import suggestion


def _history_columns(table: Table, options: Options, log: Log) -> list[str]:
    """The columns that `history` names, with 'first:last' spelled out."""
    order, names = list(table.columns), []
    for item in options.history:
        ends = [item] if table.find(item) else item.split(":", 1)
        for end in ends:
            if table.find(end) is None:
                log.stop(f"There is no column '{end}'. {suggestion(end, order)}")
        first, last = (order.index(table.find(end) or "") for end in (ends[0], ends[-1]))
        if first > last:
            log.stop(f"The column '{ends[0]}' comes after '{ends[-1]}'. List the columns one by one.")
        names += order[first : last + 1]
    return names


def _row_per_animal(table: Table, options: Options, log: Log) -> list[str]:
    """The column of strings or the columns of codes, if the table has either."""
    if options.history:
        return _history_columns(table, options, log)
    if options.layout == "long" or (options.layout is None and (options.time or options.status)):
        return []
    free = [name for name in table.columns if not is_named(name, options)]
    strings = matching("history", free) if options.layout != "wide" else []
    if len(strings) > 1:
        log.stop(f"Any of {quoted(strings)} could hold the histories. Choose one, as in {show('history', strings[0])}.")
    if strings or options.layout in ("live", "ldld"):
        return strings
    ids = [options.id] if options.id else matching("id", free)
    repeated = any(len(table.columns[found].values) < len(table.rows) for found in map(table.find, ids) if found)
    if options.layout or not (repeated and (matching("time", free) or matching("date", free))):
        return code_columns(table, options, log)
    for names in coded_runs(table, options).values():
        if len(names) > 2:
            log.stop(
                f"Ids repeat, as with a row per encounter, but {quoted(names)} look like a column per "
                f"occasion. Add {show('layout', 'long')} or {show('layout', 'wide')}."
            )
    return []


def read_table(table: Table, extras: Extras, options: Options, log: Log) -> Draft:
    """The draft that the table's layout gives."""
    names = _row_per_animal(table, options, log)
    if names:
        for option in ("time", "status"):
            if getattr(options, option):
                log.stop(f"{option} applies to a table with a row per encounter, and this has a row per animal.")
        if len(names) == 1 and options.layout not in ("long", "wide"):
            return read_strings(table, names[0], extras, options, log)
        if options.layout in (None, "wide"):
            return read_wide(table, names, extras, options, log)
        log.stop(f"layout='{options.layout}' does not suit the columns {quoted(names)}. Leave the option out.")
    found = f"The columns are {quoted(list(table.columns))}."
    if options.layout not in (None, "long"):
        example = "first:last" if options.layout == "wide" else "ch"
        log.stop(f"No histories were recognised. Name their columns, as in {show('history', example)}. {found}")
    id_name, time_names = id_column(table, options, log), time_columns(table, options, log)
    if id_name is None or not time_names:
        needed = [show(name, "COLUMN") for name, has in (("id", id_name), ("time", time_names)) if not has]
        log.stop(
            f"The layout was not recognised. For a row per encounter, add {' and '.join(needed)}; for a row "
            f"per animal, name the codes with {show('history', 'FIRST:LAST')}. {found}"
        )
    return read_long(table, id_name, time_names, extras, options, log)
