"""Find the header among the first rows of a sheet or a text file."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from mrr_jax.data.log import Log, counted, quoted
from mrr_jax.data.parsing import names

_CODE = re.compile(r"[0-3.]|NA|")
_HISTORY = re.compile(r"[012.]{3,}")


def _is_data(row: Sequence[str]) -> bool:
    """A row of codes repeats itself, which a header of numbered occasions does not."""
    if not row[0] or any(names.role(cell) for cell in row):
        return False
    if len(row) <= 2 and _HISTORY.fullmatch(row[0]) and not re.fullmatch(r"[12]\d{3}", row[-1] * (len(row) - 1)):
        return True
    codes = [cell for cell in row[1:] if cell]
    coded = len(codes) > 0 and all(_CODE.fullmatch(cell) for cell in codes)
    return coded and (len(set(row)) < len(row) or "0" in codes or (row[0].isdigit() and list(row) != sorted(row)))


def find_header(rows: Sequence[Sequence[str]], log: Log) -> tuple[int, list[str]]:
    """The position of the first row of data, and the column names."""
    filled = [sum(map(bool, row)) for row in rows]
    if not any(filled):
        log.stop("There are no data in it.")
    sizes = Counter(n for n in filled if n)
    usual = max(sizes, key=lambda n: (sizes[n], n))
    # Titles and "key: value" lines are narrower than the table; R leaves one header out.
    full = [k for k, n in enumerate(filled) if n >= max(min(usual, 2), usual - 1)]
    full = [k for k in full if not rows[k][0].startswith("# ")] or full
    roles = {k: len({names.role(cell) for cell in rows[k]} - {None}) for k in full[:30]}
    distinct = [len(set(row) - {""}) for row in rows]
    at = max(roles, key=lambda k: (roles[k] > 0, distinct[k], min(roles[k], 2)))
    # A cell of data can spell a known name too, but its row repeats itself more than a header does.
    if not roles[at] or (roles[at] == 1 and distinct[at] < max(distinct[: at + 1])):
        at = next(k for k in full if filled[k] >= usual or not rows[k][0] or usual > 3)
    if above := [" ".join(filter(None, row)) for row in rows[:at] if any(row)]:
        log.note(f"Skipped {counted(len(above), 'row')} above the table: {quoted(above)}.")
    header = list(rows[at])
    if not _is_data(header):
        return at + 1, header
    if len(header) <= 2 and _HISTORY.fullmatch(header[0]):
        log.note("There is no header, so the columns were taken to be a history and its count.")
        return at, ["ch", "freq"][: len(header)]
    firsts = [row[0] for row in rows[at:] if any(row)]
    has_id = len(set(firsts)) == len(firsts) and not all(re.fullmatch(r"[01.]", cell) for cell in firsts)
    log.note(f"There is no header, so each column{' after the id' * has_id} was taken to be an occasion.")
    return at, ["id"] * has_id + [f"V{k + 1}" for k in range(len(header) - has_id)]
