"""Equation (7) of Langrock & King (2013) in plain NumPy: the (m + 2) x (m + 2) matrix product, animal by animal.

It shares no code with the package. A model is a set of functions of (animal, occasion, covariate value).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass
class PaperModel:
    survival: Callable  # from t to t + 1
    recapture: Callable  # at t
    recovery: Callable  # of a death between t and t + 1
    step: Callable  # the mean and sd of the value at t + 1
    initial: Callable | None  # (animal, t) -> mean and sd; None conditions on the first value


def history_likelihood(model, i, codes, y, edges, removed=False, rule="paper", weights=None):
    """With `rule="density"`, `edges` are the points themselves and a density times `weights` replaces each bin."""
    middles = (edges[1:] + edges[:-1]) / 2 if rule == "paper" else edges
    m, first = len(middles), int(np.argmax(codes == 1))
    end = int(np.flatnonzero(codes == 1)[-1]) if removed else len(codes) - 1

    def values(t):
        """The covariate in each live state, and which states are possible. A measured value takes the first."""
        if np.isnan(y[t]):
            return middles, np.ones(m)
        return np.full(m, y[t]), (np.arange(m) == 0).astype(float)

    def arrive(t, mean, sd):
        mean, sd = np.broadcast_to(mean, m)[:, None], np.broadcast_to(sd, m)[:, None]
        if not np.isnan(y[t]):
            return stats.norm.pdf(y[t], mean, sd) * values(t)[1]
        if rule == "density":
            return stats.norm.pdf(middles, mean, sd) * weights
        below, above = stats.norm.cdf(edges, mean, sd), stats.norm.sf(edges, mean, sd)
        return np.where(middles < mean, np.diff(below), -np.diff(above))

    delta = np.zeros(m + 2)
    delta[:m] = values(first)[1] if model.initial is None else arrive(first, *model.initial(i, first))[0]
    for t in range(first, end):
        here, there = values(t)[0], values(t + 1)[0]
        phi = np.broadcast_to(model.survival(i, t, here), m)
        lam = np.broadcast_to(model.recovery(i, t, here), m)
        p = np.broadcast_to(model.recapture(i, t + 1, there), m)
        gamma = np.zeros((m + 2, m + 2))
        gamma[:m, :m] = phi[:, None] * arrive(t + 1, *model.step(i, t, here))
        # Recovery may depend on the value before death, so it multiplies the way into "recently dead".
        gamma[:m, m] = (1 - phi) * [1 - lam, 0, lam][codes[t + 1]]
        gamma[m:, m + 1] = 1
        q = [np.r_[1 - p, 1, 1], np.r_[p, 0, 0], np.r_[np.zeros(m), 1, 0]][codes[t + 1]]
        delta = delta @ gamma @ np.diag(q)
    return delta.sum()


def per_animal(model, data, y, edges, **options):
    rows = range(len(data.codes))
    return np.log(
        [history_likelihood(model, i, data.codes[i], y[i], edges, data.counts[i] < 0, **options) for i in rows]
    )
