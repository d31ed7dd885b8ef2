"""MARK's input files: records of `history count1 ... countG covariate1 ... ;`."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Shaped

from mrr_jax.data.limits import MAX_COUNT
from mrr_jax.data.log import Log, counted, quoted, some
from mrr_jax.data.options import Options, show
from mrr_jax.data.parsing import values
from mrr_jax.data.sources.table import Column, Table

HISTORY, COUNT = "(history)", "(count)"
_OTHER_FILES = {
    r"proc\s+\w": "a MARK command file. Give the file of encounter histories that it was made from",
    r"recovery\s+matrix": "a recovery matrix, which has no individual histories. Give LDLD histories",
    r"known\s+fate": "a known-fate summary, which has no individual histories. Give LDLD histories",
    r"nest\s+survival": "nest survival data, which these models do not cover",
}


@dataclass(frozen=True)
class Records:
    """The fields of each record, the line on which it starts, and what the file says besides."""

    fields: Shaped[np.ndarray, "records fields"]
    lines: list[int]
    comments: list[str]
    group_labels: dict[int, str]


def looks_like_inp(text: str) -> bool:
    """Whether a file of another name starts with a comment or with one of MARK's records."""
    return re.match(r"\s*(/\*|[01.]{2,}([ \t]+-?[\d.]+)+[ \t]*;)", text[:2000]) is not None


def _without_comments(text: str, log: Log) -> tuple[str, list[str]]:
    kept, comments, at = [], [], 0
    while (start := text.find("/*", at)) >= 0:
        end = text.find("*/", start + 2)
        if end < 0:
            log.stop(f"The comment that opens on line {text.count(chr(10), 0, start) + 1} is never closed with */.")
        comment = text[start + 2 : end]
        # An unclosed comment runs on to the end of the next one, and hides the records in between.
        if "/*" in comment and re.search(r"\d\s*;", comment):
            log.stop(
                f"The comment that opens on line {text.count(chr(10), 0, start) + 1} runs into another. "
                "Close it with */."
            )
        kept += [text[at:start], " " + "\n" * comment.count("\n")]
        comments.append(comment)
        at = end + 2
    return "".join([*kept, text[at:]]), comments


def split_records(text: str, log: Log) -> Records:
    """Cut the text into records with the same number of fields."""
    text, comments = _without_comments(text, log)
    lower = text.lower()
    for pattern, what in _OTHER_FILES.items():
        if re.search(pattern, lower) and re.search(rf"(?m)(^|;)[ \t]*{pattern}", lower):
            log.stop(f"This is {what}.")
    *statements, tail = text.split(";")
    fields, widths, lines, labels, line = [], [], [], {}, 1
    for statement in statements:
        if (parts := statement.split()) and parts[0][:6].lower() in ("glabel", "commen"):
            if label := re.fullmatch(r"(?i)glabel ?\( ?(\d{1,4}) ?\) ?= ?(.*)", " ".join(parts)):
                labels[int(label[1])] = label[2]
            elif re.search(r"\n\s*[01.]{2,}\s", statement):
                log.stop(f"The statement after line {line} does not end with a semicolon. Add one.")
        elif parts:
            fields.extend(parts)
            widths.append(len(parts))
            lines.append(line + statement.count("\n", 0, statement.index(parts[0])))
        line += statement.count("\n")
    if tail.strip():
        line += tail.count("\n", 0, len(tail) - len(tail.lstrip()))
        log.stop(f"The record on line {line} ({quoted([tail.strip()])}) does not end with a semicolon. Add one.")
    if not fields:
        log.stop("It holds no records. A record looks like: 10110 1;")
    usual = int(np.bincount(widths).argmax())
    if odd := [line for line, width in zip(lines, widths, strict=True) if width != usual]:
        log.stop(
            f"Most records have {counted(usual, 'field')}, but not those on line {some(odd)}. "
            "Look for a missing semicolon, count or covariate, or for text outside /* */."
        )
    if usual < 2:
        log.stop(f"The record on line {lines[0]} has a history but no count. A record looks like: 10110 1;")
    return Records(np.array(fields, dtype=object).reshape(-1, usual), lines, comments, labels)


def _group_count(
    numbers: Float[np.ndarray, "records columns"],
    names: list[str],
    records: Records,
    options: Options,
    log: Log,
) -> int:
    total = numbers.shape[1]
    if options.groups:
        sizes = {len(labels) for labels in options.groups.values()}
        if len(sizes) > 1:
            log.stop("Each list in groups needs one label per column of counts, so all must be equally long.")
        return sizes.pop()
    if records.group_labels or total - len(names) <= 1:
        return max(records.group_labels, default=1)
    whole = np.logical_and.accumulate((numbers == np.round(numbers)).all(axis=0))
    # Only a record that is zero throughout may hold no animals.
    filled = np.logical_or.accumulate(numbers != 0, axis=1)
    possible = np.flatnonzero(whole & (filled == filled[:, -1:]).all(axis=0)) + 1
    possible = possible[possible <= total - len(names)]
    if len(possible) != 1:
        log.stop(
            f"Each record has {total} numbers, and the file does not say which are counts for "
            "groups and which "
            f"are covariates. Name the groups, as in {show('groups', {'sex': ['Male', 'Female']})}, and the "
            f"covariates, as in {show('attributes', ['weight'])}."
        )
    return int(possible[0])


def as_table(name: str, records: Records, beside: list[Column], options: Options, log: Log) -> tuple[Table, Options]:
    """A row per record and group, with the options that read it. `beside` adds a value to each record."""
    cells = records.fields
    lines = np.array(records.lines)
    source = Table(name, {}, lines, unit="line")
    fields = [Column.of(f"field {k + 1}", cells[:, k]) for k in range(cells.shape[1])]
    point = replace(options, decimal=options.decimal or ".")
    numbers = np.column_stack([values.numbers(field, source, point, log)[field.index] for field in fields[1:]])
    elsewhere = [*(options.groups or ()), *(column.name for column in beside)]
    names = [name for name in options.attributes if name not in elsewhere]
    n_groups = _group_count(numbers, names, records, options, log)
    n_covariates = numbers.shape[1] - n_groups
    if n_groups < 1 or n_covariates < 0 or ((options.groups or names) and len(names) != n_covariates):
        log.stop(
            f"Each record has {counted(numbers.shape[1], 'number')} after its history, but the options name "
            f"{counted(max(n_groups, 1), 'group')} and {counted(len(names), 'covariate')}. List a label "
            f"per group in groups, and a name per covariate, as in {show('attributes', ['weight'])}."
        )
    names = names or [f"covariate_{chr(ord('a') + k % 26) * (k // 26 + 1)}" for k in range(n_covariates)]
    counts = numbers[:, :n_groups]
    if (wrong := ((counts != np.round(counts)) | (np.abs(counts) > MAX_COUNT)).any(axis=1)).any():
        log.stop(
            f"The counts in {source.at(wrong)} are not whole numbers of animals: "
            f"{quoted([' '.join(cells[k]) for k in np.flatnonzero(wrong)[:3]])}. Correct them, "
            "or the number of groups."
        )
    held = counts != 0
    if (empty := ~held.any(axis=1)).all():
        log.stop("Every count is 0, so it holds no animals.")
    if empty.any():
        log.note(f"Left out records in which every count is 0: {source.at(empty)}.")
    record, group = np.nonzero(held)
    default = [records.group_labels.get(k + 1, str(k + 1)) for k in range(n_groups)]
    groups = options.groups or ({"group": tuple(default)} if n_groups > 1 else {})
    columns = [replace(fields[0], name=HISTORY).take(record), Column.of(COUNT, counts[held])]
    columns += [Column.of(key, np.array(labels, dtype=object)[group]) for key, labels in groups.items()]
    columns += [replace(field, name=key).take(record) for key, field in zip(names, fields[1 + n_groups :], strict=True)]
    columns += [column.take(record) for column in beside]
    if len({column.name for column in columns}) < len(columns):
        log.stop("Two groups or covariates have the same name. Rename one.")
    log.note(
        f"MARK file: {counted(len(lines), 'record')}, {counted(n_groups, 'group')}"
        + (f" ({quoted(list(groups))})" if groups else "")
        + (f", and the covariates {quoted(names)}." if names else ".")
    )
    table = Table(name, {column.name: column for column in columns}, lines[record], unit="line")
    return table, replace(
        point,
        history=(HISTORY,),
        count=COUNT,
        factors=(*options.factors, *groups),
        attributes=(*options.attributes, *names, *groups),
    )
