"""Checks and conversions of options that several methods share."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from mrr_jax.analysis.predict.delta_method import normal_quantile
from mrr_jax.analysis.predict.new_data import crossed
from mrr_jax.errors import ModelError, suggestion
from mrr_jax.likelihood.quadrature import Grid, Quadrature
from mrr_jax.model.bound import BoundModel
from mrr_jax.support import sizes
from mrr_jax.support.from_r import int_if_whole, shown


def whole_number(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    """The option as an int, or an error."""
    value = int_if_whole(value)
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {shown(value)}.")
    if most is not None and int(value) > most:
        raise ModelError(f"{name} can be at most {most:,}, not {int(value):,}. Check for a mistyped number.")
    return int(value)


def replicate_count(value: Any, name: str, least: int = 1) -> int:
    """A number of data sets to simulate or draw, or an error."""
    return whole_number(value, name, least, sizes.MOST_REPLICATES)


def check_level(level: float) -> None:
    """Refuse a `level=` that is not between 0 and 1."""
    normal_quantile(level)


def is_several(value: object) -> bool:
    """Whether an option holds several values. Text is one value."""
    return isinstance(value, Iterable) and not isinstance(value, str)


def as_list(value: Any, name: str) -> list:
    """An option that takes one value or several, as a list."""
    return sizes.listed(value, name) if is_several(value) else [value]


def _check_length(at: Any, combinations: int) -> None:
    """Refuse a table `at=` that is too long once it is crossed with this many combinations of values."""
    sizes.check_ranges({"at": at}, most=sizes.MOST_PREDICTIONS)
    if combinations == 1:
        return
    rows = len(pd.DataFrame(at)) * combinations
    if rows > sizes.MOST_PREDICTIONS:
        raise ModelError(
            f"Crossed with the values given by name, at= gives {rows:,} rows, and there can be at most "
            f"{sizes.MOST_PREDICTIONS:,}. To pair the values with its rows, make them a column of at=."
        )


def requested_rows(at: pd.DataFrame | None, values: Mapping[str, Any]) -> pd.DataFrame:
    """Where to predict: each row of `at`, with every combination of the variables that were given by name."""
    combinations = crossed(values)
    if at is None:
        return combinations
    _check_length(at, len(combinations))
    table = pd.DataFrame(at)
    if not len(table) or set(table) & set(values):
        raise ModelError("at= must be a table with at least one row, and no column that is also given by name.")
    return table.merge(combinations, how="cross")


def generator(seed: Any) -> np.random.Generator:
    """A random generator from a seed; None gives a different one each time."""
    try:
        return np.random.default_rng(int_if_whole(seed))
    except (TypeError, ValueError):
        raise ModelError(f"seed= must be a whole number of at least 0, not {seed!r}.") from None


def measuring(bound: BoundModel, measured: float | Mapping[str, float] | None) -> dict[str, float]:
    """The chance of measuring each covariate for which one is given."""
    if measured is None:
        return {}
    names = [covariate.name for covariate in bound.covariates]
    chances = dict(measured) if isinstance(measured, Mapping) else dict.fromkeys(names, measured)
    names += [trait.name for trait in bound.traits]  # which follow `measured` only if it names them
    for name, chance in chances.items():
        if name not in names:
            raise ModelError(f"measured= names '{name}', which the model does not follow. {suggestion(name, names)}")
        if not isinstance(chance, Real) or not 0 <= float(chance) <= 1:
            raise ModelError(f"measured= must be a probability from 0 to 1, not {chance!r}.")
    return chances


def is_mixed(bound: BoundModel, precision: Any) -> bool:
    """Whether `precision=` asks for float32 on the way."""
    if not isinstance(precision, str) or precision not in ("float64", "mixed"):
        raise ModelError(f"precision= must be 'float64' or 'mixed', not {precision!r}.")
    if precision == "mixed" and bound.has_effects:
        raise ModelError(
            f"precision='mixed' does not support {bound.effect_terms}, whose effects must be found to more digits "
            "than float32 has at every step. Leave precision= out."
        )
    return precision == "mixed"


def grid_of(bound: BoundModel, quadrature: Quadrature) -> Grid | dict[str, Grid] | None:
    """A quadrature's grids as `grid=` takes them."""
    grids = dict(zip((covariate.name for covariate in bound.continuous), quadrature.grids, strict=True))
    return grids if len(grids) > 1 else next(iter(grids.values()), None)
