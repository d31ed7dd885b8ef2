"""Choose the writer. Nothing is saved until it has read back equal."""

from __future__ import annotations

import io
import os
from pathlib import Path

from mrr_jax.data.arrays import HistoryArrays
from mrr_jax.data.reading.pipeline import read_arguments
from mrr_jax.data.writing.delimited import long_text, wide_text
from mrr_jax.data.writing.file_columns import FileColumns
from mrr_jax.data.writing.mark import inp_text
from mrr_jax.errors import DataError
from mrr_jax.support.files import write_whole
from mrr_jax.support.notes import doubts_in

# By the ending of the name, and the layout.
_WRITERS = {
    (".csv", None): long_text,
    (".csv", "long"): long_text,
    (".csv", "wide"): wide_text,
    (".inp", None): inp_text,
}


def _reads_back(text: str, name: str, data: HistoryArrays, described: bool) -> bool:
    try:
        back = HistoryArrays(**read_arguments(io.StringIO(text), name, {}))
    except DataError:
        return False
    # A plain file must neither lose a doubt nor raise one that the user has settled.
    return back == data and (described or doubts_in(back.notes) == doubts_in(data.notes))


def write(data: HistoryArrays, path: str | os.PathLike[str], layout: str | None) -> None:
    """See `Histories.write`."""
    target = Path(path).expanduser()
    writer = _WRITERS.get((target.suffix.lower(), layout))
    if writer is None:
        raise DataError(
            f"Cannot write {target.name}: use a .csv name with layout 'long' or 'wide', or a .inp name alone."
        )
    # A plain CSV file is tried first, since other programs read it more easily.
    for described in (True,) if writer is inp_text else (False, True):
        text = writer(FileColumns(data, described))
        if _reads_back(text, target.name, data, described):
            # MARK gets its system's line ends. In CSV they could alter a label that has a line break.
            write_whole(target, text.replace("\n", os.linesep) if writer is inp_text else text)
            return
    raise DataError(f"{target.name} was not written, because it would not read back equal. Try another layout.")
