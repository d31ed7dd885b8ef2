"""The options and warnings of `Fit.survivorship` and `Fit.life_expectancy`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrr_jax.analysis.predict.life_tables.step_sequence import Period
from mrr_jax.analysis.predict.new_data import crossed
from mrr_jax.api.options import as_list, is_several
from mrr_jax.api.requirements import require_full_method, warn_unless_converged
from mrr_jax.api.warning import warn
from mrr_jax.errors import FitWarning, ModelError
from mrr_jax.fitting.estimate import Estimate
from mrr_jax.model.bound import BoundModel
from mrr_jax.support.from_r import is_number, shown

if TYPE_CHECKING:
    from mrr_jax.analysis.predict.life_tables.table import LifeTables

# With more than this share still alive at the horizon, the time lived until then is not the whole expectancy.
_MOST_ALIVE_AT_HORIZON = 0.01


def checked_period(start: Any, during: Any, from_season: Any, horizon: float | None) -> Period:
    """The intervals through which the animal is followed, or an error."""
    if horizon is not None and not (is_number(horizon) and 0 < float(horizon) < np.inf):
        raise ModelError(f"horizon= must be a positive length of time, not {shown(horizon)}.")
    if during is not None:
        during = as_list(during, "during")
        if start is not None or not during:
            raise ModelError("Give either one occasion as start=, or at least one as during=, but not both.")
    if start is not None and from_season is not None:
        raise ModelError("start= already says in which season to start, so leave out from_season=.")
    if is_several(start) or is_several(from_season):
        raise ModelError("start= and from_season= take a single value. Make a table for each.")
    return Period(start, during, from_season, horizon)


def _life_table(bound: BoundModel, estimate: Estimate, period: Period, values: dict[str, Any]) -> LifeTables:
    survival_follows_a_process = set(bound.probabilities["survival"].variables) & set(bound.processes)
    if survival_follows_a_process:
        require_full_method(bound, "life table")
    warn_unless_converged(estimate, "life table")
    from mrr_jax.analysis.predict.life_tables.table import LifeTables  # noqa: PLC0415 - loads JAX

    return LifeTables(bound, estimate, crossed(values), period)


def survivorship(
    bound: BoundModel, estimate: Estimate, period: Period, values: dict[str, Any], level: float
) -> pd.DataFrame:
    """The table of `Fit.survivorship`."""
    life_table = _life_table(bound, estimate, period, values)
    table = life_table.survivorship(level)
    for caution in life_table.cautions:
        warn(caution, FitWarning)
    return table


def life_expectancy(
    bound: BoundModel, estimate: Estimate, period: Period, values: dict[str, Any], level: float
) -> pd.DataFrame:
    """The table of `Fit.life_expectancy`."""
    life_table = _life_table(bound, estimate, period, values)
    table = life_table.expectancy(level)
    for caution in life_table.cautions:
        warn(caution, FitWarning)
    if period.horizon is None:
        still_alive = table["alive_at_horizon"].max()
        if still_alive > _MOST_ALIVE_AT_HORIZON:
            message = (
                f"Up to {still_alive:.0%} of animals outlive the horizon, so this is only the mean time lived until "
                "then. Give horizon= to choose it yourself."
            )
            warn(message, FitWarning)
    return table
