"""What a user is told of the way of integrating, and what `grid=` takes back."""

from dataclasses import replace

import numpy as np
import pytest

import mrr_jax as mrr
from mrr_jax.fitting.starting import starting_values
from mrr_jax.likelihood.interface import LogLikelihood
from mrr_jax.model.bound import BoundModel
from mrr_jax.report.methods import methods
from tests import growth
from tests.families import herd, made_up

WITH_A_JUMP = mrr.Model(survival="I(mass > 15)")


def test_the_points_of_a_fit_are_named_and_cover_the_measurements():
    fit = growth.fit("linked")
    low, high = fit.grid.range
    measured = fit.data.covariates["length"]
    assert fit.grid.rule == "hermite" and low < np.nanmin(measured) and np.nanmax(measured) < high
    assert f"{fit.grid.m} Gauss-Hermite points that follow each animal\n" in str(fit.summary())


def test_a_fit_takes_its_own_points_back():
    fit = growth.fit("linked")
    again = fit.model.fit(fit.data, grid=fit.grid)
    assert again.grid == fit.grid
    assert again.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert "follow each animal (as given)" in again.summary()
    assert "against an automatic" in methods(again._bound, again._estimate)[0]


def test_too_few_given_points_are_kept_and_measured():
    model = replace(growth.model("error"), fixed={"survival:length": 0.2})  # steep enough for three to be too few
    fit = model.fit(growth.study(), grid=mrr.Grid(3, rule="hermite"))
    error = abs(model.likelihood(fit.data).value(fit.params) - fit.loglik)
    assert fit.grid.m == 3 and error > 1e-3
    assert fit.grid_error == pytest.approx(error, rel=1e-3)
    assert "On these Gauss-Hermite points" in fit.warnings[0]


@pytest.mark.parametrize("grid", [None, mrr.Grid(8, rule="hermite")])
def test_the_range_of_a_likelihood_follows_its_latest_call(grid):
    likelihood = growth.model("linked").likelihood(growth.study(), grid=grid)
    likelihood.value(growth.TRUTH)
    _, high = likelihood.grid.range
    likelihood.value(growth.TRUTH | {"length.asymptote:Intercept": 600.0})
    # In nine steps the mean then grows from 60 to 600 - 540 exp(-9 * 0.3) = 564.
    assert high < 564 < likelihood.grid.range[1]


def test_a_model_that_needs_a_grid_takes_the_points_of_another_fit_but_not_the_rule_alone():
    of_another_fit = mrr.Grid(8, rule="hermite", range=(5, 30))
    assert WITH_A_JUMP.likelihood(herd(), grid=of_another_fit).grid == WITH_A_JUMP.likelihood(herd()).grid
    with pytest.raises(mrr.ModelError, match="jump or a corner"):
        WITH_A_JUMP.likelihood(herd(), grid=mrr.Grid(8, rule="hermite"))
    with pytest.raises(mrr.ModelError, match="Leave the range out"):
        made_up(WITH_A_JUMP, herd()).convergence(rule="hermite", range=(5, 30))


@pytest.mark.parametrize(
    ("model", "slope", "grid", "said"),
    [
        (WITH_A_JUMP, 0, None, "a grid was needed because a formula has a jump or a corner"),
        (mrr.Model(survival="mass"), 3, None, "a grid was needed because points that follow each animal would"),
        (WITH_A_JUMP, 0, mrr.Grid(20), "uniform rule (as given)\n  measured"),
    ],
)
def test_the_summary_says_why_there_is_a_grid_and_a_file_keeps_that(model, slope, grid, said, tmp_path):
    bound = BoundModel(model, herd())
    theta = starting_values(bound)
    theta[bound.probabilities["survival"].block.start + 1] = slope
    quadrature = LogLikelihood.starting_at(bound, theta, grid).described(theta)
    estimate = replace(made_up(model, herd())._estimate, quadrature=quadrature)
    mrr.Fit(bound, estimate).save(tmp_path / "fit.json")
    assert said in mrr.load(tmp_path / "fit.json").summary()
