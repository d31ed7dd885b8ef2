"""R's functions that make a factor, order its levels, or turn it into something else."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from mrr_jax.errors import listing
from mrr_jax.model.formulas.values import (
    Category,
    Value,
    as_logical,
    check_levels,
    is_numeric,
    plain,
    positions,
    read_numbers,
    texts,
)


def factor(x: Category, levels: Value | None = None, labels: Value | None = None) -> Category:
    """R's factor. Where R would make a missing value or an empty level, this raises."""
    if levels is not None:
        wanted = plain(levels).ravel()
        check_levels(x, wanted)
        order = positions(wanted, x.levels)
        if len(set(order)) < len(order):
            raise ValueError("levels= names a level twice")
        left_out = np.unique(x.labels[positions(x.labels, wanted) < 0])
        if len(left_out):
            raise ValueError(f"levels= leaves out {listing(texts(left_out))}. Name every level of {x.name}")
        x = Category(x.name, x.labels, x.levels[order], sets_order=True)
    if labels is None:
        return x
    names = texts(plain(labels).ravel())
    if len(names) != len(x.levels):
        raise ValueError(f"labels= needs one label for each of {listing(texts(x.levels), 20)}")
    check_levels(x, x.labels)
    merged = np.array(list(dict.fromkeys(names)), object)  # levels with the same label become one
    return Category(x.name, names[positions(x.labels, x.levels)], merged, sets_order=True)


def as_factor(x: Category) -> Category:
    """R's as.factor, which leaves a factor's levels in their order."""
    return replace(x, sets_order=True)


def relevel(x: Category, ref: Value) -> Category:
    """R's relevel. As there, a number from 1 to the number of levels is a position, not a label."""
    wanted = plain(ref).ravel()
    if len(wanted) != 1:
        raise ValueError("ref= must be one level")
    if is_numeric(wanted) and wanted.dtype != bool and wanted[0] in range(1, len(x.levels) + 1):
        first = int(wanted[0]) - 1
    else:
        check_levels(x, wanted)
        first = positions(wanted, x.levels)[0]
    levels = np.concatenate([x.levels[[first]], np.delete(x.levels, first)])
    return replace(x, levels=levels, sets_order=True, sets_reference=True)


def as_numeric(x: Value) -> Float[np.ndarray, "..."]:
    """R's as.numeric, which gives a factor's position among its levels, from 1, and not its label."""
    x = as_logical(x)
    if not isinstance(x, Category):
        return read_numbers(plain(x))
    found = positions(x.labels, x.levels)
    return np.where(found < 0, np.nan, found + 1.0)
