"""The information criteria's correction for a small sample."""

from __future__ import annotations

import math

from mrr_jax.analysis.comparison.comparable import effective_size
from mrr_jax.fitting.estimate import Estimate
from mrr_jax.model.bound import BoundModel


def small_sample_penalty(k: float, n: int) -> float:
    """2k + 2k (k + 1) / (n - k - 1), for k parameters and n releases; NaN unless n > k + 1."""
    return 2 * k * n / (n - k - 1) if n > k + 1 else math.nan


def aicc(model: BoundModel, estimate: Estimate) -> float:
    """AIC corrected for a small sample, whose size is MARK's."""
    score = estimate.score
    return float(-2 * score.loglik + small_sample_penalty(score.n_params, effective_size(model)))
