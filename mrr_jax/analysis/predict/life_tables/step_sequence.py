"""The steps through which a life table follows an animal: their lengths, and the intervals that they stand for.

With `start=2001` the animal lives through the study's own intervals from 2001 on, and no further. Otherwise it
goes round the study's seasons again and again, and each step stands for all the intervals of its season.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrr_jax.analysis.predict.life_tables.seasons import (
    Column,
    Season,
    are_equal,
    count_seasons,
    period_of,
    round_of_seasons,
)
from mrr_jax.errors import ModelError, suggestion
from mrr_jax.model.bound import BoundModel
from mrr_jax.model.variables import START, Index
from mrr_jax.support.from_r import int_if_whole

# Without a horizon an animal is followed for at most this many steps or units of time, whichever is longer.
LONGEST = 200
# Enough for that many years in daily steps.
_MOST_STEPS = 100_000
# Summed lengths miss a horizon by less than this share through rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Period:
    """The period that a life table covers: the user's choice of intervals and horizon."""

    start: Any = None
    during: Sequence[Any] | None = None
    from_season: Any = None
    horizon: float | None = None


class StepSequence:
    """The study's candidate intervals from `start` on, or else its round of seasons over and over.

    Args:
        model: The model.
        period: The user's choice.
        changing: The variables that bear on survival and are not held at a given value.

    Attributes:
        n_seasons: The number of intervals in the study's round.
    """

    def __init__(self, model: BoundModel, period: Period, changing: Collection[str]) -> None:
        self.period = period
        self._model = model
        self._data = model.data
        self._variables = model.design_data.variables
        calendar = self._variables.calendar
        self._lengths = np.diff(calendar.times) if calendar.rule else self._data.intervals  # nominal
        self.n_seasons = self._count_seasons(changing)
        if period.during is None:
            allowed = list(range(self._data.first.min(), len(self._lengths)))
        else:
            allowed = [self._occasion(label) for label in period.during]
        self._round = round_of_seasons(self._lengths, self.n_seasons, allowed)

    def _by_interval(self, name: str) -> pd.Series:
        """An occasion covariate at the opening of each interval. The last occasion opens none."""
        return self._data.occasions[name].head(len(self._lengths))

    def _column(self, name: str) -> Column:
        """An occasion covariate's level in each interval."""
        codes, _ = pd.factorize(self._by_interval(name))
        return codes

    def _count_seasons(self, changing: Collection[str]) -> int:
        names = [name for name in self._data.occasions if name in changing and period_of(self._column(name)) > 1]
        if are_equal(self._lengths) and not names and self.period.from_season is None:
            return 1
        if not names and self.period.from_season is not None:
            names = self._labelling()
        return count_seasons(self._lengths, map(self._column, names), exactly="age" in changing)

    def _labelling(self) -> list[str]:
        """The occasion covariates whose values are words that repeat, such as summer and winter."""
        table = self._data.occasions
        words = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
        return [name for name in words if period_of(self._column(name)) > 1]

    def is_seasonal(self, name: str) -> bool:
        """Whether a variable is an occasion covariate that goes round with the seasons."""
        return self.n_seasons > 1 and name in self._data.occasions and period_of(self._column(name)) > 1

    def _occasion(self, label: Any, other_choices: Sequence[Any] = ()) -> int:
        """The interval that opens at the occasion with this label."""
        labels = self._data.times.tolist()[:-1]
        for t, candidate in enumerate(labels):
            if candidate == label or str(candidate) in (str(label), str(int_if_whole(label))):
                return t
        raise ModelError(
            f"No interval starts at the occasion '{label}'. {suggestion(label, [*other_choices, *labels])}"
        )

    def _chosen_season(self) -> int:
        """The place in the round of the season that the user named, by a word or by one of its occasions."""
        label = self.period.from_season
        if self.n_seasons == 1:
            raise ModelError(
                "from_season= needs seasons, but neither the intervals' lengths nor an occasion covariate go round. "
                "To follow the study from one occasion, use start=."
            )
        words: dict[str, list[int]] = {}
        for name in self._data.occasions:
            if not pd.api.types.is_numeric_dtype(self._data.occasions[name]):
                for t, word in enumerate(self._by_interval(name)):
                    words.setdefault(str(word), []).append(t)
        for t in words.get(str(label)) or [self._occasion(label, list(words))]:
            for place, season in enumerate(self._round):
                if (season.first_interval - t) % self.n_seasons == 0:
                    return place
        raise ModelError(f"No interval of the season '{label}' is among those drawn from. Add one to during=.")

    def _first_season(self, age: float) -> int:
        """The place in the round of the first interval that opened with animals of this age, or else of the first."""
        if self.period.from_season is not None:
            return self._chosen_season()
        places = {t: place for place, season in enumerate(self._round) for t in season.shares}
        cells = self._model.design_data.cells(START)
        of_this_age = cells.t[np.isclose(self._variables.nominal_age(cells.animal, cells.t), age)]
        candidates = places.keys() & set(of_this_age.tolist())
        return places[min(candidates or places)]

    def _followed(self) -> list[Season]:
        """The study's own intervals from `start` on, each a season of its own."""
        first = self._occasion(self.period.start)
        exact = self._data.intervals
        return [Season(float(exact[t]), float(self._lengths[t]), {t: 1.0}) for t in range(first, len(exact))]

    def _repeated(self, age: float) -> list[Season]:
        """Whole rounds, enough to reach the horizon."""
        first = self._first_season(age) if self.n_seasons > 1 or self.period.from_season is not None else 0
        seasons = self._round[first:] + self._round[:first]
        lengths = [season.length for season in seasons]
        furthest = sum(lengths) * (_MOST_STEPS // len(seasons))
        horizon = self.period.horizon or min(furthest, LONGEST * max(1, *lengths))
        if horizon > furthest:
            raise ModelError(f"horizon= can be at most {furthest:g}, which is {_MOST_STEPS} steps.")
        return seasons * math.ceil(horizon / sum(lengths) * (1 - _ROUNDING))

    def steps(self, age: float) -> list[Season]:
        """Every step for an animal of this age, up to the horizon or as far as it may be followed without one."""
        steps = self._repeated(age) if self.period.start is None else self._followed()
        horizon = self.period.horizon
        if horizon is None:
            return steps
        ends = np.cumsum([step.nominal_length for step in steps])
        count = 1 + int(np.searchsorted(ends, horizon * (1 - _ROUNDING)))
        if count > len(steps) and sum(step.length for step in steps) < horizon * (1 - _ROUNDING):
            raise ModelError(
                f"The study ends {ends[-1]:g} after start={self.period.start}, too soon. Shorten horizon=, "
                "or leave out start= to repeat the study's conditions."
            )
        return steps[:count]

    def occasions_like(self, season: Season) -> Index | None:
        """The occasions at which this season opens; None unless the study's seasons come round again."""
        if not 1 < self.n_seasons < len(self._lengths):
            return None
        return np.arange(season.first_interval % self.n_seasons, self._data.n_occasions, self.n_seasons)

    def name_of(self, season: Season) -> Any:
        """What `from_season` calls a season: a word that tells it from the others, or its first occasion."""
        t = season.first_interval
        for name in self._labelling():
            column = self._column(name)
            if ((np.flatnonzero(column == column[t]) - t) % self.n_seasons == 0).all():
                return self._data.occasions[name].array[t]
        return self._data.times.tolist()[t]
