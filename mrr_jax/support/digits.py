"""How many digits of a table's numbers a person needs. Files keep them all, and never come here.

An estimate and its interval are rounded where its standard error has two digits. Any other column has about three
digits, or more if its values are close together. Only 0 is written as 0.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

Column = Float[np.ndarray, " rows"]

_LEAST_DIGITS = 2  # significant, in any number
_USUAL_DIGITS = 3
_MOST_DECIMALS = 4  # unless a standard error, or a small number, needs more
_SMALL = 1e-4  # below this, and from the next, an exponent is easier to read than the zeros
_LARGE = 1e9
_MOST_DIGITS = 15  # all that a double holds
_STANDARD_ERRORS_IN_INTERVAL = 4  # roughly, at 95%
# Columns that are read by their differences, or by their distance from 1.
_LEAST_DECIMALS = {"loglik": 3, "r_hat": 3, "c_hat": 2, "statistic": 2, "time": _MOST_DECIMALS}


def _decimals_for(size: float, digits: int) -> int:
    """The decimals at which a number of this size has so many significant digits."""
    return digits - 1 - math.floor(math.log10(abs(size)))


def _number(value: float, decimals: int) -> str:
    """With these decimals, or with more if it would otherwise have too few digits. At -2 it is in hundreds."""
    if value == 0 or math.isinf(value):
        return f"{value + 0:.{min(max(decimals, 0), _MOST_DECIMALS)}f}"
    digits = max(decimals - _decimals_for(value, 0), _LEAST_DIGITS)
    if not _SMALL <= abs(value) < _LARGE:
        are_decimals_idle = abs(value) > 1 and decimals > 0
        return f"{value:.{min(digits, _USUAL_DIGITS if are_decimals_idle else _MOST_DIGITS) - 1}e}"
    decimals = _decimals_for(value, digits)
    return f"{round(value, decimals):.{max(decimals, 0)}f}"


def _exact_decimals(values: Column) -> int | None:
    """The few decimals that write every value exactly, as they do a mass that the user typed; else None."""
    exact = (k for k in range(_MOST_DECIMALS + 1) if np.allclose(values.round(k), values, rtol=1e-14, atol=0))
    return next(exact, None) if (np.abs(values) < 10**_MOST_DIGITS).all() else None


def _usual_decimals(values: Column) -> int:
    """Enough for a typical value, and to tell the smallest from the largest."""
    sizes = np.abs(values[values != 0])
    decimals = _decimals_for(np.median(sizes), _USUAL_DIGITS)
    if np.ptp(values):
        decimals = max(decimals, _decimals_for(np.ptp(values), _LEAST_DIGITS))
    return min(max(decimals, 1), _MOST_DECIMALS)


def _floats(values: pd.Series) -> Column:
    """NaN in place of all that is not a float."""
    return np.array([value if isinstance(value, float | np.floating) else np.nan for value in values], float)


def _on_their_own(name: str, values: Column) -> list[str]:
    finite = values[np.isfinite(values)]
    exact = _exact_decimals(finite)
    if exact is not None:
        return [f"{value + 0:.{exact}f}" for value in values]
    decimals = max(_usual_decimals(finite), _LEAST_DECIMALS.get(name, 0))
    return ["" if np.isnan(value) else _number(value, decimals) for value in values]


def _beside_errors(values: Column, errors: Column) -> list[str]:
    """Each rounded by its row's standard error."""
    has_error = np.isfinite(errors) & (errors > 0) & ~np.isnan(values)
    texts = _on_their_own("", np.where(has_error, np.nan, values))
    for row in np.flatnonzero(has_error):
        decimals = _decimals_for(errors[row], _LEAST_DIGITS)
        texts[row] = _number(values[row], min(decimals, _MOST_DIGITS))
    return texts


def _errors_by_position(names: list[str], columns: list[Column]) -> dict[int, Column]:
    """For an estimate, its standard error and its bounds: the standard errors by which they are rounded."""
    # A user's variable may share a name with a result, but the results come last.
    position = {name: k for k, name in enumerate(names)}
    if not {"lower", "upper"} <= position.keys() or "estimate" not in position:
        return {}
    results = [position[name] for name in ("estimate", "lower", "upper")]
    spread = next((position[name] for name in ("se", "sd") if position.get(name, -1) > position["estimate"]), None)
    if spread is not None:
        return dict.fromkeys([*results, spread], columns[spread])
    with np.errstate(invalid="ignore"):
        return dict.fromkeys(
            results, (columns[position["upper"]] - columns[position["lower"]]) / _STANDARD_ERRORS_IN_INTERVAL
        )


def _cell(value: Any, as_number: str) -> str:
    if isinstance(value, float | np.floating):
        return "-" if np.isnan(value) else as_number
    return "-" if value is None or value is pd.NA else str(value)


def cells_of(table: pd.DataFrame, decimals: Mapping[str, int]) -> list[list[str]]:
    """Each column as text, with "-" for what is missing. Those named in `decimals` have just so many."""
    names = [str(name) for name in table.columns]
    columns = [_floats(values) for _, values in table.items()]
    errors = _errors_by_position(names, columns)
    cells = []
    for k, (name, numbers) in enumerate(zip(names, columns, strict=True)):
        if name in decimals:
            texts = [f"{value:.{decimals[name]}f}" for value in numbers]
        else:
            texts = _beside_errors(numbers, errors[k]) if k in errors else _on_their_own(name, numbers)
        cells.append([_cell(value, text) for value, text in zip(table.iloc[:, k], texts, strict=True)])
    return cells
