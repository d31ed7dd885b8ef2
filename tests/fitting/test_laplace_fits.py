"""Fits with year effects to sparse or badly scaled simulated data, on which the search's shortcuts can go astray."""

import numpy as np
import pytest
from scipy.special import expit

import mrr_jax as mrr
from mrr_jax.fitting import search

MODEL = mrr.Model(survival="x + (1|time)", recapture="1 + (1|time)")


def study(seed, year_sd, recapture, offset=0.0):
    """300 animals over 8 years. Survival varies by year, and with each animal's own x."""
    random = np.random.default_rng(seed)
    first = random.integers(7, size=300)
    x = random.normal(size=300)
    survival = expit(0.8 + 0.3 * x[:, None] + year_sd * random.normal(size=8))
    is_later = np.arange(8) > first[:, None]
    is_alive = (~is_later | (random.random((300, 8)) < survival)).cumprod(axis=1)
    codes = (np.arange(8) == first[:, None]) + is_later * is_alive * (random.random((300, 8)) < recapture)
    return mrr.Histories(codes, attributes={"x": x + offset})


def errors_from_values(fit, step=0.004):
    """By second differences of the log-likelihood itself, with any sd on its boundary held there."""
    likelihood = fit.model.likelihood(fit.data)
    errors = fit.se.to_numpy()
    has_error = np.isfinite(errors)
    moves = step * np.eye(len(errors))[has_error] * errors[has_error, None]
    hessian = np.zeros((len(moves),) * 2)
    for i, j in zip(*np.triu_indices(len(moves)), strict=True):
        corners = [a * b * likelihood.value(fit.params + a * moves[i] + b * moves[j]) for a in (1, -1) for b in (1, -1)]
        hessian[i, j] = hessian[j, i] = sum(corners) / 4
    return np.sqrt(np.diag(np.linalg.inv(-hessian))) * moves.sum(axis=1)


def test_standard_errors_are_right_when_one_of_two_sds_is_0():
    fit = MODEL.fit(study(4, year_sd=1.5, recapture=0.25))
    assert fit.random_sd["recapture:time"] < 1e-3 and fit.random_sd["survival:time"] > 0.5
    np.testing.assert_allclose(fit.se.dropna(), errors_from_values(fit), rtol=1e-3)


def test_a_covariate_far_from_0_changes_only_the_intercept():
    centred, far = (MODEL.fit(study(1, 0.7, np.tile([0.3, 0.7], 4), offset)) for offset in (0, 1e6))
    assert far.loglik == pytest.approx(centred.loglik, abs=1e-6)
    np.testing.assert_allclose(far.se[1:], centred.se[1:], rtol=1e-3)


def test_a_search_that_ends_on_a_spike_is_done_again_without_stand_ins(monkeypatch):
    data = study(1, 0.7, np.tile([0.3, 0.7], 4))
    expected = MODEL.fit(data)
    climb = search.Search.climb

    def astray(self):
        if not self.uses_stand_ins:
            return climb(self)
        self.collapse_problem = "a spike"
        return self.collapse_problem

    monkeypatch.setattr(search.Search, "climb", astray)
    assert MODEL.fit(data).loglik == pytest.approx(expected.loglik, abs=1e-6)


def test_an_sd_on_its_way_to_0_does_not_hold_up_the_other():
    """BFGS would drive this log sd down, with steps too cramped to move anything else, until it overflowed."""
    fit = MODEL.fit(study(0, year_sd=1.5, recapture=0.25))
    assert fit.converged and fit.random_sd["survival:time"] < 1e-3
    _, gradient = fit.model.likelihood(fit.data).value_and_grad(fit.params)
    assert np.abs(gradient).max() < 1e-3
