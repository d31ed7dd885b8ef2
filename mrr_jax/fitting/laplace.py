"""Laplace's approximation to the integral over normal effects, with its exact gradient and its Hessian.

The effect of a year, a site or a smooth's bend is shared by many animals, so it cannot be integrated out one animal at
a time. Let l be the log-likelihood given the effects u, and let effect j be normal with log sd s_j and precision
t_j = exp(-2 s_j). Then

    joint(u) = l(u) - sum(t_j u_j^2) / 2
    A        = diag(t) - H,  where H is the Hessian of l in u
    value    = joint(u) - sum(s_j) - log det(A) / 2,  at the u that maximises joint: the *mode*.

docs/laplace.md derives this and the gradient, with the names that are used here.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from mrr_jax.fitting.effect_derivatives import EffectDerivatives
from mrr_jax.fitting.sparsity import GLOBAL, Sparsity
from mrr_jax.likelihood.interface import Directions
from mrr_jax.model.parameters import Theta
from mrr_jax.support.progress import Tick, silent

Effects = Float[np.ndarray, " effects"]
Square = Float[np.ndarray, "effects effects"]
Covariance = Float[np.ndarray, "coefficients coefficients"]

_MOST_STEPS = 100  # only a safeguard: Newton's method needs a handful
_MOST_HALVINGS = 30  # these shorten a step a billionfold
# A step's *decrement* is its squared length in standard errors. The determinant changes in proportion to an error in
# the mode, so that is found to 1e-9 of one.
_AT_MODE = 1e-18
_AT_MODE_BY_OLD_HESSIAN = 1e-22  # stricter, so that the new Hessian which must confirm it seldom asks for a step
_SLOW = 0.2  # an old Hessian is replaced once a decrement is above this share of the one before
_LEAST_CURVATURE = 1e-3  # relative to the diagonal; it bounds a step where joint is nearly straight
_LEAST_INFORMATION = 1e-100  # in place of none, as with a huge sd and a probability of 1
_ROUNDING = 1e-12  # a relative fall that is no reason to shorten a step
# In standard errors. A forward difference errs by about this share, and the gradient's rounding by 1e-12 over it.
_DIFFERENCE_STEP = 1e-5
_CENTRAL_STEP = 1e-3  # a central one errs by about its square
# The steps of third derivatives, which err by a tenth of their squares. Those that are differenced again are longer.
_THIRD_STEP = 3e-3
_THIRD_STEP_IF_CENTRAL = 2e-2
_THIRD_STEP_IF_FORWARD = 0.1
# Links between effects that are taken for none: in a rough gradient and in standard errors, which then err by 1e-4;
_WEAK_LINKS = 2e-3
_NO_LINKS = 3e-6  # and in the gradient itself, where the error is then well within a search's tolerance.
_IN_SPAN = 1e-9  # a direction that others miss by less than this share of their lengths is a sum of them
_NO_SAY = 1e-6  # an effect that owes less than this share of its precision to the data, as with an sd of 0, is skipped
# Of the precision that the effects have without data. So little adds 2 to the value, which is as much as a test needs.
_NEARLY_FLAT = 0.02


class Mode(NamedTuple):
    """The joint density of the data and the effects u, at its peak in u."""

    theta: Theta  # with u at the peak
    joint: float
    gradient: Theta  # of l
    hessian: Square  # H
    information: Square  # A


class _Point(NamedTuple):
    """A point on the way to the mode."""

    theta: Theta
    joint: float
    gradient: Theta  # of l


class _Mixed(NamedTuple):
    """Second derivatives of l at a mode, by each effect and along some directions in the other coefficients."""

    mode: Mode
    directions: Directions
    derivatives: Float[np.ndarray, "effects directions"]


class _NewtonSolver:
    """Solves information @ change = slope. Where joint is not concave, it takes absolute eigenvalues to lead uphill."""

    def __init__(self, information: Square) -> None:
        try:
            self._inverse = linalg.cho_solve(linalg.cho_factor(information), np.eye(len(information)))
            self.is_concave = True
        except np.linalg.LinAlgError:
            units = np.sqrt(np.maximum(np.abs(np.diag(information)), _LEAST_INFORMATION))
            curvatures, vectors = np.linalg.eigh(information / np.outer(units, units))
            vectors = vectors / units[:, None]
            self._inverse = vectors / np.maximum(np.abs(curvatures), _LEAST_CURVATURE) @ vectors.T
            self.is_concave = False

    def change(self, slope: Effects) -> Effects:
        return self._inverse @ slope


class Laplace:
    """The approximation for one likelihood. It keeps its last mode, from which it seeks the next.

    Args:
        likelihood: l, which takes the effects as entries of theta.
        size: The length of theta.
        effects: Where each effect is in theta.
        log_sds: Where each effect's log sd is in theta.
        sparsity: The zeros of H; by default none.
    """

    def __init__(
        self,
        likelihood: EffectDerivatives,
        size: int,
        effects: Int[np.ndarray, " effects"],
        log_sds: Int[np.ndarray, " effects"],
        sparsity: Sparsity | None = None,
    ) -> None:
        self._likelihood = likelihood
        self._size = size
        self._effects = effects
        self._log_sds = log_sds
        self._sparsity = sparsity or Sparsity.of_sites(np.full(len(effects), GLOBAL))
        self._others = np.delete(np.arange(size), effects)
        self._last: Mode | None = None
        self._last_gradient: Theta | None = None  # at the last mode, if it was asked for
        self._last_mixed: _Mixed | None = None

    def value(self, theta: Theta) -> float:
        """The approximate log of the integral; -inf if there is no mode. The effects in `theta` are ignored."""
        mode = self.mode(theta)
        return -np.inf if mode is None else self._value_at(mode)

    def _value_at(self, mode: Mode) -> float:
        log_det = np.linalg.slogdet(mode.information).logabsdet
        return float(mode.joint - mode.theta[self._log_sds].sum() - log_det / 2)

    def value_and_grad(self, theta: Theta) -> tuple[float, Theta]:
        """The value and its exact gradient, which is 0 in the effects."""
        mode = self.mode(theta)
        if mode is None:
            return -np.inf, np.zeros(len(theta))
        if self._last_gradient is None:
            sparsity = self._sparsity.nearly(mode.hessian, mode.information, _NO_LINKS)
            self._last_gradient = self._gradient_at(mode, sparsity, _THIRD_STEP)
        return self._value_at(mode), self._last_gradient

    def rough_gradient(self, mode: Mode) -> Theta:
        """The gradient, with the determinant's part right to about a per cent."""
        sparsity = self._sparsity.nearly(mode.hessian, mode.information, _WEAK_LINKS)
        if sparsity is self._sparsity:
            return self.value_and_grad(mode.theta)[1]
        return self._gradient_at(mode, sparsity, _THIRD_STEP)

    def _gradient_at(self, mode: Mode, sparsity: Sparsity, step: float) -> Theta:
        """A coefficient acts directly, and by moving the mode.

        As joint has no slope in u there, the second way counts only in -log det(A) / 2, whose differential is
        tr(inv(A) dH) / 2 + sum(t_j inv(A)_jj ds_j). The trace is a sum of r' dH r over some directions r, a third
        derivative of l for each. Let b be the gradient of that first term, in u as well. Then

            gradient = dl/dtheta + b + (du/dtheta)' b_u,  and for each s_j also  t_j (u_j^2 + inv(A)_jj) - 1.

        The third term is one product of joint's Hessian, with inv(A) b_u.
        """
        effects = mode.theta[self._effects]
        precision = self._precision(mode.theta)
        covariance = np.linalg.inv(mode.information)
        root = sparsity.packed_root(mode.information)
        has_say = np.abs(np.einsum("jr,jk,kr->r", root, mode.hessian, root, optimize=True)) > _NO_SAY
        by_direction = self._likelihood.third_derivative(mode.theta, self._embedded(root[:, has_say]), step)
        trace_gradient = by_direction.sum(axis=1) / 2
        shift = covariance @ trace_gradient[self._effects]
        length = np.sqrt(shift @ trace_gradient[self._effects]) or 1  # in standard errors
        through_mode = length * self._likelihood.hvp(mode.theta, self._embedded(shift[:, None] / length))[:, 0]
        gradient = mode.gradient + trace_gradient + through_mode

        by_log_sd = precision * (effects**2 + np.diag(covariance) + 2 * effects * shift) - 1
        np.add.at(gradient, self._log_sds, by_log_sd)  # the effects of one set share a log sd
        gradient[self._effects] = 0
        return gradient

    def with_mode(self, mode: Mode, directions: Directions) -> Directions:
        """Directions of about a standard error in the coefficients, each with the move of the mode that it brings.

        The slope of joint in u stays 0 as theta changes, so A du/dtheta = d2 joint / du dtheta.
        """
        directions = directions.copy()
        directions[self._effects] = 0
        mixed = self._mixed_derivatives(mode, directions)
        mixed += (2 * self._precision(mode.theta) * mode.theta[self._effects])[:, None] * directions[self._log_sds]
        directions[self._effects] = np.linalg.solve(mode.information, mixed)
        return directions

    def _mixed_derivatives(self, mode: Mode, directions: Directions) -> Float[np.ndarray, "effects directions"]:
        """d2 l / du dtheta along the directions. It is linear in them, so the last ones serve if they span these."""
        if self._last_mixed is not None and self._last_mixed.mode is mode:
            known = self._last_mixed
            multiples, *_ = np.linalg.lstsq(known.directions, directions)
            misses = np.abs(known.directions @ multiples - directions)
            if (misses <= _IN_SPAN * np.abs(known.directions).max(axis=1, keepdims=True)).all():
                return known.derivatives @ multiples
        derivatives = self._likelihood.hvp(mode.theta, directions)[self._effects]
        if directions.size:
            self._last_mixed = _Mixed(mode, directions.copy(), derivatives.copy())
        return derivatives

    def hvp(self, theta: Theta, directions: Directions, tick: Tick = silent) -> Directions:
        """The value's Hessian times directions of about a standard error; NaN if there is no mode.

        It would need fourth derivatives of l, so it is a difference of gradients. Over so short a step the mode moves
        in a straight line, and need not be sought. Effects that are `nearly` apart share their directions.
        """
        mode = self.mode(theta)
        columns = np.full(directions.shape, np.nan)
        if mode is None:
            return columns
        sparsity = self._sparsity.nearly(mode.hessian, mode.information, _WEAK_LINKS)
        rough_hessian = mode.hessian if sparsity is self._sparsity else self._hessian(mode.theta, sparsity)
        here = self._gradient_at(mode, sparsity, _THIRD_STEP_IF_FORWARD)
        for k, direction in enumerate(self.with_mode(mode, directions).T):
            ahead = mode.theta + _DIFFERENCE_STEP * direction
            hessian = mode.hessian + (self._hessian(ahead, sparsity) - rough_hessian)
            there = self._gradient_near(ahead, hessian, sparsity, _THIRD_STEP_IF_FORWARD)
            columns[:, k] = (there - here) / _DIFFERENCE_STEP
            tick(f"standard errors, {k + 1} of {directions.shape[1]}")
        return columns

    def exact_hvp(self, theta: Theta, directions: Directions) -> Directions:
        """The same by central differences, and with no effects taken to be apart that are not."""
        mode = self.mode(theta)
        assert mode is not None

        def gradient_at(point: Theta) -> Theta:
            return self._gradient_near(point, self._hessian(point), self._sparsity, _THIRD_STEP_IF_CENTRAL)

        moves = _CENTRAL_STEP * self.with_mode(mode, directions).T
        changes = [gradient_at(mode.theta + move) - gradient_at(mode.theta - move) for move in moves]
        return np.column_stack(changes) / (2 * _CENTRAL_STEP)

    def _gradient_near(self, theta: Theta, hessian: Square, sparsity: Sparsity, step: float) -> Theta:
        """At a point whose effects are taken to be at their mode; NaN if that is no peak."""
        information = np.diag(self._precision(theta)) - hessian
        if not (np.isfinite(information).all() and _NewtonSolver(information).is_concave):
            return np.full(len(theta), np.nan)
        return self._gradient_at(Mode(*self._point(theta), hessian, information), sparsity, step)

    def covariance_with_effects(self, mode: Mode, covariance: Covariance) -> Covariance:
        """Extend the other coefficients' covariance to the effects, which follow those and vary by inv(A) besides."""
        if not np.isfinite(covariance).all():
            return np.full(covariance.shape, np.nan)
        # The columns of a root of the covariance are each a standard error long.
        varies = np.diag(covariance) > 0
        errors = np.sqrt(np.diag(covariance)[varies])
        variances, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(errors, errors))
        root = np.zeros((self._size, len(errors)))
        root[varies] = errors[:, None] * vectors * np.sqrt(np.maximum(variances, 0))
        root = self.with_mode(mode, root)
        extended = root @ root.T
        extended[np.ix_(self._effects, self._effects)] += np.linalg.inv(mode.information)
        return extended

    def flat_effect(self, mode: Mode) -> int | None:
        """If the mode is about to split or vanish, the place in theta of the effect that moves most; else None.

        Data mostly add to the effects' precision. Where l curves up they take from it, and as A nears singularity
        -log det(A) / 2 rises without bound, although the integral does not. A search climbs such a *spike* for ever.
        """
        sds = np.exp(mode.theta[self._log_sds])
        precisions, directions = linalg.eigh(mode.information * np.outer(sds, sds), subset_by_index=(0, 0))
        return int(self._effects[np.abs(directions).argmax()]) if precisions[0] < _NEARLY_FLAT else None

    def mode(self, theta: Theta, guess: Theta | None = None) -> Mode | None:
        """The mode, sought first from the last one, or from the effects in `guess`, and then from 0; None if none."""
        last = self._last
        mode = None
        if last is not None:
            if np.array_equal(theta[self._others], last.theta[self._others]):
                return last
            near = last.theta if guess is None else guess
            mode = self._newton(self._with_effects(theta, near[self._effects]), last.hessian)
        if mode is None:
            mode = self._newton(self._with_effects(theta, np.zeros(len(self._effects))), None)
        if mode is not None:
            self._last = mode
            self._last_gradient = None
        return mode

    def _with_effects(self, theta: Theta, effects: Effects) -> Theta:
        theta = theta.copy()
        theta[self._effects] = effects
        return theta

    def _embedded(self, directions: Float[np.ndarray, "effects directions"]) -> Directions:
        """Changes of u as changes of theta."""
        embedded = np.zeros((self._size, directions.shape[1]))
        embedded[self._effects] = directions
        return embedded

    def _precision(self, theta: Theta) -> Effects:
        return np.exp(-2 * theta[self._log_sds])

    def _hessian(self, theta: Theta, sparsity: Sparsity | None = None) -> Square:
        """H."""
        sparsity = sparsity or self._sparsity
        products = self._likelihood.hvp_among_effects(theta, self._embedded(sparsity.probes))
        return sparsity.unpacked(products[self._effects])

    def _point(self, theta: Theta) -> _Point:
        value, gradient = self._likelihood.value_and_grad(theta)
        return _Point(theta, value - self._precision(theta) @ theta[self._effects] ** 2 / 2, gradient)

    def _newton(self, start: Theta, hessian: Square | None) -> Mode | None:
        """Climb in u. Second derivatives are dear, so old ones serve while they make progress."""
        with np.errstate(over="ignore"):
            precision = self._precision(start)
        if not np.isfinite(precision).all():
            return None
        point = self._point(start)
        solver = None if hessian is None else _NewtonSolver(np.diag(precision) - hessian)
        last_decrement = np.inf
        for _ in range(_MOST_STEPS):
            if not np.isfinite(point.joint):
                return None
            is_hessian_new = solver is None
            if solver is None or hessian is None:
                hessian = self._hessian(point.theta)
                if not np.isfinite(hessian).all():
                    return None
                solver = _NewtonSolver(np.diag(precision) - hessian)
            slope = point.gradient[self._effects] - precision * point.theta[self._effects]
            change = solver.change(slope)
            decrement = change @ slope
            if is_hessian_new and decrement < _AT_MODE:
                return Mode(*point, hessian, np.diag(precision) - hessian) if solver.is_concave else None
            wants_new_hessian = decrement < _AT_MODE_BY_OLD_HESSIAN or decrement > _SLOW * last_decrement
            if wants_new_hessian and not is_hessian_new:
                solver = None
            else:
                point = self._uphill(point, change)
                last_decrement = decrement
        return None

    def _uphill(self, point: _Point, change: Effects) -> _Point:
        """Take a step in u, halved until it does not go down."""
        for _ in range(_MOST_HALVINGS):
            trial = self._point(self._with_effects(point.theta, point.theta[self._effects] + change))
            if trial.joint >= point.joint - _ROUNDING * abs(point.joint):
                break
            change = change / 2
        return trial
