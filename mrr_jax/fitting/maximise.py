"""Maximum likelihood: a search from the automatic start, from the user's, and from others if the end is in doubt."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrr_jax.errors import ModelError
from mrr_jax.fitting.boundaries import Boundaries
from mrr_jax.fitting.estimate import PROMISED_ERROR, Estimate, Uncertainty
from mrr_jax.fitting.finishing import finish
from mrr_jax.fitting.impossible import check_allowed, check_possible
from mrr_jax.fitting.marginal import marginal_likelihood
from mrr_jax.fitting.mixtures import class_coefficients, classes_in_order, spread_starts
from mrr_jax.fitting.restarts import nearness_to, scattered_start, starts_wanted
from mrr_jax.fitting.ridges import Peak, peaks_without
from mrr_jax.fitting.rivals import SAME_HEIGHT, with_rivals
from mrr_jax.fitting.search import MOST_ITERATIONS, Search
from mrr_jax.fitting.starting import regressed_values, search_directions, starting_values
from mrr_jax.fitting.starting_growth import is_layered, other_starts
from mrr_jax.fitting.subsample import start_from_subsample
from mrr_jax.likelihood.interface import LogLikelihood
from mrr_jax.likelihood.quadrature import GivenGrid
from mrr_jax.model.bound import BoundModel
from mrr_jax.model.parameters import Theta
from mrr_jax.support.progress import Tick, silent

_LOST_SLOPE = 1e-16  # a sum of terms of about 1 holds no digit of a smaller slope
_SMALL_SLOPE = 1e-6  # a search cannot find its way to a smaller one
# The log-likelihood that may be given up in order to report an equally high peak with fewer boundaries.
_NEGLIGIBLE_LOSS = SAME_HEIGHT / 10
# Another split starts at a peak of the measurements, and is given up if it is still the lower after these steps.
_TRIAL_STEPS = 30


class _End(NamedTuple):
    """A finished search."""

    search: Search
    problem: str
    uncertainty: Uncertainty

    @property
    def is_regular(self) -> bool:
        """Whether it is a peak at which every coefficient has a standard error."""
        return not self.problem and not self.uncertainty.flat.size

    @property
    def is_trusted(self) -> bool:
        """Whether its height means anything. A process whose sd collapses is as high as one likes."""
        return not self.problem or bool(self.search.step_problem) or self.search.is_beyond_grid

    def beats(self, other: _End) -> bool:
        """Whether it is the better of the two to report."""
        return self.is_trusted and (not other.is_trusted or self.search.loglik > other.search.loglik)


def _finished(search: Search) -> _End:
    outcome = finish(search)
    return _End(search, outcome.problem, outcome.uncertainty)


class _Maximiser:
    """The searches of one fit."""

    def __init__(self, model: BoundModel, grid: GivenGrid, most_iterations: int, tick: Tick, mixed: bool) -> None:
        self.model = model
        self.grid = grid
        self.most_iterations = most_iterations
        self.tick = tick
        self.mixed = mixed
        self.automatic_start = starting_values(model)
        self.boundaries = Boundaries(model, model.free & model.is_named)
        self._first_likelihood: LogLikelihood | None = None

    def from_automatic_start(self) -> _End:
        """The fit as it is without `start=`."""
        first = self._past_any_spike(_finished(self._begin(self.automatic_start)))
        return self._with_restarts(self._with_other_splits(first))

    def _past_any_spike(self, end: _End) -> _End:
        """A stand-in's long strides can pass a peak and end on a spike of Laplace's approximation. So try without."""
        if not (self.model.has_effects and end.search.collapse_problem):
            return end
        search = self._begin(self.automatic_start)
        search.uses_stand_ins = False
        other = _finished(search)
        return other if other.beats(end) else end

    def from_given_start(self, start: object) -> _End:
        """The end of the user's search only if it is the highest, so that no result depends on a start."""
        given = _finished(self._begin(self._completed(start)))
        if given.search.is_exhausted and self.most_iterations < MOST_ITERATIONS:
            return given  # the user asked for only so many steps from there
        automatic = self.from_automatic_start()
        if given.is_trusted != automatic.is_trusted:
            return self._with_restarts(given) if given.is_trusted else automatic
        gain = given.search.loglik - automatic.search.loglik
        if gain > PROMISED_ERROR:
            return self._with_restarts(given)
        is_same_peak = given.is_regular and automatic.is_regular and gain > -PROMISED_ERROR
        return given if is_same_peak else automatic

    def _completed(self, start: object) -> Theta:
        """The user's starting values, with the automatic ones for any that were not named."""
        model = self.model
        if hasattr(start, "keys"):
            automatic = dict(zip(model.names, model.coefficients(self.automatic_start), strict=True))
            start = automatic | dict(start)  # type: ignore[call-overload]
        return np.where(model.free, model.theta(start), model.fixed)

    def _likelihood_for(self, theta: Theta) -> LogLikelihood:
        """The likelihood on a quadrature that suits this start, with all that a search needs being compiled."""
        if self._first_likelihood is None:
            likelihood = LogLikelihood.starting_at(self.model, theta, self.grid)
            self._first_likelihood = likelihood
        else:
            likelihood = self._first_likelihood.suited_to(theta)
        if self.mixed:
            marginal_likelihood(likelihood.in_float32()).prepare(hessian=False)
        marginal_likelihood(likelihood).prepare(hessian=True)
        likelihood.prepare_check()
        self.tick("compiling")
        return likelihood

    def _begin(self, theta: Theta) -> Search:
        """A search that has taken its preliminary steps from here."""
        model = self.model
        likelihood = self._likelihood_for(theta)
        scale = search_directions(model, self.automatic_start)
        search = Search(likelihood, theta, scale, self.boundaries, self.most_iterations, self.tick)
        check_possible(likelihood, theta)
        user_set_classes = (theta != self.automatic_start)[class_coefficients(model)].any()
        if model.shares and not user_set_classes:
            search.best_of(spread_starts(model, theta))
            search.put_classes_in_order()
        elif theta is self.automatic_start:
            start_from_subsample(search)
        if self.mixed:
            search.approach_in_float32()
        return search

    def _with_other_splits(self, best: _End) -> _End:
        """The highest end from starts that put the scatter of the measurements down to other sources."""
        if best.search.is_exhausted or not any(map(is_layered, self.model.continuous)):
            return best
        for start in other_starts(self.model, regressed_values(self.model), best.search.theta):
            self.tick("another start for the sds")
            search = best.search.from_start(start)
            search.renew_scale()
            # A rough climb would stop well short of a peak with an sd at 0, so this is a full one with few steps.
            search.most_iterations = min(_TRIAL_STEPS, self.most_iterations)
            search.climb()
            search.most_iterations = self.most_iterations
            if search.loglik > best.search.loglik + SAME_HEIGHT or not best.is_trusted:
                end = _finished(search)
                best = end if end.beats(best) else best
        return best

    def _with_restarts(self, best: _End) -> _End:
        """The highest end from scattered starts. Each higher peak earns as many starts again."""
        starts_left = 0 if best.search.is_exhausted else starts_wanted(self.boundaries, best.search.theta)
        if not starts_left:
            return best
        is_known = nearness_to(self.boundaries, best.search.theta, best.uncertainty)
        others: list[Search] = []
        while starts_left > 0 and not best.search.step_problem:
            self.tick(f"other start {len(others) + 1}")
            search = best.search.from_start(scattered_start(self.boundaries, best.search.theta, len(others)))
            others.append(search)
            starts_left -= 1
            if not search.rises_above(best.search.loglik if best.is_trusted else -np.inf, is_known):
                continue
            end = _finished(search)
            if end.beats(best):
                others.append(best.search)
                best = end
                is_known = nearness_to(self.boundaries, search.theta, best.uncertainty)
                starts_left = max(starts_left, starts_wanted(self.boundaries, search.theta))
        if best.problem or not others:
            return best
        return self._among_equals(best, others)

    def _among_equals(self, best: _End, others: list[Search]) -> _End:
        """One of the highest peaks, with what the rest of them dispute."""
        level = best.search.loglik - SAME_HEIGHT
        equals = [best.search, *(search for search in others if search.loglik > level and search.is_resolved())]
        peaks = [search.theta for search in equals]
        best = self._innermost(best, equals)
        search = best.search
        if best.uncertainty.flat.shape[1] > 1:  # one boundary alone has no other to trade places with
            peak = Peak(search.marginal.trial, self.boundaries, search.theta, search.loglik)
            peaks += peaks_without(peak, search.scale, SAME_HEIGHT)
        peaks = [classes_in_order(self.model, theta) for theta in peaks]
        return best._replace(uncertainty=with_rivals(self.boundaries, best.uncertainty, search.theta, peaks))

    def _innermost(self, best: _End, equals: list[Search]) -> _End:
        """The peak with the fewest boundaries, whose ridges show best, if it holds up when it is finished."""
        search = min(equals, key=lambda search: len(self.boundaries.find(search.theta)))
        if search is best.search:
            return best
        end = _finished(search)
        is_as_high = not end.problem and search.loglik > best.search.loglik - _NEGLIGIBLE_LOSS
        return end if is_as_high and end.uncertainty.n_params <= best.uncertainty.n_params else best


def _check_slopes(model: BoundModel, theta: Theta, uncertainty: Uncertainty) -> None:
    """Raise if a slope that had to be estimated per unit of time is lost among far larger numbers."""
    for covariate in model.continuous:
        law = covariate.transition
        interval = covariate.context.interval
        if law.working or not law.form.uses_interval or interval >= 1:
            continue
        for block in (block for block in law.blocks if block.part.times):
            least = np.abs(block.matrix @ theta[block.slots]).min()
            is_open = uncertainty.leaves_open(np.eye(model.size)[block.slots]).any()
            if least < (_SMALL_SLOPE if is_open else _LOST_SLOPE):
                raise ModelError(
                    f"With intervals of about {interval:.3g}, the slope of {covariate.name} per unit of time "
                    f"is {least:.1g}, and the terms of '{block.part.formula}' cannot be added on that scale. Give each "
                    "class its own coefficients, as in by='sex:site'; use VonBertalanffy; or give the intervals in a "
                    "unit that makes them about 1, with unit= (--unit) or intervals=."
                )


def _error_of_given_quadrature(likelihood: LogLikelihood, theta: Theta) -> float:
    """The user's quadrature is never refined, so it is measured against an automatic one."""
    exact = likelihood.automatic(theta).verified(theta)
    value, _ = likelihood.value_and_grad(theta)
    return max(abs(exact.value - value), exact.error)


def maximise(
    model: BoundModel,
    grid: GivenGrid = None,
    start: object = None,
    most_iterations: int = MOST_ITERATIONS,
    tick: Tick = silent,
    mixed: bool = False,
) -> Estimate:
    """Fit a model to the data that it is bound to.

    Args:
        grid: The user's `grid=`, which is only handed on to the likelihood.
        start: Some or all coefficients by name, or all in order.
        most_iterations: The steps that each search may take.
        tick: Is told of progress.
        mixed: Whether to take the first steps in float32.
    """
    maximiser = _Maximiser(model, grid, most_iterations, tick, mixed)
    end = maximiser.from_automatic_start() if start is None else maximiser.from_given_start(start)
    search = end.search
    check_allowed(search.likelihood, maximiser.boundaries, search.theta)
    _check_slopes(model, search.theta, end.uncertainty)
    if search.likelihood.quadrature.is_given and not search.step_problem:
        search.quadrature_error = _error_of_given_quadrature(search.likelihood, search.theta)
    estimate = search.result(end.problem, end.uncertainty)
    return replace(estimate, quadrature=search.likelihood.described(search.theta))
