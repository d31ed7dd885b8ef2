"""Checks of a fit, and what it says about the unseen."""

from __future__ import annotations

from mrr_jax.api.fit_base import FitBase


class Checks(FitBase):
    """Methods of `Fit`."""
