"""Long tables cut to what a reader needs first. What is left out is named, and so is any boundary among it."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from mrr_jax.model.bound import BoundModel
from mrr_jax.report.coefficients import terms_of
from mrr_jax.report.result_columns import inputs_of, results_of
from mrr_jax.support.display import Section

_MOST_LEVELS = 10  # years or sites: so many can still be read at a glance
_MOST_ROWS = 60  # about a page
_HOW_TO_SEE = "To see all: summary(all_rows=True), or mrr-jax fit --all-rows."


def _cut(section: Section, is_shown: np.ndarray, *remarks: str) -> Section:
    assert section.table is not None
    if is_shown.all():
        return section
    table = section.table[is_shown] if is_shown.any() else None
    return replace(section, lines=(*section.lines, *remarks, _HOW_TO_SEE), table=table)


def _with_noted(section: Section, is_chosen: np.ndarray, words: str) -> Section:
    """The chosen rows of a table of predictions, and all that have a note."""
    assert section.table is not None
    has_note = (results_of(section.table)["note"] != "").to_numpy()
    others = ", and all with a note" if (has_note & ~is_chosen).any() else ""
    return _cut(section, is_chosen | has_note, f"{words} of {len(is_chosen)} rows{others}.")


def first_rows(section: Section) -> Section:
    """A page of a table of predictions."""
    assert section.table is not None
    return _with_noted(section, np.arange(len(section.table)) < _MOST_ROWS, f"The first {_MOST_ROWS}")


def extremes(section: Section) -> Section:
    """Of predictions for many occasions, the lowest and the highest that have an interval."""
    assert section.table is not None
    inputs = inputs_of(section.table)
    results = results_of(section.table).reset_index(drop=True)
    estimates = results["estimate"][results["note"] == ""]
    if "time" not in inputs or inputs["time"].nunique() <= _MOST_LEVELS or estimates.empty:
        return first_rows(section)
    is_extreme = results.index.isin([estimates.idxmin(), estimates.idxmax()])
    return _with_noted(section, is_extreme, "The lowest and highest")


def _long_terms(model: BoundModel) -> list[tuple[str, list[str]]]:
    """Such as "recapture by time" and its coefficients, for each term with a factor of many levels."""
    long_terms: list[tuple[str, list[str]]] = []
    for block in model.blocks:
        names = defaultdict(list)
        for name, term in terms_of(block):
            if any(coded.factor.is_categorical and coded.n_columns > _MOST_LEVELS for coded in term):
                variables = dict.fromkeys(variable for coded in term for variable in coded.factor.variables)
                names[f"{block.name} by {' and '.join(variables)}"].append(name)
        long_terms += names.items()
    return long_terms


def without_long_terms(model: BoundModel, section: Section) -> Section:
    """A table of coefficients without those for each of many years or sites.

    One with a note stays, unless its whole term has that note, as it has when the reference year is on a boundary.
    """
    table = section.table
    assert table is not None
    is_shown = pd.Series(True, table.index)
    folded = []
    for label, names in _long_terms(model):
        notes = table["note"][table["coefficient"].isin(names)]
        is_uniform = notes.nunique() == 1
        hidden = notes if is_uniform else notes[notes == ""]
        if len(hidden):
            is_shown[hidden.index] = False
            shared_note = f" (all: {hidden.iloc[0]})" if hidden.iloc[0] else ""
            folded.append(f"{len(hidden)} of {label}{shared_note}")
    return _cut(section, is_shown.to_numpy(), f"Not shown: {'; '.join(folded)}.")
