"""Find equal rows, in time linear in their number."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

_ODD = np.uint64(0x9E3779B97F4A7C15)


def distinct(
    columns: Iterable[Shaped[np.ndarray, " rows"]], rows: int
) -> tuple[Int[np.ndarray, " groups"], Int[np.ndarray, " rows"]]:
    """One row of each group of identical rows, and each row's group. NaN equals NaN."""
    bits = [c.view(np.uint64) if c.dtype.itemsize == 8 else c for c in columns]
    key = np.zeros(rows, np.uint64)
    for column in bits:
        key ^= column.astype(np.uint64, copy=False)
        key ^= key >> np.uint64(32)
        key *= _ODD
        key ^= key >> np.uint64(29)
    group, keys = pd.factorize(key)
    examples = np.empty(len(keys), np.intp)
    examples[group[::-1]] = np.arange(rows - 1, -1, -1)
    # The hash only proposes: a row that differs from its group's example gets a group of its own.
    differs, example = np.zeros(rows, bool), examples[group]
    for column in bits:
        differs |= column != column[example]
    strays = np.flatnonzero(differs)
    group[strays] = len(examples) + np.arange(len(strays))
    return np.concatenate([examples, strays]), group


def ranges(
    starts: Int[np.ndarray, " rows"], stops: Int[np.ndarray, " rows"]
) -> tuple[Int[np.ndarray, " cells"], Int[np.ndarray, " cells"]]:
    """Every row with every integer from its start up to, but without, its stop."""
    lengths = np.maximum(stops - starts, 0)
    row = np.repeat(np.arange(len(lengths)), lengths)
    return row, np.arange(len(row)) - (np.cumsum(lengths) - lengths - starts)[row]


def rank_within(group: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """How many earlier rows are in the same group. Groups are small non-negative integers."""
    sizes = np.bincount(group)
    rank = np.empty(len(group), np.intp)
    rank[np.argsort(group, kind="stable")] = np.arange(len(group)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return rank
