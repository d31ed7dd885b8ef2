"""`Fit.tidy`, `Fit.aicc`, and how a ranking prints."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mrr_jax as mrr
from tests.families import MODELS, family

SAVED = sorted((Path(__file__).parents[1] / "storage" / "fixtures").glob("version[12].json"))


def test_the_test_is_walds(small_fit):
    table = small_fit.tidy(level=0.9)
    assert type(table) is pd.DataFrame and list(table) == ["estimate", "se", "z", "p", "lower", "upper", "note"]
    estimate = small_fit.params["survival:mass"]
    se = small_fit.se["survival:mass"]
    expected = [estimate, se, estimate / se, stats.chi2.sf((estimate / se) ** 2, 1)]
    expected += stats.norm.interval(0.9, estimate, se)
    np.testing.assert_allclose(table.loc["survival:mass"].iloc[:-1].astype(float), expected, rtol=1e-9)
    with pytest.raises(mrr.ModelError, match="level="):
        small_fit.tidy(level=95)


@pytest.mark.parametrize("name", MODELS)
def test_the_table_has_the_summarys_numbers(name):
    shown = family(name).summary(all_rows=True).sections[-1].table
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_array_equal(family(name).tidy()[columns], shown[columns])


def test_p_allows_for_few_years_as_the_interval_does():
    fit = family("random effects")
    wide = replace(fit._uncertainty, covariance=fit._uncertainty.covariance * 400)
    fit = mrr.Fit(fit._bound, replace(fit._estimate, uncertainty=wide))
    row = fit.tidy().loc["recovery:Intercept"]
    # The intercept rests on six years alone: its variance is times 6 / 5, and t has 5 degrees of freedom.
    assert row["p"] == pytest.approx(2 * stats.t.sf(abs(row["z"]) * np.sqrt(5 / 6), 5))
    for name, p in fit.tidy()["p"][lambda p: p > 1e-6].items():
        bounds = fit.tidy(level=1 - p).loc[name, ["lower", "upper"]]
        assert bounds.abs().min() == pytest.approx(0, abs=1e-7)


def test_there_is_no_test_where_zero_means_nothing():
    untested = family("error").tidy().query("p.isna() and z.isna()").index
    log_sds = ["mass.sd:Intercept", "mass.initial_sd:Intercept", "mass.error_sd:Intercept"]
    assert set(untested) == {*log_sds, "mass.mean:mass"}  # with half an interval, the slope cannot be negative
    assert np.isnan(family("random effects").tidy().loc["survival.time_sd:Intercept", "p"])


@pytest.mark.parametrize(
    ("cause", "note"), [("boundary", "boundary"), ("confounded", "confounded"), ("no_data", "no data")]
)
def test_a_note_says_why_numbers_are_missing(cause, note):
    fit = family("constant")
    flat = replace(fit._uncertainty, **{cause: fit._uncertainty.scale[:, :1]})
    row = mrr.Fit(fit._bound, replace(fit._estimate, uncertainty=flat)).tidy().loc["survival:Intercept"]
    assert row["note"] == note and row[["se", "z", "p", "lower", "upper"]].isna().all()
    assert np.isnan(row["estimate"]) == (cause != "boundary")


def test_a_failed_fit_says_so_in_its_table():
    fit = family("attribute")
    notes = mrr.Fit(fit._bound, replace(fit._estimate, problem="it stalled")).tidy()["note"]
    assert notes["survival:birth"] == "fixed" and set(notes.drop("survival:birth")) == {"not converged"}


def test_aicc_counts_the_releases(small_fit):
    n = (small_fit.data.codes[:, :-1] == 1).sum()
    k = small_fit.n_params
    assert small_fit.aicc == pytest.approx(small_fit.aic + 2 * k * (k + 1) / (n - k - 1), abs=1e-9)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.name)
def test_old_files_have_both(path):
    fit = mrr.load(path)
    assert fit.aicc == mrr.compare([fit], criterion="aicc")["aicc"].item()
    np.testing.assert_array_equal(fit.tidy()["se"], fit.se)


@pytest.mark.parametrize("name", ["short", "survival by age class and mass", "long " * 14])
@pytest.mark.parametrize("options", [{}, {"criterion": "bic"}, {"c_hat": 1.5}])
def test_a_ranking_prints_its_weights_in_80_columns(name, options):
    fit = family("constant")
    worse = mrr.Fit(fit._bound, replace(fit._estimate, loglik=fit.loglik - 1e-4))
    table = mrr.compare({name: fit, "worse": worse}, **options)
    criterion = table.columns[2]
    lines = str(table).splitlines()
    assert max(map(len, lines)) <= 80 and name.strip() in str(table)
    assert f"{criterion} delta_{criterion} weight" in " ".join(lines[0].split())
    assert f"{table[criterion].iloc[0]:.2f} 0.00 0.500" in " ".join(str(table).split())
    assert all(column in str(table) for column in table)


def test_a_ranking_is_still_a_data_frame():
    table = mrr.compare([family("constant")])
    assert list(table) == [
        "loglik",
        "n_params",
        "aic",
        "delta_aic",
        "weight",
        "aicc",
        "bic",
        "n_effective",
        "converged",
    ]
    assert str(table[["aic"]]) == str(pd.DataFrame(table)[["aic"]]) and str(table.T) == str(pd.DataFrame(table).T)
    assert {"weight", "model"} <= set(str(table.round(2).head(1)).splitlines()[0].split())
    assert pickle.loads(pickle.dumps(table)).equals(table)
    table["mine"] = "added"
    del table["converged"]
    assert "added" in str(table)
