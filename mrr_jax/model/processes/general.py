"""The general normal process."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrr_jax.model.processes.base import Context, LawForm, NormalProcess, Part, check_formula, linear_moments
from mrr_jax.model.variables import START


@dataclass(frozen=True, kw_only=True)
class Process(NormalProcess):
    """The next value is normal, with a formula each for its mean and its log standard deviation.

    Both take every variable, the covariate included, at the start of the interval. Nothing is scaled with the
    interval's length; use `interval` in the formulas for that.

    Args:
        mean: The formula for the mean; by default a straight line in the previous value.
        sd: The formula for the log standard deviation.
        initial: The formula for the mean at marking, or None to condition on the value at marking.
        initial_sd: The formula for the log standard deviation at marking.
        log: Model the covariate's logarithm. Formulas still see the covariate itself: write `log(mass)`.
    """

    mean: str | None = None
    sd: str = "1"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_formula("1" if self.mean is None else self.mean, "mean=")
        check_formula(self.sd, "sd=")

    def transition(self, context: Context) -> LawForm:
        formula = self.mean or (f"log(`{context.name}`)" if self.log else f"`{context.name}`")
        mean = Part(f"{context.name}.mean", formula, START, start=context.mean, allows_random=True)
        sd = Part(f"{context.name}.sd", self.sd, START, "log", np.log(context.sd))
        return LawForm(((mean,), 0, (sd,)), linear_moments)
