"""The coefficients as people read them, and Wald's test of each against 0."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool
from scipy import special

from mrr_jax.analysis.predict.delta_method import coefficient_table
from mrr_jax.fitting.estimate import CONFOUNDED, NO_DATA, UNKNOWN, Estimate
from mrr_jax.model.blocks import Block
from mrr_jax.model.bound import BoundModel
from mrr_jax.model.design import Term


def terms_of(block: Block) -> Iterator[tuple[str, Term]]:
    """Each coefficient's name, with the term of the formula that it belongs to."""
    return zip(block.names, block.design.term_of_column, strict=True)


def determined(model: BoundModel, estimate: Estimate, level: float = 0.95) -> pd.DataFrame:
    """A row for each by name, with no estimate where the data determine none."""
    table = coefficient_table(model, estimate, level).rename_axis("coefficient")
    table.loc[table["note"].isin([CONFOUNDED, NO_DATA]), "estimate"] = np.nan
    return table


def _is_level(term: Term) -> bool:
    """Whether its coefficients are an intercept or each class's own value, and so neither slopes nor contrasts."""
    return all(coded.factor.is_categorical and not coded.reduced for coded in term)


def _has_test(model: BoundModel) -> Bool[np.ndarray, " coefficients"]:
    """Whether 0 is a hypothesis inside the coefficient's range.

    A log sd or log rate of 0 is an sd or rate of 1, in whatever units the data have. A process's slope that is
    estimated through its log, or as a power, has 0 as its limit.
    """
    untested = [
        name
        for block in model.blocks
        for name, term in terms_of(block)
        if block.part.link in ("log", "memory") and _is_level(term)
    ]
    return ~np.isin(model.names, untested) & ~model.scales.are_powers(model.size)[model.named]


def tidy(model: BoundModel, estimate: Estimate, level: float = 0.95) -> pd.DataFrame:
    """The table of `Fit.tidy`. p is below 1 - level just where the interval excludes 0."""
    assert estimate.uncertainty is not None
    table = determined(model, estimate, level)
    z = (table["estimate"] / table["se"]).where(_has_test(model))
    allowance = estimate.uncertainty.allowance(model.coefficient_gradients(estimate.theta))
    lower_tail = -np.abs(z.to_numpy()) / np.sqrt(allowance.inflation)
    tail = np.where(np.isinf(allowance.df), special.ndtr(lower_tail), special.stdtr(allowance.df, lower_tail))
    table.insert(2, "z", z)
    table.insert(3, "p", 2 * tail)
    if estimate.problem:  # the table travels without the fit's warnings
        table["note"] = table["note"].replace("", UNKNOWN)
    # R's reticulate converts text only if it is held as objects.
    return table.astype({"note": object}).set_axis(table.index.astype(object))
