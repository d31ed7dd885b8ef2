"""Capture histories: the one form in which data reach a model. The fields and their checks are in `arrays`."""

from __future__ import annotations

import os
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrr_jax.data.arrays import HistoryArrays, arguments_of
from mrr_jax.data.summary import m_array, summarise
from mrr_jax.data.writing.write import write
from mrr_jax.errors import DataError
from mrr_jax.support.display import Summary
from mrr_jax.support.from_r import int_if_whole
from mrr_jax.support.sizes import MOST_VALUES, check_ranges


class Histories(HistoryArrays):
    """Immutable capture histories, a row per animal (or per group of identical animals).

    Args:
        codes: Rows by occasions: 0 not encountered, 1 seen alive, 2 found dead since the last occasion.
        covariates: Time-varying values by name, rows by occasions: numbers with NaN where unmeasured,
            or text with None where unrecorded.
        known: Like `covariates`, but known whether or not the animal was seen, so that they need no process.
        levels: The labels of each discrete covariate, known or not, whose values are then the codes 0, 1, ...
        attributes: A table with a row per row of `codes`. Text and Categorical columns are factors.
        occasions: A table with a row per occasion.
        counts: Animals per row. As in MARK, a negative count means removed at the last capture.
        intervals: The time between consecutive occasions; 1 by default, whatever `times` holds.
        unit: "day", "week", "month" or "year": what `intervals` and `initial_age` are in. It converts nothing.
        initial_age: Age at marking, one number or one per row.
        ids: A label per row.
        times: A label per occasion; 1, 2, ... by default.
        sampled: False where no live survey took place; per occasion, or rows by occasions.
        searched: False where the dead of the interval that the occasion closes were not looked for.
        data_type: "live-dead"; "recoveries" if nobody looked for live animals; or "known-fate" if every animal was
            found until it died or was censored (removed), and was not at risk in an interval that was not `searched`.
            By default "recoveries" if there are 10 or more and no recapture, and otherwise "live-dead".
        notes: What a reader decided on the way here.
    """

    def subset(self, rows: ArrayLike) -> Histories:
        """The rows that a mask or a list of positions (from 0, repeats allowed) picks, with all occasions."""
        check_ranges({"rows": rows}, DataError, most=max(2 * len(self.codes), MOST_VALUES))
        index = np.atleast_1d(rows)
        if index.dtype.kind == "f" and index.ndim == 1:
            index = np.array([int_if_whole(position) for position in index.tolist()])
        n_rows = len(self.codes)
        is_mask = index.dtype == bool and index.shape == (n_rows,)
        is_list = index.dtype.kind in "iu" and index.ndim == 1 and ((index >= -n_rows) & (index < n_rows)).all()
        if index.size == 0 or (is_mask and not index.any()):
            raise DataError("The subset holds no animals.")
        if not (is_mask or is_list):
            raise DataError(f"subset takes {n_rows} values of True or False, or positions from 0 to {n_rows - 1}.")
        arguments = arguments_of(self)
        effort_by_row = [name for name in ("sampled", "searched") if arguments[name].ndim == 2]
        for name in ("codes", "counts", "initial_age", "ids", *effort_by_row):
            arguments[name] = arguments[name][index]
        for name in ("covariates", "known", "attributes"):
            arguments[name] = {key: values[index] for key, values in arguments[name].items()}
        arguments["notes"] = (*self.notes, f"This is a subset: {len(arguments['codes']):,} rows taken from {n_rows:,}.")
        return Histories(**arguments)

    def summary(self) -> Summary:
        """What the data hold, each decision that the reader made, and the m-array."""
        return summarise(self)

    def m_array(self) -> pd.DataFrame:
        """By occasion of release: the animals released, and when each was next seen alive or found dead."""
        return m_array(self)

    def write(self, path: str | os.PathLike[str], *, layout: Literal["long", "wide"] | None = None) -> None:
        """Write a file that reads back equal: CSV, long by default, or MARK's format for a .inp name."""
        write(self, path, layout)

    def _replace(self, **changes: Any) -> Histories:
        """A checked copy with some arguments changed. As on a named tuple, the underscore only keeps it from users."""
        return Histories(**(arguments_of(self) | changes))
