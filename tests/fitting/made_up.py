"""Made-up likelihoods in NumPy with known maxima. They stand in for `LogLikelihood`, so nothing is compiled."""

import copy
from functools import cache

import numpy as np
from scipy import special

import mrr_jax as mrr
from mrr_jax.fitting.boundaries import Boundaries
from mrr_jax.fitting.search import Search
from mrr_jax.likelihood.interface import Check
from mrr_jax.model.bound import BoundModel


@cache
def bound(survival="1", recapture="1"):
    """A model on three occasions, of which only the design is used. No animal reaches the age class "old"."""
    codes = [[1, 1, 0], [1, 0, 1], [0, 1, 1], [1, 1, 1]]
    data = mrr.Histories(codes, attributes={"size": [0.0, 1.0, 2.0, 30.0]})
    ages = {"age_classes": {"young": 0, "old": 30}} if "age_class" in survival else {}
    return BoundModel(mrr.Model(survival=survival, recapture=recapture, **ages), data)


def theta_of(model, coefficients):
    return model.theta(np.array(coefficients, float))


def direction_of(model, coefficients):
    return theta_of(model, coefficients) - theta_of(model, np.zeros(len(coefficients)))


def unit_scale(model):
    return np.eye(model.size)[:, model.free]


def boundaries_of(model):
    return Boundaries(model, model.free)


def binomial(successes, trials, probability):
    return successes * np.log(probability) + (trials - successes) * np.log(1 - probability)


def expit(logit):
    """The inverse logit, of complex numbers too."""
    return 1 / (1 + np.exp(-logit)) if np.iscomplexobj(logit) else special.expit(logit)


class MadeUp:
    """A function of the named coefficients. It must take complex numbers, which give its gradient to rounding."""

    rounding = 1e-13
    quadrature = 1
    on_accelerator = False

    def __init__(self, function, model=None):
        self.function = function
        self.model = model or bound()
        self.data = self.model.data
        self.in_closed_form = np.zeros(self.model.size, bool)

    def keep_latest_gradient(self):
        pass

    def height(self, coefficients):
        return self.function(*coefficients)

    def value_and_grad(self, theta):
        named = self.model.named
        coefficients = theta[named]
        gradient = np.zeros(len(theta))
        with np.errstate(all="ignore"):
            gradient[named] = [
                self.height(coefficients + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(coefficients))
            ]
            return float(self.height(coefficients)), gradient

    def gradients(self, points, tick):
        return np.column_stack([self.value_and_grad(theta)[1] for theta in points.T])

    def hessian(self, theta, directions, tick):
        hessian = directions.T @ self.hvp(theta, directions, tick)
        return (hessian + hessian.T) / 2

    def hvp(self, theta, directions, tick):
        def gradient(at):
            return self.value_and_grad(at)[1]

        return np.column_stack(
            [(gradient(theta + step) - gradient(theta - step)) / 2e-5 for step in 1e-5 * directions.T]
        )

    def without_logs(self):
        return self

    def copy(self):
        return copy.copy(self)

    def on(self, quadrature):
        other = self.copy()
        other.quadrature = quadrature
        return other

    def resolves(self, theta):
        return True

    def narrowest_sd(self, theta):
        return None

    def check(self, theta, value):
        return Check(0.0, self)


def search_of(likelihood, start, **options):
    model = likelihood.model
    return Search(likelihood, theta_of(model, start), unit_scale(model), boundaries_of(model), **options)


def coefficients_of(search):
    return search.theta[search.likelihood.model.named]
