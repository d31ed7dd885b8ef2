"""New data: the rows of variables at which a parameter is predicted, as in R's `predict(newdata=)`.

The user gives some variables, and the study supplies the rest. With survival ~ sex + mass, `predict("survival")`
has a row for each sex at that sex's mean mass, and `predict("survival", mass=20)` has one for each sex at 20.

The rows come in two forms: a table for the user, with levels by name, and a `Frame` for the designs, in which a
level is its number.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from mrr_jax.analysis.predict import applicability
from mrr_jax.analysis.predict.applicability import AnimalOccasions, Parameter
from mrr_jax.errors import ModelError, listing, suggestion
from mrr_jax.model.bound import BoundModel
from mrr_jax.model.distinct import distinct
from mrr_jax.model.parameters import Probability
from mrr_jax.model.variables import ALWAYS, BUILT_IN, MIXTURE, OF_AGE, OF_COHORT, Frame, Timing
from mrr_jax.support.from_r import R_INTEGER_NA, called_from_r, int_if_whole
from mrr_jax.support.sizes import check_ranges

# Each row gets a gradient over all coefficients, so a slip in a range could otherwise exhaust memory.
_MOST_ROWS = 1_000_000
# A column for a row's position. The space keeps it apart from any variable.
_ROW = " row"
# These constrain one another: no animal of the second cohort is three years old on the third occasion.
OF_CALENDAR = ("time", "Time", *OF_AGE, *OF_COHORT)


def crossed(values: Mapping[str, Any]) -> pd.DataFrame:
    """Every combination of the values, the last varying fastest."""
    check_ranges(values)
    columns = {
        name: list(value) if np.ndim(value) or isinstance(value, range) else [value] for name, value in values.items()
    }
    n_rows = np.prod([float(len(column)) for column in columns.values()])
    if not 0 < n_rows <= _MOST_ROWS:
        raise ModelError(
            f"Lists of values are crossed, and must give 1 to {_MOST_ROWS} rows. To pair them, pass a table as at=."
        )
    if not columns:
        return pd.DataFrame(index=[0])
    return pd.MultiIndex.from_product(list(columns.values()), names=list(columns)).to_frame(index=False)


def _refuse_na(name: str, given: pd.Series) -> None:
    """Refuse what R's NA becomes where a number is wanted. In Python itself, True may stand for 1."""
    is_logical = called_from_r() and pd.api.types.infer_dtype(given) in ("boolean", "mixed", "mixed-integer")
    if is_logical or given.isin([R_INTEGER_NA]).any():
        raise ModelError(f"'{name}' must be a number, and not NA, TRUE or FALSE. Leave it out to take its usual value.")


class Completed(NamedTuple):
    """The same complete rows twice: as the user reads them, and as the designs do."""

    inputs: pd.DataFrame
    frame: Frame


class _Rows(NamedTuple):
    """Rows on their way to completion. `origin` is the given row that each one comes from."""

    origin: Int[np.ndarray, " rows"]
    frame: Frame

    def take(self, rows: Int[np.ndarray, " chosen"]) -> _Rows:
        return _Rows(self.origin[rows], {name: values[rows] for name, values in self.frame.items()})


def _members(frame: Frame, names: Sequence[str], rows: int) -> dict[tuple, Int[np.ndarray, " members"]]:
    """The rows of each combination of these variables."""
    examples, group = distinct([frame[name] for name in names], rows)
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    return {tuple(frame[name][row] for name in names): members[k] for k, row in enumerate(examples)}


class NewData:
    """Completes rows that must hold the variables `needed`, taken with this timing.

    With a `parameter`, what is left out takes only values at which that parameter applies.
    """

    def __init__(
        self, model: BoundModel, needed: Sequence[str], timing: Timing, parameter: Parameter | None = None
    ) -> None:
        self.model = model
        self.needed = tuple(needed)
        self.timing = timing
        self.parameter = parameter
        self.variables = model.design_data.variables
        times = tuple(model.data.times.tolist())
        self.levels = {"time": times, "cohort": times, **model.levels}
        self.of_time = ("time", "Time", "interval", *self.variables.occasions)
        self.factors = {*self.levels, *applicability.numeric_factors(model)}

    def _codes(self, name: str, given: pd.Series) -> Float[np.ndarray, " rows"]:
        """A given column as the designs take it: finite numbers, or the number of each level."""
        if name not in self.levels:
            _refuse_na(name, given)
            numbers = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
            # An occasion's covariate may be missing where the parameter is fixed. Elsewhere the design refuses it.
            may_be_missing = given.isna().to_numpy() & (name in self.variables.occasions)
            wrong = ~np.isfinite(numbers) & ~may_be_missing
            if wrong.any():
                raise ModelError(f"'{name}' must be a finite number, not {listing(given[wrong])}.")
            return numbers
        levels = self.levels[name]
        known = {str(level): k for k, level in enumerate(levels)} | {level: k for k, level in enumerate(levels)}
        codes = {}
        for value in given.unique():
            spellings = [spelling for spelling in (value, str(value), str(int_if_whole(value))) if spelling in known]
            if not spellings:
                raise ModelError(f"'{name}' has no level '{value}'. {suggestion(value, levels)}")
            codes[value] = known[spellings[0]]
        return np.array([codes[value] for value in given], float)

    def _values(self, names: Sequence[str], cells: AnimalOccasions) -> Frame:
        """The variables at these cells. An occasion's covariate may be missing where the parameter is fixed."""
        occasions = self.variables.occasions
        frame = self.variables.frame([name for name in names if name not in occasions], self.timing, *cells)
        return frame | {name: occasions[name][cells.t + self.timing.label_shift] for name in names if name in occasions}

    def _nominal(self, ages: pd.Series) -> pd.Series:
        """The nominal age that goes with each exact one that the study has, such as 1 for 365 / 365.25."""
        if not {"age", "age_class"} & set(self.needed) or not self.variables.calendar.rule:
            return ages
        cells = applicability.possible_cells(self.model, ALWAYS, ())
        nominal = dict(zip(self._values(["Age"], cells)["Age"], self.variables.nominal_age(*cells), strict=True))
        return ages.map(lambda age: nominal.get(age, age))

    def _add_from_time(self, frame: Frame, given: pd.DataFrame) -> None:
        """Add the variables that follow from a given occasion, such as that year's rain."""
        t = frame["time"].astype(int) - self.timing.label_shift
        last = self.model.data.n_occasions - 1 - self.timing.opens_interval
        wrong = (t > last) | (frame["time"] < self.timing.origin)
        if wrong.any():
            raise ModelError(f"This parameter does not exist at time {listing(given['time'][wrong].unique())}.")
        names = [name for name in self.needed if name in self.of_time and name not in frame]
        frame |= self._values(names, AnimalOccasions(animal=np.zeros_like(t), t=t))

    def _add_from_age(self, frame: Frame, given: pd.DataFrame) -> None:
        """Add the other forms of a given age. `Age` is exact; `age` and `age_class` go by the nominal one."""
        exact = given["Age" if "Age" in given else "age"]
        nominal = given["age"] if "age" in given else self._nominal(exact)
        frame.setdefault("Age", self._codes("Age", exact))
        if "age" in self.needed and "age" not in frame:
            frame["age"] = self._codes("age", nominal)
        if "age_class" in self.needed and "age_class" not in frame:
            frame["age_class"] = self.variables.classify(self._codes("Age", nominal))

    def _given_frame(self, given: pd.DataFrame) -> Frame:
        """The given variables, and those that follow from a given occasion, cohort or age."""
        frame = {name: self._codes(name, given[name]) for name in given if name in (*self.needed, "time", "cohort")}
        if "time" in frame:
            self._add_from_time(frame, given)
        if "cohort" in frame:
            frame.setdefault("Cohort", self.variables.elapsed[frame["cohort"].astype(int)])
        if "age" in given or "Age" in given:
            self._add_from_age(frame, given)
        return frame

    def _cells(self, names: Sequence[str]) -> AnimalOccasions:
        """Where the parameter is estimated. A table by occasion also lists those at which it is fixed for all."""
        cells = applicability.possible_cells(self.model, self.timing, names)
        cells = cells.where(self.variables.has_known(names, *cells))
        probability = self.parameter
        if not isinstance(probability, Probability):
            return cells
        applies = np.isnan(probability.without_levels.fixed_at(self.variables, *cells))
        if "time" in names:
            applies |= ~np.isnan(probability.fixed_for_all(self.model.data))[cells.t + self.timing.label_shift]
        return cells.where(applies)

    def _combinations(self, names: Sequence[str]) -> pd.DataFrame:
        """The combinations of these discrete variables that occur, in order. Any state, trait or class can."""
        latent = [name for name in names if name in (MIXTURE, *self.variables.covariates, *self.variables.traits)]
        cells = self._cells(names)
        frame = self._values([name for name in names if name not in latent], cells)
        examples, _ = distinct(frame.values(), len(cells.t))
        table = pd.DataFrame({name: values[examples] for name, values in frame.items()}, index=range(len(examples)))
        for name in latent:
            table = table.merge(pd.DataFrame({name: np.arange(float(len(self.levels[name])))}), how="cross")
        return table.sort_values(list(names))

    def _constraints(self, frame: Frame, missing: Sequence[str]) -> list[str]:
        """The given occasion, age or cohort, if the parameter depends on it and another of them is left out."""
        if self.parameter is None or not set(missing) & set(OF_CALENDAR):
            return []
        used = set(self.needed) | ({"time"} if set(self.needed) & set(self.of_time) else set())
        return [name for name in OF_CALENDAR if name in frame and name in used]

    def _with_discrete(self, rows: _Rows, missing: Sequence[str]) -> _Rows:
        """Each row with the combinations that go with it; or with all of them, if the data have no such row."""
        keys = self._constraints(rows.frame, missing)
        every = self._combinations(missing)
        known = pd.DataFrame({name: rows.frame[name] for name in keys}, index=range(len(rows.origin)))
        known = known.assign(**{_ROW: known.index})
        matched = known.merge(self._combinations([*keys, *missing]), on=keys) if keys else known.head(0)
        unmatched = known[~known[_ROW].isin(matched[_ROW])].merge(every, how="cross")
        table = pd.concat([matched, unmatched]).sort_values([_ROW, *missing])
        repeated = rows.take(table[_ROW].to_numpy(int))
        return _Rows(repeated.origin, repeated.frame | {name: table[name].to_numpy(float) for name in missing})

    def _is_defined(self, rows: _Rows) -> Bool[np.ndarray, " rows"]:
        """Whether the parameter has a value at each row, as far as its variables are settled."""
        defined = np.ones(len(rows.origin), bool)
        if self.parameter is None:
            return defined
        estimated = np.arange(len(defined))
        if isinstance(self.parameter, Probability) and "time" in rows.frame:
            fixed = self.parameter.fixed_for_all(self.model.data)
            estimated = np.flatnonzero(np.isnan(fixed[rows.frame["time"].astype(int)]))
        blocks = self.parameter.blocks
        defined[estimated] = applicability.is_defined(blocks, rows.take(estimated).frame, len(estimated))
        return defined

    def _defined_rows(self, rows: _Rows) -> _Rows:
        """Without the rows that the design lacks. A given row that has no others stays, to be refused by name."""
        defined = self._is_defined(rows)
        has_defined = np.isin(rows.origin, rows.origin[defined])
        return rows.take(np.flatnonzero(defined | ~has_defined))

    def _measured_cells(self, name: str) -> AnimalOccasions:
        """The encounters with a value of this number: those where the parameter applies, if there are any."""
        for timing in (self.timing, ALWAYS):
            cells = applicability.live_encounters(self.model, timing)
            cells = cells.where(self.variables.has_known(self.needed, *cells))
            if name in self.variables.covariates:
                cells = cells.where(~np.isnan(self.variables.covariates[name][cells]))
            if len(cells.t):
                return cells
        raise ModelError(f"Give a value of '{name}'.")

    def _typical(self, name: str, rows: _Rows, quantiles: Sequence[float] | None) -> Float[np.ndarray, "rows values"]:
        """A number's mean, or quantiles, among the animals of each row's classes."""
        ignored = (*self.of_time, *OF_COHORT, MIXTURE)
        classes = [
            factor
            for factor in self.needed
            if factor in rows.frame and factor in self.factors and factor not in ignored
        ]
        cells = self._measured_cells(name)
        values = self._values([name, *classes], cells)
        values |= {trait: told[cells.animal] for trait, told in self.variables.traits.items() if trait in classes}
        counts = np.abs(self.model.data.counts)[cells.animal]
        measured = _members(values, classes, len(counts))
        result = np.empty((len(rows.origin), len(quantiles) if quantiles else 1))
        for key, members in _members(rows.frame, classes, len(result)).items():
            alike = measured.get(key, np.arange(len(counts)))  # all, if none of these classes was measured
            if quantiles:
                result[members] = np.quantile(
                    values[name][alike], quantiles, weights=counts[alike], method="inverted_cdf"
                )
            else:
                result[members] = np.average(values[name][alike], weights=counts[alike])
        return result

    def _with_number(self, rows: _Rows, name: str, quantiles: Sequence[float] | None) -> _Rows:
        """Each row with this number's mean, or repeated for each of its quantiles."""
        values = self._typical(name, rows, quantiles)
        rows = rows.take(np.repeat(np.arange(len(values)), values.shape[1]))
        rows.frame[name] = values.ravel()
        # A mean can fall where a formula has no value, as in a gap of `C(floor(x))`. The median was measured.
        undefined = ~self._is_defined(rows)
        if undefined.any():
            rows.frame[name][undefined] = self._typical(name, rows, [0.5])[undefined, 0]
        return rows

    def _check_names(self, given: pd.DataFrame) -> None:
        data = self.model.data
        known = [
            *self.needed,
            *BUILT_IN,
            *self.levels,
            *data.covariates,
            *data.known,
            *data.attributes,
            *data.occasions,
        ]
        for name in given:
            if name not in known:
                raise ModelError(f"There is no variable '{name}'. {suggestion(name, dict.fromkeys(known))}")

    def complete(self, given: pd.DataFrame, quantiles: Sequence[float] | None = None) -> Completed:
        """The rows as the user reads them, and as the designs do.

        A missing factor, occasion or age takes each of its values. A missing number is at its mean within the
        row's classes; with `quantiles`, the first such number takes each of those.
        """
        self._check_names(given)
        frame = self._given_frame(given)
        missing = [name for name in self.needed if name not in frame]
        discrete = [name for name in missing if name in (*self.factors, *self.of_time, *OF_CALENDAR)]
        numbers = [name for name in missing if name not in discrete]
        if set(discrete) & set(self.of_time) and not set(frame) & set(self.of_time):
            # Rows that differ in an occasion's covariate are labelled by the occasion.
            discrete = ["time", *(name for name in discrete if name != "time")]

        rows = _Rows(np.arange(len(given)), frame)
        if discrete:
            rows = self._defined_rows(self._with_discrete(rows, discrete))
        for name in numbers:
            rows = self._with_number(rows, name, quantiles if name == numbers[0] else None)

        table = given.iloc[rows.origin].reset_index(drop=True)
        for name in (*discrete, *numbers):
            values = rows.frame[name]
            is_label = name in self.model.grouping_variables and name in self.variables.attributes
            if is_label and (values == values.astype(int)).all():  # site 7, not 7.0000
                values = values.astype(int)
            table[name] = pd.Index(self.levels[name]).take(values.astype(int)) if name in self.levels else values
        return Completed(table, rows.frame)
