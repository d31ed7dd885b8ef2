"""The columns that describe animals: which to keep, and how rows become one value per animal."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from mrr_jax.data.draft import Draft
from mrr_jax.data.limits import MAX_COUNT
from mrr_jax.data.log import Log, counted, quoted, some
from mrr_jax.data.options import Options, among, show
from mrr_jax.data.parsing import values
from mrr_jax.data.parsing.names import looks_like
from mrr_jax.data.parsing.values import Variable
from mrr_jax.data.sources.table import ROW_NAMES, Column, Table


def is_named(name: str, options: Options) -> bool:
    """Whether the user listed this column as data, which stops it being taken for anything else."""
    listed = [*options.covariates, *options.attributes, *options.factors, options.states]
    return among(name, filter(None, listed))


def data_columns(table: Table, options: Options, log: Log) -> Iterator[tuple[str, Variable]]:
    """Take out and read all the remaining columns, but for those that cannot be variables."""
    for name in list(table.columns):
        column = table.columns.pop(name)
        if is_named(name, options):
            yield name, values.variable(column, table, options, log)
        elif name == ROW_NAMES:
            log.note("The unnamed first column was taken for row numbers and left out.")
        elif looks_like("remark", name) or looks_like("date", name) or looks_like("id", name):
            log.note(
                f"'{name}' was left out as a remark, a date or a second id. "
                "List it in attributes or covariates to keep it."
            )
        elif np.isnan((variable := values.variable(column, table, options, log)).values).all():
            log.note(f"'{name}' is empty and was left out.")
        else:
            yield name, variable


def per_group(
    numbers: Float[np.ndarray, " rows"], group: Int[np.ndarray, " rows"], n: int
) -> tuple[Float[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
    """The value that each group's rows agree on, or NaN, and which groups disagree. Group -1 is no group."""
    known = ~np.isnan(numbers) & (group >= 0)
    numbers, group = numbers[known], group[known]
    agreed, disagree = np.full(n, np.nan), np.zeros(n, bool)
    agreed[group] = numbers
    disagree[group[agreed[group] != numbers]] = True
    agreed[disagree] = np.nan
    return agreed, disagree


def add_attribute(name: str, variable: Variable, animal: Int[np.ndarray, " rows"], draft: Draft, log: Log) -> None:
    """Give each animal the value on which its rows, and any table read before, agree."""
    n = len(draft.ids)
    if name in draft.covariates or name in draft.occasions:
        log.stop(f"'{name}' is both an animal's attribute and a column that changes over time. Rename one of them.")
    if (earlier := draft.attributes.get(name)) is not None:
        variable = stacked([variable, earlier], name, log)
        animal = np.concatenate([animal, np.arange(n)])
    agreed, disagree = per_group(variable.values, animal, n)
    draft.attributes[name] = Variable(agreed, variable.levels)
    if disagree.any():
        log.note(
            f"'{name}' is recorded in more than one way, and left missing, for {draft.name(np.flatnonzero(disagree))}."
        )
    if (unknown := np.isnan(agreed) & ~disagree).any():
        log.note(f"'{name}' is missing for {counted(unknown.sum(), 'animal')}: {some(draft.ids[unknown])}.")


def stacked(parts: list[Variable], name: str, log: Log) -> Variable:
    """Several stretches of one variable, end to end, on common levels."""
    kinds = {part.levels is None for part in parts if not np.isnan(part.values).all()}
    if len(kinds) > 1:
        log.stop(
            f"'{name}' holds numbers in one place and text in another. Correct it, or add {show('factors', [name])}."
        )
    if kinds != {False}:
        return Variable(np.concatenate([part.values for part in parts]))
    levels = list(dict.fromkeys(level for part in parts for level in part.levels or ()))
    if any(part.levels != tuple(levels) for part in parts):
        levels.sort()
    recoded = [
        np.array([*map(levels.index, part.levels or ()), np.nan])[np.nan_to_num(part.values, nan=-1).astype(np.intp)]
        for part in parts
    ]
    return Variable(np.concatenate(recoded), tuple(levels))


def ask_if_count(name: str, log: Log) -> None:
    """Ask whether a column holds numbers of animals."""
    log.ask(
        f"If '{name}' counts the animals with each history, add {show('count', name)}; "
        f"if not, add {show('attributes', [name])}."
    )


def counts(column: Column, table: Table, options: Options, log: Log) -> Int[np.ndarray, " rows"]:
    """A column of whole numbers of animals."""
    numbers = values.numbers(column, table, options, log)
    wrong = (numbers != np.round(numbers)) | (np.abs(numbers) > MAX_COUNT)
    if wrong.any():
        log.ask(
            f"'{column.name}' should count animals, but has {quoted(column.text[wrong])} in "
            f"{table.at(wrong[column.index])}. Correct it, or add {show('attributes', [column.name])} "
            "if it is not a count."
        )
    return np.where(wrong, 1, numbers).astype(np.int64)[column.index]
