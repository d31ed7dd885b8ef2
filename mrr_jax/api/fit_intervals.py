"""Profile and bootstrap intervals for a fit."""

from __future__ import annotations

from mrr_jax.api.fit_base import FitBase


class Intervals(FitBase):
    """Methods of `Fit`."""
