"""Start the search of a large study from the fit of a share of its animals.

That estimate is some standard errors off, but its curvature is right to a few per cent. So the search of all the
animals takes steps that are nearly Newton's, and needs a quarter as many.
"""

from __future__ import annotations

import numpy as np

from mrr_jax.fitting.search import Search
from mrr_jax.likelihood.interface import LogLikelihood
from mrr_jax.model.parameters import Theta

_LARGE = 30_000  # rows of data. With fewer, the fit of a subsample would cost about what it saves
_SUBSAMPLE = 4000  # rows: enough that an ordinary class or occasion has some
# A curvature below this share of what the scale expects is that of a class which the subsample all but lacks.
_LEAST_CURVATURE = 0.02
_DEEP = 5.0  # a start this far towards 0 or 1 is slow to leave, and may be only the subsample's luck
_LEAST_ERRORS = 3  # standard errors of the subsample that must fit in the longest step of a search


def _is_short(search: Search, error: Theta) -> bool:
    """Whether a standard error moves no probability or sd far. If it does, its class is too rare to go by."""
    return search.boundaries.longest(search.theta, error) >= _LEAST_ERRORS


def start_from_subsample(search: Search) -> None:
    """If the study is large, move a new search to the subsample's peak, and give it that curvature."""
    whole = search.likelihood
    n_rows = len(whole.data.codes)
    if n_rows < _LARGE or whole.model.has_effects:  # the information on an effect's sd does not grow with the animals
        return
    rows = np.sort(np.random.default_rng(0).choice(n_rows, _SUBSAMPLE, replace=False))
    part = LogLikelihood(whole.model, whole.quadrature, search.theta, whole.data.subset(rows))
    # Along a scale that is longer in this proportion, its information is about that of the whole along `search.scale`.
    scale = search.scale * np.sqrt(whole.data.n_animals / part.data.n_animals)
    is_told = np.array([_is_short(search, direction) for direction in scale.T])
    scale = scale[:, is_told]
    pilot = Search(part, search.theta, scale, search.boundaries, search.most_iterations, search.tick)
    if not pilot.rises_above(-np.inf, is_known=lambda theta: False):
        return
    information = -pilot.marginal.hessian(pilot.theta, scale)
    start = pilot.theta
    for boundary in search.boundaries.find(start, _DEEP):
        start = start + boundary.shift_to(_DEEP) * boundary.direction
    if not (np.isfinite(information).all() and search.height(start) > search.height(search.theta)):
        return
    curvatures, vectors = np.linalg.eigh(information)
    search.theta = start
    search.inverse = np.eye(len(is_told))
    search.inverse[np.ix_(is_told, is_told)] = (
        vectors / np.where(curvatures > _LEAST_CURVATURE, curvatures, 1) @ vectors.T
    )
