"""One-step pseudo-residuals of the continuous covariates."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float

from mrr_jax.data.histories import Histories
from mrr_jax.inference.checks.densities import Densities
from mrr_jax.inference.checks.smoothing import Incomplete, smooth, smoothing_quadrature, spills
from mrr_jax.inference.checks.truncation import batches, up_to
from mrr_jax.inference.determinacy import NEGLIGIBLE_SLOPE, undetermined
from mrr_jax.inference.estimate import Estimate
from mrr_jax.model.grid import Quadrature
from mrr_jax.model.structure import Structure
from mrr_jax.model.variables import Index

_MOST_WIDENINGS = 3


def _scores(
    structure: Structure, quadrature: Quadrature, row: Index, t: Index, which: Index, estimate: Estimate
) -> Float[np.ndarray, " cells"]:
    """Cut each history at its measurement and hide that: what is smoothed there is then the forecast."""
    data = structure.data
    parts, result = up_to(structure, data, row, t), np.full(len(row), np.nan)
    for a, axis in enumerate(structure.axes):
        if not axis.process.is_discrete:
            # A later covariate is hidden too, so that the two residuals of one encounter are independent.
            hidden = np.flatnonzero((which <= a) & ((t > data.first[row]) | (axis.initial is not None)))
            parts["covariates"][axis.name][hidden, t[hidden]] = np.nan
    for batch in smooth(structure, estimate, quadrature, Histories(**parts)):
        for a, (nodes, masses) in batch.marginals.items():
            axis, wanted = structure.axes[a], (batch.t == t[batch.row]) & (which[batch.row] == a)
            if wanted.any():
                own, masses = batch.row[wanted], masses[wanted]
                values = axis.process.to_model_scale(data.covariates[axis.name][row[own], t[own]])
                result[own] = np.where(spills(masses), np.nan, Densities(nodes, masses).scores(values))
    return result


def residuals(structure: Structure, estimate: Estimate) -> Incomplete:
    """A row per measured value that the model gives a density."""
    data = structure.data
    after_marking = np.arange(data.n_occasions) > data.first[:, None]
    values = np.stack([data.covariates[axis.name] for axis in structure.axes], axis=2)
    modelled = [
        (after_marking | (axis.initial is not None)) & (not axis.process.is_discrete) for axis in structure.axes
    ]
    row, t, which = np.nonzero(~np.isnan(values) & np.stack(modelled, axis=2))
    scores = np.full(len(row), np.nan)
    unknown = np.zeros(len(row), bool)
    for widenings in range(_MOST_WIDENINGS + 1):
        left = np.flatnonzero(np.isnan(scores))
        if not len(left):
            break
        quadrature = smoothing_quadrature(structure, estimate, widenings)
        for part in batches(len(left), data):
            own = left[part]
            scores_at = partial(_scores, structure, quadrature, row[own], t[own], which[own])
            scores[own] = scores_at(estimate)
            unknown[own] = undetermined(scores_at, estimate, scores[own], NEGLIGIBLE_SLOPE)
    table = {
        "id": data.ids[row],
        "time": data.times[t],
        "covariate": np.array([axis.name for axis in structure.axes], object)[which],
        "value": values[row, t, which],
        "residual": np.where(unknown, np.nan, scores),
    }
    if (np.abs(data.counts) != 1).any():
        table["count"] = np.abs(data.counts)[row]
    return Incomplete(pd.DataFrame(table), uncovered=np.isnan(scores), undetermined=unknown)
