"""Traits that are told only later: a juvenile is recorded as U, and as F when it is caught again."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from mrr_jax.data.reading.findings import Findings, counted, quoted, some
from mrr_jax.data.reading.headers import looks_like
from mrr_jax.data.reading.options import ReadOptions, among
from mrr_jax.data.reading.parsing.codes import plain
from mrr_jax.data.reading.parsing.values import Variable
from mrr_jax.data.reading.raw import RawHistories
from mrr_jax.support.pasting import command_line

# How a sex or a species is written while it is not known.
UNDETERMINED = ("u", "un", "unk", "unkn", "unknown", "?", "unsexed", "undetermined", "indeterminate", "indet", "nd")
# Beside the two sexes, these mean the same.
_TOO_YOUNG = ("j", "juv", "juvenile", "i", "imm", "immature")
_SEXES = {"f", "m", "female", "male"}


def undetermined_labels(name: str, labels: Sequence[str]) -> list[str]:
    """Those of a column's labels that say that the value is not known."""
    words = [plain(label) for label in labels]
    is_sex = looks_like("trait", name) and set(words) - {*UNDETERMINED, *_TOO_YOUNG} <= _SEXES
    unknown = (*UNDETERMINED, *_TOO_YOUNG) if is_sex else UNDETERMINED
    return [label for label, word in zip(labels, words, strict=True) if word in unknown]


def undetermined_rows(name: str, variable: Variable) -> Bool[np.ndarray, " rows"]:
    """The rows that say that the value is not known."""
    labels = variable.levels or ()
    return np.isin(variable.values, [labels.index(label) for label in undetermined_labels(name, labels)])


def offer_of_trait(name: str, unknown: Sequence[str] | None = None) -> str:
    """How to sum over this column, in Python and on the command line. `unknown` are the labels to name as such."""
    argument = "" if unknown is None else f"unknown={list(unknown)!r}"
    setting = "" if unknown is None else f";unknown={','.join(unknown)}"
    return f"covariates={{{name!r}: Trait({argument})}} (--covariate {command_line([f'{name}=trait{setting}'])})"


def is_trait(name: str, variable: Variable, animal: Int[np.ndarray, " rows"], when: Float[np.ndarray, " rows"]) -> bool:
    """Whether a column is named as sex is, or acts so: it changes only from unknown to one of several values."""
    if looks_like("trait", name):
        return True
    unknown = undetermined_rows(name, variable)
    if not unknown.any():
        return False
    told = ~unknown & ~np.isnan(variable.values)
    value = np.full(animal.max() + 1, np.nan)
    value[animal[told]] = variable.values[told]
    first_told = np.full(len(value), np.inf)
    np.fmin.at(first_told, animal[told], when[told])
    never_changes = (value[animal[told]] == variable.values[told]).all()
    is_never_forgotten = not (when[unknown] > first_told[animal[unknown]]).any()
    return bool(never_changes and is_never_forgotten and len(np.unique(variable.values[told])) > 1)


def with_later_values(
    name: str,
    variable: Variable,
    animal: Int[np.ndarray, " rows"],
    raw: RawHistories,
    options: ReadOptions,
    findings: Findings,
) -> Variable:
    """The rows of an attribute, with "unknown" blanked if other rows of some animal tell what it is.

    Animals of which no row tells are then missing, unless the user listed the column in `factors`.
    """
    unknown = undetermined_rows(name, variable) & (animal >= 0)
    if variable.levels is None or not unknown.any():
        return variable
    labels = [variable.levels[int(code)] for code in np.unique(variable.values[unknown])]
    overruled = unknown & np.isin(animal, animal[~unknown & ~np.isnan(variable.values)])
    if overruled.any():
        told = np.unique(animal[overruled])
        findings.note(
            f"'{name}' is {quoted(labels)} in some records of {counted(len(told), 'animal')}, and was taken from "
            f"their other records: {some(raw.ids[told])}."
        )
    stays_a_level = among(name, options.factors) or not overruled.any()
    if (unknown & ~overruled).any() and looks_like("trait", name):
        findings.note(
            f"'{name}' is never told, but is {quoted(labels)}, for "
            f"{counted(len(np.unique(animal[unknown & ~overruled])), 'animal')}. If it is told only in those that "
            "live to be caught again, dropping the others or making them a level biases survival. A model can "
            f"sum over it, with {offer_of_trait(name)}."
        )
    values = np.where(overruled if stays_a_level else unknown, np.nan, variable.values)
    used = np.unique(values[~np.isnan(values)])
    codes = np.where(np.isnan(values), np.nan, np.searchsorted(used, values))
    return Variable(codes, tuple(variable.levels[int(code)] for code in used))
