"""What second tables and special columns add: attributes, deaths, ages and occasion covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from mrr_jax.data import coerce
from mrr_jax.data.columns import add_attribute, data_columns, is_named, per_group
from mrr_jax.data.draft import Draft
from mrr_jax.data.log import Log, counted, quoted, some
from mrr_jax.data.options import Options, show
from mrr_jax.data.parsing import ids as identity
from mrr_jax.data.parsing import values
from mrr_jax.data.parsing.names import matching
from mrr_jax.data.parsing.occasions import Calendar, Moments
from mrr_jax.data.parsing.values import Variable
from mrr_jax.data.sources.table import Table

_LONGEST_LIFE = 250


@dataclass(frozen=True)
class Extras:
    """The tables that accompany the encounters."""

    animals: Table | None = None
    deaths: Table | None = None
    occasions: Table | None = None


class Joined(NamedTuple):
    """A table, and the animal that each of its rows describes, or -1."""

    table: Table
    animal: Int[np.ndarray, " rows"]


class Deaths(NamedTuple):
    """Deaths that are recorded apart from the encounters."""

    animal: Int[np.ndarray, " deaths"]
    moments: Moments


def join_animals(
    main: Joined, ids: Shaped[np.ndarray, " n"], extras: Extras, options: Options, log: Log
) -> list[Joined]:
    """The tables that may hold columns about animals."""
    if extras.animals is None:
        return [main]
    animal = identity.match(ids, extras.animals, options, log)
    if (animal < 0).any():
        log.note(f"Left out animals that were never encountered: {extras.animals.at(animal < 0)}.")
    if (absent := np.bincount(animal[animal >= 0], minlength=len(ids)) == 0).any():
        log.note(f"{extras.animals.name} has no row for {counted(absent.sum(), 'animal')}: {some(ids[absent])}.")
    return [main, Joined(extras.animals, animal)]


def _holders(
    kind: str, given: str | None, sources: list[Joined], options: Options, log: Log
) -> list[tuple[Joined, str]]:
    """Each table that has the column for a role, and its name there."""
    holders = []
    for source in sources:
        found = [source.table.find(given)] if given else matching(kind, source.table.columns)
        names = [name for name in found if name and (given or not is_named(name, options))]
        if len(names) > 1:
            log.stop(f"Any of {quoted(names)} could give the {kind}. Choose one, as in {show(kind, names[0])}.")
        holders += [(source, name) for name in names]
    return holders or ([(sources[-1], given)] if given else [])


def _death_table(table: Table, ids: Shaped[np.ndarray, " n"], options: Options, log: Log) -> tuple[Joined, str]:
    animal = identity.match(ids, table, options, log)
    if (animal < 0).any():
        log.invalid(f"Found dead but never encountered alive: {table.at(animal < 0)}. Check the ids.")
    named = [name for name in (options.death, *options.time[:1]) if name and table.find(name)][:1]
    found = (
        named
        or matching("death", table.columns)
        or [*matching("date", table.columns), *matching("time", table.columns)]
    )
    if len(found) != 1:
        log.stop(
            f"Name the column of {table.name} that dates the deaths, as in {show('death', (found or ['found'])[0])}."
        )
    if others := [name for name in table.columns if name != table.find(found[0])]:
        log.note(f"Of {table.name}, only the id and '{found[0]}' were used, and not {quoted(others)}.")
    column = table.columns[table.find(found[0]) or ""]
    if (undated := (column.blank | column.holds(values.MISSING))[column.index] & (animal >= 0)).any():
        log.invalid(f"A death has no date in {table.at(undated)}. Give it one, or delete the row.", animal[undated])
    return Joined(table, animal), found[0]


def find_deaths(
    sources: list[Joined],
    ids: Shaped[np.ndarray, " n"],
    calendar: Calendar,
    extras: Extras,
    options: Options,
    log: Log,
) -> list[Deaths]:
    """The deaths in a table of deaths, and in any column of death dates."""
    holders = [] if extras.deaths is None else [_death_table(extras.deaths, ids, options, log)]
    given = None if holders and holders[0][1] == options.death else options.death
    deaths = []
    for (table, animal), name in holders + _holders("death", given, sources, options, log):
        column = table.pop(name, log)
        moments = calendar.moments(column, table, options, log)
        if (bad := moments.unreadable & (animal >= 0)).any():
            log.invalid(
                f"'{name}' should say when an animal was found dead, but has {quoted(column.take(bad).text)} "
                f"in {table.at(bad)}. Correct it, or add {show('ignore', [name])}.",
                animal[bad],
            )
        known = ~np.isnan(moments.when) & (animal >= 0)
        found = pd.DataFrame({"animal": animal[known], "when": moments.when[known]}).drop_duplicates()
        log.note(f"'{name}' in {table.name} gives {counted(len(found), 'dead recovery record')}.")
        when = found["when"].to_numpy()
        deaths.append(Deaths(found["animal"].to_numpy(), Moments(when, moments.dated, np.isnan(when))))
    return deaths


def _ages_from_births(source: Joined, name: str, draft: Draft, options: Options, log: Log) -> None:
    column = source.table.pop(name, log)
    births = draft.calendar.moments(column, source.table, options, log)
    when, _ = per_group(births.when, source.animal, len(draft.ids))
    if not births.dated and not np.isnan(when).all():
        draft.attributes[column.name] = Variable(when)
    if draft.calendar.rule == "numbers" and draft.points[-1] < 1000 and (births.dated or (when > 1000).any()):
        text = f"'{name}' cannot give ages, because the occasions are not years"
        (log.stop if options.birth else log.note)(
            f"{text}. For ages, name a column of them: {show('initial_age', 'age')}."
        )
        return
    marked = draft.points[(draft.codes == 1).argmax(axis=1)]
    draft.initial_age = draft.calendar.ages(Moments(when, births.dated, np.isnan(when)), marked, log)
    if draft.calendar.rule != "month":
        ancient = np.flatnonzero(draft.initial_age > _LONGEST_LIFE)
        remedy = f"Correct '{name}', or give the ages with the option initial_age."
        draft.reject(f"Older than {_LONGEST_LIFE} at marking", ancient, remedy, log)
    log.note(f"Ages at marking were worked out from '{name}'.")


def add_ages(
    sources: list[Joined], at_marking: Bool[np.ndarray, "..."], draft: Draft, options: Options, log: Log
) -> None:
    """Set the ages at marking from a number, a column of ages or a column of births.

    `at_marking` picks the rows of the first table that record an animal's marking.
    """
    given, n = options.initial_age, len(draft.ids)
    if given is not None and not isinstance(given, str):
        draft.initial_age = coerce.initial_age(given, draft.ids)
        return
    holders = [] if options.birth else _holders("initial_age", given, sources, options, log)
    if holders:
        (table, animal), name = holders[-1]
        column = table.pop(name, log)
        # An age of 0 is no code for 'missing'.
        vouched = replace(options, na_values={column.name: options.missing(column.name)[0]})
        ages = values.variable(column, table, vouched, log)
        if ages.levels is not None:
            log.stop(f"'{name}' must hold ages as numbers, not {quoted(ages.levels)}.")
        draft.initial_age = per_group(ages.values, np.where(table.secondary or at_marking, animal, -1), n)[0]
        log.note(f"Ages at marking come from '{name}'.")
    elif holders := _holders("birth", options.birth, sources, options, log):
        _ages_from_births(*holders[-1], draft, options, log)
    if draft.initial_age is not None:
        name, seen = holders[-1][1], (draft.codes == 1).any(axis=1)
        remedy = f"Correct '{name}', or add {show('attributes', [name])} alone to count age from marking."
        draft.reject("No single age at marking", np.flatnonzero(np.isnan(draft.initial_age) & seen), remedy, log)
        draft.reject("Marked before birth", np.flatnonzero((draft.initial_age < 0) & seen), remedy, log)


def add_animal_columns(source: Joined, draft: Draft, options: Options, log: Log) -> None:
    """Make an attribute of each remaining column."""
    for name, variable in data_columns(source.table, options, log):
        add_attribute(name, variable, source.animal, draft, log)


def _occasion_of_rows(table: Table, draft: Draft, options: Options, log: Log) -> Int[np.ndarray, " rows"]:
    n = len(draft.times)
    named = [name for name in options.time[:1] if table.find(name)]
    names = named or [*matching("time", table.columns), *matching("date", table.columns)]
    if not names:
        if len(table.rows) != n:
            log.stop(f"{table.name} needs a column of occasions, such as 'year', or else exactly {n} rows.")
        log.note(f"{table.name} has no column of occasions, so its rows were taken in order.")
        return np.arange(n)
    labels = pd.Index([coerce.text_of(label) for label in draft.times.tolist()], dtype=object)
    matches = {}
    for name in names:
        column = table.columns[table.find(name) or ""]
        found = labels.get_indexer(pd.Index(column.text, dtype=object))[column.index]
        if (found < 0).any() and draft.calendar.rule != "labels":
            when, dated, _ = draft.calendar.moments(column, table, options, Log(log.source))
            known = np.flatnonzero(~np.isnan(when) & (found < 0))
            if dated == (draft.calendar.rule != "numbers") or draft.calendar.rule == "year":
                points = draft.calendar.of_captures(when[known], dated, Log(log.source))
                found[known] = pd.Index(draft.points).get_indexer(points)
        matches[name] = found
    name = max(matches, key=lambda key: (matches[key] >= 0).sum())
    if (matches[name] < 0).all():
        log.stop(f"No '{name}' in {table.name} is among the occasions, which are {some(labels)}.")
    table.pop(name, log)
    return matches[name]


def add_occasion_columns(table: Table, draft: Draft, options: Options, log: Log) -> None:
    """Join a table with a row per occasion."""
    n = len(draft.times)
    occasion = _occasion_of_rows(table, draft, options, log)
    if (occasion < 0).any():
        log.note(f"Left out rows that match no occasion: {table.at(occasion < 0)}.")
    for name, variable in data_columns(table, options, log):
        if name in (*draft.covariates, *draft.attributes, *draft.occasions):
            log.stop(f"'{name}' is a column of both {table.name} and another table. Rename one of them.")
        agreed, disagree = per_group(variable.values, occasion, n)
        if disagree.any():
            log.ask(f"{table.name} gives more than one '{name}' for {some(draft.times[disagree])}. Keep one row each.")
        elif np.isnan(agreed).any():
            log.note(f"'{name}' is missing for occasion {some(draft.times[np.isnan(agreed)])}.")
        draft.occasions[name] = Variable(agreed, variable.levels).column()


def enter_deaths(
    animal: Int[np.ndarray, " deaths"], point: Float[np.ndarray, " deaths"], draft: Draft, log: Log
) -> None:
    """Record each death at the first occasion on or after it."""
    occasion = np.searchsorted(draft.points, point)
    beyond = occasion == len(draft.points)
    if beyond.any():
        if point.max() > draft.points[-1] + _LONGEST_LIFE and draft.calendar.rule in ("numbers", "year"):
            log.stop(
                f"A death at {point.max():.0f} ({draft.name(animal[[point.argmax()]])}) is far "
                "beyond the last "
                f"occasion, {draft.times[-1]}. Correct it, or label the occasions with the option times."
            )
        log.note(
            f"Deaths after the last occasion, {draft.times[-1]}, were left out: {some(draft.ids[animal[beyond]])}."
        )
    animal, occasion = animal[~beyond], occasion[~beyond]
    clash = draft.codes[animal, occasion] == 1
    remedy = (
        "A death belongs to the first occasion after it, and a death in the trap is 'removed'. If every "
        f"death is labelled with the survey before it, add {show('deaths_after_survey', True)}."
    )
    draft.reject("Seen alive and found dead at the same occasion", animal[clash], remedy, log)
    before = np.count_nonzero(draft.codes == 2)
    draft.codes[animal[~clash], occasion[~clash]] = 2
    if repeated := (~clash).sum() - (np.count_nonzero(draft.codes == 2) - before):
        log.note(f"Merged {counted(repeated, 'repeated record')} of the same death.")
