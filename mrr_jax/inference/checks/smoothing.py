"""The distribution of each unmeasured value, given all of an animal's history."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from mrr_jax.data.histories import Histories
from mrr_jax.engine import compiled
from mrr_jax.inference.estimate import Estimate
from mrr_jax.inference.gridding import Span, Surveyor, grids, spans
from mrr_jax.inference.law_sample import LawSample
from mrr_jax.inference.objective import Objective
from mrr_jax.model.grid import Quadrature
from mrr_jax.model.parameters import Axis, Theta
from mrr_jax.model.structure import Structure
from mrr_jax.model.variables import Index

_BATCH = 2000
_MOST_AT_EDGE = 1e-5


@dataclass(frozen=True)
class Smoothed:
    """Some cells of the data, the chance of being alive there, and the unmeasured covariates given that.

    `marginals` has the nodes and each cell's masses, by the position of the axis.
    """

    row: Index
    t: Index
    alive: Float[np.ndarray, " cells"]
    marginals: dict[int, tuple[Float[np.ndarray, " points"], Float[np.ndarray, "cells points"]]]


@dataclass(frozen=True)
class Incomplete:
    """A table, and which of its rows hold a NaN because no grid covers them, or the data do not determine them."""

    table: pd.DataFrame
    uncovered: Bool[np.ndarray, " rows"]
    undetermined: Bool[np.ndarray, " rows"]


def spills(masses: Float[np.ndarray, "cells points"]) -> Bool[np.ndarray, " cells"]:
    """Whether each distribution is cut short by an end of the grid."""
    return masses[:, [0, 1, -2, -1]].sum(axis=1) > _MOST_AT_EDGE


def _smallest_sd(structure: Structure, axis: Axis, theta: Theta) -> float:
    """Of any forecast. A likelihood's grid need not resolve a law whose values were all measured."""
    least = np.inf
    for law in filter(None, (axis.initial, axis.transition)):
        cells = structure.reference.cells(law.timing)
        has_next = cells.t + (law is axis.transition) < structure.data.n_occasions
        sample = LawSample(structure, axis, law, cells.where((cells.weight > 0) & has_next))
        least = min(least, sample.moments(theta)[1].min())
    return float(np.exp(least))


def covering_spans(structure: Structure, estimate: Estimate) -> list[Span]:
    """Spans that suit the fitted process. A grid that the user gave may be too short or too coarse."""
    theta = estimate.theta
    proposed = [
        span._replace(spacing=min(span.spacing, 1.2 * _smallest_sd(structure, axis, theta)))
        for axis, span in zip(structure.continuous, Surveyor(structure, theta).propose(theta), strict=True)
    ]
    if estimate.grid_was_given:
        return proposed
    return [x.union(y) for x, y in zip(proposed, spans(structure, estimate.quadrature), strict=True)]


def smoothing_quadrature(structure: Structure, estimate: Estimate, widenings: int = 0) -> Quadrature:
    """Uniform grids that are wider and finer than a likelihood needs, as single distributions do."""
    finer, further = (1.5, 0.4) if len(structure.continuous) == 1 else (1.0, 0.2)
    wanted = [span.refined(0.2, finer) for span in covering_spans(structure, estimate)]
    for _ in range(widenings):
        wanted = [span.refined(further, 1) for span in wanted]
    return Quadrature(grids(structure, wanted, 1), estimate.quadrature.normal_points)


def smooth(
    structure: Structure, estimate: Estimate, quadrature: Quadrature, data: Histories | None = None
) -> Iterator[Smoothed]:
    """Every cell at which the animal may be alive with something unknown, in batches."""
    objective = Objective(structure, quadrature, data, share=False)
    sizes = dict(zip(structure.continuous, (grid.m for grid in quadrature.grids), strict=True))
    results = objective.each(compiled.smoothed, estimate.theta)
    for piece, (_, by_step) in zip(objective.pieces, results, strict=True):
        for step, cells in piece.cells.items():
            array = np.asarray(by_step[step], float)
            lanes = array.reshape(-1, *array.shape[array.ndim - len(structure.axes) :])
            for start in range(0, cells.shape[1], _BATCH):
                lane, row, t = cells[:, start : start + _BATCH]
                joint = lanes[lane]
                alive = joint.reshape(len(lane), -1).sum(axis=1)
                marginals = {}
                for a, axis in enumerate(structure.axes):
                    if step[0] >> a & 1:
                        others = tuple(1 + b for b in range(len(structure.axes)) if b != a)
                        masses = joint.sum(axis=others)[:, : sizes.get(axis)]
                        # Where the chance of being alive is 0 or underflows, nothing is left to condition on.
                        masses = masses / np.where(alive > 1e-200, alive, np.nan)[:, None]
                        marginals[a] = np.asarray(objective.points[a].nodes)[: sizes.get(axis)], masses
                yield Smoothed(row, t, alive, marginals)
