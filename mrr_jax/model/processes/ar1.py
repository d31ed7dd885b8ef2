"""The first-order autoregressive process."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrr_jax.model.processes.base import Context, LawForm, ProcessByClass, linear_moments


@dataclass(frozen=True, kw_only=True)
class AR1(ProcessByClass):
    """In a unit of time the covariate moves a share eta of the way to a target mu, plus normal noise.

    The coefficients are those of a regression on the previous value: intercept eta * mu and slope 1 - eta.

    Args:
        by: A factor, or a formula, by which intercept, slope and standard deviation all differ.
        initial: The formula for the mean at marking, or None to condition on the value at marking.
        initial_sd: The formula for the log standard deviation at marking.
        log: Model the covariate's logarithm.
    """

    def transition(self, context: Context) -> LawForm:
        slope = 0.5 ** (1 / context.interval)
        previous = f"log({context.name})" if self.log else context.name
        predictors = (
            self.part(context, "mean", context.mean * (1 - slope)),
            self.part(context, "mean", slope, times=previous),
            self.part(context, "sd", np.log(context.sd) + 0.5 * np.log1p(-(slope**2)), "log"),
        )
        return LawForm(predictors, linear_moments, uses_interval=True)

    def derived(self, predictors: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        intercept, slope, log_sd = predictors
        return {"eta": 1 - slope, "mu": intercept / (1 - slope), "sigma": np.exp(log_sd)}
