"""Von Bertalanffy growth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrr_jax.model.processes.base import Context, LawForm, ProcessByClass


def _moments(xp: Any, predictors: Sequence[Any], interval: Any) -> tuple[Any, Any, Any]:
    asymptote, log_rate, log_sd = predictors
    rate = xp.exp(log_rate)
    growth = rate if interval is None else rate * interval
    spread = 0.5 * xp.log(xp.expm1(-2 * growth) / xp.expm1(-2 * rate))
    return -asymptote * xp.expm1(-growth), xp.exp(-growth), log_sd + spread


@dataclass(frozen=True, kw_only=True)
class VonBertalanffy(ProcessByClass):
    """The gap to an asymptote shrinks by exp(-rate * interval), plus normal noise.

    This is `AR1` with a slope between 0 and 1, in the terms of growth studies. The standard deviation is
    that of one unit of time. With `log`, the curve is Gompertz's.

    Args:
        by: A factor, or a formula, by which asymptote, log rate and standard deviation all differ.
        initial: The formula for the mean at marking, or None to condition on the value at marking.
        initial_sd: The formula for the log standard deviation at marking.
        log: Model the covariate's logarithm.
    """

    def transition(self, context: Context) -> LawForm:
        predictors = (
            self.part(context, "asymptote", context.mean + context.sd),
            self.part(context, "rate", np.log(0.5 / context.interval), "log"),
            self.part(context, "sd", np.log(context.sd / np.sqrt(context.interval)), "log"),
        )
        return LawForm(predictors, _moments, uses_interval=True)

    def derived(self, predictors: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        return {"asymptote": predictors[0], "rate": np.exp(predictors[1]), "sigma": np.exp(predictors[2])}
