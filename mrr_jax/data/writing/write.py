"""Choose the writer. Nothing is saved until it has read back equal."""

from __future__ import annotations

import io
import os
from pathlib import Path

from mrr_jax.data.histories import Histories
from mrr_jax.data.read import read_named
from mrr_jax.data.writing.mark import inp_text
from mrr_jax.data.writing.plan import Plan
from mrr_jax.data.writing.tables import long_text, wide_text
from mrr_jax.errors import DataError


def _reads_back(text: str, name: str, data: Histories) -> bool:
    try:
        return read_named(io.StringIO(text), name, {}) == data
    except DataError:
        return False


def write(data: Histories, path: str | os.PathLike[str], layout: str | None) -> None:
    """See `Histories.write`."""
    target = Path(path).expanduser()
    writers = {
        (".csv", None): long_text,
        (".csv", "long"): long_text,
        (".csv", "wide"): wide_text,
        (".inp", None): inp_text,
    }
    writer = writers.get((target.suffix.lower(), layout))
    if writer is None:
        raise DataError(
            f"Cannot write {target.name}: use a .csv name with layout 'long' or 'wide', or a .inp name alone."
        )
    for described in (True,) if writer is inp_text else (False, True):
        text = writer(Plan(data, described))
        if _reads_back(text, target.name, data):
            target.write_text(text, encoding="utf-8")
            return
    raise DataError(f"{target.name} was not written, because it would not read back equal. Try another layout.")
