"""One search: from a start, up to a point with no slope, no false boundary and an accurate quadrature.

A *descent* is one run of BFGS on minus the log-likelihood. A *climb* is as many descents as it takes, since each may
end by moving a boundary or by asking for a finer quadrature. Whether the end is a maximum is left to `finishing`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from mrr_jax.fitting import bfgs
from mrr_jax.fitting.beyond_grid import too_small_problem, vanishing_problem
from mrr_jax.fitting.boundaries import Boundaries
from mrr_jax.fitting.collapse import CollapseWatch, collapse_problem
from mrr_jax.fitting.estimate import Directions, Estimate, Uncertainty
from mrr_jax.fitting.linear_growth import Straighter, straighter
from mrr_jax.fitting.marginal import MarginalLikelihood, marginal_likelihood
from mrr_jax.fitting.mixtures import classes_in_order
from mrr_jax.fitting.stalling import NEXT_TO_NOTHING, StallWatch
from mrr_jax.fitting.starting import search_directions
from mrr_jax.fitting.steepness import step_problem
from mrr_jax.fitting.vanishing import Leap, Vanishing, mirrored
from mrr_jax.likelihood.interface import LogLikelihood
from mrr_jax.model.blocks import Block
from mrr_jax.model.parameters import Theta
from mrr_jax.support.progress import Tick, silent

Position = Float[np.ndarray, " free"]
Square = Float[np.ndarray, "free free"]

STUCK_PROBLEM = "no step improved the likelihood, although it still has a slope"
_NO_FINER_PROBLEM = (
    "a process's standard deviation fell below, or a slope or an individual effect rose above, what the largest grid "
    "can resolve"
)
_UNSETTLED_PROBLEM = "the boundaries or the quadrature did not settle"

# Limits that only stop a search that is going nowhere: on its steps,
MOST_ITERATIONS = 2000
_MOST_DESCENTS = 25  # on the descents of a climb,
_MOST_UNDERFLOWS = 12  # and on the trials of a descent that are refused for needing log arithmetic.
_CHECK_EVERY = 3  # steps between checks of the quadrature, each of which costs about a gradient
_CREEPING = 0.05  # a search that gains less log-likelihood than this between checks is near a peak, or on a ridge
_LEAST_SHARE_AHEAD = 1e-3  # ten halvings place the end of what a quadrature resolves well enough

# Slopes are per standard error, so a slope g leaves about g^2 / 2 of log-likelihood, and the estimate g errors off.
_TOLERANCE = 1e-5
# More animals make a standard error shorter, but a ridge no easier to recognise. Beyond this many, the tolerance falls.
_MANY_ANIMALS = 2000
_ROUGH = 1e-3  # the slope at which a peak's height is known well enough to rank it
_LESS_ROUGH = _ROUGH / 30  # for a close call
_NEARLY = 0.02  # the most log-likelihood that a rough descent leaves
_HIGHER = 1e-4  # a smaller gain is the same peak

# Limits on the stand-ins of one approach, each of which cuts the slope some thirtyfold, and on the steps of each.
_MOST_STAND_INS = 10
_STAND_IN_STEPS = 60
_STAND_IN_SHARE = 3e-3  # of its first slope, to which one is followed: any further, and its own error prevails
_NEAR = 0.005  # after a stand-in that starts from less slope than this, the next must have the exact one

_FLOAT32_SLACK = 100  # float32 holds too few digits for the usual tolerance, so it gets this multiple
# Rounding can keep the slope above even that for ever, so float32 gets only these steps,
_FLOAT32_STEPS = 30
_FLOAT32_STEPS_PER_COEFFICIENT = 3  # and these, as BFGS needs some to learn each direction's curvature.


class Stop(Enum):
    """Why a descent ended."""

    FLAT = auto()  # the slope is within the tolerance
    STUCK = auto()  # there is a slope, but no step is higher
    EXHAUSTED = auto()  # the search has taken all the steps that it may
    KNOWN_PEAK = auto()  # it is on its way to a peak that was climbed before
    TOO_COARSE = auto()  # it has left the region that its quadrature resolves
    ENDLESS = auto()  # a coefficient has no finite estimate: see `steepness` and `linear_growth`
    COLLAPSE = auto()  # the likelihood has no bound: see `collapse`, and `Laplace.flat_effect`
    LEAP = auto()  # it is higher with an sd at 0, or a slower rate: see `vanishing` and `linear_growth`
    STALLED = auto()  # many steps in a row gained next to nothing: see `stalling`


_STOPS = {
    bfgs.Status.FLAT: Stop.FLAT,
    bfgs.Status.STUCK: Stop.STUCK,
    bfgs.Status.EXHAUSTED: Stop.EXHAUSTED,
    bfgs.Status.INTERRUPTED: Stop.KNOWN_PEAK,
}


class _Candidate(NamedTuple):
    """The state of a search after a rough descent from one of several starts."""

    is_peak: bool
    loglik: float
    theta: Theta
    marginal: MarginalLikelihood
    inverse: Square | None
    iterations: int


class _Descent:
    """What BFGS asks of a search during one descent. Position 0 is where the search stood at first."""

    def __init__(self, search: Search, is_known: Callable[[Theta], bool], may_leap: bool) -> None:
        self.search = search
        self.may_leap = may_leap
        self.is_known = is_known
        self.origin = search.theta
        self.last_resolved = search.theta
        self.step_problem = ""
        self.collapse_problem = ""
        self.leap: Leap | None = None
        self.further: Theta | None = None  # along the ridge of slow growth
        self._collapse_watch = CollapseWatch(search.boundaries.model, search.theta)
        self._stall_watch = StallWatch(search.boundaries.model)
        self._last_height = -np.inf
        self._underflows = 0
        self._inspected: Position | None = None
        self._fault: Stop | None = None

    def theta(self, position: Position) -> Theta:
        return self.origin + self.search.scale @ position

    def loss(self, position: Position) -> tuple[float, Position]:
        # A step that underflows has mostly gone too far. Only if that keeps happening is the peak out there.
        is_trial = position.any() and self._underflows < _MOST_UNDERFLOWS
        marginal = self.search.marginal
        evaluate = marginal.trial if is_trial else marginal.value_and_grad
        value, gradient = evaluate(self.theta(position))
        if bfgs.is_finite(value, gradient):
            # A line search would seek the top of a spike in vain. Without a slope it ends, and the point is inspected.
            if position.any() and marginal.spike_problem(self.theta(position)):
                return -value, np.zeros(len(position))
            return -value, -gradient @ self.search.scale
        self._underflows += 1
        return np.inf, position  # the gradient of an infinite loss is not used

    def longest(self, position: Position, direction: Position) -> float:
        return self.search.boundaries.longest(self.theta(position), self.search.scale @ direction)

    def carry_on(self, position: Position, loss: float) -> bool:
        search = self.search
        search.iterations += 1
        search.tick(f"step {search.iterations}, log-likelihood {-loss:.3f}")
        self._stall_watch.record(-loss)
        if search.iterations % _CHECK_EVERY:
            return True
        return self.fault_at(position, loss) is None and not self.is_known(self.theta(position))

    def fault_at(self, position: Position, loss: float) -> Stop | None:
        """Why the search must not go on from here, if it must not. No position is inspected twice."""
        if position is not self._inspected:
            self._inspected = position
            self._fault = self._inspect(self.search.marginal.completed(self.theta(position)), -loss)
        return self._fault

    def _inspect(self, theta: Theta, loglik: float) -> Stop | None:
        search = self.search
        if not search.likelihood.resolves(theta):
            return Stop.TOO_COARSE
        self.last_resolved = theta
        self.collapse_problem = self._collapse_watch.problem(theta) or search.marginal.spike_problem(theta)
        if self.collapse_problem:
            return Stop.COLLAPSE
        self.step_problem = step_problem(search.boundaries.model, search.height, theta, loglik)
        if self.step_problem:
            return Stop.ENDLESS
        ahead = self._straighter(theta, loglik)
        if ahead and ahead.problem:
            self.step_problem = ahead.problem
            return Stop.ENDLESS
        is_worth_a_leap = ahead is not None and self.may_leap and ahead.loglik > loglik + NEXT_TO_NOTHING
        if ahead and is_worth_a_leap and search.likelihood.resolves(ahead.theta):
            self.further = ahead.theta
            return Stop.LEAP
        self.leap = search.vanishing.leap(self._resolved_height, theta, loglik) if self.may_leap else None
        if self.leap:
            return Stop.LEAP
        return Stop.STALLED if self._stall_watch.has_stalled else None

    def _resolved_height(self, theta: Theta) -> float:
        """A grid has false peaks where an sd is far below its spacing, so no leap may land there."""
        return self.search.height(theta) if self.search.likelihood.resolves(theta) else -np.inf

    def _straighter(self, theta: Theta, loglik: float) -> Straighter | None:
        """Where a search that creeps along the ridge of slow growth is heading."""
        is_creeping = loglik - self._last_height < _CREEPING
        self._last_height = loglik
        if not (is_creeping and self.search.is_unconstrained):
            return None
        return straighter(self.search.boundaries.model, self.search.height, theta, loglik)


class Search:
    """A search from `theta` along the columns of `scale`, among the free coefficients of `boundaries`.

    Attributes:
        theta: Where it stands.
        loglik: The height at the end of its last descent.
        inverse: Its guess at the inverse information along `scale`; None for the identity.
        uses_stand_ins: Whether it climbs most of the way on a cheaper function, if there is one.
        is_beyond_grid: Whether it gave up following an sd that, beside measurement error, may truly be 0.
        has_stalled: Whether its last descent was stopped for gaining next to nothing.
        step_problem: The problem, if its last descent found a coefficient without a finite estimate.
        collapse_problem: The problem, if its last descent found that the likelihood has no bound.
        quadrature_error: The error of `loglik`, as last measured.
        tolerated_error: A quadrature that fails its check is still kept if its error is within this.
    """

    def __init__(
        self,
        likelihood: LogLikelihood,
        theta: Theta,
        scale: Directions,
        boundaries: Boundaries,
        most_iterations: int = MOST_ITERATIONS,
        tick: Tick = silent,
        tolerated_error: float = 0.0,
    ) -> None:
        self._use(likelihood)
        self.scale = scale
        self.boundaries = boundaries
        self.most_iterations = most_iterations
        self.tick = tick
        self.tolerated_error = tolerated_error
        self.tolerance = _TOLERANCE * min(1, np.sqrt(_MANY_ANIMALS / likelihood.data.n_animals))

        self.theta = theta
        self.loglik = -np.inf
        self.inverse: Square | None = None
        self.iterations = 0
        self.uses_stand_ins = True
        self.has_stalled = False
        self.step_problem = ""
        self.is_beyond_grid = False
        self.collapse_problem = ""
        self.vanishing = Vanishing(boundaries)
        self.quadrature_error = np.nan
        self._last_resolved = theta

    @property
    def likelihood(self) -> LogLikelihood:
        """The likelihood, on the quadrature that the search has come to."""
        return self.marginal.likelihood

    @property
    def is_exhausted(self) -> bool:
        """Whether it has taken all the steps that it may."""
        return self.iterations >= self.most_iterations

    @property
    def is_unconstrained(self) -> bool:
        """Whether it may move every free coefficient. That of a profile holds something."""
        return self.scale.shape[1] == self.boundaries.free.sum()

    def is_resolved(self) -> bool:
        """Whether the height can be trusted where the search stands."""
        return not self.collapse_problem and self.likelihood.resolves(self.theta)

    def height(self, theta: Theta) -> float:
        """The log-likelihood at a point that is only tried."""
        return self.marginal.height(theta)

    def result(self, problem: str, uncertainty: Uncertainty | None) -> Estimate:
        """Where the search stands."""
        return Estimate(
            theta=self.theta,
            loglik=self.loglik,
            problem=problem,
            iterations=self.iterations,
            quadrature=self.likelihood.quadrature,
            quadrature_error=self.quadrature_error,
            uncertainty=uncertainty,
        )

    def from_start(self, theta: Theta) -> Search:
        """A new search of the same likelihood. If it comes to need log arithmetic, this one is not slowed."""
        return Search(self.likelihood.copy(), theta, self.scale, self.boundaries, self.most_iterations, self.tick)

    def renew_scale(self) -> None:
        """Search along directions that suit where it stands. Far along a ridge, those of its start no longer do."""
        scale = search_directions(self.boundaries.model, self.theta)
        if self.is_unconstrained and np.isfinite(scale).all():
            self.scale = scale
            self.inverse = None

    def put_classes_in_order(self) -> bool:
        """Relabel any latent classes into their standard order, and say if that changed anything."""
        relabelled = classes_in_order(self.boundaries.model, self.theta)
        if relabelled is self.theta:
            return False
        self.theta = relabelled
        self.inverse = None
        return True

    # The whole way

    def climb(self) -> str:
        """Reach a point with no slope, no false boundary and a checked quadrature. Returns the problem, if any."""
        for _ in range(_MOST_DESCENTS):
            if self.uses_stand_ins:
                self._approach_by_stand_ins()
            stop = self._descend_leaping(self.tolerance)
            if stop in (Stop.ENDLESS, Stop.COLLAPSE):
                return self.step_problem or self.collapse_problem
            if stop is Stop.EXHAUSTED:
                return f"it stopped after {self.iterations} iterations"
            if stop is Stop.TOO_COARSE:
                problem = self._back_up_and_refine()
                if problem:
                    return problem
            elif not self._moves_a_boundary() and not self._improves_quadrature():
                return "" if stop in (Stop.FLAT, Stop.STALLED) else STUCK_PROBLEM
        return _UNSETTLED_PROBLEM

    def _descend_leaping(self, tolerance: float) -> Stop:
        """Descend, and leap where an sd or a rate is on its way to 0. The boundaries must be tested afterwards."""
        while True:
            stop = self._descend(tolerance, may_leap=True)
            if stop is not Stop.LEAP:
                return stop

    def _descend(
        self, tolerance: float, is_known: Callable[[Theta], bool] = lambda theta: False, may_leap: bool = False
    ) -> Stop:
        descent = _Descent(self, is_known, may_leap)
        end = bfgs.minimise(
            descent.loss,
            np.zeros(self.scale.shape[1]),
            tolerance=tolerance,
            most_iterations=max(0, self.most_iterations - self.iterations),
            inverse_hessian=self.inverse,
            longest=descent.longest,
            carry_on=descent.carry_on,
            rounding=self.marginal.rounding,
        )
        fault = descent.fault_at(end.position, end.value) if end.iterations else None
        self.theta = descent.theta(end.position)
        self.loglik = -end.value
        self.inverse = end.inverse_hessian
        self.has_stalled = fault is Stop.STALLED and end.status is not bfgs.Status.FLAT
        self.step_problem = descent.step_problem
        self.is_beyond_grid = False
        self.collapse_problem = descent.collapse_problem
        self._last_resolved = descent.last_resolved
        if descent.leap:
            self.theta = descent.leap.theta
            self.inverse = descent.leap.inverse(end.inverse_hessian, self.scale)
        if descent.further is not None:
            self.theta = descent.further
            self.renew_scale()
        if fault is not None:
            return fault
        if end.status is bfgs.Status.STUCK and end.value < np.inf and np.abs(end.gradient).max() < _ROUGH:
            return Stop.FLAT  # as flat as rounding allows
        return _STOPS[end.status]

    def _moves_a_boundary(self) -> bool:
        """Test the boundaries, and say whether that led to a higher point."""
        theta = self.theta
        loglik = self.loglik
        for point in mirrored(self.boundaries, theta) if self.is_unconstrained else ():
            height = self.height(point)
            if height > loglik + self.likelihood.rounding * abs(loglik):
                theta = point
                loglik = height
                self.inverse = None
        settled = self.boundaries.settle(self.height, theta, loglik)
        if settled.theta is self.theta:
            return False
        self.theta = settled.theta
        if settled.came_back:
            self.inverse = None  # the curvature out there says nothing of the curvature here
        return True

    def _improves_quadrature(self) -> bool:
        """Measure the quadrature's error, and say whether that led to another quadrature."""
        self.theta = self.marginal.completed(self.theta)
        self.tick("checking the integral")
        check = self.likelihood.check(self.theta, self.marginal.value_given_effects(self.theta))
        self.quadrature_error = check.error
        return not check.error <= self.tolerated_error and self._switch_to(check.likelihood)

    def _switch_to(self, likelihood: LogLikelihood) -> bool:
        """Go on with this likelihood if its quadrature differs, and say whether it does."""
        differs = likelihood.quadrature != self.likelihood.quadrature
        if differs:
            self._use(likelihood)
        return differs

    def _use(self, likelihood: LogLikelihood) -> None:
        likelihood.keep_latest_gradient()
        self.marginal = marginal_likelihood(likelihood)

    def _back_up_and_refine(self) -> str:
        """Go back to the last resolved point, on a quadrature that resolves more of the way. Returns any problem.

        Too coarse a quadrature has false peaks, so how far the search went since then says nothing. The new one is
        therefore chosen for a point at most twice as far as the old one reached.
        """
        ahead = self.theta - self._last_resolved
        share = 1.0
        while share > _LEAST_SHARE_AHEAD and not self.likelihood.resolves(self._last_resolved + share / 2 * ahead):
            share /= 2
        wanted = self._last_resolved + share * ahead
        problem = collapse_problem(self.boundaries.model, wanted)
        if problem:
            return problem
        finer = self.likelihood.covering(wanted)
        narrowest = finer.narrowest_sd(wanted)
        if not (finer.resolves(wanted) and self._switch_to(finer)):
            if narrowest is None:
                return _NO_FINER_PROBLEM
            self._give_up_at(self._last_resolved)
            return too_small_problem(narrowest)
        self.theta = self._last_resolved
        self.inverse = None
        if narrowest and narrowest.is_negligible and self._gives_up_on(narrowest.law.sd.blocks, wanted):
            return vanishing_problem(narrowest)
        return ""

    def _give_up_at(self, theta: Theta) -> None:
        self.theta = theta
        self.loglik, _ = self.marginal.value_and_grad(theta)
        self.is_beyond_grid = True

    def _gives_up_on(self, log_sd: Sequence[Block], theta: Theta) -> bool:
        """Hold a negligible sd as it is at `theta`, and climb in all else. End there if a smaller one is higher still.

        A search may pass through a small sd on its way to a large one, so its slope counts only at that peak.
        """
        if not log_sd or not self.boundaries.free[log_sd[0].slots].all():
            return False
        (block,) = log_sd
        others = self.scale @ linalg.null_space(self.scale[block.slots])
        held = Search(self.likelihood, theta, others, self.boundaries, self.most_iterations, self.tick)
        if others.size and held._descend(_ROUGH) not in (Stop.FLAT, Stop.STALLED):
            return False
        _, gradient = held.marginal.value_and_grad(held.theta)
        rows = self.boundaries.rows[block]
        raising_all, *_ = np.linalg.lstsq(rows, np.ones(len(rows)))
        if gradient[block.slots] @ raising_all < 0:
            self._give_up_at(held.theta)
        return self.is_beyond_grid

    # Most of the way

    def _descend_refining(self, tolerance: float) -> Stop:
        """Descend, on finer quadratures for as long as one is needed and can be had."""
        while True:
            stop = self._descend(tolerance)
            if stop is not Stop.TOO_COARSE:
                return stop
            problem = self._back_up_and_refine()
            if problem:
                return stop

    def rises_above(self, height: float, is_known: Callable[[Theta], bool]) -> bool:
        """Climb most of the way, or until the way `is_known`, and say whether that ends higher than this."""
        if not np.isfinite(self.height(self.theta)):
            return False
        stop = self._descend(_ROUGH, is_known)
        # At a boundary the last of the height comes slowly.
        if stop is Stop.FLAT and height - _NEARLY < self.loglik <= height + _HIGHER:
            stop = self._descend(_LESS_ROUGH, is_known)
        return stop not in (Stop.TOO_COARSE, Stop.COLLAPSE) and self.loglik > height + _HIGHER

    def best_of(self, starts: Sequence[Theta]) -> None:
        """Climb most of the way from each start, and stay at the highest."""
        first_marginal = self.marginal
        candidates = []
        for start in starts:
            self.theta = start
            self.marginal = first_marginal
            self.inverse = None
            self.iterations = 0
            # A class whose sd collapses onto a few values has an unbounded likelihood, and is no peak.
            is_peak = self._descend_refining(_ROUGH) not in (Stop.TOO_COARSE, Stop.ENDLESS, Stop.COLLAPSE)
            candidates.append(
                _Candidate(is_peak, self.loglik, self.theta, self.marginal, self.inverse, self.iterations)
            )
        best = max(candidates, key=lambda candidate: (candidate.is_peak, candidate.loglik))
        self.theta = best.theta
        self.loglik = best.loglik
        self.marginal = best.marginal
        self.inverse = best.inverse
        self.iterations = best.iterations

    def _approach_by_stand_ins(self) -> None:
        """Climb as far as cheaper functions lead, each made where the last ended. Only what is truly higher is kept."""
        exact = self.marginal
        most_iterations = self.most_iterations
        is_near = False
        for _ in range(_MOST_STAND_INS):
            stand_in = exact.stand_in(self.theta, is_near)
            if stand_in is None:
                return
            _, gradient = stand_in.value_and_grad(self.theta)
            slope = np.abs(gradient @ self.scale).max(initial=0)
            if slope <= self.tolerance and is_near:
                return
            start = self.theta
            height = exact.value(start)
            is_near = is_near or slope < _NEAR

            self.marginal = stand_in
            self.most_iterations = min(most_iterations, self.iterations + _STAND_IN_STEPS)
            tolerance = float(np.clip(_STAND_IN_SHARE * slope, self.tolerance / 10, _ROUGH * 10))
            stop = self._descend_leaping(tolerance)
            if stop is Stop.FLAT and self._comes_back_from_a_boundary():
                stop = self._descend_leaping(tolerance)
            if stop is Stop.TOO_COARSE:
                self.theta = self._last_resolved
            self.theta = stand_in.completed(self.theta)
            self.marginal = exact
            self.most_iterations = most_iterations

            self.theta = exact.completed(self.theta)
            is_higher = exact.value(self.theta) >= height - exact.rounding * abs(height)
            if not is_higher or exact.spike_problem(self.theta):
                self.theta = start
                self.inverse = None
                return
            if stop is not Stop.FLAT:
                return

    def _comes_back_from_a_boundary(self) -> bool:
        """Move in from any false boundary, and say whether there was one."""
        settled = self.boundaries.settle(self.height, self.theta, self.loglik)
        if settled.came_back:
            self.theta = settled.theta
            self.inverse = None
        return settled.came_back

    def approach_in_float32(self) -> None:
        """Climb most of the way in float32. The end is kept only if float64 agrees that it is higher."""
        exact = self.marginal
        start = self.theta
        most_iterations = self.most_iterations
        steps = min(most_iterations // 2, _FLOAT32_STEPS + _FLOAT32_STEPS_PER_COEFFICIENT * self.scale.shape[1])

        self.marginal = marginal_likelihood(exact.likelihood.in_float32())
        self.most_iterations = min(most_iterations, self.iterations + steps)
        self._descend_refining(_FLOAT32_SLACK * self.tolerance)
        quadrature = self.likelihood.quadrature

        self.marginal = exact
        self.most_iterations = most_iterations
        self._switch_to(exact.likelihood.on(quadrature))
        at_end, _ = self.marginal.value_and_grad(self.theta)
        at_start, _ = self.marginal.value_and_grad(start)
        if not at_end >= at_start:
            self.marginal = exact
            self.theta = start
            self.inverse = None
