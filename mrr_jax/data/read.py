"""`read`: from a file or a table, in any layout, to `Histories`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike

from mrr_jax.data.histories import Histories
from mrr_jax.data.reading.formats.opening import is_path, name_of
from mrr_jax.data.reading.pipeline import read_arguments
from mrr_jax.errors import DataWarning
from mrr_jax.support.notes import doubts_in

_Names = str | Sequence[str] | None
_Source = str | os.PathLike[str] | Any


def read(
    source: _Source,
    *,
    layout: Literal["long", "wide", "live", "ldld", "known-fate"] | None = None,
    id: str | None = None,
    time: _Names = None,
    status: str | None = None,
    history: _Names = None,
    count: str | None = None,
    codes: Mapping[Any, str | int] | None = None,
    states: str | None = None,
    groups: Mapping[str, Sequence[Any]] | None = None,
    covariates: _Names = None,
    known: _Names = None,
    attributes: _Names = None,
    factors: _Names = None,
    ignore: _Names = None,
    trust: _Names = None,
    keep: Mapping[str, Any] | None = None,
    na_values: Any = None,
    times: Iterable[Any] | None = None,
    intervals: ArrayLike | None = None,
    every: Literal["year", "month", "week", "day"] | None = None,
    unit: Literal["year", "month", "week", "day"] | None = None,
    census: str | None = None,
    date_format: str | None = None,
    unsampled: Iterable[Any] | None = None,
    unsearched: Iterable[Any] | None = None,
    animals: _Source = None,
    deaths: _Source = None,
    occasions: _Source = None,
    surveys: _Source = None,
    birth: str | None = None,
    death: str | None = None,
    initial_age: str | ArrayLike | None = None,
    deaths_after_survey: bool = False,
    repeats: Literal["mean", "first", "last"] = "mean",
    after_removal: Literal["error", "ignore"] = "error",
    unseen_values: Literal["error", "ignore"] = "error",
    on_invalid: Literal["error", "drop"] = "error",
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Histories:
    """Read capture data. An ordinary file needs no options, and an error shows any that it does need.

    Args:
        source: A path (CSV, TSV, Excel, .rds, .rda or MARK's .inp), or a pandas or polars frame.
        layout: "long" or "wide" for a table; "live", "ldld" or "known-fate" for history strings.
        id: The column that identifies animals.
        time: The column of occasions, years or dates; or the columns of year, month and day.
        status: The column that says alive, dead or removed.
        history: The column of history strings; or the columns of codes, as a list or as "first:last".
        count: The column with the number of animals per row.
        codes: Meanings for your own codes: "unseen", "alive", "dead", "removed" or "unsampled".
        states: A name for the state that the letters of multi-state histories give.
        groups: For a .inp file, a label per column of counts, as in {"sex": ["Male", "Female"]}.
        covariates: Columns to treat as changing over time.
        known: Covariates that are known on every occasion, seen or not, such as "snow" for snow1, snow2, ...
        attributes: Columns to treat as fixed for an animal; the names of a .inp file's covariates.
        factors: Columns of numbers that are categories.
        ignore: Columns to leave out.
        trust: Columns that are right as they are, so that the reader does not doubt them.
        keep: The animals to read, by their attributes, as in {"species": ["vole"]}. All occasions stay.
        na_values: More values that mean missing: a list, or a dict of lists by column.
        times: The occasions in order, as numbers, names or dates.
        intervals: The time between consecutive occasions.
        every: Make an occasion of each calendar "year", "month", "week" or "day".
        unit: The unit of intervals, ages and `Time`, and so of survival. Dates are converted to it.
        census: Make an occasion of each year, at this month and day, such as "08-01".
        date_format: How dates are written, such as "%d/%m/%Y".
        unsampled: Occasions without a live survey.
        unsearched: Occasions that close an interval in which the dead were not looked for.
        animals: A table with a row per animal: a path, a frame or the name of another sheet.
        deaths: A table of dead recoveries, with an id and a date or occasion.
        occasions: A table with a row per occasion.
        surveys: A table with a row per survey made: attributes such as the plot, and the occasion or date.
        birth: The column of birth years or dates, which give the ages.
        death: The column of the years or dates when animals were found dead.
        initial_age: The age at marking: a number, or a column.
        deaths_after_survey: Deaths are labelled with the survey before them, not the one after.
        repeats: Which measurement to keep when an animal is caught more than once in an occasion.
        after_removal: "ignore" leaves out an animal's records after its removal.
        unseen_values: "ignore" blanks values that were filled in for occasions when the animal was missed.
        on_invalid: "drop" leaves out animals with impossible records, and lists them in the summary.
        sheet: The sheet of a workbook, or the object in an .rda file.
        encoding: The text encoding, if it is not Unicode or Western European.
        decimal: The decimal mark.

    Raises:
        DataError: With every problem found, its rows and animals, and a call with the options that settle them.

    Warns:
        DataWarning: For each doubt about what was read. The summary and `fit.warnings` repeat it.
    """
    given = {name: value for name, value in locals().items() if name != "source" and value is not None}
    arguments = read_arguments(source, name_of(source), given)
    if is_path(source):
        # As a note, the name follows the data into subsets, saved fits and reports. `repr` escapes what cannot print.
        arguments["notes"] = [f"Read from the file {name_of(source)!r}.", *arguments["notes"]]
    data = Histories(**arguments)
    for doubt in doubts_in(data.notes):
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return data
