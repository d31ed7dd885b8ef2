"""What the layouts with a row per animal share: codes, ids, counts, and numbered measurement columns."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from mrr_jax.data import columns, joins
from mrr_jax.data.coerce import text_of
from mrr_jax.data.draft import Draft
from mrr_jax.data.layouts.fates import enter_fates
from mrr_jax.data.limits import check_size
from mrr_jax.data.log import Log, quoted
from mrr_jax.data.options import Options, among
from mrr_jax.data.parsing import codes, values
from mrr_jax.data.parsing import ids as identity
from mrr_jax.data.parsing.names import matching
from mrr_jax.data.parsing.occasions import Calendar
from mrr_jax.data.parsing.values import Variable
from mrr_jax.data.sources.table import ROW_NAMES, Column, Table


@dataclass
class Grid:
    """What happened to each animal at each occasion, as the meanings in `parsing.codes`.

    `dead` holds deaths that have a place of their own in the history, and so may clash with the events.
    """

    events: Int[np.ndarray, "rows occasions"]
    states: Variable | None = None
    searched: Bool[np.ndarray, "..."] = field(default_factory=lambda: np.array(True))
    dead: Bool[np.ndarray, "rows occasions"] | None = None


def decode_symbols(
    index: Int[np.ndarray, "rows occasions"],
    symbols: Sequence[str],
    table: Table,
    options: Options,
    log: Log,
    **defaults: int,
) -> Grid:
    """Give each symbol its meaning. With `states`, a letter or digit is the state of a live animal."""
    found = codes.meanings(symbols, options, log, **{".": codes.UNSAMPLED, **defaults})
    states = None
    if options.states:
        is_state = [
            text not in (options.codes or ())
            and text.isalnum()
            and text != "0"
            and (len(text) == 1 or meaning == codes.UNKNOWN)
            for text, meaning in zip(symbols, found, strict=True)
        ]
        levels = sorted(np.array(symbols, dtype=object)[is_state])
        found[is_state] = codes.ALIVE
        position = np.array([levels.index(text) if text in levels else np.nan for text in symbols], float)
        states = Variable(position[index], tuple(levels))
    if (unknown := found == codes.UNKNOWN).any():
        where = table.at(unknown[index].any(axis=1))
        codes.ask_about([symbols[k] for k in np.flatnonzero(unknown).tolist()], where, log, states=not options.states)
    return Grid(found[index], states)


def numbered(names: Iterable[str]) -> dict[str, dict[str, int]]:
    """Names such as mass_1990, V3 or 1990, grouped by what precedes (or else follows) the number."""
    groups: dict[str, dict[str, int]] = defaultdict(dict)
    for name in names:
        if match := re.fullmatch(r"(.*?)[._ -]?(\d{1,9})", name[-200:]):
            groups[match[1]][name] = int(match[2])
        elif match := re.fullmatch(r"(\d{1,9})[._ -]?(\D+)", name):
            groups[match[2]][name] = int(match[1])
    spelling: dict[str, str] = {}
    merged: dict[str, dict[str, int]] = defaultdict(dict)
    for stem, members in groups.items():
        merged[spelling.setdefault(stem.casefold(), stem)] |= members
    return merged


def _ids(table: Table, options: Options, log: Log) -> tuple[Shaped[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    name = identity.id_column(table, options, log)
    everyone = np.ones(len(table.rows), bool)
    if name is None:
        row_names = table.columns.pop(ROW_NAMES, None)
        if row_names is None or len(row_names.values) < len(table.rows):
            return np.arange(1, len(table.rows) + 1), everyone
        log.note("The unnamed first column gives the ids.")
        return identity.labels(row_names)[row_names.index], everyone
    column = table.pop(name, log)
    log.note(f"'{column.name}' gives the ids.")
    return identity.labels(column)[column.index], identity.tagged_rows(column, (), table, options, log)


def _counts(table: Table, options: Options, log: Log) -> Int[np.ndarray, " rows"]:
    free = [name for name in table.columns if not columns.is_named(name, options)]
    names = [options.count] if options.count else matching("count", free)
    doubtful = [name for name in free if among(name, ["n", "number", "num"])]
    if len(names) > 1 or (doubtful and not names):
        columns.ask_if_count((names or doubtful)[0], log)
    if not names:
        return np.ones(len(table.rows), np.int64)
    log.note(f"Each record stands for the number of animals in '{names[0]}'; if negative, removed at the last capture.")
    return columns.counts(table.pop(names[0], log), table, options, log)


def _positions(
    stem: str, members: dict[str, int], draft: Draft, options: Options, log: Log
) -> Int[np.ndarray, " n"] | None:
    """The occasion of each numbered column, or None if the columns are not one measurement over time."""
    numbers, n = np.array(list(members.values())), len(draft.times)
    by_label = pd.Index([text_of(x) for x in draft.times.tolist()], dtype=object).get_indexer(numbers.astype(str))
    by_position = (numbers >= 1) & (numbers <= n)
    named, years = among(stem, [*options.covariates, options.states or ""]), (numbers > 1000).all()
    if not (named or (years and (by_label >= 0).any()) or len(members) > max(n / 2, 1)):
        return None
    if len(set(numbers)) < len(numbers) or not ((by_label >= 0).all() or by_position.all()):
        log.stop(
            f"The columns {quoted(list(members))} do not match the occasions "
            f"{quoted(draft.times)} one to one. "
            "Correct the headers, label the occasions with the option times, "
            "or list the columns in attributes."
        )
    return by_label if (by_label >= 0).all() else numbers - 1


def _add_measurements(table: Table, draft: Draft, options: Options, log: Log) -> None:
    free = [name for name in table.columns if not among(name, options.attributes)]
    for stem, members in numbered(free).items():
        occasions = _positions(stem, members, draft, options, log) if stem else None
        if occasions is None:
            continue
        check_size(len(draft.ids), len(draft.times), len(draft.covariates) + 1)
        parts = [table.pop(name, log) for name in members]
        if all(part.values.dtype != object for part in parts):
            cells = np.concatenate([part.values[part.index] for part in parts])
        else:
            cells = np.concatenate([part.text[part.index] for part in parts])
        stack = Table(table.name, {}, np.tile(table.rows, len(parts)), table.separator, table.unit)
        variable = values.variable(Column.of(stem, cells), stack, options, log)
        grid = np.full(draft.codes.shape, np.nan)
        grid[:, occasions] = variable.values.reshape(len(parts), -1).T
        if (carcasses := ~np.isnan(grid) & (draft.codes == 2)).any():
            log.note(
                f"'{stem}' of a dead animal is not a live measurement and was left out: "
                f"{table.at(carcasses.any(axis=1))}."
            )
            grid[carcasses] = np.nan
        log.note(f"'{stem}' over time comes from {quoted(list(members))}.")
        draft.covariates[stem] = Variable(grid, variable.levels)


def _enter_events(grid: Grid, draft: Draft, log: Log) -> None:
    log.unreadable_animals.append(np.flatnonzero((grid.events == codes.UNKNOWN).any(axis=1)))
    removed = grid.events == codes.REMOVED
    draft.codes[(grid.events == codes.ALIVE) | removed] = 1
    draft.codes[grid.events == codes.DEAD] = 2
    if removed.any():
        taken = removed.any(axis=1)
        draft.counts[taken] = -np.abs(draft.counts[taken])
        later = taken[:, None] & (np.arange(removed.shape[1]) > removed.argmax(axis=1)[:, None])
        remedy = "Correct the history, or the meaning of its codes."
        draft.reject("Seen after being removed", np.flatnonzero((later & (draft.codes == 1)).any(axis=1)), remedy, log)


def _enter_deaths(sources: list[joins.Joined], draft: Draft, extras: joins.Extras, options: Options, log: Log) -> None:
    for deaths in joins.find_deaths(sources, draft.ids, draft.calendar, extras, options, log):
        when, dated, _ = deaths.moments
        point: Float[np.ndarray, " deaths"] = draft.calendar.of_deaths(when, dated, np.empty(0), log)
        if options.deaths_after_survey and not dated:
            point = np.nextafter(point, np.inf)
        joins.enter_deaths(deaths.animal, point, draft, log)


def from_grid(
    grid: Grid, labels: Sequence[str], table: Table, extras: joins.Extras, options: Options, log: Log
) -> Draft:
    """Histories from the events, with all that the table's other columns add."""
    n = grid.events.shape[1]
    labels = options.times or labels or [str(k + 1) for k in range(n)]
    if len(labels) != n:
        log.stop(f"The histories have {n} occasions, but times lists {len(labels)}.")
    ids, tagged = _ids(table, options, log)
    table.keep(tagged)
    grid.events, ids = grid.events[tagged], ids[tagged]
    calendar = Calendar.of(labels, options, log)
    assert calendar.listed is not None
    draft = Draft(
        codes=np.zeros(grid.events.shape, np.int8),
        ids=ids,
        counts=_counts(table, options, log),
        calendar=calendar,
        points=calendar.listed,
        sampled=grid.events != codes.UNSAMPLED,
        searched=grid.searched[tagged] if grid.searched.ndim == 2 else grid.searched,
        locate=lambda k: f"{table.unit} {table.rows[k]}",
    )
    twice = pd.Index(ids).duplicated(keep=False)
    draft.reject("The same id is on several rows", np.flatnonzero(twice), "Merge the rows, or correct the ids.", log)
    _enter_events(grid, draft, log)
    if grid.dead is not None:
        dead = grid.dead[tagged]
        clash = dead & (draft.codes == 1)
        draft.reject("Seen alive after its death", np.flatnonzero(clash.any(axis=1)), "Correct the history.", log)
        draft.codes[dead & ~clash] = 2
    if grid.states is not None and options.states:
        draft.covariates[options.states] = Variable(grid.states.values[tagged], grid.states.levels)
    sources = joins.join_animals(joins.Joined(table, np.arange(len(ids))), ids, extras, options, log)
    _enter_deaths(sources, draft, extras, options, log)
    enter_fates(table, draft, options, log)
    joins.add_ages(sources, np.array(True), draft, options, log)
    _add_measurements(table, draft, options, log)
    for source in sources:
        joins.add_animal_columns(source, draft, options, log)
    return draft
