"""Quantiles of the measured covariates by age, beside those of data simulated from the fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from mrr_jax.data.histories import Histories
from mrr_jax.model.parameters import Theta
from mrr_jax.model.simulation import one_row_each, simulate
from mrr_jax.model.structure import Structure
from mrr_jax.progress import Tick

_MOST_FRACTIONAL_AGES = 40


def ages(data: Histories) -> Float[np.ndarray, "rows occasions"]:
    """Each animal's age at each occasion."""
    elapsed = np.concatenate([[0.0], np.cumsum(data.intervals)])
    return (elapsed - (elapsed[data.first] - data.initial_age)[:, None]).round(8)


def _by_age(values: np.ndarray, age: np.ndarray, wanted: np.ndarray, quantiles: Sequence[float]) -> np.ndarray:
    """Ages by quantiles; NaN at an age without measurements."""
    measured = ~np.isnan(values)
    groups = pd.Series(values[measured]).groupby(age[measured])
    return np.column_stack([groups.quantile(q).reindex(wanted) for q in quantiles])


def growth_check(
    structure: Structure,
    theta: Theta,
    quantiles: Sequence[float],
    replicates: int,
    level: float,
    random: np.random.Generator,
    tick: Tick,
) -> pd.DataFrame:
    """A row per covariate, age and quantile.

    The simulated quantiles are of measured values too. Those of all living animals would differ from the
    observed ones under a true model whenever recapture depends on the covariate.
    """
    data = one_row_each(structure.data)
    age = ages(data)
    if len(np.unique(age[data.codes == 1])) > _MOST_FRACTIONAL_AGES:
        age = np.floor(age)
    found = {
        axis.name: np.unique(age[~np.isnan(data.covariates[axis.name])], return_counts=True)
        for axis in structure.continuous
    }
    draws: dict[str, list[np.ndarray]] = {name: [] for name in found}
    for _ in range(replicates):
        simulated = simulate(structure, theta, random).data
        for name, (wanted, _) in found.items():
            draws[name].append(_by_age(simulated.covariates[name], age, wanted, quantiles).ravel())
        tick("")
    tables = []
    for name, (wanted, counts) in found.items():
        band = pd.DataFrame(draws[name]).quantile([0.5, (1 - level) / 2, (1 + level) / 2]).to_numpy()
        columns = {
            "covariate": name,
            "age": np.repeat(wanted, len(quantiles)),
            "n": np.repeat(counts, len(quantiles)),
            "quantile": np.tile(quantiles, len(wanted)),
            "observed": _by_age(data.covariates[name], age, wanted, quantiles).ravel(),
        }
        tables.append(pd.DataFrame(columns | dict(zip(("simulated", "lower", "upper"), band, strict=True))))
    return pd.concat(tables, ignore_index=True)
