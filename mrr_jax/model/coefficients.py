"""Read the coefficients that a user gives, in `fixed=` or as a whole set. All are on the reported scale."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from mrr_jax.errors import ModelError, listing, suggestion
from mrr_jax.model.specification import PROBABILITIES
from mrr_jax.support.from_r import may_be_na

_MOST_LISTED = 40  # names in a message: the user must supply them, so more than a message usually lists


def _coefficients_among(fixed: Mapping[str, Any]) -> dict[str, float]:
    """`fixed=` may also fix a probability itself, which is no coefficient."""
    return {name: value for name, value in fixed.items() if name not in PROBABILITIES}


def fixed_coefficients(fixed: Mapping[str, Any], names: Sequence[str]) -> Float[np.ndarray, " names"]:
    """The value that `fixed=` gives each coefficient; NaN for one that is estimated."""
    values = np.full(len(names), np.nan)
    for name, value in _coefficients_among(fixed).items():
        if name not in names:
            raise ModelError(
                f"fixed= names '{name}', which the model lacks. {suggestion(name, [*names, *PROBABILITIES])}"
            )
        values[names.index(name)] = value
    return values


def _in_order(by_name: Mapping[str, Any], names: Sequence[str]) -> list[Any]:
    for name in by_name:
        if name not in names:
            raise ModelError(f"The model has no coefficient '{name}'. {suggestion(name, names)}")
    missing = [name for name in names if name not in by_name]
    if missing:
        raise ModelError(f"These coefficients need a value: {listing(missing, _MOST_LISTED)}.")
    return [by_name[name] for name in names]


def given_coefficients(params: Any, fixed: Mapping[str, Any], names: Sequence[str]) -> Float[np.ndarray, " names"]:
    """Coefficients in the order of `names`, or by name, in which case the fixed ones may be left out."""
    if hasattr(params, "keys"):  # a dict or a pandas Series
        params = _in_order(_coefficients_among(fixed) | dict(params), names)
    has_na = isinstance(params, list | tuple) and any(map(may_be_na, params))
    try:
        values = None if has_na else np.asarray(params, float)
    except (TypeError, ValueError):
        values = None
    if values is None or values.shape != (len(names),) or not np.isfinite(values).all():
        raise ModelError(f"The model needs {len(names)} finite numbers: {listing(names, _MOST_LISTED)}.")
    return values
