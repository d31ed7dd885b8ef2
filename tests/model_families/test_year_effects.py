import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit, logit, logsumexp
from scipy.stats import multivariate_normal

import mrr_jax as mrr
from tests.model_families import reference
from tests.model_families.reference import laplace, live_dead, logistic, slopes, standard_normal

MODEL = mrr.Model(survival="1 + (1|time)", recapture="1 + (1|time)")


def sample(n, occasions, sds):
    random = np.random.default_rng(3)
    u, v = np.array(sds)[:, None] * random.normal(size=(2, occasions - 1))
    rates = logistic(lambda y, t: 0.8 + u[t]), logistic(lambda y, t: 0.3 + v[t - 1]), logistic(-0.5)
    return mrr.Histories(reference.simulate(np.arange(n) % (occasions - 1), occasions, random, *rates)[0]), u


def given_effects(data, x):
    """The log-likelihood as a function of the effects in survival and then those in recapture."""
    codes, counts = np.unique(data.codes, axis=0, return_counts=True)

    def loglik(effects):
        u, v = np.split(effects[..., None, :], 2, axis=-1)
        return np.log(live_dead(codes, expit(x[0] + u), expit(x[1] + v), expit(x[2]))) @ counts

    return loglik


def by_hand(data, x):
    return laplace(given_effects(data, x), np.repeat(np.exp(x[3:]), data.n_occasions - 1))


@pytest.fixture(scope="module")
def data():
    return sample(1500, 5, (0.7, 0.6))[0]


@pytest.fixture(scope="module")
def fit(data):
    return MODEL.fit(data)


def test_the_value_and_its_derivatives_against_a_numpy_laplace(data):
    likelihood, at = MODEL.likelihood(data), np.array([0.5, 0.2, -0.3, -0.4, -1.0])
    value, gradient = likelihood.value_and_grad(at)
    assert value == likelihood.value(at) == pytest.approx(by_hand(data, at)[0], abs=1e-5)
    np.testing.assert_allclose(gradient, slopes(likelihood.value, at), atol=1e-5)
    np.testing.assert_allclose(likelihood.hessian(at), reference.curvatures(likelihood.value, at), atol=2e-3)


def test_brute_force_integration(data):
    at, random = np.array([0.5, 0.2, -0.3, -0.4, -1.0]), np.random.default_rng(0)
    _, mode, covariance = by_hand(data, at)
    # Importance sampling, from a normal a little wider than the peak.
    root, z = 1.1 * np.linalg.cholesky(covariance), random.normal(size=(20_000, 8))
    effects = mode + np.vstack([z, -z]) @ root.T
    prior = np.log(reference.normal(effects, 0, np.repeat(np.exp(at[3:]), 4))).sum(axis=1)
    proposal = np.tile(np.log(reference.normal(z, 0, 1)).sum(axis=1), 2) - np.log(np.diag(root)).sum()
    exact = logsumexp(given_effects(data, at)(effects) + prior - proposal) - np.log(40_000)
    assert MODEL.likelihood(data).value(at) == pytest.approx(exact, abs=0.02)


def test_year_effects_with_individual_effects_and_latent_classes(data):
    (codes, counts), (z, weights) = np.unique(data.codes, axis=0, return_counts=True), standard_normal(41, 7)

    def loglik(u):
        recapture, recovery = expit(0.2 + 0.9 * z)[:, None, None], expit([-1, 0.5])[:, None, None, None]
        return np.log(expit([-0.4, 0.4]) @ (weights @ live_dead(codes, expit(0.5 + u), recapture, recovery))) @ counts

    model = mrr.Model(survival="1 + (1|time)", recapture="1 + (1|id)", recovery="0 + mixture", mixtures=2)
    value = model.likelihood(data).value([0.5, 0.2, -1, 0.5, 0.4, np.log(0.6), np.log(0.9)])
    assert value == pytest.approx(laplace(loglik, np.full(4, 0.6))[0], abs=1e-3)


def test_shrunken_yearly_estimates_carry_the_uncertainty_of_the_effects_and_the_coefficients(data, fit):
    at = fit.params.to_numpy()
    _, mode, covariance = by_hand(data, at)
    jacobian = slopes(lambda x: np.repeat(x[:2], 4) + by_hand(data, x)[1], at, 1e-3)
    linear, se = (
        np.repeat(at[:2], 4) + mode,
        np.sqrt(np.diag(covariance + jacobian @ fit.vcov.to_numpy() @ jacobian.T)),
    )
    for name, part, times in [("survival", slice(4), [1, 2, 3, 4]), ("recapture", slice(4, 8), [2, 3, 4, 5])]:
        table = fit.predict(name)
        assert table["time"].tolist() == times
        np.testing.assert_allclose(table["estimate"], expit(linear[part]), atol=1e-6)
        np.testing.assert_allclose(table["upper"], expit(linear[part] + 1.959964 * se[part]), atol=1e-5)
    assert "Laplace" in str(fit.summary())


def test_a_typical_year(fit):
    row = fit.predict("survival", time=None).squeeze()
    linear, se = fit.params["survival:Intercept"], fit.se["survival:Intercept"]
    # Four years leave three degrees of freedom: Student's t is 3.182446, and the variance is 4 / 3 as large.
    reach = 3.182446 * np.sqrt(4 / 3) * se
    assert [row["estimate"], row["lower"]] == pytest.approx(list(expit([linear, linear - reach])))


def test_glmer():
    known = json.loads(Path(__file__).with_name("glmer.json").read_text(encoding="utf-8"))["time"]
    codes = [list(map(int, history)) for history in known["histories"].split()]
    data = mrr.Histories(codes, attributes={"male": list(map(int, known["male"]))})
    fit = mrr.Model(survival="male + (1|time)", fixed={"recapture": 1.0}).fit(data)
    assert fit.loglik == pytest.approx(known["loglik"], abs=1e-5)
    np.testing.assert_allclose(fit.params[:2], known["coefficients"], atol=1e-4)
    # glmer's standard errors come from rough differences, so the exact ones are worked out here too.
    np.testing.assert_allclose(fit.se[:2], known["se"], rtol=0.005)
    at_risk, lives = data.codes[:, :-1] == 1, data.codes[:, 1:] == 1

    def loglik(x):
        u, precision = np.zeros(10), np.exp(-2 * x[2])
        for _ in range(12):
            p = expit(x[0] + x[1] * data.attributes[["male"]].to_numpy() + u)
            information = (at_risk * p * (1 - p)).sum(axis=0) + precision
            u = u + ((at_risk * (lives - p)).sum(axis=0) - precision * u) / information
        trials = np.log(np.where(lives, p, 1 - p))[at_risk].sum()
        return trials - (precision * u**2 + np.log(information / precision)).sum() / 2

    np.testing.assert_allclose(fit.vcov, np.linalg.inv(-reference.curvatures(loglik, fit.params)), atol=1e-5)
    assert fit.random_sd["survival:time"] == pytest.approx(known["sd"], abs=1e-4)
    yearly = logit(fit.predict("survival", male=0)["estimate"])
    np.testing.assert_allclose(yearly - fit.params["survival:Intercept"], known["modes"], atol=1e-4)


def test_simulated_variances_and_years_are_recovered():
    data, effects = sample(1500, 26, (0.7, 0.6))
    fit = MODEL.fit(data)
    assert ((fit.params - [0.8, 0.3, -0.5, np.log(0.7), np.log(0.6)]) / fit.se).abs().max() < 3
    table, true = fit.predict("survival"), expit(0.8 + effects)
    assert ((table["lower"] < true) & (true < table["upper"])).sum() >= 21


def test_zero_variance_is_a_boundary_and_gives_the_fixed_model():
    # Every history, as often as a model without year effects expects.
    codes = np.unique(sample(1500, 5, (0, 0))[0].codes, axis=0)
    data = mrr.Histories(codes, counts=np.ceil(400 * live_dead(codes, 0.7, 0.6, 0.4)))
    fit, fixed = MODEL.fit(data), mrr.Model().fit(data)
    assert fit.random_sd.max() < 1e-3
    assert fit.loglik == pytest.approx(fixed.loglik, abs=1e-6)
    np.testing.assert_allclose([fit.params[:3], fit.se[:3]], [fixed.params, fixed.se], atol=1e-5)
    np.testing.assert_allclose(fit.predict("survival")["se"], fixed.predict("survival")["se"].item(), rtol=1e-4)
    assert fit.se[3:].isna().all()
    assert "boundary" in fit.warnings[0]


@pytest.mark.parametrize("grid", [None, mrr.Grid(8, range=(5, 15))], ids=["hermite", "grid"])
def test_year_effects_in_the_process_mean_against_their_closed_form(grid):
    # When all is measured the model is a linear mixed one, for which Laplace's approximation is exact.
    random = np.random.default_rng(1)
    mass = 10 + random.normal(size=5) + random.normal(size=(12, 5))
    process = mrr.Process(mean="mass + (1|time)", initial=None)
    model = mrr.Model(covariates={"mass": process}, fixed={"survival": 1.0, "recapture": 1.0})
    data = mrr.Histories(np.ones(mass.shape), covariates={"mass": mass})
    residuals = (mass[:, 1:] - 8 - 0.2 * mass[:, :-1]).T
    expected = multivariate_normal(cov=1.1**2 * np.eye(12) + 0.8**2).logpdf(residuals).sum()
    value = model.likelihood(data, grid=grid).value([8, 0.2, np.log(1.1), np.log(0.8)])
    assert value == pytest.approx(expected, abs=1e-9)


def test_each_simulation_draws_new_years():
    model = mrr.Model(survival="1 + (1|time)", fixed={"recapture": 1.0})
    design = mrr.Histories(np.eye(200, 201), counts=np.full(200, 200))
    params = {"survival:Intercept": 0, "survival.time_sd:Intercept": np.log(0.8)}
    yearly = []
    for seed in (1, 2):
        alive = model.simulate(design, params, seed=seed).codes == 1
        yearly.append(logit((alive[:, :-1] & alive[:, 1:]).sum(axis=0) / alive[:, :-1].sum(axis=0)))
    assert np.std(yearly) == pytest.approx(0.8, abs=0.08)
    assert abs(np.corrcoef(yearly)[0, 1]) < 0.2


def test_refusals(data):
    with pytest.raises(mrr.ModelError, match=r"both 'time' and '\(1\|time\)'"):
        mrr.Model(survival="time + (1|time)").fit(data)
    with pytest.raises(mrr.ModelError, match="no likelihood per animal"):
        MODEL.likelihood(data).per_animal(np.zeros(5))
