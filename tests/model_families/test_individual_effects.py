import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logsumexp
from scipy.stats import multivariate_normal

import mrr_jax as mrr
from tests.model_families import reference
from tests.model_families.reference import Truth, dense, live_dead, logistic, midpoints, normal, standard_normal

PROBABILITIES = ("survival", "recapture", "recovery")
MODEL = mrr.Model(recapture="1 + (1|id)")


def integrated(data, logits, sds):
    """Each row's log-likelihood, with an independent effect in each rate whose sd is not 0."""
    z, weights = standard_normal(241 if np.count_nonzero(sds) == 1 else 81, 8)
    rules = [(sd * z, weights) if sd else ([0], [1]) for sd in sds]
    effects, weights = (np.meshgrid(*(rule[k] for rule in rules)) for k in range(2))
    chances = [expit(logit + effect.reshape(-1, 1, 1)) for logit, effect in zip(logits, effects, strict=True)]
    codes, which = np.unique(data.codes, axis=0, return_inverse=True)
    return np.log(np.prod(weights, axis=0).ravel() @ live_dead(codes, *chances))[which]


def sample(n, sd, seed=1):
    random = np.random.default_rng(seed)
    rates = logistic(1.5), logistic(sd * random.normal(size=n)), logistic(-0.5)
    return mrr.Histories(reference.simulate(np.arange(n) % 3, 7, random, *rates)[0])


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(sample(2000, sd=1.2))


@pytest.mark.parametrize("sds", [(0.8, 0, 0), (0, 4, 0), (0, 0, 1.5), (0.7, 1.5, 0)])
def test_brute_force_integration(sds):
    data, logits = sample(2000, sd=1.2), (1.2, 0.3, -0.4)
    varying = {rate: sd for rate, sd in zip(PROBABILITIES, sds, strict=True) if sd}
    params = {f"{rate}:Intercept": x for rate, x in zip(PROBABILITIES, logits, strict=True)}
    params |= {f"{rate}.id_sd:Intercept": np.log(sd) for rate, sd in varying.items()}
    found = mrr.Model(**dict.fromkeys(varying, "1 + (1|id)")).likelihood(data).per_animal(params)
    expected = integrated(data, logits, sds)
    np.testing.assert_allclose(found, expected, atol=2e-5)
    assert found.sum() == pytest.approx(expected.sum(), abs=1e-3)


def test_a_simulated_variance_is_recovered_at_the_true_maximum(fit):
    def loglik(x):
        return integrated(fit.data, x[:3], (0, np.exp(x[3]), 0)).sum()

    assert ((fit.params - [1.5, 0, -0.5, np.log(1.2)]) / fit.se).abs().max() < 3
    assert fit.loglik == pytest.approx(loglik(fit.params.to_numpy()), abs=1e-3)
    assert np.abs(reference.slopes(loglik, fit.params) * fit.se).max() < 1e-3
    covariance = np.linalg.inv(-reference.curvatures(loglik, fit.params))
    np.testing.assert_allclose(fit.se, np.sqrt(np.diag(covariance)), rtol=1e-3)


def test_predictions_summary_and_simulation(fit):
    sd = fit.predict("recapture.id_sd").iloc[0]
    assert sd["lower"] < sd["estimate"] == pytest.approx(fit.random_sd["recapture:id"])
    assert fit.predict("recapture")["estimate"].item() == pytest.approx(expit(fit.params["recapture:Intercept"]))
    assert "For an animal whose own effect is 0" in str(fit.summary())
    data = MODEL.simulate(mrr.Histories([[1, 0, 0, 0]] * 50_000), fit.params.to_dict(), seed=1)
    codes, counts = np.unique(data.codes, axis=0, return_counts=True)
    expected = 50_000 * np.exp(integrated(mrr.Histories(codes), fit.params[:3], (0, sd["estimate"], 0)))
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 3.5


def test_zero_variance_is_a_boundary_and_gives_the_fixed_model():
    # Animals that are never missed twice running vary less than chance allows.
    codes = sample(2000, sd=0).codes.copy()
    for t in range(2, 6):
        codes[(codes[:, t - 2] == 1) & (codes[:, t - 1] == 0) & (codes[:, t + 1 :] > 0).any(axis=1), t] = 1
    fit, fixed = MODEL.fit(mrr.Histories(codes)), mrr.Model().fit(mrr.Histories(codes))
    assert fit.random_sd["recapture:id"] < 1e-3
    assert fit.loglik == pytest.approx(fixed.loglik, abs=1e-6)
    np.testing.assert_allclose([fit.params[:3], fit.se[:3]], [fixed.params, fixed.se], atol=1e-5)
    assert np.isnan(fit.se["recapture.id_sd:Intercept"])
    assert "boundary" in fit.warnings[0]
    assert fit.n_params == 4


def test_glmer():
    known = json.loads(Path(__file__).with_name("glmer.json").read_text(encoding="utf-8"))["id"]
    codes = [list(map(int, history)) for history in known["histories"].split()]
    data = mrr.Histories(codes, attributes={"male": list(map(int, known["male"]))})
    fit = mrr.Model(survival="male + (1|id)", fixed={"recapture": 1.0}).fit(data)
    assert fit.loglik == pytest.approx(known["loglik"], abs=1e-4)
    np.testing.assert_allclose([fit.params[:2], fit.se[:2]], [known["coefficients"], known["se"]], atol=1e-4)
    assert fit.random_sd["survival:id"] == pytest.approx(known["sd"], abs=1e-4)


GROWTH = mrr.Model(survival="mass", covariates={"mass": mrr.Process(mean="mass + (1|id)")})


def growth(n, occasions, tau, measured):
    """Animals with their own growth, whose sd is `tau` times the sd of a step; and the coefficients."""
    random = np.random.default_rng(1)
    own = tau * random.normal(size=n)
    codes, (mass,) = reference.simulate(
        np.arange(n) % 2,
        occasions,
        random,
        *(logistic(lambda y, t: 2 + 0.1 * y[0]), logistic(2), logistic(1)),
        lambda: (random.normal(10, 2, n),),
        lambda y, t: (7 + 0.3 * y[0] + own + random.normal(size=n),),
    )
    mass[random.random(mass.shape) > measured] = np.nan
    data = mrr.Histories(codes, covariates={"mass": mass})
    values = [2, 0.1, 2, 1, 7, 0.3, 0, 10, np.log(2), np.log(tau)]
    return data, pd.Series(values, GROWTH.likelihood(data).names)


def growth_by_matrices(data, x, points):
    z, weights = standard_normal(points, 6)
    own = np.exp(x[9]) * z[:, None, None]
    truth = Truth(
        *(logistic(lambda y, t: x[0] + x[1] * y[0]), logistic(x[2]), logistic(x[3])),
        lambda y: normal(y[0], x[7], np.exp(x[8])),
        lambda y, new, t: normal(new[0], x[4] + x[5] * y[0] + own, np.exp(x[6])),
    )
    rule = midpoints(60, -14, 34)
    likelihoods = dense(truth, data.codes, [data.covariates["mass"]], [rule], timeless=True)
    return np.log(likelihoods @ weights).sum()


def test_a_strong_effect_in_the_process_mean_with_many_measurements():
    # A dozen measurements pin an animal's effect down to a seventh of the effects' sd.
    data, params = growth(40, 14, tau=2, measured=0.9)
    fit = GROWTH.fit(data)
    assert fit.loglik == pytest.approx(growth_by_matrices(data, fit.params.to_numpy(), 160), abs=1e-3)
    assert fit.grid_error < 1e-3
    assert ((fit.params - params) / fit.se).abs().max() < 3
    on_grid = GROWTH.likelihood(data, grid=mrr.Grid(60, range=(-14, 34)))
    assert on_grid.value(fit.params) == pytest.approx(fit.loglik, abs=1e-3)


def test_an_effect_in_the_process_sd():
    data, params = growth(40, 14, tau=2, measured=0.9)
    z, weights = standard_normal(61, 6)
    own_sd = 2 * np.exp(0.2 * z)[:, None, None]
    truth = Truth(
        *(logistic(lambda y, t: 2 + 0.1 * y[0]), logistic(2), logistic(1)),
        lambda y: normal(y[0], 10, 2),
        lambda y, new, t: normal(new[0], 7 + 0.3 * y[0], own_sd),
    )
    each = dense(truth, data.codes, [data.covariates["mass"]], [midpoints(80, -20, 40)], timeless=True)
    values = params.drop("mass.mean.id_sd:Intercept").to_dict()
    values |= {"mass.sd:Intercept": np.log(2), "mass.sd.id_sd:Intercept": np.log(0.2)}
    model = mrr.Model(survival="mass", covariates={"mass": mrr.Process(sd="1 + (1|id)")})
    assert model.likelihood(data).value(values) == pytest.approx(np.log(each @ weights).sum(), abs=1e-3)


def test_underflow_calls_for_logs_only_where_it_counts():
    model = mrr.Model(covariates={"mass": mrr.Process(mean="1 + (1|id)", initial=None)})
    z, weights = standard_normal(2000, 14)
    for last, needs_logs in [(9, False), (-45, True)]:
        # Unmeasured once, then measured: far from the effect's outer points, or far from them all.
        mass = np.array([[0, 8, np.nan, last]])
        data = mrr.Histories([[1, 1, 1, 1]], covariates={"mass": mass})
        likelihood = model.likelihood(data, grid=mrr.Grid(160, range=(-60, 60)))
        exponents = -((8 - 4 * z) ** 2 + (last - 4 * z) ** 2) / 2
        expected = 6 * np.log(0.5) - np.log(2 * np.pi) + logsumexp(exponents, b=weights)
        assert likelihood.value([0, 0, 0, 0, np.log(4)]) == pytest.approx(expected, abs=1e-6)
        assert likelihood._latest.marginal.likelihood.uses_logs == needs_logs


def test_a_very_strong_effect_in_the_process_mean_against_its_closed_form(each_engine):
    # When all is measured, an animal's residuals are jointly normal.
    random, n, steps = np.random.default_rng(2), 100, 30
    mass = 5 * random.normal(size=(n, 1)) + random.normal(size=(n, steps + 1))
    process = mrr.Process(mean="1 + (1|id)", initial=None)
    model = mrr.Model(covariates={"mass": process}, fixed={"survival": 1.0, "recapture": 1.0})
    likelihood = model.likelihood(mrr.Histories(np.ones(mass.shape), covariates={"mass": mass}))
    expected = multivariate_normal(np.full(steps, 0.2), np.eye(steps) + 25).logpdf(mass[:, 1:]).sum()
    assert likelihood.value([0.2, 0, np.log(5)]) == pytest.approx(expected, abs=1e-3)


def test_a_variance_beyond_the_finest_rule_is_not_silent():
    with pytest.warns(mrr.GridWarning):
        MODEL.likelihood(sample(2000, sd=1.2)).value([1.5, 0, -0.5, np.log(400)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict.fromkeys(PROBABILITIES, "1 + (1|id)"), "at most two formulas"),
        ({"survival": "(mass|id)"}, r"\(mass\|id\) is not supported"),
        ({"survival": "1 + (1|mass)"}, "makes a factor of a continuous covariate"),
        ({"survival": "mass:(1|id)"}, "term of its own"),
        ({"covariates": {"mass": mrr.AR1(initial_sd="1 + (1|id)")}}, "random effect in 'mass.initial_sd'"),
        (
            {"covariates": {"mass": mrr.AR1(initial="1 + (1|id)")}},
            r"\(1\|id\) in mass.initial shares .* but the process has none",
        ),
    ],
)
def test_refusals(small_data, options, message):
    with pytest.raises(mrr.ModelError, match=message):
        mrr.Model(**options).fit(small_data)
