"""The rows for which a parameter is predicted: what the user gave, completed from the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mrr_jax.errors import ModelError, listing, suggestion
from mrr_jax.model.distinct import distinct
from mrr_jax.model.structure import Structure
from mrr_jax.model.variables import BUILT_IN, MIXTURE, OF_AGE, OF_COHORT, Frame, Timing

_MOST_ROWS = 1_000_000


def crossed(values: Mapping[str, Any]) -> pd.DataFrame:
    """Every combination of the values, the last varying fastest."""
    columns = {name: list(x) if np.ndim(x) or isinstance(x, range) else [x] for name, x in values.items()}
    if not 0 < np.prod([float(len(x)) for x in columns.values()]) <= _MOST_ROWS:
        raise ModelError(
            f"Lists of values are crossed, and must give 1 to {_MOST_ROWS} rows. To pair them, pass a table as at=."
        )
    return (
        pd.MultiIndex.from_product(list(columns.values()), names=list(columns)).to_frame(index=False)
        if columns
        else pd.DataFrame(index=[0])
    )


class Cases:
    """Completes rows for a parameter that uses the variables `needed`, with this timing."""

    def __init__(self, structure: Structure, needed: Sequence[str], timing: Timing) -> None:
        self.structure, self.needed, self.timing = structure, tuple(needed), timing
        self.variables = structure.reference.variables
        data = structure.data
        self.levels = {
            "time": tuple(data.times.tolist()),
            "cohort": tuple(data.times.tolist()),
            **structure.levels,
        }
        self.of_time = ("time", "Time", "interval", *self.variables.occasions)

    def _codes(self, name: str, given: pd.Series) -> np.ndarray:
        if name not in self.levels:
            numbers = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
            if not np.isfinite(numbers).all():
                raise ModelError(f"'{name}' must be a finite number, not {listing(given[~np.isfinite(numbers)])}.")
            return numbers
        levels = self.levels[name]
        known = {str(level): k for k, level in enumerate(levels)} | {level: k for k, level in enumerate(levels)}
        for value in given.unique():
            if value not in known and str(value) not in known:
                raise ModelError(f"'{name}' has no level '{value}'. {suggestion(value, levels)}")
        return np.array([known.get(value, known.get(str(value))) for value in given], float)

    def _derive(self, frame: Frame, given: pd.DataFrame) -> None:
        """Add the variables that follow from a given occasion, age or cohort."""
        if "time" in frame:
            t = frame["time"].astype(int) - self.timing.label_shift
            last = self.structure.data.n_occasions - 1 - self.timing.opens_interval
            if (wrong := (t > last) | (frame["time"] < self.timing.origin)).any():
                raise ModelError(f"This parameter does not exist at time {listing(given['time'][wrong].unique())}.")
            names = [name for name in self.needed if name in self.of_time and name not in frame]
            frame |= self.variables.frame(names, self.timing, np.zeros_like(t), t)
        if "cohort" in frame:
            frame.setdefault("Cohort", self.variables.elapsed[frame["cohort"].astype(int)])
        for source in [name for name in ("Age", "age") if name in given]:
            frame.setdefault("Age", self._codes("Age", given[source]))
            if "age" in self.needed and "age" not in frame:
                frame["age"] = self._codes("age", given[source])
            if "age_class" in self.needed and "age_class" not in frame:
                frame["age_class"] = self.variables.classify(frame["Age"])

    def _combinations(self, names: list[str]) -> Frame:
        """The combinations of these discrete variables that occur, in order."""
        free = [name for name in names if name == MIXTURE or name in self.variables.covariates]
        cells = self.structure.reference.cells(self.timing)
        frame = self.variables.frame([name for name in names if name not in free], self.timing, cells.animal, cells.t)
        examples, _ = distinct(frame.values(), len(cells.t))
        table = pd.DataFrame({name: values[examples] for name, values in frame.items()}, index=range(len(examples)))
        for name in free:
            table = table.merge(pd.DataFrame({name: np.arange(float(len(self.levels[name])))}), how="cross")
        table = table.sort_values(names)
        return {name: table[name].to_numpy() for name in names}

    def _typical(self, name: str, frame: Frame, rows: int, quantiles: Sequence[float] | None) -> np.ndarray:
        """A number's mean, or quantiles, among the animals of each row's classes."""
        classes = [
            x for x in self.needed if x in frame and x in self.levels and x not in (*self.of_time, *OF_COHORT, MIXTURE)
        ]
        cells = self.structure.reference.cells(self.timing)
        found = self.variables.frame([name, *classes], self.timing, cells.animal, cells.t)
        usable = ~np.isnan(found[name]) & (self.structure.data.codes[cells.animal, cells.t] == 1)
        usable = usable if usable.any() else ~np.isnan(found[name])
        counts = np.abs(self.structure.data.counts)[cells.animal]
        examples, group = distinct([frame[x] for x in classes], rows)
        results = []
        for row in examples:
            own = np.logical_and.reduce([usable, *(found[x] == frame[x][row] for x in classes)])
            values, weights = (x[own if own.any() else usable] for x in (found[name], counts))
            if not len(values):
                raise ModelError(f"Give a value of '{name}'.")
            results.append(
                np.quantile(values, quantiles, weights=weights, method="inverted_cdf")
                if quantiles
                else [np.average(values, weights=weights)]
            )
        return np.array(results)[group]

    def complete(self, given: pd.DataFrame, quantiles: Sequence[float] | None = None) -> tuple[pd.DataFrame, Frame]:
        """The rows as the user reads them, and as the designs do.

        A missing factor, occasion or age takes each of its values. A missing number is at its mean within the
        row's classes; with `quantiles`, the first such number takes each of those.
        """
        data = self.structure.data
        known = [*self.needed, *BUILT_IN, *self.levels, *data.covariates, *data.attributes, *data.occasions]
        for name in given:
            if name not in known:
                raise ModelError(f"There is no variable '{name}'. {suggestion(name, dict.fromkeys(known))}")
        frame = {name: self._codes(name, given[name]) for name in given if name in (*self.needed, "time", "cohort")}
        self._derive(frame, given)
        missing = [name for name in self.needed if name not in frame]
        discrete = [name for name in missing if name in self.levels or name in (*self.of_time, *OF_AGE, *OF_COHORT)]
        if set(discrete) & set(self.of_time) and not set(frame) & set(self.of_time):
            discrete = ["time", *(name for name in discrete if name != "time")]
        table = given.reset_index(drop=True)

        def repeat(times: int) -> None:
            nonlocal table, frame
            table = table.loc[table.index.repeat(times)].reset_index(drop=True)
            frame = {name: np.repeat(values, times) for name, values in frame.items()}

        if discrete:
            rows, combinations = len(table), self._combinations(discrete)
            repeat(len(combinations[discrete[0]]))
            for name, values in combinations.items():
                frame[name] = np.tile(values, rows)
                table[name] = (
                    pd.Index(self.levels[name]).take(frame[name].astype(int)) if name in self.levels else frame[name]
                )
        for name in [name for name in missing if name not in discrete]:
            values = self._typical(name, frame, len(table), quantiles)
            repeat(values.shape[1])
            table[name] = frame[name] = values.ravel()
            quantiles = None
        return table, frame
