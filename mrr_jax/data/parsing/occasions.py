"""How the years, numbers, labels or dates in a file become occasions."""

from __future__ import annotations

import calendar
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from mrr_jax.data.log import Log, quoted
from mrr_jax.data.options import Options, show
from mrr_jax.data.parsing import values
from mrr_jax.data.parsing.dates import parse_dates, to_dates
from mrr_jax.data.sources.table import Column, Table

YEAR = 365.25
_Times = Float[np.ndarray, " n"]


class Moments(NamedTuple):
    """When things happened: days since 1970 if `dated`, or else numbers. NaN where unknown."""

    when: _Times
    dated: bool
    unreadable: Bool[np.ndarray, " n"]


def _nearest(points: _Times, when: _Times) -> Int[np.ndarray, " n"]:
    return np.searchsorted((points[1:] + points[:-1]) / 2, when)


@dataclass(frozen=True, eq=False)
class Calendar:
    """Puts moments on a scale on which occasions are points: years, months, numbers or listed positions.

    `rule` is "numbers", "year", "month", "dates" or "labels". `listed` holds the numbers or days of
    occasions that are known beforehand, and `names` their labels if they are neither.
    """

    rule: str = "numbers"
    listed: _Times | None = None
    names: tuple[str, ...] = ()
    census: tuple[int, int] | None = None

    @classmethod
    def of(cls, times: Sequence[str], options: Options, log: Log) -> Calendar:
        """The calendar that the options describe, with `times` as its occasions if any are listed."""
        base = cls(options.every or ("year" if options.census else "numbers"), census=_census(options, log))
        if not times:
            return base
        if len(set(times)) < len(times):
            log.stop(f"An occasion is listed twice among {quoted(times)}.")
        listed, rule = np.array([values.number(text) for text in times]), base.rule
        if np.isnan(listed).any():
            listed, rule = parse_dates(times, "the list of occasions", options, log), "dates"
        if rule != "numbers" and (options.every == "month" or (rule == "dates" and base.rule == "year")):
            log.stop("Occasions are either listed in times or made by every and census. Give one of them.")
        if np.isnan(listed).any():
            return cls("labels", np.arange(len(times), dtype=float), tuple(times))
        if (np.diff(listed) <= 0).any():
            log.stop(f"The occasions {quoted(times)} are not in increasing order.")
        return replace(base, rule=rule, listed=listed)

    def moments(self, column: Column, table: Table, options: Options, log: Log) -> Moments:
        """Read a column of occasions, birth years or dates."""
        parsed = values.numbers(column, table, options, Log(""))
        missing = values.absent(column, parsed, options)
        parsed, dated = np.where(missing, np.nan, parsed), False
        if self.rule == "labels":
            found = pd.Index(self.names, dtype=object).get_indexer(pd.Index(column.text, dtype=object))
            parsed = np.where(found < 0, np.nan, found)
        elif not missing.all():
            uses = np.bincount(column.index) * ~missing
            expected = self.rule != "numbers" or "date" in column.name.lower()
            numeric = ~np.isnan(parsed) & ~(expected & (parsed >= 10_000))
            if 2 * uses[numeric].sum() < uses.sum():
                days = parse_dates(np.where(missing, "", column.text).tolist(), f"'{column.name}'", options, log)
                dated = not np.isnan(days).all()
                parsed = days if dated else parsed
        return Moments(parsed[column.index], dated, (np.isnan(parsed) & ~missing)[column.index])

    def census_days(self, years: _Times) -> _Times:
        """The census date of each year."""
        assert self.census is not None
        months = ((years.astype(np.int64) - 1970) * 12 + self.census[0] - 1).astype("datetime64[M]")
        return months.astype("datetime64[D]").astype(float) + self.census[1] - 1

    def _check(self, dated: bool, log: Log) -> None:
        if dated and self.rule == "numbers":
            log.stop(
                "Say how dates become occasions: by year with a census date, "
                f"as in {show('census', '08-01')}; "
                f"by month, with {show('every', 'month')}; or by listed dates, as in "
                f"{show('times', ['2001-05-01', '2001-09-01'])}."
            )
        if not dated and self.rule in ("month", "dates"):
            log.stop("Occasions by month or by listed dates need full dates, but years or numbers were found.")

    def of_captures(self, when: _Times, dated: bool, log: Log) -> _Times:
        """A capture belongs to the nearest census or listed date, or else to its calendar year or month."""
        self._check(dated, log)
        if not dated or not len(when):
            return when
        if self.rule == "month":
            log.note("Each calendar month is an occasion, so survival is per month.")
            return to_dates(when, "M").astype(float)
        years = to_dates(when, "Y").astype(float) + 1970
        if self.listed is not None and self.rule == "dates":
            points = days = self.listed
        elif self.census is not None:
            points = np.arange(years.min() - 1, years.max() + 2)
            days = self.census_days(points)
        else:
            log.note("Each calendar year is an occasion.")
            return years
        nearest = _nearest(days, when)
        distance = np.abs(when - days[nearest])
        near = distance <= np.diff(days).max(initial=0) / 2 + 1
        log.note(
            "Each capture was assigned to the nearest "
            f"{'listed' if self.rule == 'dates' else 'census'} date, "
            f"at most {distance[near].max(initial=0):.0f} days away."
        )
        return np.where(near, points[nearest], when)

    def of_deaths(self, when: _Times, dated: bool, captures: _Times, log: Log) -> _Times:
        """A death belongs to the first occasion on or after it. `captures` are days, and date the months."""
        if not len(when):
            return when
        if not dated:
            self._check(dated, log)
            return when
        if self.rule == "dates":
            log.note("Each death was assigned to the first listed date on or after it.")
            return when
        if self.rule == "month":
            log.note("Each death was assigned to the first month whose median capture date is on or after it.")
            months = to_dates(when, "M").astype(float)
            middles = pd.Series(captures).groupby(to_dates(captures, "M").astype(float)).median()
            fifteenth = to_dates(when, "M").astype("datetime64[D]").astype(float) + 14
            survey = middles.reindex(months).to_numpy(float)
            return months + (when > np.where(np.isnan(survey), fifteenth, survey))
        if self.census is None:
            log.stop(
                "A death belongs to the first occasion on or after it, so dates of death need the date of "
                f"the yearly survey, as in {show('census', '08-01')}."
            )
        log.note("Each death was assigned to the first census on or after it.")
        years = to_dates(when, "Y").astype(float) + 1970
        return years + (when > self.census_days(years))

    def ages(self, births: Moments, marked: _Times, log: Log) -> _Times:
        """Ages, in the unit of the intervals, at the marking occasions' points on the scale."""
        known = ~np.isnan(births.when)
        when = np.where(known, births.when, 0)
        if self.rule == "labels" or (self.rule == "month" and not births.dated):
            log.stop(
                "These births do not give ages at these occasions. "
                f"Name a column of ages: {show('initial_age', 'age')}."
            )
        if self.rule == "month":
            ages = marked - to_dates(when, "M").astype(float)
        elif self.rule == "dates":
            ages = (marked - when) / YEAR if births.dated else to_dates(marked, "Y").astype(float) + 1970 - when
        elif births.dated:
            years = to_dates(when, "Y").astype(float) + 1970
            ages = marked - years
            if self.census is not None:  # Completed years at the census.
                ages -= (ages > 0) & (when > self.census_days(years))
        else:
            ages = marked - when
        return np.where(known, ages, np.nan)

    def labels(self, points: _Times) -> Shaped[np.ndarray, " n"]:
        """What the user calls the occasions at these points."""
        if self.rule == "labels":
            return np.array(self.names, dtype=object)[points.astype(int)]
        if self.rule in ("month", "dates"):
            return points.astype(np.int64).astype(f"datetime64[{self.rule[0].upper()}]").astype(str).astype(object)
        return points

    def intervals(self, points: _Times) -> Float[np.ndarray, " n-1"]:
        """The time between occasions: in years if they are dates."""
        return np.round(np.diff(points), 10) / (YEAR if self.rule == "dates" else 1)


def _census(options: Options, log: Log) -> tuple[int, int] | None:
    if options.census is None:
        return None
    match = re.fullmatch(r"(\d\d?)-(\d\d?)", options.census)
    month, day = map(int, match.groups()) if match else (0, 0)
    if not (1 <= month <= 12 and 1 <= day <= calendar.monthrange(2001, month)[1]):
        log.stop(f"census must be a month and a day, as in {show('census', '08-01')} for 1 August.")
    log.note(f"The census date is {day} {calendar.month_name[month]}.")
    return month, day
