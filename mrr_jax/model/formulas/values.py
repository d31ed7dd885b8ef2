"""What a calculation in a formula can give, and R's rules for comparing and converting it.

A value is an array of numbers, truths or text (one for each row, or a single one), a `Category` or a `Vector`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from mrr_jax.errors import listing

_TRUTHS = ("TRUE", "FALSE")


@dataclass(frozen=True)
class Category:
    """R's factor: each row's label, and the levels in order. `name` is for messages."""

    name: str
    labels: Shaped[np.ndarray, " rows"]
    levels: Shaped[np.ndarray, " levels"]
    is_logical: bool = False  # whether it is a column of TRUE and FALSE that was read as text
    sets_order: bool = False  # whether the formula asks for the levels in this order
    sets_reference: bool = False  # whether it names the first as the reference


@dataclass(frozen=True)
class Vector:
    """Constants, such as c(1, 2) or 1:3. They have nothing to do with the rows."""

    items: Shaped[np.ndarray, " items"]


Value = np.ndarray | Category | Vector


@dataclass
class Memory:
    """What the calls in one factor learned from the first rows that they saw, and keep to from then on."""

    transforms: dict[Any, dict] = field(default_factory=dict)  # knots and scales
    levels: dict[Any, np.ndarray] = field(default_factory=dict)  # of each factor(x)


def plain(value: Value) -> np.ndarray:
    """The labels, the items or the array itself."""
    if isinstance(value, Category):
        return value.labels
    return value.items if isinstance(value, Vector) else np.asarray(value)


def is_numeric(array: np.ndarray) -> bool:
    """Whether it holds numbers or truths."""
    return array.dtype.kind in "biuf"


def variable(name: str, labels: np.ndarray, levels: np.ndarray) -> Value:
    """A variable that has levels. To R, a column of TRUE and FALSE is not a factor: it counts as 1 and 0."""
    if levels.dtype == bool:
        return labels
    return Category(name, labels, levels, is_logical=all(str(x).upper() in _TRUTHS for x in levels[:3]))


def _upper(array: np.ndarray) -> np.ndarray:
    return np.char.upper(array.astype(str))


def as_logical(value: Value) -> Value:
    """A logical column as truths; anything else as it is."""
    if isinstance(value, Category) and value.is_logical:
        return np.isin(value.labels, value.levels[_upper(value.levels) == "TRUE"])
    return value


def numbers(value: Value) -> Float[np.ndarray, "..."]:
    """A value for arithmetic. TRUE is 1, and a factor with numbers for labels, such as `time`, gives those."""
    array = plain(as_logical(value))
    if not is_numeric(array):
        raise TypeError("it does arithmetic on text or on a factor (Time, Age and Cohort are the numbers)")
    return array.astype(float)


def _text(label: Any) -> str:
    if isinstance(label, bool | np.bool_):
        return "TRUE" if label else "FALSE"
    if isinstance(label, Real):
        return f"{float(label) + 0.0:.15g}"  # R shows 15 digits, and no sign on zero
    return str(label).removesuffix(" 00:00:00") if isinstance(label, datetime) else str(label)


def texts(array: np.ndarray) -> Shaped[np.ndarray, "..."]:
    """R's as.character."""
    codes, found = pd.factorize(pd.Index(array.ravel()), use_na_sentinel=False)
    return np.array([_text(label) for label in found], object)[codes].reshape(array.shape)


def read_numbers(array: np.ndarray) -> Float[np.ndarray, "..."]:
    """Numbers, from numbers or from text; NaN where the text is no number."""
    if is_numeric(array):
        return array.astype(float)
    return np.asarray(pd.to_numeric(texts(array).ravel(), errors="coerce"), float).reshape(array.shape)


def comparable(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both sides as numbers, or else both as text, so that 2017 equals '2017'."""
    if is_numeric(left) and is_numeric(right):
        return left, right
    return texts(left), texts(right)


def positions(labels: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """R's match, counted from 0: each label's first position among the levels, or -1."""
    labels, levels = comparable(labels, levels.ravel())
    if is_numeric(labels):
        labels = labels.astype(float)
        levels = levels.astype(float)
    distinct_levels, first = np.unique(levels, return_index=True)
    found = pd.Index(distinct_levels).get_indexer(labels.ravel())
    return np.append(first, -1)[found].reshape(labels.shape)


def check_levels(category: Category, wanted: np.ndarray) -> None:
    """Raise unless each of `wanted` is a level."""
    wanted = wanted.ravel()
    unknown = texts(wanted[positions(wanted, category.levels) < 0])
    if len(unknown):
        levels = listing(texts(category.levels), 40)
        raise ValueError(f"{category.name} has no level '{unknown[0]}'. Its levels are: {levels}")


def _check_constants(left: Value, right: Value) -> None:
    """Raise if a constant could never equal the other side."""
    for side, other in ((left, right), (right, left)):
        is_constant = isinstance(other, Vector) or plain(other).ndim == 0
        if not is_constant:
            continue
        if isinstance(side, Category):
            check_levels(side, plain(other))
        elif is_numeric(plain(side)) and not is_numeric(plain(other)):
            is_truth = plain(side).dtype == bool
            words = texts(plain(other).ravel())
            strays = words[~np.isin(words, _TRUTHS) if is_truth else np.isnan(read_numbers(words))]
            if len(strays):
                kind = "TRUE or FALSE" if is_truth else "a number"
                raise ValueError(f"it compares {kind} with the text '{strays[0]}'")


def _against(value: Value, other: Value) -> Value:
    """A logical column as truths, unless it is compared with its labels as they are spelled in the data."""
    if not isinstance(value, Category) or not value.is_logical:
        return value
    is_by_label = not is_numeric(plain(other)) and (positions(plain(other), value.levels) >= 0).all()
    return value if is_by_label else as_logical(value)


def equal(left: Value, right: Value) -> Bool[np.ndarray, "..."]:
    """R's ==, except that a level that does not exist is an error."""
    left = _against(left, right)
    right = _against(right, left)
    _check_constants(left, right)
    return np.asarray(np.equal(*comparable(plain(left), plain(right))), bool)


def is_in(value: Value, choices: Value) -> Bool[np.ndarray, "..."]:
    """R's %in%, except that a level that does not exist is an error."""
    if not isinstance(choices, Vector) and plain(choices).ndim:
        raise ValueError("the right side of %in% must be constants, such as c('a', 'b') or 1:3")
    value = _against(value, choices)
    _check_constants(value, choices)
    return positions(plain(value), plain(choices)) >= 0


def _holds_numbers(value: Value) -> bool:
    labels = value.levels if isinstance(value, Category) else plain(value)
    return is_numeric(labels) or not np.isnan(read_numbers(labels)).any()


def in_order(left: Value, right: Value) -> tuple[np.ndarray, np.ndarray]:
    """The two sides of < or >. Labels that are numbers go by size; other text, and dates, by the alphabet."""
    left = as_logical(left)
    right = as_logical(right)
    sides = (left, right)
    if all(_holds_numbers(side) for side in sides):
        return read_numbers(plain(left)), read_numbers(plain(right))
    if any(is_numeric(plain(side)) for side in sides):
        raise ValueError("it asks whether text is more or less than a number")
    for side in sides:
        if isinstance(side, Category) and list(texts(side.levels)) != sorted(texts(side.levels)):
            raise ValueError(f"< and > would take the levels of {side.name} by the alphabet. Name them with %in%")
    return texts(plain(left)), texts(plain(right))
