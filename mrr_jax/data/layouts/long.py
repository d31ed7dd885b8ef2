"""The long layout: a row per encounter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from mrr_jax.data import columns, joins
from mrr_jax.data.draft import Draft
from mrr_jax.data.layouts import records
from mrr_jax.data.layouts.measurements import Rows, add_columns
from mrr_jax.data.layouts.timeline import occasion_points
from mrr_jax.data.limits import check_size
from mrr_jax.data.log import Log, counted, quoted
from mrr_jax.data.options import Options, show
from mrr_jax.data.parsing import ids as identity
from mrr_jax.data.parsing.codes import ALIVE, DEAD, REMOVED, UNKNOWN, UNSAMPLED
from mrr_jax.data.parsing.occasions import Calendar, Moments
from mrr_jax.data.sources.table import Column, Table


@dataclass
class _Deaths:
    """All deaths, those in the table's own rows first. `day` is NaN where only the occasion is known."""

    animal: Int[np.ndarray, " deaths"]
    point: Float[np.ndarray, " deaths"]
    day: Float[np.ndarray, " deaths"]


def _moments(
    column: Column,
    animal: Int[np.ndarray, " rows"],
    calendar: Calendar,
    table: Table,
    options: Options,
    log: Log,
) -> Moments:
    moments = calendar.moments(column, table, options, log)
    unknown = np.isnan(moments.when)
    if unknown.all():
        log.stop(
            f"'{column.name}' holds no numbers or dates, but {quoted(column.text)}. "
            "If these are the names of "
            f"occasions, list them all in order, as in {show('times', column.text[:3].tolist())}."
        )
    if unknown.any():
        log.invalid(
            f"'{column.name}' gives no valid occasion or date in {table.at(unknown)}: "
            f"{quoted(column.take(unknown).text)}. Correct it.",
            animal[unknown],
        )
        log.unreadable_animals.append(animal[unknown])
    return moments


def _gather(parts: list[joins.Deaths], captures: Float[np.ndarray, " n"], calendar: Calendar, log: Log) -> _Deaths:
    return _Deaths(
        np.concatenate([part.animal for part in parts]),
        np.concatenate([calendar.of_deaths(*part.moments[:2], captures, log) for part in parts]),
        np.concatenate([np.where(part.moments.dated, part.moments.when, np.nan) for part in parts]),
    )


def _latest(values: Float[np.ndarray, " n"], animal: Int[np.ndarray, " n"], n: int) -> Float[np.ndarray, " animals"]:
    latest = np.full(n, -np.inf)
    np.maximum.at(latest, animal, values)
    return latest


def _postpone(
    deaths: _Deaths,
    last_day: Float[np.ndarray, " animals"],
    last_point: Float[np.ndarray, " animals"],
    options: Options,
    log: Log,
) -> None:
    """Move deaths that came after the survey that they are labelled with just past it."""
    after = (deaths.day >= last_day[deaths.animal]) & np.isfinite(last_day[deaths.animal])
    late = after & (deaths.point <= last_point[deaths.animal])
    if late.any():
        log.note(
            f"Moved {counted(late.sum(), 'death')} to the next occasion, "
            "as the animal was caught earlier in the same one."
        )
    deaths.point[late] = np.nextafter(last_point[deaths.animal[late]], np.inf)
    if options.deaths_after_survey:
        undated = np.isnan(deaths.day)
        deaths.point[undated] = np.nextafter(deaths.point[undated], np.inf)
        log.note("Each death was taken to follow the survey that it is labelled with, and moved to the next occasion.")


def _removals(
    rows: Rows, removed: Bool[np.ndarray, " rows"], deaths: _Deaths, draft: Draft, options: Options, log: Log
) -> Bool[np.ndarray, " deaths"]:
    """Mark removals and deal with later records. Returns the deaths that stand."""
    at = -_latest(-rows.occasion[removed].astype(float), rows.animal[removed], len(draft.ids))
    draft.counts[np.isfinite(at)] = -np.abs(draft.counts[np.isfinite(at)])
    later = rows.live & (rows.occasion > at[rows.animal])
    dead = np.isfinite(at[deaths.animal])
    if options.after_removal == "error":
        remedy = f"To keep only the records up to the removal, add {show('after_removal', 'ignore')}."
        draft.reject("Seen after being removed", rows.animal[later], remedy, log)
        return np.ones(len(dead), bool)
    if later.any() or dead.any():
        animals = np.union1d(rows.animal[later], deaths.animal[dead])
        log.note(f"Left out {counted(later.sum() + dead.sum(), 'record')} after the removal of {draft.name(animals)}.")
    rows.live &= ~later
    rows.used &= ~later
    return ~dead


def _enter_counts(name: str, rows: Rows, table: Table, draft: Draft, options: Options, log: Log) -> None:
    given = columns.counts(table.pop(name, log), table, options, log)
    agreed, disagree = columns.per_group(given.astype(float), rows.animal, len(draft.ids))
    draft.counts = np.nan_to_num(agreed, nan=1).astype(np.int64)
    draft.reject(f"'{name}' differs between rows", np.flatnonzero(disagree), "Give each id one count.", log)


def _mark_unsampled(rows: Rows, status: Int[np.ndarray, " rows"], draft: Draft, log: Log) -> None:
    draft.sampled = (draft.codes == 1).any(axis=0)
    if not draft.sampled.all():
        skipped = draft.times[~draft.sampled].tolist()
        log.note(
            f"No animal was seen alive at {quoted(skipped)}, so no survey is assumed there. "
            "The dead are still "
            f"taken to have been searched for; if they were not, add {show('unsearched', skipped[:10])}."
        )
    if (missed := (status == UNSAMPLED) & (rows.occasion >= 0)).any():
        draft.sampled = np.tile(draft.sampled, (len(draft.ids), 1))
        draft.sampled[rows.animal[missed], rows.occasion[missed]] = False


def read_long(
    table: Table, id_name: str, time_names: list[str], extras: joins.Extras, options: Options, log: Log
) -> Draft:
    """Histories from a row per encounter."""
    roles = {name: table.pop(name, log) for name in (id_name, *time_names)}
    tagged = identity.tagged_rows(roles[id_name], [roles[name] for name in time_names], table, options, log)
    if not tagged.all():
        table.keep(tagged)
        roles = {name: column.take(tagged) for name, column in roles.items()}
    animal, ids = roles[id_name].index, identity.labels(roles[id_name])
    time = records.one_time_column([roles[name] for name in time_names], options, log)
    status_name = records.status_column(table, animal, len(animal) == len(ids) * len(time.values), options, log)
    log.note(
        f"Long layout: '{roles[id_name].name}' is the animal and '{time.name}' the occasion"
        + f", and '{status_name}' the status" * bool(status_name)
        + "."
    )
    status = np.full(len(animal), ALIVE, np.int8)
    if status_name:
        status = records.statuses(table.pop(status_name, log), table, options, log)
        log.unreadable_animals.append(animal[status == UNKNOWN])
    elif options.codes:
        log.stop(f"codes needs a status column. Name it, as in {show('status', 'fate')}.")

    calendar = Calendar.of(options.times, options, log)
    when, dated, _ = _moments(time, animal, calendar, table, options, log)
    known = ~np.isnan(when)
    live, dead = known & ((status == ALIVE) | (status == REMOVED)), known & (status == DEAD)
    point = np.full(len(when), np.nan)
    point[known & ~dead] = calendar.of_captures(when[known & ~dead], dated, log)

    sources = joins.join_animals(joins.Joined(table, animal), ids, extras, options, log)
    own = joins.Deaths(animal[dead], Moments(when[dead], dated, ~known[dead]))
    days = when[live] if dated else np.empty(0)
    deaths = _gather([own, *joins.find_deaths(sources, ids, calendar, extras, options, log)], days, calendar, log)
    last_day = _latest(days, animal[live][: len(days)], len(ids))
    last_point = _latest(point[live], animal[live], len(ids)) if dated else last_day
    _postpone(deaths, last_day, last_point, options, log)
    point[dead] = np.ceil(deaths.point[: dead.sum()])

    def where(points: Float[np.ndarray, " n"]) -> str:
        found = np.isin(point, points)
        return table.at(found) if found.any() else "among the deaths"

    points = occasion_points(point[known & ~dead], deaths.point, calendar, where, log)
    check_size(len(ids), len(points))
    occasion = pd.Index(points).get_indexer(np.where(dead, np.nan, point)).astype(np.int32)
    draft = Draft(
        codes=np.zeros((len(ids), len(points)), np.int8),
        ids=ids,
        counts=np.ones(len(ids), np.int64),
        calendar=calendar,
        points=points,
        sampled=np.array(True),
        locate=lambda k: table.at(animal == k),
    )
    if (unlisted := live & (occasion < 0)).any():
        text = f"{quoted(time.take(unlisted).text)} in {table.at(unlisted)}"
        log.invalid(f"{text} matches no listed occasion. Correct it, or add it to times.", animal[unlisted])
        log.unreadable_animals.append(animal[unlisted])
    rows = Rows(animal, occasion, when, live & ~unlisted, dead, np.ones(len(animal), bool))
    if options.count:
        _enter_counts(options.count, rows, table, draft, options, log)
    stand = _removals(rows, rows.live & (status == REMOVED), deaths, draft, options, log)
    draft.codes[animal[rows.live], occasion[rows.live]] = 1
    early = stand & (deaths.day < last_day[deaths.animal])
    draft.reject("Seen alive after its death", deaths.animal[early], "Check the id and the dates.", log)
    joins.enter_deaths(deaths.animal[stand & ~early], deaths.point[stand & ~early], draft, log)
    _mark_unsampled(rows, status, draft, log)

    at_marking = rows.live & (occasion == (draft.codes == 1).argmax(axis=1)[animal])
    joins.add_ages(sources, at_marking, draft, options, log)
    add_columns(table, rows, at_marking, draft, options, log)
    for source in sources[1:]:
        joins.add_animal_columns(source, draft, options, log)
    return draft
