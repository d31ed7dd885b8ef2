"""(1|site) and s(mass) against lme4 and mgcv, whose figures are made by shared_effects.R, and against simulation."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import mrr_jax as mrr
from benchmarks import bands
from mrr_jax.fitting.starting import starting_values
from mrr_jax.fitting.steepness import step_problem
from mrr_jax.likelihood.interface import LogLikelihood
from mrr_jax.model.bound import BoundModel
from mrr_jax.model.processes.steps import linear_moments
from mrr_jax.storage.estimate import estimate_from_json, estimate_to_json
from tests.model_families import reference

KNOWN = json.loads(Path(__file__).with_name("shared_effects.json").read_text(encoding="utf-8"))
AT = pd.DataFrame(KNOWN["at"])


@cache
def trials():
    """Every living animal is seen and weighed. Its mass is given as known, so that it needs no process."""
    mass = np.array([row.split(",") for row in KNOWN["mass"].split()], float)
    male = np.array(list(KNOWN["male"]), int)
    attributes = {"male": male, "sex": np.where(male, "M", "F"), "site": KNOWN["site"]}
    carried = pd.DataFrame(mass).ffill(axis=1).to_numpy()
    return mrr.Histories(~np.isnan(mass), attributes=attributes, known={"mass": carried})


@cache
def fitted(formula):
    return mrr.Model(survival=formula, fixed={"recapture": 1.0}).fit(trials())


@pytest.mark.parametrize(("name", "formula"), [("sites", "male + (1|site)"), ("crossed", "male + (1|site) + (1|time)")])
def test_glmer(name, formula):
    fit = fitted(formula)
    known = KNOWN[name]
    assert fit.loglik == pytest.approx(known["loglik"], abs=1e-5)
    assert fit.n_params == 2 + len(known["sd"])
    np.testing.assert_allclose(fit.params[:2], known["coefficients"], atol=1e-4)
    np.testing.assert_allclose(fit.se[:2], known["se"], rtol=0.005)
    assert fit.random_sd.to_dict() == pytest.approx({f"survival:{k}": sd for k, sd in known["sd"].items()}, abs=1e-4)
    by_site = fit.predict("survival", male=0, time=None)
    assert by_site["site"].tolist() == list(range(1, 16))
    np.testing.assert_allclose(logit(by_site["estimate"]) - fit.params.iloc[0], known["site_modes"], atol=1e-4)


def test_a_typical_site_has_the_interval_of_a_regression_on_the_sites():
    fit = fitted("1 + (1|site)")
    row = fit.predict("survival", site=None).squeeze()
    reach = 2.144787 * np.sqrt(15 / 14) * fit.se.iloc[0]  # Student's t on 14
    assert [row["estimate"], row["lower"]] == pytest.approx(list(expit(fit.params.iloc[0] - np.array([0, reach]))))
    assert any("only 15 levels of site" in warning for warning in fit.warnings)


def test_crossed_groupings_share_the_allowance_of_an_intercept():
    fit = fitted("male + (1|site) + (1|time)")
    row = fit.predict("survival", male=0, site=None, time=None).squeeze()
    reach = (logit(row["upper"]) - logit(row["estimate"])) / fit.se.iloc[0]
    assert 1.96 < reach < 2.446912 * np.sqrt(7 / 6)  # less than if it all lay between the seven years


def test_gam_on_the_same_basis():
    fit = fitted("s(mass)")
    known = KNOWN["same"]
    gams = dict(zip(fit.params.index, [*known["coefficients"], known["log_sd"]], strict=True))
    at_gams = fit.model.likelihood(trials()).value(gams)
    assert at_gams == pytest.approx(known["marginal"], abs=1e-5)
    # gam takes the line from the penalised likelihood, and not from the marginal one, so it stops just short.
    assert 0 < fit.model.likelihood(trials()).value(fit.params) - at_gams < 1e-3
    assert fit.n_params == pytest.approx(known["edf"], abs=5e-3)
    assert fit.edf.to_dict() == pytest.approx({"survival:s(mass)": fit.n_params - 1})
    predicted = fit.predict("survival", at=pd.DataFrame({"mass": known["first_masses"]}))
    np.testing.assert_allclose(logit(predicted["estimate"]), known["first_logits"], atol=5e-3)

    # The likelihood given the curve is not at a peak, so it is compared where the two have the same curve.
    held = mrr.Model(survival="s(mass)", fixed={"recapture": 1.0, **gams}).fit(trials())
    assert held.loglik == pytest.approx(known["loglik"], abs=1e-5)
    at_risk = trials().codes[:, :-1] == 1
    survival = fit.predict("survival", at=pd.DataFrame({"mass": trials().known["mass"][:, :-1][at_risk]}))["estimate"]
    loglik = np.log(np.where(trials().codes[:, 1:][at_risk] == 1, survival, 1 - survival)).sum()
    assert [fit.loglik, fit.aic] == pytest.approx([loglik, 2 * fit.n_params - 2 * loglik], abs=1e-6)


@pytest.mark.parametrize(("name", "formula"), [("default", "s(mass)"), ("by_sex", "s(mass, by=sex) + (1|site)")])
def test_gam_on_its_own_bases(name, formula):
    fit = fitted(formula)
    known = KNOWN[name]
    predicted = fit.predict("survival", at=AT.assign(site=None) if "site" in formula else AT)
    estimate = predicted["estimate"]
    assert (np.abs(logit(estimate) - known["logit"]) < 0.15 * np.array(known["se"])).all()
    np.testing.assert_allclose(predicted["se"] / (estimate * (1 - estimate)), known["se"], rtol=0.1)
    np.testing.assert_allclose(fit.edf, known["edf"], atol=0.3)


def test_a_smooth_of_linear_data_is_the_line():
    x = np.repeat(np.linspace(-2, 2, 21), 2)
    lives = np.tile([1, 0], 21)
    counts = np.round(500 * expit((2 * lives - 1) * (0.5 + 0.8 * x)))
    data = mrr.Histories(np.column_stack([np.ones(42), lives]), counts=counts, attributes={"x": x})
    smooth, line = (mrr.Model(survival=f, fixed={"recapture": 1.0}).fit(data) for f in ("s(x)", "x"))
    assert [smooth.edf.item(), smooth.n_params, smooth.aic] == pytest.approx([1, 2, line.aic], abs=1e-5)
    pd.testing.assert_frame_equal(smooth.predict(x=[-2, 0, 3]), line.predict(x=[-2, 0, 3]), atol=1e-5)
    assert not smooth.warnings
    assert mrr.likelihood_ratio(line, smooth)["p_value"] == pytest.approx(1, abs=1e-3)


def test_a_smooth_is_tested_as_a_variance():
    line, smooth = fitted("mass"), fitted("s(mass)")
    test = mrr.likelihood_ratio(line, smooth)
    assert [test["statistic"], test["df"]] == pytest.approx(
        [2 * (KNOWN["same"]["marginal"] - line.loglik), 1], abs=2e-3
    )
    assert mrr.compare({"line": line, "smooth": smooth}).loc["smooth", "aic"] == pytest.approx(smooth.aic)


def hump(mass):
    return 1.5 - 0.06 * (mass - 20) ** 2


@cache
def humped():
    """Simulated. A third of the living are missed, and a third of those seen are not weighed."""
    random = np.random.default_rng(1)
    first = np.arange(1500) % 7
    mass = np.empty((1500, 8))
    codes = np.zeros((1500, 8), int)
    alive = np.zeros(1500, bool)
    for t in range(8):
        alive &= random.random(1500) < expit(hump(mass[:, t - 1])) if t else False
        mass[:, t] = np.where(first >= t, random.normal(18, 4, 1500), random.normal(8 + 0.6 * mass[:, t - 1], 2.5))
        codes[:, t] = (first == t) | (alive & (random.random(1500) < 0.67))
        alive |= first == t
    is_weighed = (codes == 1) & (random.random(codes.shape) < 0.67)
    return mrr.Histories(codes, covariates={"mass": np.where(is_weighed, mass, np.nan)})


def test_a_hump_is_recovered_through_missing_measurements():
    fit = mrr.Model(survival="s(mass)").fit(humped())
    table = fit.predict("survival", mass=np.arange(13.0, 28))
    true = expit(hump(table["mass"]))
    assert fit.converged and fit.grid_error < 1e-3 and 2.5 < fit.edf.item() < 7
    assert np.abs(table["estimate"] - true).max() < 0.08
    assert ((table["lower"] < true) & (true < table["upper"])).sum() >= 13
    assert abs(table["mass"][table["estimate"].idxmax()] - 20) <= 1


def test_a_step_is_judged_by_the_line_and_not_by_the_bends():
    bound = BoundModel(mrr.Model(survival="s(mass)"), humped())
    line = bound.probabilities["survival"].block.slots
    theta = starting_values(bound)
    theta[line] = [1, 0.1]
    theta[bound.effects] = 100
    assert not step_problem(bound, lambda _: 0.0, theta, 0.0)
    theta[line] = [-400, 20]
    assert "survival is a step in mass" in step_problem(bound, lambda _: 0.0, theta, 0.0)


def test_bands_hold_a_simulated_hump():
    held = [bands.covered(bands.CURVES["hump"], seed) for seed in range(5)]
    assert np.mean(held) > 0.85


def test_a_fit_without_a_covariance_is_loaded_as_it_was():
    fit = fitted("1 + (1|site)")
    uncertainty = fit._estimate.uncertainty
    unknown = replace(uncertainty, covariance=np.full_like(uncertainty.covariance, np.nan), between=())
    saved = estimate_to_json(fit._bound, replace(fit._estimate, uncertainty=unknown))
    assert estimate_from_json(saved, fit._bound).uncertainty.between == ()


def test_a_spike_of_the_approximation_is_named_and_not_climbed(monkeypatch):
    monkeypatch.setattr(bands, "N_ANIMALS", 40)
    monkeypatch.setattr(bands, "RECAPTURE", 0.3)
    data = bands.simulated(bands.CURVES["hump"], np.random.default_rng(32))
    with pytest.warns(mrr.ConvergenceWarning, match=r"approximation fails for s\(size\) in survival"):
        fit = mrr.Model(survival="s(size)").fit(data)
    assert not fit.converged and fit.se.isna().all()


def test_both_engines_give_one_likelihood_for_a_smooth_and_for_sites_in_a_process():
    """Given the effects, which is all that an engine sees of them."""
    data = humped().subset(np.arange(80))
    data = data._replace(attributes=pd.DataFrame({"site": np.arange(80) % 5, "sex": list("FM") * 40}))
    process = mrr.Process(mean="mass + s(Age, k=4) + (1|site)")
    bound = BoundModel(mrr.Model(survival="s(mass, by=sex, k=5)", covariates={"mass": process}), data)
    theta = starting_values(bound)
    without_effects = theta.copy()
    theta[bound.effects] = np.random.default_rng(0).normal(0, 0.3, len(bound.effect_log_sds))
    grids = [mrr.Grid(64, rule="hermite"), mrr.Grid(150, range=(-10, 50))]
    hermite, grid = (LogLikelihood.starting_at(bound, theta, grid) for grid in grids)
    assert hermite.value(theta) == pytest.approx(grid.value(theta), abs=2e-4)
    assert abs(grid.value(theta) - grid.value(without_effects)) > 0.1


def test_a_slope_of_0_has_third_derivatives_over_any_interval():
    """The rows at marking have such a slope, and a NaN there reaches Laplace's gradient."""

    def mean(slope):
        offset, _, _ = linear_moments(jnp, [1.0, slope, 0.0], 0.5)
        return offset

    with jax.enable_x64(True):
        assert jax.jit(jax.jacfwd(jax.jacfwd(jax.grad(mean))))(0.0) == 0


def test_sites_in_several_formulas_against_a_numpy_laplace():
    """Effects that share directions of the Hessian, beside effects that cannot."""
    random = np.random.default_rng(2)
    rates = reference.logistic(0.8), reference.logistic(0.3), reference.logistic(-0.5)
    codes = reference.simulate(np.arange(240) % 3, 4, random, *rates)[0]
    site = random.integers(3, size=240)
    model = mrr.Model(survival="1 + (1|site) + (1|time)", recapture="1 + (1|site:time)", recovery="1 + (1|site)")
    likelihood = model.likelihood(mrr.Histories(codes, attributes={"site": site}))
    at = np.array([0.6, 0.2, -0.4, -0.5, -0.9, -0.7, -0.3])

    def given(effects):
        of_site, of_year, of_both, in_recovery = np.split(effects, [3, 6, 15], axis=-1)
        total = 0
        for k in range(3):
            predictors = of_site[..., [k]] + of_year, of_both[..., k::3], in_recovery[..., [k, k, k]]
            chances = (expit(x + predictor[..., None, :]) for x, predictor in zip(at, predictors, strict=False))
            histories, counts = np.unique(codes[site == k], axis=0, return_counts=True)
            total = total + np.log(reference.live_dead(histories, *chances)) @ counts
        return total

    value, gradient = likelihood.value_and_grad(at)
    assert value == pytest.approx(reference.laplace(given, np.repeat(np.exp(at[3:]), [3, 3, 9, 3]))[0], abs=1e-5)
    np.testing.assert_allclose(gradient, reference.slopes(likelihood.value, at), atol=1e-5)


def test_all_that_follows_a_fit(tmp_path):
    fit = fitted("s(mass, by=sex) + (1|site)")
    text = str(fit.summary())
    assert "survival:s(mass):sex[M]" in text and "between levels of site" in text and "For a typical site" in text
    fit.save(tmp_path / "fit.json")
    assert str(mrr.load(tmp_path / "fit.json").summary()) == text

    ax = fit.plot("survival")
    assert len(ax.get_legend().get_texts()) == 2 and len(ax.collections) >= 2  # a curve and a band for each sex
    lower, upper = fit.profile("survival.site_sd")
    assert lower < fit.random_sd["survival:site"] < upper

    bootstrap = fit.bootstrap(3, seed=1)
    assert bootstrap.predict("survival", mass=20, site=None)["n"].tolist() == [3, 3]
    with pytest.raises(mrr.ModelError, match=r"new \(1\|site\) effects"):
        bootstrap.predict("survival", mass=20, site=1)

    averaged = mrr.model_average([fit, fitted("mass + (1|site)")], mass=20, site=None)
    np.testing.assert_allclose(averaged["estimate"], fit.predict(mass=20, site=None)["estimate"], atol=1e-6)
    one_year = fit.survivorship(mass=20, sex="F", site=None, horizon=1)
    typical = fit.predict(mass=20, sex="F", site=None)
    np.testing.assert_allclose(one_year[["estimate", "se"]].tail(1), typical[["estimate", "se"]], rtol=1e-3)


def test_a_simulation_keeps_the_curve():
    fit = fitted("s(mass)")
    data = fit.simulate(seed=1)
    at_risk = data.codes[:, :-1] == 1
    mass = data.known["mass"][:, :-1][at_risk]
    lives = data.codes[:, 1:][at_risk] == 1
    assert lives[np.abs(mass - 20) < 2].mean() > lives[mass > 25].mean() + 0.1


def test_a_smooth_of_age_is_drawn_as_a_curve():
    ax = fitted("s(Age) + (1|time)").plot("survival")
    assert max(len(line.get_xdata()) for line in ax.lines) > 20


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("sex + (1|sex)", r"both 'sex' and '\(1\|sex\)'"),
        ("(mass|site)", "Random intercepts are"),
        ("(1|site/sex)", r"write \(1\|site\) \+ \(1\|site:plot\)"),
        ("(1|plot)", "'plot', which is not in the data"),
        ("sex * s(mass)", r"s\(mass, by=sex\)"),
        ("I(2 * s(mass))", "a term of its own"),
        ("s(mass, Age)", "of one variable"),
        ("s(mass, bs='tp')", "at most by= and k="),
        ("s(mass, k=2)", "from 3 to 50"),
        ("s(time)", r"write s\(Time\)"),
        ("s(male)", "needs 3 distinct values"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(mrr.ModelError, match=message):
        mrr.Model(survival=formula).fit(trials())
