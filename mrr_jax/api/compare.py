"""Choose between fits, test one against another, or average them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool
from scipy import special

from mrr_jax.analysis.comparison import averaging, nesting
from mrr_jax.analysis.comparison.comparable import difference, effective_size
from mrr_jax.analysis.comparison.criteria import small_sample_penalty
from mrr_jax.analysis.comparison.variances import optional_variances
from mrr_jax.api.fit import Fit
from mrr_jax.api.options import check_level, requested_rows
from mrr_jax.api.warning import warn
from mrr_jax.errors import ConvergenceWarning, FitWarning, GridWarning, ModelError, listing, suggestion
from mrr_jax.report.ranking import CRITERIA, Ranking
from mrr_jax.support.from_r import is_number

Fits = Mapping[str, Fit] | Sequence[Fit]

# In log-likelihood. On one grid, errors largely cancel between models.
_TOLERATED_ON_ONE_GRID = 1.0
# On different grids they do not, and each moves a difference of AIC by twice its size.
_TOLERATED_ON_DIFFERENT_GRIDS = 0.01
# In log-likelihood. A smaller gain only reflects where the two searches stopped.
_NO_GAIN = 1e-6


def _warn_of_rough_grids(fits: Mapping[str, Fit]) -> None:
    quadratures = [fit._estimate.quadrature for fit in fits.values()]
    # Gauss-Hermite points follow each model's own estimates, so no two fits share them.
    is_one_grid = len({quadrature.grids for quadrature in quadratures}) == 1 and not quadratures[0].is_hermite
    tolerated = _TOLERATED_ON_ONE_GRID if is_one_grid else _TOLERATED_ON_DIFFERENT_GRIDS
    rough = [f"'{name}' by {fit.grid_error:.2g}" for name, fit in fits.items() if fit.grid_error > tolerated]
    if rough:
        message = (
            f"Too few points put the log-likelihood out, for {listing(rough)}, which can change the ranking. "
            "Leave grid= out, or give every model the same fine grid."
        )
        warn(message, GridWarning)


def _comparable(fits: Fits) -> dict[str, Fit]:
    """The fits by name, once it is certain that their likelihoods are of the same data."""
    if isinstance(fits, list | tuple):
        fits = {f"model {number}": fit for number, fit in enumerate(fits, start=1)}
    if not isinstance(fits, Mapping) or not fits:
        raise ModelError("Give the fits by name, such as {'full': fit, 'simple': other}.")
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise ModelError(f"'{name}' is a {type(fit).__name__}, not a Fit. Use model.fit(data) first.")
    first, *others = fits
    for name in others:
        problem = difference(fits[first]._bound, fits[name]._bound)
        if problem:
            raise ModelError(f"'{first}' and '{name}' cannot be compared: {problem}.")
    if others:
        _warn_of_rough_grids(fits)
    return dict(fits)


def _inflation(c_hat: float | None) -> float:
    if c_hat is not None and not (is_number(c_hat) and 1 <= float(c_hat) < np.inf):
        raise ModelError(f"c_hat= must be a number of at least 1, not {c_hat!r}. If it was estimated below 1, use 1.")
    return 1.0 if c_hat is None else float(c_hat)


def _fitted(fit: Fit) -> nesting.Fitted:
    return nesting.Fitted(fit._bound, fit._estimate)


def _at_maximum(fits: dict[str, Fit]) -> Bool[np.ndarray, " fits"]:
    """Which fits converged, and are not beaten by a model that is nested in them. Warns of the others."""
    converged = {name: _fitted(fit) for name, fit in fits.items() if fit.converged}
    if not converged:
        raise ModelError("None of the fits converged, so none can be ranked. See their warnings.")
    if len(converged) < len(fits):
        failed = listing(f"'{name}'" for name in fits if name not in converged)
        message = f"These fits did not converge, so they get no criterion and no weight: {failed}."
        warn(message, ConvergenceWarning)
    for shortfall in list(nesting.shortfalls(converged)):
        message = (
            f"'{shortfall.richer}' fits worse than '{shortfall.nested}', which is nested in it: its log-likelihood is "
            f"lower by {shortfall.gap:.4g}. It stopped at a lesser peak, so it gets no criterion and no weight. Refit "
            f"it with start= near the estimates of '{shortfall.nested}', or simplify it."
        )
        warn(message, ConvergenceWarning)
        del converged[shortfall.richer]
    return np.array([name in converged for name in fits])


def _checked_criterion(criterion: str | None, c_hat: float | None) -> str:
    criterion = str(criterion or ("aic" if c_hat is None else "qaicc")).lower()
    if criterion not in CRITERIA:
        raise ModelError(f"There is no criterion '{criterion}'. {suggestion(criterion, CRITERIA)}")
    if (criterion == "qaicc") != (c_hat is not None):
        raise ModelError("The criterion 'qaicc' needs c_hat=, and no other uses it. See fit.goodness_of_fit().")
    return criterion


def _ranking(fits: dict[str, Fit], criterion: str | None, c_hat: float | None) -> pd.DataFrame:
    """The table of `compare`. A model has k parameters, and the data have n releases."""
    inflation = _inflation(c_hat)
    criterion = _checked_criterion(criterion, c_hat)
    loglik = np.array([fit.loglik for fit in fits.values()])
    k = np.array([fit.n_params for fit in fits.values()])
    converged = _at_maximum(fits)
    n = effective_size(next(iter(fits.values()))._bound)

    deviance = np.where(converged, -2 * loglik, np.nan)
    penalty = np.array([small_sample_penalty(n_params, n) for n_params in k])
    scores = {"aic": deviance + 2 * k, "aicc": deviance + penalty, "bic": deviance + k * np.log(n)}
    if c_hat is not None:
        scores["qaicc"] = deviance / inflation + penalty
    score = scores.pop(criterion)
    index = pd.Index(list(fits), name="model", tupleize_cols=False)
    undefined = index[converged & np.isnan(score)]
    if len(undefined):
        raise ModelError(f"{listing(undefined)}: too many parameters for {criterion}, with only {n} releases.")

    delta = score - np.nanmin(score)
    relative_likelihood = np.exp(-delta / 2)
    columns = {
        "loglik": loglik,
        "n_params": k,
        criterion: score,
        f"delta_{criterion}": delta,
        "weight": relative_likelihood / np.nansum(relative_likelihood),
        **scores,
        "n_effective": n,
        "converged": converged,
    }
    return pd.DataFrame(columns, index).sort_values(criterion, kind="stable")


def compare(fits: Fits, *, criterion: str | None = None, c_hat: float | None = None) -> pd.DataFrame:
    """Rank fits: a row per name, best first.

    The columns are `loglik`, `n_params`, the criterion (such as `aic`), its difference from the best
    (`delta_aic`), `weight`, the other criteria, `n_effective` and `converged`. Fits whose likelihoods are of
    different data are refused, with the remedy. One that did not converge comes last, without a weight. So
    does one that fits worse than a model nested in it, since it cannot be at its maximum.

    When printed, it shows as many columns as fit in 80 characters, and always the criterion, difference and weight.

    Args:
        fits: The fits by name.
        criterion: "aic" (the default), "aicc", "bic" or, the default with `c_hat`, "qaicc". The sample size
            is MARK's: the number of live releases before the last occasion.
        c_hat: The variance inflation factor, as from `Fit.goodness_of_fit`.
    """
    return Ranking(_ranking(_comparable(fits), criterion, c_hat))


def _check_nested(simple: Fit, full: Fit) -> None:
    """Refuse two fits whose likelihood ratio does not follow a chi-square."""
    for name, fit in _comparable({"simple": simple, "full": full}).items():
        if not fit.converged:
            raise ModelError(f"The {name} model did not converge, so its likelihood cannot be tested.")
    if simple.model.mixtures != full.model.mixtures:
        raise ModelError("The ratio is not chi-square between different numbers of latent classes. Use compare().")
    n_simple = simple._uncertainty.n_params
    n_full = full._uncertainty.n_params
    if n_full <= n_simple:
        raise ModelError(
            f"The first model has {n_simple} parameters and the second {n_full}. Give the "
            "simpler one first, or use compare() for models that are not nested."
        )
    obstacle = nesting.obstacle(_fitted(simple), full._bound)
    if obstacle:
        raise ModelError(f"The simpler model is not nested: the other cannot reproduce {obstacle}. Use compare().")


def likelihood_ratio(simple: Fit, full: Fit, *, c_hat: float | None = None) -> pd.Series:
    """Test a model against one that contains it: `statistic`, `df` and `p_value`.

    Models that are not nested are refused. If `full` adds one variance that is 0 under `simple` (a random effect,
    measurement error or process noise), the reference is an equal mixture of chi-squares on `df` and `df` - 1. With
    `c_hat`, the statistic is divided by it. A smooth is tested as such a variance, with its bends integrated out.
    """
    inflation = _inflation(c_hat)
    _check_nested(simple, full)
    gain = full._estimate.loglik - simple._estimate.loglik
    if gain < -nesting.slack(simple._estimate, full._estimate):
        raise ModelError(
            f"The fuller model's log-likelihood is lower by {-gain:.3g}, although it contains the "
            "other, so it stopped at a lesser peak. Refit it with start= near the simpler model's estimates."
        )
    statistic = max(2 * gain, 0) / inflation
    df = full._uncertainty.n_params - simple._uncertainty.n_params
    added_variances = optional_variances(full._bound) - optional_variances(simple._bound)
    mixture = [df, df - 1] if len(added_variances) == 1 else [df]
    # A chi-square on no degrees of freedom is always 0.
    tails = [special.chdtrc(degrees, statistic) if degrees else float(gain <= _NO_GAIN) for degrees in mixture]
    return pd.Series({"statistic": statistic, "df": df, "p_value": np.mean(tails)})


def model_average(
    fits: Fits,
    parameter: str = "survival",
    /,
    *,
    criterion: str | None = None,
    c_hat: float | None = None,
    at: pd.DataFrame | None = None,
    level: float = 0.95,
    **values: Any,
) -> pd.DataFrame:
    """A prediction averaged with the weights of `compare`: the inputs, then estimate, se, lower and upper.

    `parameter`, `at`, `level` and the variables are as in `Fit.predict`; the rows have every variable that
    any model needs. The standard error includes the disagreement between the models, and `c_hat`. It is NaN
    if a model with any real weight has none, as on a boundary. If such a model does not determine the value, the
    average is NaN too, with a `FitWarning`.
    """
    check_level(level)
    named = _comparable(fits)
    given = requested_rows(at, values)
    weights = _ranking(named, criterion, c_hat)["weight"].dropna()
    fitted = [_fitted(named[name]) for name in weights.index]
    average = averaging.average(fitted, weights.to_numpy(), parameter, given, level, _inflation(c_hat))
    if average.undetermined.any():
        blamed = listing(f"'{name}'" for name in weights.index[average.undetermined.any(axis=1)])
        message = (
            f"The data do not determine {parameter} in {average.undetermined.any(axis=0).sum()} rows under {blamed}, "
            "where it is confounded or has no data, so the average is NaN there. Fix or drop a coefficient of those "
            "models, or leave them out."
        )
        warn(message, FitWarning)
    return average.table
