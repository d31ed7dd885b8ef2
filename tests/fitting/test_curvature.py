"""The shortcuts of a search against what they stand in for: differences, a frozen Hessian, and a subsample."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from mrr_jax.fitting import subsample
from mrr_jax.fitting.curvature import hessian_by_differences
from mrr_jax.fitting.frozen import FrozenLaplace
from mrr_jax.fitting.laplace import Laplace
from mrr_jax.fitting.sparsity import GLOBAL, Sparsity
from mrr_jax.likelihood.evaluation import Evaluator
from mrr_jax.support.progress import silent
from tests.fitting import test_laplace as years


class Exponentials:
    """l = -sum(exp(M theta)), whose Hessian at 0 is -M' M."""

    def __init__(self, curvatures, rows=10**6, noise=0.0):
        self.data = SimpleNamespace(codes=range(rows))
        random = np.random.default_rng(0)
        rotation = np.linalg.qr(random.normal(size=(len(curvatures),) * 2)).Q
        self.matrix = np.sqrt(curvatures)[:, None] * rotation
        self.noise = lambda shape: noise * random.normal(size=shape)
        self.in_closed_form = np.zeros(len(curvatures), bool)

    def value_and_grad(self, theta):
        return None, self.gradients(theta[:, None])[:, 0]

    def gradients(self, points, tick=silent):
        return -self.matrix.T @ np.expm1(self.matrix @ points) + self.noise(points.shape)

    def hessian(self, theta, directions, tick):
        return "autodiff"


@pytest.mark.parametrize("curvatures", [[0.5, 1, 2], [0, 1e-5, 1, 2], [1e-3, 1, 1e6]], ids=["plain", "weak", "stiff"])
@pytest.mark.parametrize("rows", [10, 10**6])
def test_every_curvature_is_right_however_they_differ(curvatures, rows):
    size = len(curvatures)
    hessian = hessian_by_differences(Exponentials(np.array(curvatures), rows), np.zeros(size), np.eye(size), silent)
    assert np.linalg.eigvalsh(-hessian) == pytest.approx(curvatures, rel=1e-4, abs=1e-10)


def test_a_noisy_gradient_is_left_to_autodiff():
    assert hessian_by_differences(Exponentials(np.ones(3), noise=1e-9), np.zeros(3), np.eye(3), silent) == "autodiff"


def test_a_stand_in_has_the_true_slope_at_its_anchor_and_its_own_elsewhere():
    likelihood = years.Binomial(10)
    laplace = years.laplace_of(likelihood)
    mode = laplace.mode(years.THETA)
    _, gradient = laplace.value_and_grad(years.THETA)

    def at(theta):
        frozen = FrozenLaplace(likelihood, years.EFFECTS, years.LOG_SDS, mode.theta, mode.hessian, gradient)
        return frozen.value_and_grad(theta)

    np.testing.assert_allclose(at(years.THETA)[1], gradient, atol=1e-9)
    away = np.array([0.2, -0.1, 0.3, -0.3, 0, 0, 0, 0])
    np.testing.assert_allclose(at(years.THETA + away)[1], years.differences(lambda x: at(x + away)[0]), atol=0.02)


def test_years_far_apart_share_a_direction():
    """Links fall fivefold with each year between."""
    lag = np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    hessian = -(0.2**lag)
    information = np.eye(30) - hessian
    near = Sparsity.of_sites(np.full(30, GLOBAL)).nearly(hessian, information, 0.002)
    root = near.packed_root(information)
    assert root.shape[1] <= 5
    assert np.trace(root.T @ hessian @ root) == pytest.approx(np.trace(np.linalg.solve(information, hessian)), rel=2e-3)
    np.testing.assert_allclose(near.unpacked(hessian @ near.probes), hessian, atol=0.05)


def test_an_effect_with_an_sd_of_0_does_not_swamp_those_that_share_its_direction():
    hessian = -np.array([[4.0, 2, 3, 1], [2, 5, 1, 2], [3, 1, 6, 1], [1, 2, 1, 3]])
    information = np.diag([1, 1, 1e12, 1e12]) - hessian
    near = Sparsity.of_sites(np.full(4, GLOBAL)).nearly(hessian, information, 0.002)
    assert near.probes.shape[1] == 2
    np.testing.assert_allclose(near.unpacked(hessian @ near.probes)[:2, :2], hessian[:2, :2], rtol=1e-4)


def test_years_that_share_sites_do_not_share_a_direction():
    """The design of 12 sites by 10 years. No term holds two years, but each site links them."""
    design = np.hstack([np.repeat(np.eye(12), 10, axis=0), np.tile(np.eye(10), (12, 1))])
    hessian = -design.T @ design
    exact = Sparsity.of_sites(np.array([*range(12), *[GLOBAL] * 10]))
    assert exact.nearly(hessian, np.eye(22) - hessian, 0.002) is exact


def test_the_exact_hessian_of_laplaces_approximation_is_that_of_its_gradient():
    laplace = Laplace(years.Binomial(10), 8, years.EFFECTS, years.LOG_SDS)
    expected = years.differences(lambda theta: laplace.value_and_grad(theta)[1])
    np.testing.assert_allclose(laplace.exact_hvp(years.THETA, np.eye(8)), expected, atol=1e-5)


def test_a_start_from_a_subsample_changes_only_the_number_of_steps(flock, flock_fit, monkeypatch):
    monkeypatch.setattr(subsample, "_LARGE", 1000)
    monkeypatch.setattr(subsample, "_SUBSAMPLE", 900)
    fit = flock_fit.model.fit(flock)
    assert fit._estimate.iterations < flock_fit._estimate.iterations
    assert fit.loglik == pytest.approx(flock_fit.loglik, abs=1e-6)
    assert fit.se.to_numpy() == pytest.approx(flock_fit.se.to_numpy(), rel=1e-4, nan_ok=True)


def test_a_search_takes_no_gradient_twice_running_but_a_user_who_times_one_does(small_fit):
    def points_of(call):
        with mock.patch.object(Evaluator, "by_set", autospec=True, side_effect=Evaluator.by_set) as spy:
            call()
        calls = [call.args for call in spy.call_args_list if "grad" in call.args[1].__name__]
        return [vectors[0].tobytes() for _, _, arguments in calls for vectors in arguments]

    searched = points_of(lambda: small_fit.model.fit(small_fit.data))
    assert len(set(searched)) == len(searched) > 10
    likelihood = small_fit.model.likelihood(small_fit.data, grid=small_fit.grid)
    assert len(points_of(lambda: [likelihood.value_and_grad(small_fit.params) for _ in range(3)])) == 3
