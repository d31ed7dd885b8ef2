"""The commands compare, check, impute and survivorship give what the library does."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import mrr_jax as mrr
from mrr_jax.cli.main import main
from tests.analysis import brute

MODELS = """
covariates = {mass = "ar1"}
["=flat"]
survival = "mass"
fixed = {"survival:mass" = 0}
[heavy]
survival = "mass"
"""


def run(*words, code=0):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def table(*words):
    return pd.read_csv(io.StringIO(run(*words, "--csv").stdout))


@pytest.fixture(scope="module")
def folder(tmp_path_factory, small_data, small_fit):
    folder = tmp_path_factory.mktemp("checks")
    small_data.write(folder / "data.csv")
    small_fit.save(folder / "fit.json")
    brute.six_animals().save(folder / "six.json")
    (folder / "models.toml").write_text(MODELS, encoding="utf-8")
    return folder


def test_compare_fits_a_set(folder, small_fit):
    files = folder / "data.csv", folder / "models.toml"
    ranked = table("compare", *files)
    assert ranked["model"].tolist() == ["heavy", "'=flat"]
    assert ranked["aic"][0] == pytest.approx(small_fit.aic, abs=1e-3)
    (test,) = json.loads(run("compare", *files, "--test", "=flat", "heavy", "--json").stdout)
    assert test["statistic"] == pytest.approx(ranked["delta_aic"][1] + 2) and test["df"] == 1
    averaged = table("compare", *files, "--average", "survival mass=10,20")
    np.testing.assert_allclose(averaged["estimate"], small_fit.predict(mass=[10, 20])["estimate"], atol=1e-4)
    assert "different animals" in run("compare", folder / "fit.json", folder / "six.json", code=2).stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[a]\nsurvivl = '1'", "model 'a': There is no option 'survivl'. Did you mean 'survival'"),
        ("survivl = '1'\n[a]", "no option 'survivl'"),
        ("survival = 'mass'", "holds no models"),
        ("[a\n", "not a TOML file"),
        ("[a]\ncovariates = 'mass'", "as in --covariate"),
        ("[a]\nrule = 'paper'", "whole number of points"),
        ("[a]\nsurvival = 'mas'", "In the model 'a'"),
    ],
)
def test_a_bad_set_of_models_is_explained(folder, tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text, encoding="utf-8")
    assert message in run("compare", folder / "data.csv", tmp_path / "bad.toml", code=2).stderr


def test_each_command_prints_the_library_table(folder, small_fit):
    six, saved, small = brute.six_animals(), folder / "fit.json", folder / "six.json"
    pairs = [
        (("impute", small, "--level", 0.8), six.impute(level=0.8)),
        (("check", "residuals", small), six.residuals()),
        (
            ("check", "growth", saved, "--seed", 1, "--replicates", 5),
            small_fit.growth_check(seed=1, replicates=5),
        ),
        (("check", "convergence", saved, "--m", "24"), small_fit.convergence(24).reset_index()),
        (
            ("check", "goodness", saved, "--seed", 1, "--replicates", 2),
            small_fit.goodness_of_fit(2, seed=1).table.reset_index(),
        ),
        (("check", "cjs", folder / "data.csv"), mrr.cjs_tests(small_fit.data)),
        (("survivorship", saved, "mass=10,20", "--start", 3), small_fit.survivorship(mass=[10, 20], start=3)),
        (("survivorship", saved, "--life-expectancy", "--during", "2..4:1"), small_fit.life_expectancy()),
    ]
    for words, expected in pairs:
        pd.testing.assert_frame_equal(table(*words), expected, check_dtype=False, rtol=1e-4)
    assert "not both" in run("impute", small, "--csv", "--json", code=2).stderr


def test_compare_reports_a_richer_model_that_fits_worse(tmp_path):
    data = mrr.Histories(brute.CODES)
    for name, formula, loglik in (("plain", "1", -100.0), ("stuck", "Time", -104.0)):
        brute.fit_at(mrr.Model(survival=formula), data, {}, loglik=loglik).save(tmp_path / f"{name}.json")
    result = run("compare", tmp_path / "plain.json", tmp_path / "stuck.json", code=3)
    assert "fits worse than" in " ".join(result.stderr.split())
