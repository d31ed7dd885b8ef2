"""Pictures, the report and the saved form of a fit."""

from __future__ import annotations

from mrr_jax.api.fit_base import FitBase


class Output(FitBase):
    """Methods of `Fit`."""
