"""A fitted model."""

from __future__ import annotations

from mrr_jax.api.fit_bayes import Bayes
from mrr_jax.api.fit_checks import Checks
from mrr_jax.api.fit_intervals import Intervals
from mrr_jax.api.fit_output import Output


class Fit(Intervals, Checks, Output, Bayes):
    """A fitted model, as `Model.fit` and `load` return it. It is immutable."""
