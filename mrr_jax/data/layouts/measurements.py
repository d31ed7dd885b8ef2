"""Sort a long table's other columns into attributes, occasion covariates and time-varying covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from mrr_jax.data.columns import add_attribute, ask_if_count, data_columns, is_named, per_group
from mrr_jax.data.draft import Draft
from mrr_jax.data.limits import check_size
from mrr_jax.data.log import Log, counted
from mrr_jax.data.options import Options, among, show
from mrr_jax.data.parsing.names import looks_like
from mrr_jax.data.parsing.values import Variable
from mrr_jax.data.sources.table import Table

_MOST_STATES = 50
_MERGED = {"mean": "the mean", "first": "the first", "last": "the last"}


@dataclass
class Rows:
    """Where each row of the table belongs. A death's row has occasion -1."""

    animal: Int[np.ndarray, " rows"]
    occasion: Int[np.ndarray, " rows"]
    when: Float[np.ndarray, " rows"]
    live: Bool[np.ndarray, " rows"]
    dead: Bool[np.ndarray, " rows"]
    used: Bool[np.ndarray, " rows"]


def _kind(
    name: str,
    variable: Variable,
    rows: Rows,
    at_marking: Bool[np.ndarray, " rows"],
    draft: Draft,
    options: Options,
) -> str:
    if among(name, [*options.covariates, options.states or ""]):
        return "covariate"
    if among(name, options.attributes) or looks_like("trait", name):
        return "attribute"
    known = ~np.isnan(variable.values)
    by_animal, changes = per_group(variable.values, rows.animal, len(draft.ids))
    if not changes.any():
        once_each = known.sum() == np.count_nonzero(~np.isnan(by_animal))
        # A number taken once, but not at marking, is a measurement of that moment.
        return "covariate" if variable.levels is None and once_each and (known & ~at_marking).any() else "attribute"
    by_occasion, differs = per_group(variable.values, rows.occasion, len(draft.times))
    confirmations = (known & (rows.occasion >= 0)).sum() - np.count_nonzero(~np.isnan(by_occasion))
    if not differs.any() and confirmations >= 3 and not looks_like("size", name):
        return "occasion"
    many = len(variable.levels or ()) > _MOST_STATES and not is_named(name, options)
    return "text" if many else "covariate"


def _on_grid(
    name: str, variable: Variable, rows: Rows, repeats: bool, draft: Draft, options: Options, log: Log
) -> Variable:
    """A value per animal and occasion, from the live rows."""
    taken = rows.live & ~np.isnan(variable.values)
    cell = rows.animal[taken].astype(np.int64) * len(draft.times) + rows.occasion[taken]
    values = variable.values[taken]
    if repeats and options.repeats == "mean":
        groups = pd.Series(values).groupby(cell, sort=False)
        merged = groups.mean()
        if variable.levels is not None and (mixed := groups.min() != groups.max()).any():
            merged[mixed] = np.nan
            log.note(
                f"'{name}' differs between captures within {counted(mixed.sum(), 'encounter')} and is left "
                f"unrecorded there. {show('repeats', 'first')} would keep the first."
            )
        cell, values = merged.index.to_numpy(), merged.to_numpy()
    elif repeats:
        order = np.argsort(rows.when[taken], kind="stable")[:: 1 if options.repeats == "first" else -1]
        cell, chosen = np.unique(cell[order], return_index=True)
        values = values[order[chosen]]
    grid = np.full(draft.codes.shape, np.nan)
    grid.ravel()[cell] = values
    return Variable(grid, variable.levels)


def _check_unseen(name: str, variable: Variable, rows: Rows, table: Table, log: Log) -> None:
    known = ~np.isnan(variable.values) & rows.used
    if (carcasses := known & rows.dead).any():
        log.note(f"'{name}' of a dead animal is not a live measurement and was left out: {table.at(carcasses)}.")
    if (unseen := known & ~rows.live & ~rows.dead & (rows.occasion >= 0)).any():
        if variable.levels is not None or not looks_like("size", name):
            log.note(f"'{name}' was left out where the animal was not encountered: {table.at(unseen)}.")
        elif not log.questions:
            text = f"'{name}' has a value where the animal was not encountered: {table.at(unseen)}."
            log.invalid(f"{text} Correct the status, or leave the cell empty.", rows.animal[unseen])


def _check_not_a_count(name: str, variable: Variable, options: Options, log: Log) -> None:
    whole = variable.levels is None and (variable.values == np.round(variable.values)).all()
    if looks_like("count", name) and whole and (variable.values != 1).any() and not is_named(name, options):
        ask_if_count(name, log)


def add_columns(
    table: Table, rows: Rows, at_marking: Bool[np.ndarray, " rows"], draft: Draft, options: Options, log: Log
) -> None:
    """Classify each remaining column by what it varies with, and add it to the draft."""
    live = np.flatnonzero(rows.live)
    repeats = len(live) - np.count_nonzero(draft.codes == 1)
    if repeats:
        log.note(
            f"Merged {counted(repeats, 'repeat capture')} within an occasion, keeping "
            f"{_MERGED[options.repeats]} recorded value of each measurement."
        )
    if fillers := np.count_nonzero(~rows.live & rows.used & (rows.occasion >= 0)):
        log.note(f"No encounter is recorded by {counted(fillers, 'row')}.")
    for name, variable in data_columns(table, options, log):
        kind = _kind(name, variable, rows, at_marking, draft, options)
        if kind == "attribute":
            _check_not_a_count(name, variable, options, log)
            add_attribute(name, variable, rows.animal, draft, log)
            if looks_like("size", name) and not is_named(name, options):
                log.note(
                    f"'{name}' never changes within an animal, so it is an attribute. To model it as "
                    f"changing, add {show('covariates', [name])}."
                )
        elif kind == "occasion":
            agreed, _ = per_group(variable.values, rows.occasion, len(draft.times))
            draft.occasions[name] = Variable(agreed, variable.levels).column()
        elif kind == "text":
            log.note(f"'{name}' looks like free text and was left out. To keep it, add {show('covariates', [name])}.")
        else:
            check_size(len(draft.ids), len(draft.times), len(draft.covariates) + 1)
            _check_unseen(name, variable, rows, table, log)
            draft.covariates[name] = _on_grid(name, variable, rows, bool(repeats), draft, options, log)
