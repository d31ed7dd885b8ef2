"""Predictions averaged over models, with a variance that includes their disagreement."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from mrr_jax.errors import ModelError
from mrr_jax.inference.cases import Cases
from mrr_jax.inference.estimate import BOUNDARY, FIXED, Estimate
from mrr_jax.inference.prediction import Prediction, normal_quantile, predict
from mrr_jax.model.structure import Structure
from mrr_jax.model.variables import MIXTURE, OF_AGE, OF_COHORT, START

Fitted = tuple[Structure, Estimate]
Rows = Float[np.ndarray, " rows"]

# A model with less weight than this cannot take away an average by lacking an estimate of its own.
_NEGLIGIBLE = 1e-4


def _natural(prediction: Prediction) -> tuple[Rows, Float[np.ndarray, "rows coefficients"]]:
    linear, inverse = prediction.linear, prediction.inverse
    step = 1e-6 * (1 + np.abs(linear))
    slope = (inverse(linear + step) - inverse(linear - step)) / (2 * step)
    value = np.where(np.isnan(prediction.fixed), inverse(linear), prediction.fixed)
    # A slope that has underflowed would make a boundary look like a fixed value.
    return value, np.maximum(slope, 1e-100)[:, None] * prediction.gradients


def _one_model(fitted: Fitted, parameter: str, at: pd.DataFrame) -> tuple[Rows, Rows]:
    """Values and standard errors. Latent classes mean nothing to other models, so they are averaged."""
    structure, estimate = fitted
    assert estimate.uncertainty is not None
    prediction = predict(structure, estimate.theta, parameter, at)
    value, gradients = _natural(prediction)
    if structure.shares and MIXTURE in prediction.inputs:
        shares, of_shares = _natural(predict(structure, estimate.theta, MIXTURE, at))
        rows = [np.flatnonzero(prediction.inputs[MIXTURE] == k) for k in structure.levels[MIXTURE]]
        gradients = np.tensordot(shares, gradients[rows], 1) + value[rows].T @ of_shares
        value = shares @ value[rows]
    se, note = estimate.uncertainty.judge(gradients)
    return np.where(np.isin(note, ["", BOUNDARY, FIXED]), value, np.nan), np.where(note == FIXED, 0, se)


def _common_rows(fits: Sequence[Fitted], parameter: str, given: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The rows of the result, with every variable that any model needs; and the columns that are outcomes."""
    if MIXTURE in given and any(structure.shares for structure, _ in fits):
        raise ModelError("Latent classes differ between models, so they are averaged over. Leave mixture= out.")
    added = [set(predict(x, y.theta, parameter, given).inputs) - set(given) for x, y in fits]
    classes = {tuple(x.spec.age_classes.items()) for x, _ in fits if "age_class" in x.levels}
    if len(classes) > 1 and "age_class" in given:
        raise ModelError("The models define age_class differently. Give age= in its place.")
    # Two ways to say the same thing must not be crossed: take the finest, from which the others follow.
    for family, finest in ((OF_AGE, "Age"), (OF_COHORT, "cohort")):
        used = set(family) & set().union(*added)
        if used and (stated := set(family) & set(given)):
            raise ModelError(f"Some models need more than {min(stated)}. Give {finest.lower()}= in its place.")
        if len(used) > 1 or ("age_class" in used and len(classes) > 1):
            rate = fits[0][0].probabilities.get(parameter)
            given = Cases(fits[0][0], [finest], rate.timing if rate else START).complete(given)[0]
    outcomes = [
        "to" if parameter == axis.name else axis.name
        for axis in fits[0][0].axes
        if axis.process.is_discrete and parameter in (axis.name, f"{axis.name}.initial")
    ]
    for structure, estimate in fits:
        given = given.drop(columns=outcomes, errors="ignore")
        given = predict(structure, estimate.theta, parameter, given).inputs
        if structure.shares and MIXTURE in given:
            given = given[given[MIXTURE] == 1].drop(columns=MIXTURE).reset_index(drop=True)
        if outcomes:
            last, given = (
                given,
                given[given[outcomes[0]] == given[outcomes[0]].iloc[0]].reset_index(drop=True),
            )
    return (last if outcomes else given), outcomes


def average(
    fits: Sequence[Fitted], weights: Rows, parameter: str, given: pd.DataFrame, level: float, c_hat: float
) -> pd.DataFrame:
    """The inputs, estimate, se, lower and upper. The variance is the mean of variance + deviation ** 2."""
    if parameter == MIXTURE:
        raise ModelError("Latent classes differ between models, so their shares cannot be averaged.")
    rows, outcomes = _common_rows(fits, parameter, given)
    at = rows[rows[outcomes[0]] == rows[outcomes[0]].iloc[0]].drop(columns=outcomes) if outcomes else rows
    is_probability = bool(outcomes) or parameter in fits[0][0].probabilities
    is_sd = parameter.endswith((".sd", "_sd"))
    if is_sd and len({tuple(getattr(x.process, "log", False) for x in s.axes) for s, _ in fits}) > 1:
        raise ModelError("A standard deviation on the log scale cannot be averaged with one in the data's units.")
    values, ses = np.array([_one_model(fitted, parameter, at) for fitted in fits]).transpose(1, 0, 2)
    weight = np.where(np.isnan(values + ses) & (weights < _NEGLIGIBLE)[:, None], 0, weights[:, None])
    weight /= weight.sum(axis=0)
    mean = np.where(weight > 0, weight * values, 0).sum(axis=0)
    se = np.sqrt(np.where(weight > 0, weight * (c_hat * ses**2 + (values - mean) ** 2), 0).sum(axis=0))
    reach = normal_quantile(level) * np.where(se > 1e-15, se, np.nan) * np.array([[-1], [1]])
    with np.errstate(all="ignore"):
        if is_probability:
            lower, upper = special.expit(special.logit(mean) + reach / (mean * (1 - mean)))
        else:
            lower, upper = mean * np.exp(reach / mean) if is_sd else mean + reach
    columns = {"estimate": mean, "se": np.where(se > 1e-15, se, np.nan), "lower": lower, "upper": upper}
    return pd.concat([rows, pd.DataFrame(columns)], axis=1)
