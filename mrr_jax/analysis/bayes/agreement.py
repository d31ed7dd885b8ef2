"""Maximum likelihood beside the posterior, and the reasons not to trust a posterior."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mrr_jax.analysis.bayes.draws import MOST_DOUBLINGS, Draws
from mrr_jax.analysis.predict.delta_method import coefficient_table
from mrr_jax.errors import ConvergenceWarning, FitWarning, GridWarning, listing
from mrr_jax.fitting.estimate import Estimate

MOST_SHIFT = 0.3  # of the posterior mean from the estimate, in standard errors
MOST_STRETCH = 0.2  # of the posterior sd from the standard error, as a share of that
UNCLEAR = "unclear"  # beyond a limit, but not by two Monte Carlo errors

_MOST_R_HAT = 1.01  # the customary limit for the rank-normalised R-hat
_LEAST_ESS = 400  # customary too; a mean's Monte Carlo error is then a twentieth of the sd
_MOST_GRID_ERROR = 0.1  # in the log-likelihood, and so about 10% in the density
_MOST_CUT_SHORT = 0.05  # the share of trajectories; a few cost only efficiency
_MOST_LISTED = 5  # coefficients in one warning


def side_by_side(estimate: Estimate, draws: Draws) -> pd.DataFrame:
    """Each coefficient's estimate and posterior. Each flag allows for two Monte Carlo errors."""
    fitted = coefficient_table(draws.model, estimate)
    posterior = draws.table()
    table = fitted[["estimate", "se"]].join(posterior[["mean", "sd"]])
    table["shift"] = (table["mean"] - table.estimate) / table.se
    table["sd_ratio"] = table.sd / table.se

    shift = table["shift"].abs()
    stretch = (table.sd_ratio - 1).abs()
    is_shifted = shift > MOST_SHIFT + 2 * posterior.mcse.fillna(0) / table.se
    is_stretched = stretch > MOST_STRETCH + 2 * draws.diagnostics.mcse_sd.fillna(0) / table.se
    is_beyond_limit = (shift > MOST_SHIFT) | (stretch > MOST_STRETCH)
    table["disagrees"] = is_shifted | is_stretched
    table["note"] = np.select(
        [is_shifted & is_stretched, is_shifted, is_stretched, is_beyond_limit],
        ["mean and sd differ", "mean differs", "sd differs", UNCLEAR],
        fitted.note.to_numpy(str),
    )
    return table


def _convergence_problems(draws: Draws) -> Iterator[str]:
    model = draws.model
    diagnostics = draws.diagnostics[model.free[model.named]]
    n_transitions = draws.statistics["diverging"].size

    n_diverged = draws.statistics["diverging"].sum()
    if n_diverged:
        yield (
            f"{n_diverged} of {n_transitions} transitions diverged, so part of the posterior may have been missed. "
            "Raise target_accept= towards 1, give firmer priors, or simplify the model."
        )

    # The comparisons are negated so that NaN, from a chain that never moved, fails them.
    unmixed = diagnostics.index[~(diagnostics.r_hat <= _MOST_R_HAT)]
    if len(unmixed):
        swaps = " Latent classes may also have swapped their labels." if model.shares else ""
        yield (
            f"The chains have not mixed: R-hat is above {_MOST_R_HAT} for {listing(unmixed, _MOST_LISTED)}. "
            f"Raise draws= (--bayes-draws), and in Python warmup= too.{swaps}"
        )

    scarce = diagnostics.index[~(np.minimum(diagnostics.ess, diagnostics.ess_tail) >= _LEAST_ESS)]
    if len(scarce):
        names = listing(scarce, _MOST_LISTED)
        yield f"The effective sample size is below {_LEAST_ESS} for {names}. Raise draws= (--bayes-draws)."

    most_steps = 2**MOST_DOUBLINGS - 1
    n_cut_short = (draws.statistics["n_steps"] >= most_steps).sum()
    if n_cut_short > _MOST_CUT_SHORT * n_transitions:
        yield (
            f"{n_cut_short} of {n_transitions} trajectories were cut short at {most_steps} steps: the "
            "posterior is hard to explore. Raise warmup=, or simplify the model."
        )


def problems(draws: Draws) -> list[FitWarning]:
    """What the diagnostics found, with the remedy."""
    warnings: list[FitWarning] = [ConvergenceWarning(message) for message in _convergence_problems(draws)]
    if not draws.grid_error <= _MOST_GRID_ERROR:
        message = (
            f"Over the posterior, the integration error in the log-likelihood reaches {draws.grid_error:.2g}. "
            "Fit without grid=, give firmer priors to standard deviations that the data leave open, "
            "or use method='impute'."
        )
        warnings.append(GridWarning(message))
    return warnings
