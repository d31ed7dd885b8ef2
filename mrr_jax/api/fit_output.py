"""Pictures, the report and the saved form of a fit."""

from __future__ import annotations

import os

from mrr_jax.api.fit_base import FitBase
from mrr_jax.report.saved import document


class Output(FitBase):
    """Methods of `Fit`."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its model and all its data, as JSON that `load` opens in this and later releases.

        An existing file is replaced in one step, or else left as it was.
        """
        document.save(self._structure, self._estimate, path)
