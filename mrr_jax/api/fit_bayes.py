"""The Bayesian cross-check of a fit."""

from __future__ import annotations

from mrr_jax.api.fit_base import FitBase


class Bayes(FitBase):
    """Methods of `Fit`."""
