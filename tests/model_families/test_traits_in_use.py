"""A `Trait()` from the file to the report: what it cures, what it refuses, and all that follows its fit."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import optimize, stats
from scipy.special import expit, logit

import mrr_jax as mrr
from benchmarks import traits
from mrr_jax.analysis.diagnostics.fates import fates
from mrr_jax.cli.main import main
from mrr_jax.cli.model_sets import read_models
from tests.model_families.reference import live_dead

ON_RECAPTURE = traits.LEARNING["At any recapture, never at marking"]
AT_SOME_CAPTURES = traits.LEARNING["At 40% of captures"]


def model(survival="sex", **options):
    return mrr.Model(survival=survival, covariates={"sex": mrr.Trait(**options)})


@pytest.fixture(scope="module")
def data():
    return traits.simulate(AT_SOME_CAPTURES, seed=1)


@pytest.fixture(scope="module")
def fit(data):
    return model().fit(data)


def test_only_the_trait_is_without_bias_when_sex_is_learnt_later():
    data = traits.simulate(AT_SOME_CAPTURES, seed=1, n_animals=30_000)
    for name, method in traits.METHODS.items():
        found = method(data).predict(sex=list(traits.SURVIVAL))
        errors = found["estimate"] - list(traits.SURVIVAL.values())
        assert (errors.abs() < 3 * found["se"]).all() if name == "Trait()" else (errors > 0.05).all()


# Files and labels


def written(data, path, blank):
    """A long file, in which an animal's sex is blank at marking if it was caught again."""
    row, t = np.nonzero(data.codes)
    sex = data.attributes["sex"].astype(object).fillna(blank).to_numpy()[row]
    is_early = (t == data.first[row]) & (t < data.last[row])
    pd.DataFrame({"id": row + 1, "year": 2001 + t, "sex": np.where(is_early, blank, sex)}).to_csv(path, index=False)
    return path


@pytest.mark.parametrize(
    ("blank", "reading", "unknown"),
    [("", {}, None), ("U", {}, None), ("?", {"covariates": ["sex"]}, None), ("X", {"covariates": ["sex"]}, "X")],
)
def test_a_file_with_sex_learnt_later_gives_the_same_fit(fit, tmp_path, blank, reading, unknown):
    read = mrr.read(written(fit.data, tmp_path / "birds.csv", blank), **reading)
    assert model(unknown=unknown).fit(read).loglik == pytest.approx(fit.loglik, abs=1e-6)


def test_the_command_and_a_model_set(fit, tmp_path):
    path = written(fit.data, tmp_path / "birds.csv", "")
    arguments = ["fit", str(path), "--survival", "sex", "--json"]
    refused = CliRunner().invoke(main, arguments)
    assert refused.exit_code != 0 and "sex=trait" in refused.output
    result = CliRunner().invoke(main, [*arguments, "--covariate", "sex=trait"], catch_exceptions=False)
    assert json.loads(result.stdout)["loglik"] == pytest.approx(fit.loglik, abs=1e-6)
    (tmp_path / "set.toml").write_text(
        'covariates = {sex = "trait:cohort;unknown=U,X"}\n[one]\nsurvival = "sex"\n', encoding="utf-8"
    )
    assert read_models(tmp_path / "set.toml")["one"].model == model(initial="cohort", unknown=["U", "X"])


def test_records_that_disagree_are_refused_or_blanked(tmp_path):
    (tmp_path / "a.csv").write_text("id,year,sex\na,1,F\na,2,M\nb,1,F\nb,3,\nc,1,M\nd,2,\n", encoding="utf-8")
    for reading in ({}, {"covariates": ["sex"]}):
        data = mrr.read(tmp_path / "a.csv", **reading)
        with pytest.raises(mrr.DataError, match=r"fixed for life.*blank_conflicts=True"):
            model().likelihood(data)
        blanked = mrr.Histories(data.codes, attributes={"sex": [None, "F", "M", None]})
        np.testing.assert_array_equal(
            model(blank_conflicts=True).likelihood(data).per_animal(np.arange(4) / 5),
            model().likelihood(blanked).per_animal(np.arange(4) / 5),
        )


def four(sex):
    return mrr.Histories([[1, 1, 0], [1, 0, 1], [1, 0, 0], [0, 1, 1]], attributes={"sex": sex})


SOME = ["F", "M", None, "F"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mrr.Model(survival="sex").fit(four(SOME)), r"'sex': Trait\(\)"),
        (lambda: mrr.cjs_tests(four(SOME), by="sex"), r"'sex': Trait\(\)"),
        (lambda: model().fit(four(["F", "M", "X", "F"])), r"name any that mean 'not known'"),
        (lambda: model().fit(four([0, 1, 2, 1])), r"name any that mean 'not known'"),
        (lambda: model(unknown="x").fit(four(["F", "M", "X", "F"])), r"unknown=\['X'\]"),
        (lambda: model().fit(four(["F", None, "U", "F"])), "2 to 20 levels"),
        (lambda: model(initial="1 + (1|id)").fit(four(SOME)), "own random effect.*not supported"),
        (lambda: model(initial="sex").fit(four(SOME)), "may be unknown too"),
        (lambda: model(initial=None), "must be a formula"),
        (lambda: model().fit(four(SOME), method="trinomial"), r"trinomial.*Trait\(\)"),
        (lambda: model().simulate(mrr.Histories(four(SOME).codes), {}), "design needs an attribute 'sex'"),
    ],
)
def test_refusals_say_what_to_do(call, message):
    with pytest.raises((mrr.ModelError, mrr.DataError), match=message):
        call()


# What follows a fit


def test_the_profile_of_a_share(fit):
    sex = fit.data.attributes["sex"]
    is_open = np.array([sex != "M", sex != "F"])

    def loglik(x, share):
        given = live_dead(fit.data.codes, expit(x[:2])[:, None, None], expit(x[2]), 0)
        return np.log([1 - share, share] @ (given * is_open)).sum()

    for end in fit.profile("sex", sex="M"):
        highest = -optimize.minimize(lambda x, end=end: -loglik(x, end), np.zeros(3)).fun
        assert 2 * (fit.loglik - highest) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)
    pd.testing.assert_frame_equal(fit.predict("sex", sex=["F", "M"]), fit.predict("sex"))


def test_models_are_compared_only_if_both_have_the_trait(fit):
    same_survival = model("1").fit(fit.data)
    assert mrr.likelihood_ratio(same_survival, fit)["df"] == 1
    without = mrr.Model().fit(fit.data)
    told = fit.data.attributes["sex"].value_counts()
    assert same_survival.loglik == pytest.approx(without.loglik + told @ np.log(told / told.sum()), abs=1e-6)
    with pytest.raises(mrr.ModelError, match="only one has 'sex' as a Trait"):
        mrr.compare([fit, without])
    with pytest.raises(mrr.ModelError, match="its shares of 'sex'"):
        mrr.likelihood_ratio(model(initial="Cohort").fit(fit.data), model("sex + time").fit(fit.data))


def test_simulated_animals_are_sexed_as_the_real_ones_were():
    data = traits.simulate(ON_RECAPTURE, seed=2)
    fit = model().fit(data)
    simulated = fit.simulate(seed=1)
    np.testing.assert_array_equal(simulated.attributes["sex"].notna(), simulated.codes.sum(axis=1) > 1)
    always = fit.simulate(seed=1, measured={"sex": 1}).attributes["sex"]
    assert (always == "M").mean() == pytest.approx(fit.predict("sex")["estimate"][1], abs=0.05) and always.notna().all()


def test_a_forecast_does_not_use_a_sex_that_may_have_been_learnt_later(fit):
    releases = fates(fit._bound, fit._estimate, fit._bound.design_data.variables)
    at_marking = releases.t == fit.data.first[releases.row]
    survival, recapture, shares = (fit.predict(name)["estimate"] for name in ("survival", "recapture", "sex"))
    np.testing.assert_allclose(releases.expected[at_marking, 0], shares @ survival * recapture[0])


def test_the_bootstrap_has_the_spread_of_the_standard_errors(fit):
    bootstrap = fit.bootstrap(100, seed=1, batched=False)
    np.testing.assert_allclose(bootstrap.params.std(), fit.se, rtol=0.25)
    assert ((bootstrap.params.mean() - fit.params).abs() < 0.35 * fit.se).all()


def test_it_is_saved_and_reported(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = mrr.load(tmp_path / "fit.json")
    assert loaded.model == fit.model and str(loaded.summary()) == str(fit.summary())
    assert f"unknown for {fit.data.attributes['sex'].isna().sum()}" in loaded.summary()
    loaded.report(tmp_path / "fit.html")
    assert "did not depend on its level" in (tmp_path / "fit.html").read_text(encoding="utf-8")


def test_a_level_that_is_never_recaptured_and_one_that_leaves():
    """Any animal that is seen again must be female. With no recoveries, leaving acts as dying does."""
    data = mrr.Histories(four(SOME).codes[[0, 1, 2, 2, 3]], attributes={"sex": ["F", None, "M", None, None]})
    leaving = mrr.Model(fidelity="sex", covariates={"sex": mrr.Trait()}, fixed={"recapture": {"sex=M": 0}})
    likelihood = leaving.likelihood(data)
    x = pd.Series(logit(0.8), likelihood.names)
    female = 0.2 * live_dead(data.codes, 0.8 * 0.8, 0.8, 0)
    expected = np.log(female * [1, 1, 0, 1, 1] + 0.8 * np.array([0, 0, 1, 1, 0]))
    np.testing.assert_allclose(likelihood.per_animal(x), expected, atol=1e-10)
    assert np.isfinite(likelihood.value_and_grad(x)[1]).all()
