"""What a written file carries, beyond its cells, so that it reads back equal.

A CSV file holds the description as JSON in the first cell of one extra column, and a MARK file in comments.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from mrr_jax.data import coerce
from mrr_jax.data.draft import Draft
from mrr_jax.data.layouts.inp import Records
from mrr_jax.data.log import Log
from mrr_jax.data.options import Options, make_options
from mrr_jax.data.parsing.values import MISSING, Variable
from mrr_jax.data.serial import table_from_json
from mrr_jax.data.sources.table import Column, Table, tidy

KEY = "mrr_jax"
# A file may choose among its own columns, but never name another file to open.
_ALLOWED = {"layout", "id", "time", "status", "history", "count", "groups", "covariates", "attributes"}
_ALLOWED |= {"factors", "na_values", "times", "initial_age"}
_DAMAGED = f"The '{KEY}' description in this file is damaged or no longer fits its records. Delete it to read the rest."


def escape(text: str) -> str:
    """Text that a spreadsheet will not run and a reader will not alter: marked with a leading apostrophe."""
    risky = text.startswith(tuple("=+-@'\uff1d\uff0b\uff0d\uff20")) or text in MISSING
    if not risky and text.isprintable() and tidy(text) == text:
        return text
    return "'" + quote(text, safe="=+-@()!*/,.:<>&$#^")


def unescape(text: str) -> str:
    """The inverse of `escape`."""
    return unquote(text[1:]) if text.startswith("'") else text


def _loads(text: str, kind: type, log: Log) -> Any:
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        log.stop(_DAMAGED)
    if not isinstance(value, kind):
        log.stop(_DAMAGED)
    return value


def in_column(table: Table, log: Log) -> dict[str, Any]:
    """Take the description out of a table, if it has one."""
    column = table.columns.pop(KEY, None)
    if column is None or column.blank.all():
        return {}
    return _loads(column.text[~column.blank][0], dict, log)


def in_comments(records: Records, log: Log) -> tuple[dict[str, Any], list[Column]]:
    """The description in a MARK file, if it has one, and the columns that its comments hold."""
    comments = [comment.replace("\n", "").strip() for comment in records.comments]
    found = [comment.removeprefix(KEY) for comment in comments if comment.startswith(KEY + " {")]
    if not found:
        return {}, []
    saved = _loads(found[0], dict, log)
    names = saved.get("comments")
    rows = [_loads(comment, list, log) for comment in comments if comment.startswith("[")]
    if not isinstance(names, list) or not all(isinstance(cell, str) for row in (names, *rows) for cell in row):
        log.stop(_DAMAGED)
    if names and (len(rows) != len(records.fields) or {len(row) for row in rows} != {len(names)}):
        log.stop(_DAMAGED)
    return saved, [Column.of(name, np.array([row[k] for row in rows], dtype=object)) for k, name in enumerate(names)]


def merged(saved: Mapping[str, Any], given: Mapping[str, Any], log: Log) -> Options:
    """The user's options, and the file's own where the user gave none."""
    own = saved.get("options", {})
    if not isinstance(own, dict) or not set(own) <= _ALLOWED:
        log.stop(_DAMAGED)
    if given.get("birth"):
        own = {name: value for name, value in own.items() if name != "initial_age"}
    return make_options({**own, **given})


def _relabelled(variable: Variable, levels: list[str] | None) -> Variable:
    if levels is None:
        return variable
    order = [levels.index(unescape(level)) for level in variable.levels or ()]
    codes = np.nan_to_num(variable.values, nan=-1).astype(np.intp)
    return Variable(np.array([*order, np.nan])[codes], tuple(map(str, levels)), fixed=True)


def _restore(saved: Mapping[str, Any], draft: Draft, given: Mapping[str, Any]) -> None:
    n = len(draft.times)
    if any(name.isdigit() and name not in saved["options"]["attributes"] for name in draft.attributes):
        raise ValueError("an occasion was added")
    for name in ("sampled", "searched"):
        mask = saved[name]
        if isinstance(mask, str):  # The name of a column with a pattern of y and n for each animal.
            patterns = draft.attributes.pop(mask)
            table = np.array([[letter == "y" for letter in level] for level in patterns.levels or ()])
            mask = table[patterns.values.astype(np.intp)] if not np.isnan(patterns.values).any() else ()
        setattr(draft, name, coerce.effort(mask, name, draft.codes.shape))
    if "times" not in given:
        draft.times = coerce.times(saved["times"], n)
    draft.intervals = coerce.intervals(saved["intervals"], n)
    draft.occasions |= coerce.table(table_from_json(saved["occasions"]), "occasions", n, "occasion")
    names = saved["names"]
    draft.covariates, draft.attributes = (
        {names.get(key, key): _relabelled(variable, saved["levels"].get(key)) for key, variable in group.items()}
        for group in (draft.covariates, draft.attributes)
    )
    for key in set(saved["booleans"]) & set(draft.attributes):
        draft.attributes[key] = Variable(draft.attributes[key].values, fixed=True)
    if draft.ids.dtype == object:
        bare = [text.rpartition("~")[0] or text for text in draft.ids] if saved["numbered_ids"] else draft.ids
        draft.ids = np.array(list(map(unescape, bare)), dtype=object)


def restore(saved: Mapping[str, Any], draft: Draft, given: Mapping[str, Any], log: Log) -> None:
    """Put back what the cells could not hold. The notes on guesses that this overrules are withdrawn."""
    try:
        _restore(saved, draft, given)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError):
        log.stop(_DAMAGED)
    log.notes = [note for note in log.notes if not note.startswith("No animal was seen alive")]
    log.note(f"The occasions, the survey effort and the role of each column come from the file's '{KEY}' description.")
