"""The closed-form part of the Hessian, against autodiff through the whole recursion."""

import numpy as np
import pytest

import mrr_jax as mrr
from mrr_jax.fitting.curvature import hessian_by_differences
from mrr_jax.fitting.starting import search_directions, starting_values
from mrr_jax.likelihood.interface import LogLikelihood
from mrr_jax.model.bound import BoundModel
from mrr_jax.support.progress import silent


@pytest.fixture(scope="module")
def awkward():
    """With counts, losses on capture, unequal intervals and a number of each animal's own."""
    data = mrr.datasets.scenario(3, seed=4).subset(np.arange(0, 500, 3))
    random = np.random.default_rng(1)
    size = len(data.codes)
    is_lost = ~data.recovered & (random.random(size) < 0.2)
    return mrr.Histories(
        data.codes,
        covariates=dict(data.covariates),
        attributes={"x": random.normal(size=size)},
        counts=random.integers(1, 4, size) * np.where(is_lost, -1, 1),
        times=[1, 2, 4, 5, 6, 8, 9, 10, 13, 14],
    )


def likelihood_of(data, **formulas):
    model = BoundModel(mrr.Model(**{"survival": "mass", "recapture": "time", "recovery": "time"} | formulas), data)
    theta = starting_values(model) + 0.1 * model.free * np.random.default_rng(2).normal(size=model.size)
    return LogLikelihood.starting_at(model, theta, mrr.Grid(8, rule="hermite")), theta


@pytest.mark.parametrize(
    ("formulas", "closed"),
    [
        ({"recapture": "time + x", "fixed": {"recovery": {5: 1.0}}}, ("recapture", "recovery")),
        (
            {"recapture": "mass", "links": {"recovery": "cloglog"}, "covariates": {"mass": mrr.AR1(error=0.5)}},
            ("recovery",),
        ),
    ],
    ids=["both", "recovery alone"],
)
def test_the_hessian_is_autodiffs(awkward, formulas, closed):
    likelihood, theta = likelihood_of(awkward, **formulas)
    model = likelihood.model
    assert {block.name for block in model.blocks if likelihood.in_closed_form[block.slots].any()} == set(closed)
    directions = search_directions(model, theta)
    expected = directions.T @ likelihood.hvp(theta, directions)
    is_closed = ~directions[~likelihood.in_closed_form].any(axis=0)
    among = likelihood.closed_form_hessian(theta, directions[:, is_closed])
    np.testing.assert_allclose(among, expected[np.ix_(is_closed, is_closed)], atol=1e-6)
    np.testing.assert_allclose(hessian_by_differences(likelihood, theta, directions, silent), expected, atol=1e-4)


def test_a_likelihood_that_moves_to_a_grid_leaves_the_closed_form_behind(awkward):
    likelihood, theta = likelihood_of(awkward)
    value, _ = likelihood.value_and_grad(theta)
    grid = LogLikelihood.starting_at(likelihood.model, theta, mrr.Grid(60, range=(-10, 60))).quadrature
    assert likelihood.copy().on(grid).value_and_grad(theta)[0] == pytest.approx(value, abs=0.01)


@pytest.mark.parametrize("formulas", [{"fidelity": "1"}, {"recapture": "time + (1|id)"}, {"survival": "(1|time)"}])
def test_there_is_no_closed_form_where_more_than_the_fate_is_unknown(awkward, formulas):
    likelihood, _ = likelihood_of(awkward, **formulas)
    assert not likelihood.in_closed_form.any()
