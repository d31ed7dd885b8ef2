"""The two halves of a table of predictions: the inputs, then the results.

A user's variable may be called "note" or "estimate", so a name alone can be ambiguous in the whole table. Within a
half it is not.
"""

import pandas as pd

RESULTS = ("estimate", "se", "lower", "upper", "note")


def _n_inputs(table: pd.DataFrame) -> int:
    return len(table.columns) - len(RESULTS)


def inputs_of(table: pd.DataFrame) -> pd.DataFrame:
    """The variables at which each prediction was made."""
    return table.iloc[:, : _n_inputs(table)]


def results_of(table: pd.DataFrame) -> pd.DataFrame:
    """The columns in `RESULTS`."""
    return table.iloc[:, _n_inputs(table) :]


def without_note(table: pd.DataFrame) -> pd.DataFrame:
    """The inputs and the numbers."""
    return pd.concat([inputs_of(table), results_of(table).drop(columns="note")], axis=1)
