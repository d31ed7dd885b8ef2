"""Open a saved fit."""

from __future__ import annotations

import os

from mrr_jax.api.fit import Fit
from mrr_jax.api.model import Model
from mrr_jax.report.saved import document


def load(path: str | os.PathLike[str]) -> Fit:
    """The fit that `Fit.save` wrote, with its model and data. Nothing is refitted; no code in it runs.

    Raises:
        DataError: The file is missing, damaged, not a saved fit, or in the format of a newer release.
    """
    return Fit(*document.load(path, Model))
