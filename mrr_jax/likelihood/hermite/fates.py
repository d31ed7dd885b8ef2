"""The Hessian among the coefficients of recapture and recovery, in closed form, where no true value bears on them.

An animal's *fate* is the step d at which its history ends, by death or with the study. Given that, those coefficients
enter only by a product c[d] of chances: of being seen or missed up to d, and of being found or not. So

    likelihood = sum over d of  c[d] * (all else),

and by Louis' identity, with means and variances over the posterior of d,

    Hessian of log likelihood = mean(Hessian of log c) + variance(gradient of log c).

One gradient gives that posterior. So a model by time gets most of its columns for the price of a cross-product.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from mrr_jax.likelihood.hermite.tensors import Chunk, Outcome, Outcomes, Rows, StaticProbability
from mrr_jax.model.links import LINKS, log_complement

ByRow = Float[np.ndarray, " rows"]
ByStep = Float[np.ndarray, " steps"]
Directions = Float[np.ndarray, "coefficients directions"]
Square = Float[np.ndarray, "directions directions"]

# For differences of a log chance in its predictor. Truncation and rounding then both leave about 1e-8.
_STEP = 5e-4


class _Event(NamedTuple):
    """The log chance of one event in each row: its predictor's slopes, and its own derivatives by that predictor."""

    design: Float[np.ndarray, "rows directions"]
    first: ByRow
    second: ByRow

    @property
    def scores(self) -> Float[np.ndarray, "rows directions"]:
        return self.first[:, None] * self.design

    def mean_hessian(self, n_animals: ByRow) -> Square:
        """Added up over the animals to which it is expected to happen in each row."""
        return self.design.T * (n_animals * self.second) @ self.design


def _event(
    probability: StaticProbability, outcomes: Outcomes, rows: Rows, theta: np.ndarray, directions: Directions
) -> _Event:
    weight_of = np.asarray(rows.weight_of)[:, probability.predictors.start]
    own = np.flatnonzero(weight_of)
    positions = np.asarray(rows.positions)[:, own]
    values = np.asarray(rows.values)[:, own] * weight_of[own]
    predictor = (values * theta[positions]).sum(axis=1)

    kind = np.asarray(outcomes.kind)[:, 0]
    log_p = LINKS[probability.link].log_inverse(predictor + _STEP * np.array([[-1], [0], [1]]))
    below, here, above = np.select([kind == Outcome.YES, kind == Outcome.NO], [log_p, log_complement(log_p)], 0)
    return _Event(
        design=np.einsum("re,red->rd", values, directions[positions]),
        first=(above - below) / (2 * _STEP),
        second=(above - 2 * here + below) / _STEP**2,
    )


def _total_so_far(values: Shaped[np.ndarray, " steps"], animal: Int[np.ndarray, " steps"]) -> ByStep:
    """The running total within each animal's steps."""
    total = np.cumsum(values, dtype=float)
    starts = np.flatnonzero(np.diff(animal, prepend=-1))
    return total - np.repeat((total - values)[starts], np.diff(starts, append=len(animal)))


def _variance(scores: Float[np.ndarray, "steps directions"], ends: ByStep, animal: Int[np.ndarray, " steps"]) -> Square:
    """Of each animal's score over its fates, added up."""
    starts = np.flatnonzero(np.diff(animal, prepend=-1))
    means = np.add.reduceat(ends[:, None] * scores, starts) / np.add.reduceat(ends, starts)[:, None]
    centred = scores - np.repeat(means, np.diff(starts, append=len(animal)), axis=0)
    return centred.T * ends @ centred


def hessian_given_fates(
    recapture: StaticProbability,
    recovery: StaticProbability,
    chunk: Chunk,
    fates: Float[np.ndarray, "steps lanes"],
    theta: Float[np.ndarray, " coefficients"],
    directions: Directions,
) -> Square:
    """One chunk's D' H D, where `fates` is the expected number of animals whose history ends at each step."""
    # Lane by lane, an animal's steps are adjacent and in order.
    row, animal, ends = (np.asarray(x).T.ravel() for x in (chunk.row, chunk.animal, fates))
    rows = chunk.rows
    with np.errstate(invalid="ignore"):  # a chance of 0 leaves NaN, and the caller then takes differences
        caught = _event(recapture, rows.events.caught, rows, theta, directions)
        found = _event(recovery, rows.events.found, rows, theta, directions)
    alive = _total_so_far(ends[::-1], animal[::-1])[::-1]
    n_rows = len(rows.values)
    mean = caught.mean_hessian(np.bincount(row, alive, n_rows)) + found.mean_hessian(np.bincount(row, ends, n_rows))

    # What comes before an animal's first possible end is the same in all its fates, and so is left out or left in.
    is_open = _total_so_far(ends != 0, animal) > 0
    is_open &= np.bincount(animal, is_open)[animal] > 1
    if not is_open.any():
        return mean
    scores = np.cumsum(caught.scores[row[is_open]], axis=0) + found.scores[row[is_open]]
    return mean + _variance(scores, ends[is_open], animal[is_open])
