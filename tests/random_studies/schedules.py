"""When the surveys of a random study take place."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

DAYS_IN_YEAR = 365.25
# Two surveys are then within 40 days of a whole year apart, which anyone would call yearly.
MOST_DRIFT_IN_DAYS = 20


@dataclass(frozen=True)
class Schedule:
    """The surveys' labels, and the intervals between them.

    `whole_years` are the intervals of yearly dates, had the surveys been listed by year.
    `ages_need_dates` is true where only the dates can tell that an anniversary has come.
    """

    kind: str
    labels: tuple
    intervals: np.ndarray
    whole_years: np.ndarray | None = None
    ages_need_dates: bool = False

    @property
    def is_dated(self) -> bool:
        return isinstance(self.labels[0], str)

    @property
    def typical(self) -> float:
        """The median interval; of two, the shorter."""
        return float(np.sort(self.intervals)[(len(self.intervals) - 1) // 2])

    @property
    def adult_age(self) -> float:
        """One year or, with surveys days apart, an age halfway between two surveys."""
        return 1.5 * self.typical if self.kind in ("weekly", "daily") else 1.0


def _steps_with_a_gap(random: np.random.Generator, n_occasions: int, chance: float) -> np.ndarray:
    """Each survey's number, perhaps with one left out."""
    steps = np.ones(n_occasions - 1, int)
    if n_occasions >= 4 and random.random() < chance:
        steps[random.integers(len(steps))] = 2
    return np.concatenate([[0], np.cumsum(steps)])


def _from_dates(kind: str, dates: list[date], **rest) -> Schedule:
    days = np.diff([day.toordinal() for day in dates])
    return Schedule(kind, tuple(day.isoformat() for day in dates), days / DAYS_IN_YEAR, **rest)


def years(random: np.random.Generator, n_occasions: int) -> Schedule:
    return Schedule("years", tuple(range(2001, 2001 + n_occasions)), np.ones(n_occasions - 1))


def unequal(random: np.random.Generator, n_occasions: int) -> Schedule:
    intervals = random.choice([0.5, 1.0, 1.0, 1.5, 2.0], n_occasions - 1)
    intervals[random.integers(len(intervals))] = random.choice([0.5, 1.5, 2.0])
    return Schedule("unequal", tuple(range(1, n_occasions + 1)), intervals)


def yearly_dates(random: np.random.Generator, n_occasions: int) -> Schedule:
    numbers = _steps_with_a_gap(random, n_occasions, 0.2)
    reach = random.choice([0, 3, MOST_DRIFT_IN_DAYS])
    drifts = random.integers(-reach, reach + 1, n_occasions)
    first_year = int(random.integers(2000, 2004))
    month = int(random.integers(1, 13))
    dates = [date(first_year + k, month, 5) + timedelta(int(drift)) for k, drift in zip(numbers, drifts, strict=True)]
    return _from_dates("yearly dates", dates, whole_years=np.diff(numbers).astype(float))


def seasons(random: np.random.Generator, n_occasions: int) -> Schedule:
    months = (5, int(random.choice([7, 9, 11])))
    dates = [date(2001 + k // 2, months[k % 2], 1) for k in range(n_occasions)]
    return _from_dates("seasons", dates, ages_need_dates=True)


def weekly(random: np.random.Generator, n_occasions: int) -> Schedule:
    numbers = _steps_with_a_gap(random, n_occasions, 0.3)
    return _from_dates("weekly", [date(2020, 4, 6) + timedelta(7 * int(k)) for k in numbers])


def daily(random: np.random.Generator, n_occasions: int) -> Schedule:
    numbers = _steps_with_a_gap(random, n_occasions, 0.3)
    return _from_dates("daily", [date(2020, 6, 27) + timedelta(int(k)) for k in numbers])


Scheduler = Callable[[np.random.Generator, int], Schedule]

# Intervals of 1 compile to another program than the rest, so a family that is dear to compile keeps to one sort.
EVEN: tuple[Scheduler, ...] = (years,)
UNEVEN: tuple[Scheduler, ...] = (unequal, yearly_dates, yearly_dates, seasons, weekly, daily)
ANY: tuple[Scheduler, ...] = (years, years, *UNEVEN)
